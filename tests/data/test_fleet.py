import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxprog as jp


def test_frame_round_trip_keeps_order_of_appearance_channels_and_loads():
    frame = pd.DataFrame({"unit": list("bab"), "time": [2.0, 1, 1], "v": [1.0, 2, 3], "w": np.nan, "heat": [7.0, 8, 9]})
    fleet = jp.Fleet.from_frame(frame, value=["v", "w"])
    assert (list(fleet.units), fleet.labels.loads, list(fleet.lengths)) == (["b", "a"], ("heat",), [2, 1])
    pd.testing.assert_frame_equal(fleet.to_frame(), frame.iloc[[2, 0, 1]].reset_index(drop=True))


def test_a_fleet_does_not_share_the_users_arrays():
    values = np.ones((2, 3))
    fleet = jp.Fleet.from_arrays([1, 2, 3], values)
    values[:] = 5
    assert (fleet.values == 1).all()


def test_loads_reach_the_model_with_gaps_filled():
    model = jp.StateSpaceModel(
        initial_mean=[0.0],
        initial_sd=0.0,
        step=lambda x, t, dt, load: x + load[0] * dt,
        measure=lambda x, t, load: x,
        noise_sd=100.0,
    )
    fleet = jp.Fleet.from_arrays([1, 2, 4, 5], np.zeros((1, 4)), loads={"heat": [np.nan, 2, np.nan, 10]})
    assert jp.track(model, fleet).mean[0, 0] == 2 + 2 + 4 + 10


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.Fleet.from_arrays([1, 2, 3], np.ones((2, 4))), r"times has shape \(3,\)"),
        (lambda: jp.Fleet.from_arrays([1, np.nan], [1, 2]), "without a finite time"),
        (lambda: jp.Fleet.from_arrays([-1, 2], [1, 2]), "negative time"),
        (lambda: jp.Fleet.from_arrays([1, 2], [[1, 2], [1]]), "pad with NaN"),
        (lambda: jp.Fleet.from_frame(pd.DataFrame({"unit": [1], "time": [1], "y": [1]})), "no column named 'value'"),
        (lambda: jp.Fleet.from_frame(pd.DataFrame({"unit": [1], "time": [1], "value": ["x"]})), "'x' in row 0"),
        (lambda: jp.alloy_a().select(["x"]), "no unit x"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(jp.InputError, match=message):
        make()


def test_the_bundled_cracks_equal_an_independent_copy(data):
    columns = ["time", "value"]
    np.testing.assert_allclose(jp.alloy_a().to_frame()[columns], pd.read_csv(data / "trial/alloy_a_crack.csv")[columns])


def test_import_is_light_and_leaves_jax_alone():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxprog;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'pandas', 'matplotlib', 'numpyro', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("as_log", [False, True])
@pytest.mark.parametrize("rows", [1, 2, 50, 2**15 + 1, 70_000])
def test_shuffled_rows_and_a_log_in_order_of_time_sort_as_pandas_sorts_them(rows, as_log):
    generator = np.random.default_rng(rows)
    time = generator.integers(0, 2 + rows // 5, rows) + generator.choice([0, 1e-9], rows)
    frame = pd.DataFrame({"unit": generator.integers(0, 7, rows), "time": time, "value": generator.random(rows)})
    frame = frame.sort_values("time") if as_log else frame
    expected = frame.assign(first=pd.factorize(frame.unit)[0]).sort_values(["first", "time", "value"])
    np.testing.assert_array_equal(jp.Fleet.from_frame(frame).to_frame(), expected.drop(columns="first"))


@pytest.mark.parametrize(
    "kind", ["timestamp[us][pyarrow]", "date32[pyarrow]", "duration[s][pyarrow]", "period[D]", "category", "object"]
)
def test_a_day_is_24_hours_in_any_type_of_column(kind):
    days = pd.Series(pd.to_timedelta([0, 1], "D") if "duration" in kind else pd.date_range("2024-01-01", periods=2))
    frame = pd.DataFrame({"unit": "a", "time": days.astype(kind), "value": [1.0, 2.0]})
    assert jp.Fleet.from_frame(frame).time.tolist() == [0, 24]
