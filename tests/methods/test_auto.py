"""`auto`, on simulated fleets that are not from the generator that its network was trained on.

Most training fleets have at most 64 units and 16 readings, and one load or none, so that the tests share programs.
"""

import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxprog as jp
from benchmarks import auto_sizes, auto_textbook, train_auto
from benchmarks.auto_tasks import SIZES, read_tasks, write_tasks
from benchmarks.trial import scores
from jaxprog.life.quantile_laws import SCORES
from jaxprog.methods.auto.calibration import recalibrated
from jaxprog.methods.auto.network.layers import shipped_weights
from jaxprog.methods.auto.processes.filters import ProcessClock, ProcessFilters, run_filters
from jaxprog.methods.auto.processes.models import ProcessModels

TIMES = np.linspace(0, 1500, 16)
INTERVAL = [0.05, 0.5, 0.95]
MANUAL = (Path(__file__).parents[2] / "docs/auto.md").read_text(encoding="utf-8")
TEXTBOOK = MANUAL.split("| simulated fleet |")[1].split("\n\n")[0].splitlines()[2:]


@pytest.fixture(autouse=True, scope="module")
def shared_programs():
    with jp.batching(chunk_size=16):
        yield


def simulated(units, seed, knee=4e-3, noise=0.02, speed=1.0, slope=1e-3, **loads):
    """Falling readings, and each unit's pace. With the knee, a unit of pace 1 reaches 8 at age 880."""
    rng = np.random.default_rng(seed)
    pace = speed * np.exp(0.15 * rng.normal(size=(units, 1)))
    wear = slope * pace * TIMES + knee * np.maximum(pace * TIMES - 600, 0)
    return jp.Fleet.from_arrays(TIMES, 10 - wear + noise * rng.normal(size=wear.shape), loads=loads), pace[:, 0]


@pytest.fixture(scope="module")
def fit():
    return jp.fit("auto", simulated(16, 0)[0], threshold=8)


def judged(life, ends):
    """The error, the interval score and the coverage, given the ages at which the units fail."""
    typical = np.median(ends)
    return scores(life.quantile(INTERVAL) / typical, (ends - life.time) / typical)


@pytest.mark.filterwarnings("ignore::jaxprog.JaxprogWarning")
@pytest.mark.extended
@pytest.mark.optimised
def test_lives_are_covered_and_the_score_falls_as_the_fleet_grows():
    def once(units, seed):
        rng = np.random.default_rng(seed)
        walks = 0.1 * np.cumsum(rng.normal(size=(units + 32, 1000)), axis=1) / 250**0.5
        ages = np.arange(1, 1001) / 250
        wear = np.exp(0.2 * rng.normal(size=(units + 32, 1))) * ages**1.5 + walks
        fleet = jp.Fleet.from_arrays(ages[:400:25], wear[:, :400:25] + 0.02 * rng.normal(size=(units + 32, 16)))
        fitted = jp.fit("auto", fleet.take(np.arange(units)), threshold=1)
        life = jp.predict(fitted, fleet.take(np.arange(units, units + 32)).until(0.45), 1)
        return list(judged(life, ages[np.argmax(wear[units:] >= 1, axis=1)]).values())

    intervals = []
    for units in (1, 8, 64):
        _, interval, covered = np.transpose([once(units, seed) for seed in range(12)])
        intervals.append(interval.mean())
        # One unit cannot show how far units differ, so it is right only on average over kinds of fleet: see below.
        if units > 1:
            assert covered.mean() == pytest.approx(0.9, abs=0.04 + 2.5 * stats.sem(covered))
    assert intervals == sorted(intervals, reverse=True)


def test_a_knee_is_learnt(fit):
    fleet, pace = simulated(96, 1)
    life = jp.predict(fit, fleet.until(500), 8)
    assert np.abs(life.quantile(0.5) + 500 - 880 / pace).mean() < 0.4 * np.std(880 / pace)
    assert not fit.notes
    assert "units reached" in fit.summary() and "4 folds" in " ".join(fit.summary().split())


