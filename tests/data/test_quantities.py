"""Units of time and temperature, and columns that are matched by name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprog as jp
from jaxprog.data.binding import with_channels
from jaxprog.data.quantities import is_temperature, temperature_scale, time_factor, time_unit

HOURS = {
    "Hours": 1, "t_h": 1, "Time (h)": 1, "Age [d]": 24, "ageDays": 24, "Zeit (Tage)": 24, "Time (min)": 1 / 60,
    "time_s": 1 / 3600, "Month": 730.5, "Time (kh)": 1000, "Hours x1000": 1000, "Time (1000 h)": 1000, "Years": 8766,
}  # fmt: skip


@pytest.mark.parametrize("header", HOURS)
def test_a_header_states_its_unit_of_time(header):
    assert time_factor(header, "hours", "") == pytest.approx(HOURS[header])


def test_other_clocks_are_converted_within_their_kind():
    assert [time_unit(header) for header in ("time", "t", "Age", "y", "Time (10^3 h)")] == [None] * 5
    assert time_factor("million cycles", "kcycles", "") == 1000
    assert time_factor("Miles", "Odometer (km)", "") == 1.609344
    with pytest.raises(jp.InputError, match="different clocks"):
        time_factor("Cycles", "Hours", "the fit")


@pytest.mark.parametrize(
    ("header", "values", "expected"),
    [
        ("T (C)", [50, 70], ("celsius", False)),
        ("Tc [degC]", [300, 350], ("celsius", False)),
        ("Tsp", [55, 85], ("celsius", False)),
        ("Ofentemperatur", [200, 250, 350], ("celsius", False)),
        ("Oven ℉", [120, 160], ("fahrenheit", False)),
        ("temp_k", [77, 150], ("kelvin", False)),
        ("Temperature", [323.15, 343.15], ("kelvin", False)),
        ("Temperature", [358, 378], ("kelvin", False)),
        ("Temperature", [300, 350, 400], ("kelvin", True)),
    ],
)
def test_a_temperature_is_known_by_its_header_and_its_values(header, values, expected):
    assert is_temperature(header) and temperature_scale(header, np.array(values, float)) == expected


@pytest.mark.parametrize(
    "header",
    ["CCT (K)", "Colour temperature", "Capacitance (F)", "Charge (C)", "delta T (K)", "ramp °C/min", "Ambient RH"],
)
def test_other_quantities_are_no_temperature(header):
    assert not is_temperature(header)


def fleet_of(**columns):
    return jp.Fleet.from_frame(pd.DataFrame({"unit": 1, "time": [1], **columns}), value=list(columns))


def test_channels_are_matched_by_name():
    wanted = ("Wear (mm)", "heat")
    assert_array_equal(with_channels(fleet_of(new=0, HEAT=2, wear=1), wanted, "").values, [[1, 2]])
    with pytest.warns(jp.JaxprogWarning, match="In its place, warmth"):
        assert_array_equal(with_channels(fleet_of(wear=1, warmth=2), wanted, "").values, [[1, 2]])
    with pytest.raises(jp.InputError, match="there is no heat"):
        with_channels(fleet_of(warmth=2, wear=1), ("heat", "level", "wear"), "")
    with pytest.raises(jp.InputError, match="Convert them"):
        with_channels(fleet_of(**{"Wear (um)": 1, "heat": 2}), wanted, "")


def test_masks_and_numpy_dates_are_not_lost():
    values = np.ma.array([[1, 2, 7.0]], mask=[[0, 0, 1]])
    for found in (jp.Fleet.from_arrays([1, 2, 3], values), jp.Fleet.from_arrays([1, 2, 3], list(values))):
        assert_array_equal(found.values.ravel(), [1, 2, np.nan])
    assert_array_equal(jp.core.Readings([1, 2, 3], values).values.ravel(), [1, 2, np.nan])
    assert jp.metrics.rmse(values, [1, 2, 3]) == 0
    dates = np.array(["2024-03-01", "2024-03-02", "2024-03-05"], "M8[D]")
    for times in (dates, dates - dates[0], pd.to_datetime(dates)):
        assert_allclose(jp.Fleet.from_arrays(times, [1, 2, 3]).time, [0, 24, 96])
