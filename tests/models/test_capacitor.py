"""Load logs, and the capacitor against a Kalman filter and a simulation that both go hour by hour."""

import numpy as np
import pandas as pd
import pytest

import jaxprog as jp
from jaxprog.methods.state_space.preparation import prepared

HOURS = np.arange(1200)
HEAT = 100 + 25 * np.sin(HOURS / 70)
READ = pd.DataFrame({"unit": "a", "time": [300, 700, 1200], "value": [0.12, 0.14, 0.15], "reading_temp": [20, 5, 30]})
MODEL = jp.Capacitor(nominal_life=5000, process_sd=0.003, noise_sd=0.004)


def rate(celsius):
    return np.log(2) / 5000 * np.exp(4700 * (1 / 358 - 1 / (celsius + 273.15)))


def logged():
    return jp.Fleet.from_frame(READ).with_loads(pd.DataFrame({"time": HOURS, "ageing_temp": HEAT}))


def test_a_log_is_merged_by_unit_or_shared_and_holds_after_or_before():
    fleet = jp.Fleet.from_arrays([2, 4], [[1, 2], [3, 4]], loads={"own": [7, 8]}, units=["a", "b"])
    log = pd.DataFrame({"time": [3, 0, 1, 4], "volts": [30, 0, 10, 40]})
    rows = fleet.with_loads(log).select("b").to_frame()
    assert rows[["time", "own", "volts"]].values.T.tolist() == [[1, 2, 3, 4], [7, 7, 8, 8], [0, 10, 10, 30]]
    np.testing.assert_array_equal(rows.value, [np.nan, 3, np.nan, 4])
    assert fleet.with_loads(log, holds="before").loads[:4, 1].tolist() == [10, 30, 30, 40]
    each = pd.concat([log.assign(unit="b"), log.assign(unit="a", volts=5)])
    for source in (each, jp.Fleet.from_frame(each, value="volts")):
        assert fleet.with_loads(source).loads[:, 1].tolist() == [5, 5, 5, 5, 0, 10, 10, 30]
    with pytest.raises(jp.InputError, match="no rows for unit a"):
        fleet.with_loads(log.assign(unit="b"))
    with pytest.warns(jp.JaxprogWarning, match="does not cover"):
        fleet.with_loads(log.assign(time=log.time + 50))


def test_a_dated_log_lines_up_with_each_units_own_start():
    day = pd.date_range("2024-03-01", periods=4)
    fleet = jp.Fleet.from_frame(pd.DataFrame({"unit": [1, 1, 2, 2], "time": day[[0, 2, 1, 3]], "value": 1.0}))
    merged = fleet.with_loads(pd.DataFrame({"time": day, "volts": [1, 2, 3, 4]}))
    assert merged.time.tolist() == [0, 24, 48, 72, 0, 24, 48]
    assert merged.loads[merged.time > 0, 0].tolist() == [1, 2, 3, 2, 3]


def test_the_esr_curve_is_recovered_and_gives_an_indicator_free_of_temperature():
    celsius = np.linspace(12, 110, 7)
    esr = 0.02 + 0.05 * np.exp(-celsius / 22)
    model = jp.Capacitor.from_new_part(celsius + 273.15, esr, temperature_unit="kelvin", nominal_temp=378)
    assert [model.new_esr.floor, model.new_esr.excess, model.new_esr.decay] == pytest.approx([0.02, 0.05, 22], rel=1e-5)
    worn = jp.Fleet.from_arrays(np.arange(7), 1.4 * esr, loads={"reading_temp": celsius + 273.15})
    assert model.indicator(worn).values == pytest.approx(1.4)
    with pytest.raises(jp.InputError, match="temperature_unit='celsius'"):
        MODEL.indicator(worn)


def test_merged_steps_equal_hourly_ones():
    mean, variance, readings = 1.0, 0.0, READ.set_index("time")
    for hour, growth in enumerate(np.exp(rate(HEAT)), 1):
        mean, variance = mean * growth, variance * growth**2 + 0.003**2 * (growth**2 - 1) / np.log(growth**2)
        if hour in readings.index:
            new = 0.0817 + 0.037 * np.exp(-readings.reading_temp[hour] / 30.682)
            gain = variance * new / (variance * new**2 + 0.004**2)
            mean, variance = mean + gain * (readings.value[hour] - new * mean), variance * (1 - gain * new)
    fleet = logged()
    assert len(prepared(MODEL, fleet).time) == 3
    exact = jp.update(jp.track(MODEL, fleet.until(500), filter="kalman"), fleet)
    assert [exact.mean.item(), exact.covariance.item()] == pytest.approx([mean, variance], rel=1e-5)
    assert jp.track(MODEL, fleet).health == pytest.approx(mean, abs=0.01)
    blurred = jp.track(MODEL.replace(reading_temp_sd=10), fleet.until(500), filter="kalman")
    assert blurred.covariance > 1.5 * jp.track(MODEL, fleet.until(500), filter="kalman").covariance


def test_error_in_the_logged_temperature_adds_what_hourly_draws_do():
    growth = np.exp(rate(HEAT[:300] + np.random.default_rng(0).normal(0, 8, (4000, 300))).sum(1))
    state = jp.track(MODEL.replace(ageing_temp_sd=8, process_sd=0, noise_sd=1e3), logged().until(300), filter="kalman")
    assert state.mean.item() == pytest.approx(growth.mean(), abs=1e-4)
    assert state.covariance.item() == pytest.approx(growth.var(), rel=0.08)


def test_life_under_an_uncertain_future_matches_an_hourly_simulation():
    def sampler(generator):
        return jp.Schedule([10, 14], [generator.normal(125, 5), 70], repeat=True)

    generator, paths = np.random.default_rng(1), 2000
    hot, x, lives = generator.normal(125, 5, paths), np.ones(paths), np.full(paths, np.inf)
    for hour in range(7000):
        x = x * np.exp(rate(hot if hour % 24 < 10 else 70)) + generator.normal(0, 0.003, paths)
        lives[(x >= 2) & np.isinf(lives)] = hour + 1
    life = jp.lifetime(MODEL, 2, load=sampler)
    assert life.quantile([0.1, 0.5, 0.9])[0] == pytest.approx(np.quantile(lives, [0.1, 0.5, 0.9]), rel=0.04)


def test_by_default_ageing_goes_on_at_its_mean_rate_so_far():
    model = MODEL.replace(process_sd=0)
    life = jp.predict(model, logged(), 2, filter="kalman", paths=8)
    assert life.quantile(0.5) == pytest.approx(np.log(2) / rate(HEAT).mean() - 1200, rel=1e-3)


def test_a_part_without_a_temperature_changes_no_other_and_a_percentage_is_refused():
    def parts(first):
        loads = {"ageing_temp": [[first], [90]], "reading_temp": 20}
        return jp.Fleet.from_arrays([500, 1000], [[0.102, 0.105]] * 2, loads=loads)

    with pytest.warns(jp.JaxprogWarning):
        state = jp.track(jp.Capacitor(), parts(np.nan))
    usual = jp.track(jp.Capacitor(), parts(80))
    assert list(state.status) == ["diverged", "ok"] and state.health[1] == pytest.approx(usual.health[1], rel=1e-6)
    with pytest.raises(jp.InputError, match="level of health"):
        jp.predict(usual.model, usual, "200%")
