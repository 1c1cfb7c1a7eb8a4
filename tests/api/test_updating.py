"""Late, repeated and doubtful readings; thresholds; and names in what is shown."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxprog as jp
from jaxprog.data.metadata import admit
from jaxprog.data.thresholds import limits
from jaxprog.data.timeline import only_loads
from jaxprog.results.export import to_csv, to_html, to_text

MODEL = jp.WienerProcess(drift=1.0, drift_sd=0.3, diffusion=0.2, noise_sd=0.1, initial_sd=0.1)


def fleet_of(*rows):
    return jp.Fleet.from_frame(pd.DataFrame(rows, columns=["unit", "time", "value"]))


def assert_same(state, fleet):
    batch = jp.track(MODEL, fleet)
    np.testing.assert_array_equal(state.metadata.count, batch.metadata.count)
    np.testing.assert_allclose(state.mean, batch.mean, rtol=1e-5)
    np.testing.assert_allclose(state.log_likelihood, batch.log_likelihood, rtol=1e-4, atol=1e-4)


def test_another_reading_at_the_last_time_is_used_once():
    first, second = [("a", 1, 1.0), ("a", 2, 2.1)], ("a", 2, 1.9)
    state = jp.update(jp.track(MODEL, fleet_of(*first)), fleet_of(second))
    assert_same(state, fleet_of(*first, second))
    with pytest.warns(jp.JaxprogWarning, match="Unit a: 2 readings left out"):
        assert_same(jp.update(state, fleet_of(first[1], second)), fleet_of(*first, second))


@pytest.mark.parametrize("late", [[("a", 1.5, 1.4)], [("a", 1, 1.01), ("a", 2, 2.1)]], ids=["late", "corrected"])
def test_an_earlier_reading_is_left_out_with_a_warning(late):
    old, new = [("a", 1, 1.0), ("a", 2, 2.1)], [("a", 3, 3.2), ("b", 1, 0.9)]
    with pytest.warns(jp.JaxprogWarning, match=f"Unit a: {len(late)} reading"):
        state = jp.update(jp.track(MODEL, fleet_of(*old)), fleet_of(*late, *new))
    assert_same(state, fleet_of(*old, *new))


def test_the_whole_history_again_changes_nothing_and_needs_no_warning():
    fleet = fleet_of(("a", 0, 0.0), ("a", 2, 2.1), ("a", 2, 2.1), ("b", 0, 0.1))
    assert_same(jp.update(jp.track(MODEL, fleet), fleet), fleet)


def test_date_stamps_survive_rounding():
    seconds = np.random.default_rng(0).integers(1, 10**6, (200, 4)).cumsum(1)
    stamps = pd.Timestamp("2025-01-01") + pd.to_timedelta(seconds.ravel(), "s")
    table = pd.DataFrame({"unit": np.repeat(np.arange(200), 4), "time": stamps, "value": np.tile(np.arange(4.0), 200)})
    known = admit(jp.Fleet.from_frame(table[table.value < 3])).metadata
    arrivals = admit(jp.Fleet.from_frame(table[table.value > 0]), known)
    assert (arrivals.fleet.lengths == 1).all() and (arrivals.left_out == 2).all()
    np.testing.assert_allclose(arrivals.metadata.time, (seconds[:, 3] - seconds[:, 0]) / 3600, atol=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_pieces_hand_over_the_rows_of_one_batch(seed):
    """With load-log rows, missing loads, ties, empty units, and pieces that are sent twice or overlap."""
    rng = np.random.default_rng(seed)
    times = rng.integers(0, 3, (5, 14)).cumsum(1).astype(float)
    values = np.where(rng.random(times.shape) < [[0.3], [0.6], [0.9], [0], [1]], np.nan, rng.normal(size=times.shape))
    loads = np.where((times > 2) & (times % 3 == 0) & ~np.isnan(values), np.nan, np.sin(times))
    loads[:, 0] = np.sin(times[:, 0])
    fleet = jp.Fleet.from_arrays(times, values, loads={"heat": loads})
    cuts = [*np.sort(rng.integers(3, 20, 3)), np.inf]
    pieces = [admit(fleet.until(2))]
    for before, end in zip([2, *cuts], cuts, strict=False):
        for _ in range(rng.integers(1, 3)):
            sent = fleet.keep((fleet.time > before - rng.choice([0, 2, 99])) & (fleet.time <= end))
            pieces.append(admit(sent, pieces[-1].metadata))

    def steps(*parts):
        rows = pd.concat([only_loads(part.fleet, ["heat"]).to_frame() for part in parts])
        readings = rows.dropna().sort_values(["unit", "time", "value"])[["unit", "time", "value"]]
        return readings.to_numpy().tolist(), sorted(set(zip(rows.unit, rows.time, strict=True)))

    batch, last = admit(fleet), pieces[-1].metadata
    assert steps(*pieces) == steps(batch)
    for name in ("time", "first", "last", "count", "digest", "status"):
        np.testing.assert_array_equal(getattr(last, name), getattr(batch.metadata, name))
    np.testing.assert_allclose(
        dataclasses.astuple(last.increments), dataclasses.astuple(batch.metadata.increments), atol=1e-12
    )


def test_loads_logged_after_the_last_reading_wait_for_the_next():
    fleet = jp.Fleet.from_arrays([1, 2, 3, 4], [1, np.nan, np.nan, 4], loads={"heat": [10, 90, 20, np.nan]})
    waiting = admit(fleet.keep(fleet.time == 3), admit(fleet.until(2)).metadata)
    assert len(waiting.fleet.time) == 0 and waiting.metadata.time == 1
    used = admit(fleet.keep(fleet.time == 4), waiting.metadata).fleet
    assert only_loads(used, ["heat"]).loads[:, 0].tolist() == [90, 20, 20]


def test_a_missing_load_carries_over_from_the_last_piece():
    fleet = jp.Fleet.from_arrays([1, 2, 3], [1, 2, 3], loads={"heat": [10, np.nan, 30]})
    assert admit(fleet.keep(fleet.time > 1), admit(fleet.until(1)).metadata).fleet.loads[:, 0].tolist() == [10, 30]


def test_a_state_does_not_grow_with_history(tmp_path):
    sizes, state = [], jp.track(MODEL, fleet_of(("a", 0, 0.0)))
    for day in range(1, 41):
        state = jp.update(state, fleet_of(("a", day, day + 0.1)))
        jp.save(tmp_path / "state", state)
        sizes.append((tmp_path / "state").stat().st_size)
    assert max(sizes) < 1.1 * sizes[2]


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (-1e6, 0), (1e-6, 50)])
def test_jumps_are_doubtful_in_any_units_and_wear_is_not(scale, shift):
    rng, row = np.random.default_rng(0), np.arange(40)
    clean = 2 - 0.01 * row + rng.normal(0, 0.003, (5, 40))
    faults = [0 * row, -0.9 * (row == 20), 0.8 * (row > 25), -0.7 * (row == 0), -0.8 * (row > 25)]
    fleet = jp.Fleet.from_arrays(row, (clean + faults) * scale + shift)
    assert admit(fleet).metadata.doubtful.tolist() == [False, True, True, True, False]


@pytest.mark.parametrize("readings", [9, 30])
def test_simulated_wear_is_hardly_ever_doubtful(readings):
    rng, shape = np.random.default_rng(0), (5000, readings)
    bursts = rng.gamma(0.1, size=shape).cumsum(1) + rng.normal(0, 0.01, shape)
    for values in (rng.normal(size=shape), rng.normal(0.3, 1, shape).cumsum(1), bursts):
        assert admit(jp.Fleet.from_arrays(np.arange(readings), values)).metadata.doubtful.mean() < 0.001


def test_only_the_faulty_units_of_the_measured_sets_are_doubtful(data):
    faulty = {
        # One reading of 75.0, between 90.4 and 90.2.
        "tju_nca_capacity": ["CY45-05_1-#19"],
        # It reads 1.65 (its level at end of life), 1.73, then 1.88. The seven like cells all start at 1.87 to 1.89.
        "xjtu_capacity": ["RW_battery-1"],
    }
    for name in pd.read_csv(data / "trial/sets.csv").name:
        metadata = admit(jp.read(data / f"trial/{name}.csv")).metadata
        assert list(metadata.units[metadata.doubtful]) == faulty.get(name, []), name


@pytest.mark.parametrize(
    ("threshold", "levels", "signs"),
    [
        ("80%", [1.6, 3.2], [-1, -1]),
        ("-20%", [1.6, 3.2], [-1, -1]),
        ({"a": "+50%", "b": "50%"}, [3, 2], [1, -1]),
        (pd.Series({"b": 7, "a": 5}), [5, 7], None),
        ("2.5", [2.5, 2.5], None),
    ],
)
def test_thresholds(threshold, levels, signs):
    metadata = admit(fleet_of(("a", 0, np.nan), ("a", 1, 2), ("a", 2, 1.9), ("b", 0, 4))).metadata
    found = limits(threshold, None, metadata)
    np.testing.assert_allclose(found[0], levels)
    np.testing.assert_array_equal(found[1], signs)


@pytest.mark.parametrize(
    ("start", "threshold", "direction", "message"),
    [
        (0, "10%", None, "without the % sign"),
        (2, "100%", None, "equals the first reading"),
        (2, "20%", "rising", r"'\+20%'"),
        (2, "high", None, "must be a number"),
        (2, {"b": 1}, None, "no threshold for unit a"),
    ],
)
def test_thresholds_that_make_no_sense(start, threshold, direction, message):
    with pytest.raises(jp.InputError, match=message):
        limits(threshold, direction, admit(fleet_of(("a", 0, start))).metadata)


def test_one_unit_without_a_start_does_not_spoil_a_relative_threshold():
    metadata = admit(jp.Fleet.from_arrays([0], [[0], [2], [2], [2], [3]])).metadata
    with pytest.warns(jp.JaxprogWarning, match="Unit 0: .*median first reading, 2"):
        assert limits("50%", None, metadata)[0].tolist() == [1, 1, 1, 1, 1.5]


def test_a_name_stays_text():
    names = ["=SUM(A1)", " +x", "-3", "<b>$x$</b>", "red\x1b[31m\n"]
    table = pd.DataFrame({"unit": names, "@value": -1.5})
    assert to_csv(table).split("\n")[:4] == ["unit,'@value", "'=SUM(A1),-1.5", "' +x,-1.5", "-3,-1.5"]
    assert "red\\x1b[31m\\n" in to_text(table) and "&lt;b&gt;$x$" in to_html(table, "<b>")
    state = jp.track(MODEL, fleet_of(*((name, 1, 1.0) for name in names)))
    assert repr(state).startswith("State of 5 units after 5 readings\n") and "\x1b" not in repr(state)
    assert "<b>" not in state._repr_html_() and "SUM(A1)" in state._repr_html_()
