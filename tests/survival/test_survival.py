"""`auto` and the life table on recorded failures, against simulated truth."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxprog as jp
from benchmarks.sensors import LOADS, SENSORS, machines
from tests.models.test_every_model import assert_fit_for_cuda, recording


def fleet_of(readings):
    return jp.Fleet.from_frame(readings, value=SENSORS, loads=LOADS)


def logged(life, seen, **columns):
    """Units with nothing but a log, and one reading of noise."""
    noise = np.random.default_rng(0).normal(size=(len(life), 1))
    log = pd.DataFrame(
        {"unit": np.arange(len(life)), "time": np.minimum(life, seen), "failed": life <= seen, **columns}
    )
    return jp.Fleet.from_arrays(0.0, noise).with_events(log)


@pytest.mark.parametrize("family", [stats.weibull_min(2.5, scale=900), stats.lognorm(0.6, scale=900)])
def test_a_life_table_agrees_with_scipy_on_censored_and_inspected_lives(family):
    rng = np.random.default_rng(1)
    life, seen, exact = family.rvs(1500, random_state=rng), rng.uniform(300, 2500, 1500), np.arange(1500) % 2 == 0
    after, found = np.where(exact, life, life // 200 * 200), np.where(exact, life, life // 200 * 200 + 200)
    seen = np.where(exact, seen, seen // 200 * 200)
    failed = found <= seen
    fit = jp.fit("life-table", logged(found, seen, after=np.where(failed, after, np.nan)))
    data = stats.CensoredData(life[failed & exact], right=seen[~failed], interval=np.c_[after, found][failed & ~exact])
    with np.errstate(all="ignore"):
        reference, levels = family.dist(*family.dist.fit(data, floc=0)), np.array([0.1, 0.5, 0.9])
    assert_allclose(jp.lifetime(fit).quantile(levels)[0], reference.ppf(levels), rtol=0.005)

    running = jp.Fleet.from_arrays(500.0, [[0.0]] * 3)
    life = jp.predict(fit, running.with_events(pd.DataFrame({"unit": [1, 2], "time": 800, "failed": [0, 1]})))
    assert_allclose(life.quantile(0.5), [*(reference.isf(reference.sf([500, 800]) / 2) - 500), 0], rtol=0.01)
    assert life.status.tolist() == ["ok", "ok", "failed"]


def test_late_entry_and_causes_are_allowed_for():
    rng = np.random.default_rng(2)
    cause, entry = rng.random(3000) < 0.3, rng.uniform(0, 900, 3000)
    life = np.where(cause, 400 * rng.weibull(1.5, 3000), 1000 * rng.weibull(4, 3000))
    kept = np.flatnonzero(life > entry)[:1500]
    fit = jp.fit("life-table", logged(life[kept], 1300, entry=entry[kept], cause=np.where(cause, "a", "b")[kept]))
    true = [
        0.3 * stats.weibull_min.cdf([400, 1000], 1.5, scale=400),
        0.7 * stats.weibull_min.cdf([400, 1000], 4, scale=1000),
    ]
    new = jp.lifetime(fit)
    assert new.causes == ("a", "b")
    assert_allclose(new.incidence([400, 1000])[0].T, true, atol=0.05)


def test_what_cannot_be_learnt_is_refused_or_told():
    life = np.array([5.0, 7, 9, 30])
    with pytest.warns(jp.JaxprogWarning) as caught:
        fit = jp.fit("auto", logged(life, 10))
    assert "only 3 failures" in str(caught[0].message) and "rough" in str(caught[1].message)
    for words, call in {
        "No unit has failed": lambda: jp.fit("auto", logged(life, 1)),
        "takes no threshold": lambda: jp.predict(fit, logged(life, 10), 3),
        "as a threshold, so give one": lambda: jp.predict(jp.WienerProcess(), jp.Fleet.from_arrays([1, 2], [1, 2])),
        "Fleet.with_events": lambda: jp.fit("joint", jp.alloy_a()),
    }.items():
        with pytest.raises(jp.InputError, match=words):
            call()


@pytest.fixture(scope="module")
def trained():
    readings, log, *_ = machines(np.random.default_rng(0), 250)
    readings.loc[100, "flow"], programs = 9999, {}
    with recording(programs):
        fit = jp.fit("auto", fleet_of(readings).with_events(log))
    return fit, programs


@pytest.mark.slow
def test_auto_finds_the_sensors_and_its_chances_hold_with_half_the_units_censored(trained):
    fit, programs = trained
    sensors = fit.model.sensors().set_index("sensor")
    assert sensors.use.tolist() == ["as is", "as is", "logarithm", "noise", "constant"]
    assert np.sign(sensors.weight[:3]).tolist() == [-1, 1, 1]
    assert 0 < sensors.monotonicity["heat"] < sensors.monotonicity["flow"] < 1  # Heat is the noisier.

    readings, log, life, cause = machines(np.random.default_rng(1), 1500, watched=(30, 130))
    working = np.flatnonzero(~log.failed)
    with recording(programs):
        predicted = jp.predict(fit, fleet_of(readings).take(working))
    assert_fit_for_cuda(programs)
    left, (low, median, high) = life[working] - predicted.time, predicted.quantile([0.05, 0.5, 0.95]).T
    assert np.abs(median - left).mean() < 0.5 * np.abs(np.median(life) - life[working]).mean()
    chances = predicted.incidence(40)
    happened = (left < 40)[:, None] & (cause[working, None] == predicted.causes)
    assert_allclose(chances.mean(0), happened.mean(0), atol=0.025)
    assert np.mean((chances - happened) ** 2) < 0.4 * happened.var(0).mean()
    assert_allclose(chances.sum(1), predicted.cdf(40), rtol=1e-9)
    assert 0.86 < np.mean((low < left) & (left < high)) < 0.96


@pytest.mark.extended
@pytest.mark.optimised
def test_nightly_updates_equal_a_batch_and_faults_are_named(trained, tmp_path):
    fit, readings = trained[0], machines(np.random.default_rng(2), 6, watched=(70, 71))[0]
    fleet = fleet_of(readings)
    clean = jp.predict(fit, fleet).quantile(0.5)
    jp.save(tmp_path / "fit", fit)
    jp.save(tmp_path / "state", jp.track(fit, fleet.take([0, 1, 2, 3]).until(30)))
    state = jp.update(jp.load(tmp_path / "state"), fleet.keep((fleet.time > 30) | (fleet.owner > 3)))
    assert_allclose(jp.predict(jp.load(tmp_path / "fit"), state).quantile(0.5), clean, rtol=1e-6)

    readings.loc[(readings.unit == 0) & (readings.time == 60), "heat"] = -999
    readings.loc[readings.unit == 1, "speed"] = 5000
    with pytest.warns(jp.JaxprogWarning):
        life = jp.predict(fit, fleet_of(readings))
    assert life.status.tolist() == ["bad_reading", "doubtful", *["ok"] * 4] and "heat -999 at time 60" in life.notes[0]
    assert_allclose(np.delete(life.quantile(0.5), 1), np.delete(clean, 1), rtol=0.05)
    with pytest.raises(jp.InputError, match="uses flow, which the fleet lacks"):
        jp.predict(fit, jp.Fleet.from_frame(readings, value=SENSORS[1:], loads=LOADS))


@pytest.mark.extended
@pytest.mark.optimised
def test_decisions_plots_and_commands_need_no_threshold(trained, command, tmp_path):
    readings, log, *_ = machines(np.random.default_rng(3), 12)
    fit, fleet = trained[0], fleet_of(readings).with_events(log)
    life = jp.predict(fit, fleet)
    assert (life.status == "failed").tolist() == log.failed.tolist()
    with pytest.warns(jp.JaxprogWarning, match="replacements would fail too"):
        assert life.spares(1e4) == (~log.failed).sum()
    assert (life.replacement_time(5) < life.quantile(0.5))[~log.failed].all()
    assert "remaining life" in jp.plots.fan(fit, fleet).get_title("left")
    assert jp.backtest(fit, fleet, every=5).scores()["concordance"] > 0.85

    jp.save(tmp_path / "fit", fit)
    readings.to_csv(tmp_path / "a.csv", index=False)
    log.to_csv(tmp_path / "log.csv", index=False)
    files = tmp_path / "a.csv", "--events", tmp_path / "log.csv"
    code, out, _ = command("predict", *files, "--fit", tmp_path / "fit", "--format", "csv")
    assert code == 0
    assert_allclose(pd.read_csv(io.StringIO(out)).rul_p50, life.quantile(0.5), rtol=1e-3)
    assert "life-table (" in command("fit", *files, "--model", "life-table")[1]


@pytest.mark.slow
def test_readings_that_say_nothing_leave_the_life_table():
    life = 100 * np.random.default_rng(4).weibull(3, 200)
    with pytest.warns(jp.JaxprogWarning, match="life table alone"):
        fit = jp.fit("auto", logged(life, 110))
    assert jp.lifetime(fit).quantile(0.5)[0] == pytest.approx(100 * np.log(2) ** (1 / 3), rel=0.07)


@pytest.mark.slow
def test_with_a_threshold_the_other_channels_are_evidence():
    rng, times = np.random.default_rng(5), np.arange(0, 200, 5.0)
    lives = rng.lognormal(np.log(100), 0.25, (400, 1))
    first = (times / lives) ** 6 + rng.normal(0, 0.02, (400, 40))
    values = np.stack([first, times / lives + rng.normal(0, 0.02, first.shape)], -1)
    fleet = jp.Fleet.from_arrays(times, np.where(times[:, None] < 1.15 * lives[..., None], values, np.nan))
    fit = jp.fit("auto", fleet.take(np.arange(100)), threshold=1)
    assert not any("looks at" in note for note in fit.notes)
    assert "looks at value0 alone" in jp.fit("auto", fleet.take(np.arange(6)), threshold=1).notes[0]
    running, left = fleet.take(np.arange(100, 400)).until(35), lives[100:, 0] - 35
    alone = jp.Fleet.from_arrays(times[:8], first[100:, :8])
    both, one = (jp.predict(fit, each, 1).quantile([0.05, 0.5, 0.95]).T for each in (running, alone))
    assert np.abs(both[1] - left).mean() < 0.4 * np.abs(one[1] - left).mean()
    assert np.mean((both[0] < left) & (left < both[2])) > 0.85

    # Within a short horizon the first channel rules out failure, which must not silence the others.
    assert_allclose(jp.predict(fit, running, 1, horizon=30).cdf(30), jp.predict(fit, running, 1).cdf(30), atol=1e-3)
    assert (jp.predict(fit, running, 1, direction="falling").status == "failed").all()