@pytest.mark.parametrize("kind", ["number", "category"])
def test_a_condition_tells_when_a_flat_stretch_will_end(kind):
    def under_conditions(units, seed):
        level = np.resize([0, 1, 2], (units, 1))
        fleet, pace = simulated(units, seed, slope=0, speed=np.array([0.75, 1.1, 1.5])[level], stress=20.0 * level)
        frame = fleet.to_frame()
        frame = frame.assign(stress=frame.stress.map({0: "b", 20: "c", 40: "a"})) if kind == "category" else frame
        return jp.Fleet.from_frame(frame), jp.Fleet.from_frame(frame.drop(columns="stress")), 850 / pace

    (training, blind, _), (running, unlabelled, ends) = under_conditions(48, 0), under_conditions(96, 1)
    with warnings.catch_warnings(action="ignore", category=jp.JaxprogWarning):  # The screen doubts the fastest.
        fitted = jp.fit("auto", training, threshold=9)
        told = judged(jp.predict(fitted, running.until(200), 9), ends)
        untold = judged(jp.predict(jp.fit("auto", blind, threshold=9), unlabelled.until(200), 9), ends)
    assert told["interval"] < 0.7 * untold["interval"]
    assert "stress" in fitted.summary()
    with pytest.warns(jp.JaxprogWarning, match="relies on stress"):
        assert judged(jp.predict(fitted, unlabelled.until(200), 9), ends) == pytest.approx(untold, rel=0.02)
    if kind == "number":
        far = running.take([0]).until(200)
        with pytest.warns(jp.JaxprogWarning, match="unlike those of the training units"):
            assert jp.predict(fitted, far.replace(loads=far.loads + 200), 9).status == "doubtful"


def test_censored_units_count():
    """Only the faster half fails on test, and a fit to those alone would put the median life 11% too early."""
    fitted = jp.fit("auto", simulated(64, 0)[0].until(900), threshold=8)
    assert jp.lifetime(fitted, 8).quantile(0.5) == pytest.approx(880, rel=0.05)


def test_recalibration_finds_the_spread_of_censored_scores():
    rng = np.random.default_rng(0)
    true, limit = rng.normal(0.3, 1.4, 20_000), rng.normal(1, 2, 20_000)
    found = jax.jit(recalibrated)(np.minimum(true, limit), true > limit, jnp.ones(20_000))
    middle = np.abs(SCORES) < 1.7
    assert_allclose(found[middle], 0.3 + 1.4 * SCORES[middle], atol=0.08)


@pytest.mark.parametrize(("time", "value", "origin"), [(3.6e6, 1e-9, 0), (1e-7, -1e6, 5e9)])
def test_the_units_of_time_and_value_do_not_matter(fit, time, value, origin):
    def converted(fleet):
        return jp.Fleet.from_arrays(time * TIMES, origin + value * fleet.values.reshape(-1, 16))

    fleet, threshold = simulated(5, 2)[0], origin + 8 * value
    fitted = jp.fit("auto", converted(simulated(16, 0)[0]), threshold=threshold)
    life = jp.predict(fitted, converted(fleet).until(550 * time), threshold)
    assert_allclose(life.quantile(INTERVAL) / time, jp.predict(fit, fleet.until(550), 8).quantile(INTERVAL), rtol=2e-3)


def test_noiseless_lines_get_tight_intervals():
    fleet, pace = simulated(32, 1, knee=0, noise=0)
    life = jp.predict(jp.fit("auto", simulated(32, 0, knee=0, noise=0)[0], threshold=9), fleet.until(400), 9)
    assert judged(life, 1000 / pace)["interval"] < 10


def test_without_a_threshold_any_can_be_asked_for_later():
    fitted, (fleet, pace) = jp.fit("auto", simulated(16, 0)[0]), simulated(32, 2)
    young, levels = fleet.until(500), np.linspace(8.5, 6, 32)
    assert judged(jp.predict(fitted, young, levels), (10 - levels + 2.4) / 5e-3 / pace)["error"] < 5
    relative = jp.predict(fitted, young, "80%")
    assert_allclose(relative.quantile(0.5), jp.predict(fitted, young, relative.threshold).quantile(0.5))


def assert_brackets(life, ends, widest):
    """Extrapolated units share one error, so their coverage is no sample: all must be inside, at a bounded price."""
    low, high = life.time + life.quantile([0.05, 0.95]).T
    assert ((low < ends) & (ends < high)).all() and np.median(high / low) < widest


def test_thresholds_beyond_the_data():
    fleet, pace = simulated(16, 5, knee=0)
    fitted = jp.fit("auto", fleet, threshold=7)
    assert "No training unit has reached" in fitted.notes[0]
    assert_allclose(jp.predict(fitted, fleet, 7).quantile(0.5) + 1500, 3000 / pace, rtol=0.1)
    with pytest.warns(jp.JaxprogWarning, match="far beyond anything observed"):
        assert_brackets(jp.predict(fitted, fleet, -5), 15_000 / pace, widest=10)
    with pytest.warns(jp.JaxprogWarning, match="far beyond anything observed|unlike those of the training units"):
        life = jp.predict(fitted, fleet, -1000)
    assert set(life.status) == {"doubtful"}
    assert_brackets(life, 1.01e6 / pace, widest=1000)
    with pytest.warns(jp.JaxprogWarning, match="away from the threshold"):
        assert (jp.predict(fitted, fleet, 12).p_never == 1).all()


