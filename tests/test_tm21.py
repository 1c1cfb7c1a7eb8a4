import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxprog as jp

HOURS = np.arange(0.0, 6001, 1000)


def lm80(hours=HOURS, units=20, rate=1e-5, **options):
    """Units of differing brightness, which drop to 97% at once and then decay exactly."""
    curve = np.where(hours > 0, 0.97 * np.exp(-rate * hours), 1)
    return jp.Fleet.from_arrays(hours, np.linspace(90, 110, units)[:, None] * curve, **options)


def test_the_doe_example(data, command):
    path = data / "other" / "led_tm21_example.csv"
    result = jp.tm21(jp.read(path))
    assert_allclose([result.rate, result.initial, result.life], [3.7283e-6, 0.97525, 88_944], rtol=1e-5)
    code, out, _ = command("tm21", path)
    assert (code, out.splitlines()[0]) == (0, "L70(6k) > 36,000 h")


@pytest.mark.parametrize("edition", [2011, 2021])
def test_each_measured_curve_gives_a_result_or_a_rule(data, command, edition):
    code, out, _ = command("tm21", data / "other" / "led_lm80_means.csv", "--format", "json", "--edition", edition)
    rows = json.loads(out)
    assert (code, len(rows)) == (0, 230)
    assert all(row["reported"].startswith("L70(") if row["rule"] is None else " rule: " in row["rule"] for row in rows)


def test_the_doe_interpolation():
    tested = {55: jp.LumenProjection(1.684e-6, 0.9639, 10_000, 20), 85: jp.LumenProjection(3.354e-6, 0.9525, 6000, 20)}
    result = jp.tm21_interpolate(tested, 70)
    found = result.activation, result.rate, result.initial, result.life
    assert_allclose(found, [2699, 2.413e-6, 0.9582, 130_131], rtol=5e-4)  # The inputs have four digits.
    assert str(result) == "L70(6k) > 36,000 h"
    assert jp.tm21_interpolate(tested, 55) == tested[55]
    for outside in 54, 86:
        with pytest.raises(jp.InputError, match="no extrapolation rule"):
            jp.tm21_interpolate(tested, outside)


def test_interpolation_of_2021_and_of_rising_light():
    tested = {
        55: jp.LumenProjection(2e-6, 1.0, 6000, 20, edition=2021),
        85: jp.LumenProjection(4e-6, 0.7, 6000, 20, edition=2021),
    }
    assert_allclose(jp.tm21_interpolate(tested, 65).initial, 0.9)
    with pytest.warns(jp.JaxprogWarning, match="worse curve"):
        assert jp.tm21_interpolate({55: jp.tm21(lm80(rate=-1e-6)), 85: jp.tm21(lm80())}, 60).rate == pytest.approx(1e-5)


@pytest.mark.parametrize(
    ("hours", "window"),
    [
        (np.r_[0, 500, 952, 2000:5001:1000, 5952], (952, 5952)),
        (np.arange(0, 10_001, 1000), (5000, 10_000)),
        (np.arange(0, 13_001, 1000), (6000, 13_000)),
    ],
)
def test_the_window(hours, window):
    result = jp.tm21(lm80(hours))
    assert result.window == window
    assert_allclose([result.rate, result.initial], [1e-5, 0.97])


@pytest.mark.parametrize(
    ("options", "maintained", "reported"),
    [
        ({}, 70, "L70(6k) = 32,600 h"),
        ({}, 50, "L50(6k) > 36,000 h"),
        ({"units": 19}, 50, "L50(6k) > 33,000 h"),
        ({"rate": -1e-6}, 70, "L70(6k) > 36,000 h"),
        ({"rate": 0}, 98.5, "L98.5(6k) = 500 h"),
    ],
)
def test_the_cap_and_the_notation(options, maintained, reported):
    assert str(jp.tm21(lm80(**options), maintained)) == reported


def test_the_floor_of_2021_is_anchored_to_the_last_reading():
    result = jp.tm21(lm80(rate=1e-6), edition=2021)
    assert_allclose([result.rate, result.maintenance(6000)], [2e-6, 0.97 * np.exp(-6e-3)])


@pytest.mark.parametrize(
    ("fleet", "rule"),
    [
        (lm80(units=9), "sample size"),
        (lm80(np.r_[HOURS[:-1], 5951]), "test duration"),
        (lm80(HOURS + 100), "normalising"),
        (lm80().replace(values=-lm80().values), "normalising"),
        (lm80(np.array([0, 1000, 3000, 4000, 5000, 6000])), "reading interval"),
        (lm80(np.array([0, 5500, 6000])), "reading interval"),
        (lm80(HOURS + np.outer(np.linspace(-60, 60, 20), HOURS > 0)), "reading time"),
    ],
)
def test_a_broken_rule_is_named(fleet, rule):
    with pytest.raises(jp.InputError, match=f"TM-21 {rule} rule"):
        jp.tm21(fleet)


def test_readings_may_be_off_their_time_and_a_unit_may_drop_out():
    fleet = lm80(HOURS + np.outer(np.linspace(-48, 48, 20), HOURS > 0))
    assert_allclose(jp.tm21(fleet).rate, 1e-5, rtol=1e-6)
    with pytest.warns(jp.JaxprogWarning, match="Unit 4"):
        assert jp.tm21(fleet.keep((fleet.owner != 4) | (fleet.time < 4500))).sample_size == 19
    assert jp.tm21(lm80(units=1), sample_size=12).cap == 33_000


def test_each_unit_alone():
    values = [100 * np.exp(-2e-5 * HOURS), np.r_[1, [np.nan] * 6], np.r_[1, [0] * 6]]
    frame = jp.tm21_per_unit(jp.Fleet.from_arrays(HOURS, values), 50)
    assert_allclose(frame.loc[0, ["initial", "rate", "life"]].astype(float), [1, 2e-5, np.log(2) / 2e-5])
    assert list(frame.status) == ["ok", "too few readings", "no light"]


def test_the_command_keeps_temperatures_apart(command, tmp_path):
    frames = [
        lm80(
            rate=rate, units=units, loads={"temp_c": np.linspace(temperature - 0.5, temperature + 0.5, units)[:, None]}
        )
        .to_frame()
        .assign(unit=lambda frame, temperature=temperature: frame.unit + 100 * temperature)
        for temperature, rate, units in ((55, 1e-5, 20), (85, 2e-5, 20), (105, 3e-5, 5))
    ]
    pd.concat(frames).to_csv(path := tmp_path / "lm80.csv", index=False)
    code, out, _ = command("tm21", path, "--temperature", 70)
    assert code == 0
    for expected in "= 32,600 h", "= 16,300 h", "= 22,700 h", "temp_c 105: TM-21 sample size rule":
        assert expected in out
    assert command("tm21", path, "--temperature", 95)[0] == 2
    assert len(command("tm21", path, "--per-unit", "--format", "csv")[1].splitlines()) == 46
    with pytest.raises(jp.InputError, match="one test condition"):
        jp.tm21(jp.read(path))
