"""Logs of failures as people keep them. All data is simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprog as jp

inf, DAY = np.inf, pd.Timestamp("2024-03-01")
TABLE = pd.DataFrame({"unit": np.repeat(["A", "B", "C"], 3), "Hours": np.tile([0.0, 24, 48], 3), "value": 1.0})
FLEET = jp.Fleet.from_frame(TABLE, time="Hours")
DATED = jp.Fleet.from_frame(TABLE.assign(time=DAY + pd.to_timedelta(TABLE.Hours, "h")), loads=[])

# In each, A fails at 60 h, and B still works at 72 h.
LOGS = {
    "days": "Unit,Age (days),Status\nA,2.5,Failed\nB,3,Running",
    "minutes": "Serial;Time (min);Event\nA;3600;F\nB;4320;S",
    "decimal comma": "unit;Betriebsstunden (h);failed\nA;60,0;1,0\nB;72,0;0,0",
    "modes only": "Asset,Hours,Failure Mode\nA,60,Bearing\nB,72,Suspended",
    "no failure": "Asset,Hours,Reason\nA,60,Bearing\nB,72,No failure",
    "censored flag": "unit,hours,censored\nA,60,FALSE\nB,72,TRUE",
    "causes headed failure": "time,unit,failure,status\n60,A,pump,failed\n72,B,,in service",
    "title and total": "Plant 2\n\nPump\tHours\tResult\tCost\nA\t60\tFail\t9\nB\t72\tPass\t0\nTotal\t\t\t9",
    "durations": "unit,runtime,state\nA,60:00:00,broken\nB,72:00:00,still running",
    "time to failure": '\ufeff"ID","Hours to failure","F/S","Qty",\n"A","60","F","1",\n"B","72","S","1",\n,,,,',
}


@pytest.mark.parametrize("name", LOGS)
def test_a_log_is_read_as_it_was_saved(name, tmp_path):
    (path := tmp_path / "log.csv").write_text(LOGS[name], encoding="utf-8")
    assert_allclose(FLEET.with_events(jp.read_events(path)).events[:2], [[60, 72, 48], [60, inf, inf]])


@pytest.mark.parametrize(
    ("fleet", "column"), [(FLEET, {"time": [DAY]}), (FLEET, {"Cycles": [60]}), (DATED, {"time": [60]})]
)
def test_a_log_on_another_clock_is_refused(fleet, column):
    with pytest.raises(jp.InputError, match="different clocks"):
        fleet.with_events(pd.DataFrame({"unit": "A", **column}))


@pytest.mark.parametrize("factor", [1 / 24, 60])
def test_a_log_in_a_unit_that_no_header_states_is_warned_of(factor):
    lives, hours = 1000 * np.random.default_rng(0).weibull(3, 20), np.arange(0, 2000, 10.0)
    fleet = jp.Fleet.from_arrays(hours, np.where(hours < lives[:, None], 1, np.nan))
    assert fleet.with_events(pd.DataFrame({"unit": range(20), "time": lives})).events.failed.all()
    with pytest.warns(jp.JaxprogWarning, match="another clock"):
        fleet.with_events(pd.DataFrame({"unit": range(20), "time": lives * factor}))


def test_a_failure_that_is_dated_by_day_is_where_the_readings_stop():
    hours = {"A": [0, 20, 26, 30], "B": [0, 20, 26, 28, 42, 44, 50]}
    table = pd.DataFrame([(unit, DAY + pd.Timedelta(hours=at), 1.0) for unit in hours for at in hours[unit]])
    log = pd.DataFrame({"unit": ["A", "B"], "time": DAY + pd.Timedelta(days=1)})
    fleet = jp.Fleet.from_frame(table.set_axis(["unit", "time", "value"], axis=1)).with_events(log)
    assert fleet.units.tolist() == ["A", "B (life 1)", "B"]
    assert_allclose(fleet.events[:2], [[30, 28, 22], [30, 28, inf]])


def test_a_row_with_a_count_stands_for_that_many_units():
    log = pd.DataFrame({"unit": ["A", "B"], "time": [60, 72], "failed": [1, 0], "Quantity": [2, 40]})
    fleet = FLEET.with_events(log)
    assert (len(fleet), fleet.events.failed.sum(), fleet.observed.sum()) == (43, 2, 9)
    assert np.sum(fleet.events.working == 72) == 40
    log = pd.DataFrame({"unit": list("ABC"), "time": 60, "failed": [1, 1, 0], "Stück": [1, 1, 40]})
    assert "'Stück' is a count" in " ".join(FLEET.with_events(log).notes)


def test_causes_may_mark_survivors_and_may_be_headed_failure():
    log = pd.DataFrame({"unit": list("ABC"), "time": 60, "failure": ["pump", "Censored", "Pump"]})
    for fleet in (FLEET.with_events(log), FLEET.with_events(log, cause="failure")):
        assert fleet.causes == ("pump",) and fleet.events.failed.tolist() == [True, False, True]
    with pytest.raises(jp.InputError, match="its cause says that it is not"):
        FLEET.with_events(log.assign(failed=1))


def test_a_renewal_before_the_first_reading_gives_the_age():
    times = DAY + pd.to_timedelta([-2000, -720, 61], "h")
    fleet = DATED.with_events(pd.DataFrame({"unit": "A", "time": times, "failed": ["failed", "replaced", "failed"]}))
    assert_allclose(fleet.time[:3], [720, 744, 768])
    assert_allclose(np.array(fleet.events)[:, 0], [781, 781, -1, 720])


def test_survivors_that_were_read_only_when_new_need_an_end_of_watching():
    fleet, log = jp.Fleet.from_arrays([0.0], np.ones((9, 1))), pd.DataFrame({"unit": [0, 1], "time": [300, 500]})
    with pytest.warns(jp.JaxprogWarning, match="When did watching end"):
        fleet.with_events(log)
    assert_array_equal(fleet.with_events(log, until=600).events.working, [300, 500, *[600] * 7])


def test_a_log_of_loads_is_converted_or_refused():
    log = pd.DataFrame({"Days": [0, 1], "heat": [20, 80]})
    assert FLEET.with_loads(log, time="Days").loads[:3, 0].tolist() == [20, 20, 80]
    with pytest.raises(jp.InputError, match="only one has dates"):
        DATED.with_loads(log, time="Days")


def test_the_commands_apply_the_decimal_mark_to_the_log(command, tmp_path):
    from jaxprog.cli.options import Reader

    (tmp_path / "a.csv").write_text("unit\ttime\tvalue\nA\t1\t1\nA\t2\t2")
    (tmp_path / "log.csv").write_text("unit\ttime\tfailed\nA\t1.250\t1")
    assert Reader(decimal=",").read(tmp_path / "a.csv", tmp_path / "log.csv").events.failed_by == [1250]


def test_flags_are_not_taken_for_ages_of_failure():
    ends, flags = np.array([50.0, 80]), np.array([True, False])
    with pytest.raises(jp.InputError, match="failed_by is an age"):
        jp.core.Readings([0, 10], np.ones((2, 2)), events=jp.core.Events(ends, flags))
    readings = jp.core.Readings([0, 10], np.ones((2, 2)), events=jp.core.Events(ends, np.array([1.0, inf])))
    assert np.isnan(jp.core.log_likelihood(jp.JointModel(life=100), readings)).tolist() == [True, False]


def test_the_brier_score_is_unbiased_with_ties():
    rng, ahead = np.random.default_rng(0), np.array([2.0, 2.5, 4.0])
    lives, seen, chance = rng.geometric(0.25, 40_000), rng.geometric(0.25, 40_000), 1 - 0.75 ** np.floor(ahead)
    score = jp.metrics.brier_score(np.tile(chance, (40_000, 1)), ahead, np.minimum(lives, seen), lives <= seen)
    assert_allclose(score, chance * (1 - chance), rtol=0.02)


def test_scores_check_their_shapes_and_their_order():
    metrics, lives = jp.metrics, np.array([10.0, 20, 30])
    assert_allclose(metrics.brier_score(np.ones((3, 3)), [5, 30, 31], lives, [1, 1, 0]), [1, 1 / 3, np.nan])
    assert_allclose(metrics.brier_score(np.ones((3, 1)), [31], lives), 0)
    assert_allclose(metrics.brier_score([1, 0, 1], [15], [10, 20, np.nan]), 0)
    for words, call in {
        "must be .cases, times.": lambda: metrics.brier_score(np.ones((2, 3)), [5, 15], lives),
        "between 0 and 1": lambda: metrics.brier_score([10, 50, 90], [15], lives),
        "1 for a failure": lambda: metrics.concordance(lives, lives, [1, 2, 2]),
        "an entry for each case": lambda: metrics.calibration(np.full((3, 2), 0.5), True, [0.5]),
        "lower end is above": lambda: metrics.interval_score(lives + 1, lives - 1, lives),
    }.items():
        with pytest.raises(jp.InputError, match=words):
            call()
    with pytest.warns(jp.JaxprogWarning, match="every case with every other"):
        metrics.rmse(lives[:, None], lives)


def test_a_log_whose_times_the_user_has_converted_is_not_converted_again(tmp_path):
    (path := tmp_path / "log.csv").write_text(LOGS["days"])
    log = jp.read_events(path)
    assert list(log) == ["unit", "time", "failed"]
    for table in (log[:1], log.assign(time=24 * log.time)):
        assert FLEET.with_events(table).events.failed_by[0] == 60


def test_each_column_of_times_keeps_the_unit_that_it_states():
    log = pd.DataFrame({"unit": ["A"], "Days": [100], "failed": [1], "Last inspection (h)": [60]})
    assert_allclose(np.array(FLEET.select("A").with_events(log).events)[:2, 0], [60, 2400])