def test_a_single_unit_with_a_few_readings():
    fleet, pace = simulated(1, 6, knee=0)
    low, median, high = jp.predict(jp.fit("auto", fleet.until(400), threshold=9), fleet.until(400), 9).quantile(
        INTERVAL
    )[0]
    assert low < 1000 / pace - 400 < high
    assert median + 400 == pytest.approx(1000 / pace, rel=0.25)


def test_the_band_meets_the_threshold_when_the_life_says(fit):
    fleet, pace = simulated(5, 4)
    young = fleet.until(400)
    assert_allclose(jp.smooth(fit, young).health, 10 - 1e-3 * np.outer(pace, TIMES[:5]), atol=0.05)
    bands = jp.forecast(fit, young, jp.predict(fit, young, 8).quantile(INTERVAL))
    assert_allclose(np.diagonal(bands, axis1=1, axis2=2), 8, atol=0.03)
    assert (np.diff(bands, axis=1) < 0).all() and (np.diff(bands, axis=2) > 0).all()


def test_a_unit_that_may_still_work_has_some_life_left(fit):
    fleet = simulated(1, 4)[0].until(900)
    copies = jp.Fleet.from_arrays(fleet.time, np.tile(fleet.values.T, (16, 1)))
    life = jp.predict(fit, copies, fleet.values[-1, 0] + np.linspace(-0.08, 0.08, 16))
    working = life.status != "failed"
    assert (life.p_failed[working] > 0.5).any() and not working.all()
    assert (life.quantile(0.5)[working] > 0.01).all()


def test_a_unit_that_was_not_new_is_taken_at_the_age_that_it_shows(fit):
    fleet, pace = simulated(1, 4)
    second_hand = jp.Fleet.from_arrays(TIMES[:1], fleet.values[4:5, 0])
    with pytest.warns(jp.JaxprogWarning, match="not new"):
        life = jp.predict(fit, second_hand, 8)
    assert life.quantile(0.5) == pytest.approx(880 / pace - 400, rel=0.3)


def test_a_saved_state_carries_on_as_one_batch_would(fit, tmp_path):
    fleet = simulated(5, 2)[0].until(600)
    jp.save(tmp_path / "fit", fit)
    jp.save(tmp_path / "state", jp.track(fit, fleet.take(np.arange(3)).until(300)))
    life = jp.predict(jp.load(tmp_path / "fit"), jp.update(jp.load(tmp_path / "state"), fleet), 8)
    assert_allclose(life.quantile(INTERVAL), jp.predict(fit, fleet, 8).quantile(INTERVAL), rtol=1e-3)


def test_a_horizon_cuts_the_prediction_off(fit):
    young = simulated(5, 2)[0].until(500)
    whole, cut = jp.predict(fit, young, 8), jp.predict(fit, young, 8, horizon=380)
    assert_allclose(cut.p_never, 1 - whole.cdf(380), atol=1e-9)


def test_failed_empty_and_junk_units_leave_the_others_alone(fit):
    values = simulated(4, 3)[0].values.reshape(4, -1).copy()
    values[1:, 6:] = np.nan
    clean = jp.predict(fit, jp.Fleet.from_arrays(TIMES, values), 8).quantile(0.5)
    values[1], values[2, 3] = np.nan, np.inf
    with pytest.warns(jp.JaxprogWarning, match="infinite"):
        life = jp.predict(fit, jp.Fleet.from_arrays(TIMES, values), 8)
    assert list(life.status) == ["failed", "no_readings", "bad_reading", "ok"]
    assert life.quantile(0.5)[3] == clean[3]
    assert np.isfinite(life.quantile(INTERVAL)).all()
    assert life.failure_count(400).sum() == pytest.approx(1)


@pytest.mark.extended
def test_a_constant_signal_is_flagged():
    with pytest.warns(jp.JaxprogWarning, match="constant"):
        assert not jp.fit("auto", jp.Fleet.from_arrays(TIMES + 1, np.ones((3, 16))), threshold=2).converged


