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
        (np.r_[HOURS, 6500], (1000, 6500)),
        (np.r_[0, 500, 1100:6001:700], (1100, 6000)),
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


def test_the_window_of_a_measured_curve(data):
    result = jp.tm21(jp.read(data / "other" / "led_lm80_means.csv").select(["FK-4"]), 90)
    assert (result.window, str(result)) == ((1053, 6115), "L90(6k) = 28,800 h")


@pytest.mark.parametrize("edition", [2011, 2021])
@pytest.mark.parametrize("slope", [5e-6, 1e-7, -1e-7])
def test_an_early_fall_that_levels_off_is_not_lost_between_temperatures(edition, slope):
    def early(level):
        curve = np.where(HOURS > 0, level + slope * (HOURS - 1000), 1)
        return jp.tm21(jp.Fleet.from_arrays(HOURS, curve), 90, edition=edition, sample_size=20)

    tested = {55: early(0.895), 85: early(0.89)}
    with pytest.warns(jp.JaxprogWarning, match="Arrhenius"):
        assert 1000 * 10 / 11 - 1e-6 < jp.tm21_interpolate(tested, 70).life < 1000 * 10 / 10.5


def test_a_curve_below_the_level_has_no_life_left_even_if_it_rises():
    assert jp.LumenProjection(-1e-6, 0.88, 6000, 20, maintained=90).life == 0


@pytest.mark.parametrize(
    ("column", "by"), [("current_ma", []), ("If (A)", []), ("lot", ["--by", "temp_c", "--by", "lot"])]
)
def test_temperatures_are_interpolated_at_one_current(command, tmp_path, column, by):
    def tests(second):
        settings = {55: (1e-5, 350), 105: (2e-5, second)}
        fleets = {
            heat: lm80(rate=rate, loads={"temp_c": heat, column: level}) for heat, (rate, level) in settings.items()
        }
        frames = [fleet.to_frame().assign(unit=fleet.owner + heat) for heat, fleet in fleets.items()]
        pd.concat(frames).to_csv(tmp_path / "lm80.csv", index=False)
        return {heat: jp.tm21(fleet) for heat, fleet in fleets.items()}

    tests(352)
    assert command("tm21", tmp_path / "lm80.csv", "--temperature", 85, *by)[0] == 0
    tested = tests(1500)
    code, _, message = command("tm21", tmp_path / "lm80.csv", "--temperature", 85, *by)
    assert code == 2 and "one current rule" in message
    if not by:
        with pytest.raises(jp.InputError, match=r"at 350 and 105 °C at 1500"):
            jp.tm21_interpolate(tested, 85)
