"""Stress laws and future loads, against closed forms in effective age."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxprog as jp

HEAT = jp.Arrhenius("temp_c", "celsius", activation_energy=0.6, reference=80.0)
PLAIN = jp.WienerProcess(drift=0.01, diffusion=0.03)
MODEL = PLAIN.replace(stress=HEAT)
LEVELS = [0.05, 0.5, 0.95]
# From 0 to 10 at the reference load, life is inverse Gaussian.
EFFECTIVE = stats.invgauss(1000 / (10 / 0.03) ** 2, scale=(10 / 0.03) ** 2)


def speed(celsius):
    return np.exp(0.6 / 8.617333262e-5 * (1 / 353.15 - 1 / (np.asarray(celsius) + 273.15)))


def stepped():
    return jp.Fleet.from_arrays([100, 200, 400], [[0.3, 2, 0], [1, 1, 0]], loads={"temp_c": [[60, 100, 70], [80] * 3]})


def test_each_law_follows_its_formula_and_several_multiply():
    laws = (
        HEAT,
        jp.InversePower("volts", exponent=2.5, reference=5),
        jp.LogLinear("humidity", slope=0.3, reference=50, per=10),
    )
    loads = np.array([[100, 10, 70], [40, 0, 50.0]])
    assert PLAIN.replace(stress=laws).speed(loads) == pytest.approx([speed(100) * 2**2.5 * np.exp(0.6), 0])
    assert jp.Arrhenius("t", "kelvin", activation_energy=0.6, reference=353.15).speed(373.15) == pytest.approx(
        speed(100)
    )


def test_a_stressed_unit_is_tracked_as_a_plain_one_of_its_effective_age():
    model, fleet = MODEL.replace(noise_sd=0.5, drift_sd=0.003), stepped()
    ages = np.cumsum([100, 100, 200] * speed(fleet.loads.reshape(2, 3)), axis=1)
    plain = jp.track(model.replace(stress=()), jp.Fleet.from_arrays(ages, fleet.values.reshape(2, 3)))
    whole, streamed = jp.track(model, fleet), jp.update(jp.track(model, fleet.until(100)), fleet)
    for state in (whole, streamed):
        assert state.mean == pytest.approx(plain.mean, rel=1e-4)
        assert state.log_likelihood == pytest.approx(plain.log_likelihood, rel=1e-4)
    assert jax.tree.map(np.shape, streamed.past) == jax.tree.map(np.shape, jp.track(model, fleet.until(100)).past)
    assert streamed.past.sums == pytest.approx(whole.past.sums)


@pytest.mark.parametrize(
    ("load", "speeds"),
    [
        (50, speed([50, 50])),
        ({"temp_c": [50, 90]}, speed([50, 90])),
        ("last", speed([70, 80])),
        ("past", [np.average(speed([60, 100, 70]), weights=[1, 1, 2]), 1]),
        (None, [np.average(speed([60, 100, 70]), weights=[1, 1, 2]), 1]),
    ],
)
def test_a_steady_future_divides_life_by_its_speed(load, speeds):
    life = jp.predict(MODEL, jp.track(MODEL, stepped()), 10, load=load)
    assert life.quantile(LEVELS) == pytest.approx(EFFECTIVE.ppf(LEVELS) / np.c_[speeds], rel=1e-4)


@pytest.mark.parametrize(
    ("repeat", "start"), [(False, "reading"), (True, "reading"), (True, "birth"), (False, "birth")]
)
def test_a_schedule_is_a_change_of_time(repeat, start):
    schedule = jp.Schedule([150, 300, 70], [100, 40, 85], repeat=repeat, start=start)
    hourly = np.repeat(speed([100, 40, 85]), [150, 300, 70])
    hourly = np.tile(hourly, 9) if repeat else np.append(hourly, np.full(4000, speed(85)))
    hourly = hourly[400 * (start == "birth") :]
    ages = np.append(0, np.cumsum(hourly))
    expected = np.interp(EFFECTIVE.ppf(LEVELS), ages, np.arange(len(ages)))
    life = jp.predict(MODEL, stepped(), 10, load=schedule)
    assert life.quantile(LEVELS)[0] == pytest.approx(expected, rel=1e-4)
    assert life.p_never == pytest.approx(0, abs=1e-9)
    if repeat and start == "reading":
        assert life.cdf(expected)[0] == pytest.approx(LEVELS, abs=1e-4)
        density = EFFECTIVE.pdf(EFFECTIVE.ppf(LEVELS)) * hourly[expected.astype(int)]
        assert life.pdf(expected)[0] == pytest.approx(density, rel=1e-3)
        simulated = jp.predict(MODEL, stepped(), 10, load=schedule, simulate=True, paths=4000)
        assert simulated.cdf(expected)[0] == pytest.approx(LEVELS, abs=0.025)
        bands = jp.forecast(MODEL, stepped(), [300, 900], load=schedule, paths=4000)[0]
        age = ages[[300, 900], None]
        assert bands == pytest.approx(stats.norm.ppf(LEVELS, 0.01 * age, 0.03 * np.sqrt(age)), abs=0.1)


def test_a_sampler_gives_the_mixture_over_its_draws():
    drawn = []

    def sampler(generator):
        drawn.append(generator.normal(70, 8))
        return drawn[-1]

    lives = jp.predict(MODEL, stepped(), 10, load=sampler, paths=200).quantile(LEVELS)[0]
    assert len(set(drawn)) == 50
    assert EFFECTIVE.cdf(np.outer(speed(drawn), lives)).mean(0) == pytest.approx(LEVELS, abs=1e-4)


def test_a_unit_that_is_switched_off_for_good_may_never_fail():
    model = PLAIN.replace(stress=jp.InversePower("volts", exponent=2, reference=5))
    life = jp.lifetime(model, 10, load=jp.Schedule([50, 250, 1], [0, 10, 0]))
    assert life.p_never == pytest.approx(EFFECTIVE.sf(1000), rel=1e-4)
    assert life.quantile([0.1, 0.9])[0] == pytest.approx([50 + EFFECTIVE.ppf(0.1) / 4, np.inf], rel=1e-4)


def test_lifetime_gives_a_row_for_each_use_load_and_serves_plain_models():
    life = jp.lifetime(MODEL, 10, load=[40, 60])
    assert life.quantile([0.1, 0.5]) == pytest.approx(EFFECTIVE.ppf([0.1, 0.5]) / np.c_[speed([40, 60])], rel=1e-4)
    assert list(life.status) == ["ok", "ok"]
    assert jp.lifetime(PLAIN, 10).quantile(0.1) == pytest.approx(EFFECTIVE.ppf(0.1), rel=1e-4)


OWN = jp.StateSpaceModel(
    initial_mean=[0.0],
    initial_sd=[0.0],
    step=lambda x, t, dt, load: x + load[0] ** 2 * load[1] * dt,
    measure=lambda x, t, load: x[0],
    noise_sd=1.0,
)


@pytest.mark.extended
def test_a_users_own_model_sees_each_load_of_the_future():
    # Ten hours in every forty at 2 A wear as much as a steady 1 A; the mean current would give a quarter of that.
    fleet = jp.Fleet.from_arrays([10, 40], [40, 40], loads={"amps": [2, 0], "gain": 1})
    cycle = jp.Schedule([3, 1], {"amps": [0, 2]}, repeat=True)
    assert jp.predict(OWN, fleet, 142, load=cycle, paths=8).quantile(0.5) == pytest.approx(103.5, rel=1e-4)
    assert jp.forecast(OWN, fleet, [3, 103.5], load=cycle, paths=8)[0, :, 1] == pytest.approx([40, 142], rel=1e-4)
    assert jp.predict(OWN, fleet, 142, load="past", paths=8).quantile(0.5) == pytest.approx(102, abs=2.5)
    drawn = jp.predict(OWN, fleet, 140, load=lambda generator: {"amps": generator.choice([1, 2])}, paths=200)
    assert drawn.quantile([0.1, 0.9])[0] == pytest.approx([25, 100], rel=1e-4)


def test_simulated_truth_is_in_calendar_time():
    fleet = jp.simulate(MODEL, [10.0, 20.0], 400, loads={"temp_c": 110}, threshold=10)
    assert stats.kstest((20 + fleet.remaining_life) * speed(110), EFFECTIVE.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Arrhenius("temp"), "celsius, kelvin"),
        (lambda: jp.InversePower("volts", reference=0), "nothing ages"),
        (lambda: jp.WienerProcess(stress="arrhenius"), "stress takes laws"),
        (lambda: jp.track(PLAIN.replace(stress=jp.Arrhenius("temp_c", "celsius")), stepped()), "no reference"),
        (lambda: jp.track(MODEL, jp.Fleet.from_arrays([1], [1])), "needs the load temp_c"),
        (lambda: jp.track(MODEL, jp.Fleet.from_arrays([1], [1], loads={"temp_c": np.nan})), "missing for unit 0"),
        (lambda: jp.predict(MODEL, stepped(), 10, load=-300), "absolute zero"),
        (lambda: jp.predict(MODEL, stepped(), 10, load=np.nan), "finite"),
        (lambda: jp.predict(MODEL, stepped(), 10, load=[1, 2, 3]), "3 entries for 2 units"),
        (lambda: jp.predict(MODEL, stepped(), 10, load={"volts": 1}), "no load volts"),
        (lambda: jp.predict(MODEL, stepped(), 10, load="future"), "past, last"),
        (lambda: jp.predict(PLAIN, stepped(), 10, load=50), "no effect"),
        (lambda: jp.Schedule([1, 2], [1, 2, 3]), "each of its durations"),
        (lambda: jp.Schedule([1, 0], [1, 2]), "positive"),
        (lambda: jp.lifetime(MODEL, 10), "temp_c in use"),
        (lambda: jp.fit(MODEL, stepped().take(np.array([1])), screen=False), "same temp_c"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def test_an_impossible_load_spoils_only_its_own_unit():
    times, ovens = np.arange(1.0, 9), np.tile(np.resize([50.0, 70.0], (8, 1)), 8)
    values = jp.simulate(MODEL, times, 8, loads={"temp_c": ovens}).values.reshape(8, 8)
    spoilt = ovens.copy()
    spoilt[0], spoilt[3, 4], spoilt[5] = -999, -999, np.nan
    clean, fleet = (jp.Fleet.from_arrays(times, values, loads={"temp_c": each}) for each in (ovens, spoilt))
    with pytest.warns(jp.JaxprogWarning) as caught:
        table = jp.predict(MODEL, fleet, 100).to_frame()
        fit = jp.fit(MODEL, fleet, uncertainty=False)
    assert "absolute zero, but is -999 for unit 0, 3, 5" in str(caught[0].message)
    assert list(table.status[[0, 5]]) == ["diverged"] * 2 and table.rul_p50[[0, 5]].isna().all()
    pd.testing.assert_frame_equal(table.drop([0, 5]), jp.predict(MODEL, clean, 100).to_frame().drop([0, 5]))
    assert fit.parameters == jp.fit(MODEL, clean.take([1, 2, 3, 4, 6, 7]), uncertainty=False).parameters
    assert "unit 0, 5" in fit.notes[0]


@pytest.mark.parametrize("bad", [-999, np.nan, np.inf])
def test_an_impossible_load_in_an_update_takes_the_units_last_one(bad, recwarn):
    def night(units, celsius):
        return jp.Fleet.from_arrays([500], np.ones((len(units), 1)), units=units, loads={"temp_c": np.c_[celsius]})

    state = jp.track(MODEL, stepped())
    expected = jp.predict(MODEL, jp.update(state, night([0, 1], [70, 90])), 10).quantile(LEVELS)
    life = jp.predict(MODEL, jp.update(state, night([0, 1, 2], [bad, 90, bad])), 10)
    assert list(life.status) == ["ok", "ok", "diverged"]
    assert life.quantile(LEVELS)[:2] == pytest.approx(expected, rel=1e-6)
    alone = jp.predict(MODEL, jp.update(state, night([0], [bad])), 10)
    assert alone.quantile(LEVELS)[0] == pytest.approx(expected[0], rel=1e-6)
    assert bad != -999 or "but is -999 for unit 0, 2" in str(recwarn[0].message)


@pytest.mark.parametrize("bad", [-999, np.nan])
@pytest.mark.parametrize("simulate", [False, pytest.param(True, marks=pytest.mark.extended)])
def test_an_impossible_future_load_spoils_only_its_own_unit(bad, simulate):
    expected = jp.predict(MODEL, stepped(), 10, load=[50, 90], simulate=simulate).quantile(LEVELS)
    with pytest.warns(jp.JaxprogWarning) as caught:
        life = jp.predict(MODEL, stepped(), 10, load=[bad, 90], simulate=simulate)
        bands = jp.forecast(MODEL, stepped(), [300], load=[bad, 90])
    assert any("in the future for unit 0" in str(each.message) for each in caught)
    assert list(life.status) == ["diverged", "ok"]
    assert np.isnan(life.quantile(LEVELS)[0]).all() and (life.quantile(LEVELS)[1] == expected[1]).all()
    assert np.isnan(bands[0]).all() and np.isfinite(bands[1]).all()


def test_a_fan_plots_band_follows_its_units_future_load():
    fleet, ax = stepped(), Figure().subplots()
    jp.plots.fan(MODEL, fleet, 10, unit=1, load=[40, 90], ax=ax)
    life = jp.predict(MODEL, fleet, 10, load=90)
    ages, medians = next(line for line in ax.lines if line.get_linestyle() == ":").get_data()
    assert np.interp(10, medians, ages) - life.time[1] == pytest.approx(life.quantile(0.5)[1], rel=0.03)