def test_bad_requests_are_refused(fit):
    fleet = simulated(8, 0)[0]
    with pytest.raises(jp.InputError, match="freeze cannot"):
        jp.fit("auto", fleet, freeze="noise_sd")
    with pytest.raises(jp.InputError, match="at least two readings"):
        jp.fit("auto", fleet.until(0))
    with pytest.raises(jp.InputError, match="filter= cannot"):
        jp.predict(fit, fleet, 8, filter="kalman")
    with pytest.raises(jp.InputError, match="No numeric load varied"):
        jp.predict(fit, fleet, 8, load=50)
    with pytest.raises(jp.InputError, match="until it is fitted"):
        jp.predict(jp.Auto(), fleet, 8)


@pytest.mark.sampled(4)
@pytest.mark.filterwarnings("ignore::jaxprog.JaxprogWarning")
@pytest.mark.parametrize(
    ("name", "row"), list(zip(auto_textbook.CASES, TEXTBOOK, strict=True)), ids=auto_textbook.CASES
)
@pytest.mark.optimised
def test_fresh_textbook_fleets_are_covered_as_the_manual_says(name, row):
    found = auto_textbook.result(auto_textbook.CASES[name], fleets=10, seed=2)
    # The manual's figure is from twice as many fleets, and has its own error.
    assert found["covered"] == pytest.approx(float(row.split("|")[-2]), abs=3.3 * 1.5**0.5 * found["its error"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxprog.JaxprogWarning")
def test_fresh_fleets_of_the_generator_are_covered():
    streams = (np.random.default_rng([7, index]) for index in range(40))
    table = auto_sizes.summary([row for rng in streams for row in auto_sizes.one_fleet(rng, [1, 3, 50])])
    assert (np.abs(table.covered - 0.9) < 3 * table["standard error of covered"]).all()
    assert table.interval[50] < table.interval[3]


@pytest.mark.slow
def test_the_shipped_weights_suit_the_training_script(tmp_path):
    write_tasks(tmp_path, SIZES[1], 64, seed=99)
    tasks, losses = read_tasks(tmp_path, SIZES[1]), jax.jit(jax.vmap(train_auto.losses, (None, 0)))
    untrained = train_auto.initial_weights(np.random.default_rng(0), tasks.queries.inputs.shape[-1])
    (_, (score, covered)), (_, (first_score, _)) = losses(shipped_weights(), tasks), losses(untrained, tasks)
    covered = np.asarray(covered, float)
    assert score.mean() < first_score.mean() - 0.2
    assert covered.mean() == pytest.approx(0.9, abs=3 * stats.sem(covered))


def test_the_processes_filter_is_the_exact_gaussian_posterior(x64):
    rng, diffusion = np.random.default_rng(0), np.array([0.0, 3.0, 40.0])
    ages, wear = np.sort(rng.choice(np.arange(1, 40) / 30, 9, replace=False)), rng.normal(size=9)
    clock = ProcessClock(np.array([1, 0.6, 1]), np.array([1e-9, 1e-9, 1.5]))
    models = ProcessModels(clock, diffusion, *np.outer([0.3, 0.1, 0.8, 0.5, -0.4, 0.2], np.ones(3)), 9, 1, np.zeros(0))
    forecast = models.forecast(run_filters(clock, diffusion, ProcessFilters.blank((3,)), ages, wear)[0])
    for model, times in enumerate(np.array([clock.at(age) for age in [*ages, 2.0]]).T):
        loadings = np.column_stack([np.full(10, 0.2), 0.5 * (times - 0.4)])
        covariance = loadings @ loadings.T + 0.09 * diffusion[model] * np.minimum.outer(times, times)
        gains, ahead = np.linalg.solve(covariance[:9, :9] + 0.09 * np.eye(9), covariance[:9, 9]), times[9] - times[8]
        expected = 0.1 + 0.8 * times[9] + gains @ (wear - 0.1 - 0.8 * times[:9])
        assert (forecast.wear + ahead * forecast.rate)[model] == pytest.approx(expected, rel=1e-7)
        assert forecast.variance(ahead)[model] == pytest.approx(covariance[9, 9] - gains @ covariance[:9, 9], rel=1e-7)


def test_a_shape_that_is_told_sharpens_an_early_prediction():
    fleet, pace = simulated(16, 5, knee=0, noise=0.005)
    with warnings.catch_warnings(action="ignore", category=jp.JaxprogWarning):
        fits = [jp.fit(jp.Auto(shape=shape), fleet, threshold=4) for shape in ("straight", None, "knee")]
        straight, either, knee = (judged(jp.predict(each, fleet, 4), 6000 / pace) for each in fits)
        medians = [np.median(jp.predict(each, fleet, 4).quantile(0.5)) for each in fits]
    assert straight["interval"] < 4 < 0.2 * either["interval"] and straight["covered"] > 0.7
    assert medians[2] < 0.8 * medians[0] and knee["error"] > either["error"]
    assert "wear stays straight" in " ".join(fits[0].summary().split())
    with pytest.raises(jp.InputError, match="shape cannot be 'bent'"):
        jp.Auto(shape="bent")


@pytest.mark.extended
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::jaxprog.JaxprogWarning")
def test_dense_noisy_readings_do_not_bring_the_lives_forward():
    assert min(auto_textbook.dense_coverage(5000, fleets=2)) > 0.85


@pytest.mark.extended
def test_a_future_load_has_the_effect_that_it_had_in_training():
    def at(celsius, seed):
        return simulated(len(celsius), seed, speed=np.exp(0.02 * (celsius[:, None] - 50)), celsius=celsius[:, None])

    with warnings.catch_warnings(action="ignore", category=jp.JaxprogWarning):  # The screen doubts the fastest.
        fitted = jp.fit("auto", at(np.resize([40.0, 50, 60, 70], 64), 0)[0], threshold=8)
    fleet, pace = at(np.full(32, 50.0), 1)
    young, left = fleet.until(300), 880 / pace - 300
    as_before, hotter = jp.predict(fitted, young, 8), jp.predict(fitted, young, 8, load=65)
    assert_allclose(jp.predict(fitted, young, 8, load=50).quantile(INTERVAL), as_before.quantile(INTERVAL), rtol=1e-3)
    assert_allclose(hotter.quantile(0.5) / as_before.quantile(0.5), np.exp(-0.3), rtol=0.08)
    assert judged(hotter, 300 + left * np.exp(-0.3))["covered"] > 0.8
    later = jp.predict(fitted, young, 8, load=jp.Schedule([100, 1], [50, 65]))
    assert_allclose((later.quantile(0.5) - 100) / (as_before.quantile(0.5) - 100), np.exp(-0.3), rtol=0.08)
    assert_allclose(jp.forecast(fitted, young, hotter.quantile([0.5]), load=65, levels=[0.5]), 8, atol=0.1)
    assert_allclose(jp.lifetime(fitted, 8, load=[40, 70]).quantile(0.5), 880 * np.exp([0.2, -0.4]), rtol=0.12)
    with pytest.warns(jp.JaxprogWarning, match="lies outside the training|unlike those"):
        assert set(jp.predict(fitted, young, 8, load=90).status) == {"doubtful"}
    with pytest.raises(jp.InputError, match="only that of celsius"):
        jp.predict(fitted, young, 8, load={"volts": 3})


@pytest.mark.extended
def test_the_default_fit_can_be_simulated_bounded_and_diagnosed():
    (fleet, _), (others, _) = simulated(64, 0), simulated(96, 1)
    fitted = jp.fit("auto", fleet, threshold=8)
    drawn = jp.simulate(fitted, TIMES[:8], 400, threshold=8)
    assert_allclose(
        np.quantile(700 + drawn.remaining_life, [0.3, 0.5, 0.9]),
        880 * np.exp(0.15 * stats.norm.ppf([0.3, 0.5, 0.9])),
        rtol=0.06,
    )
    assert np.mean(drawn.values[drawn.time == 400]) == pytest.approx(9.6, abs=0.04)

    b10, _, working = jp.life_bounds(fitted, 8, ages=880).itertuples()
    assert b10.lower < 880 * np.exp(-0.15 * 1.2816) < b10.upper < 1.25 * b10.lower
    assert 0.25 < working.lower < 0.5 < working.upper < 0.75

    residuals = jp.diagnose(fitted, others).residuals.residual
    assert abs(residuals.mean()) < 0.4 and 0.6 < residuals.std() < 1.3
    assert jp.diagnose(fitted, simulated(96, 1, knee=2e-3)[0]).residuals.residual.mean() > 1.5


@pytest.mark.filterwarnings("ignore::jaxprog.JaxprogWarning")
@pytest.mark.extended
def test_many_young_units_rule_out_a_knee_no_more_than_a_hundred_do():
    young = simulated(2000, 0)[0].until(500)
    lives = [jp.predict(jp.fit("auto", young.take(np.arange(n)), threshold=8), young, 8) for n in (128, 2000)]
    few, many = (np.median(np.diff(np.log(life.quantile([0.05, 0.95])))) for life in lives)
    assert many == pytest.approx(few, rel=0.2)
