"""Maintenance logs, limits, and the scores that allow for censoring."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxprog as jp

inf = np.inf
TABLE = pd.DataFrame({"unit": np.repeat(["A", "B", "C"], 5), "time": np.tile([10.0, 20, 30, 40, 50], 3)})
FLEET = jp.Fleet.from_frame(TABLE.assign(value=np.arange(15.0)))


def log(*rows, columns=("unit", "time", "failed")):
    return pd.DataFrame(list(rows), columns=list(columns))


def test_failures_censoring_intervals_and_late_entry():
    columns = "unit", "time", "failed", "cause", "after", "entry"
    fleet = FLEET.with_events(log(("B", 90, 0, "x", None, 5), ("A", 80, 1, "seal", 60, None), columns=columns))
    assert_array_equal(fleet.events, [[60, 90, 50], [80, inf, inf], [0, -1, -1], [10, 5, 10]])
    assert fleet.causes == ("seal",)
    assert_array_equal(fleet.select(["C", "A"]).until(70).events, [[50, 60], [inf, inf], [-1, -1], [10, 10]])


def test_readings_after_a_failure_or_a_replacement_begin_a_new_life():
    rows = ("A", 45, "failed"), ("A", 20, "Failed"), ("A", 20, "replaced"), ("B", 25, "replaced"), ("C", 25, "working")
    fleet = FLEET.with_events(log(*rows, ("C", 50, "failed"), ("C", 70, "failed")))
    assert fleet.units.tolist() == ["A (life 1)", "A (life 2)", "A", "B (life 1)", "B", "C (life 1)", "C"]
    assert_array_equal(fleet.lengths, [2, 2, 1, 2, 3, 5, 0])
    assert_array_equal(fleet.time[:10], [10, 20, 10, 20, 5, 10, 20, 5, 15, 25])
    assert_array_equal(fleet.values, FLEET.values)
    assert_array_equal(fleet.events[:2], [[20, 25, 5, 25, 25, 50, 20], [20, 25, inf, inf, inf, 50, 20]])
    assert_array_equal(fleet.start, [0, 20, 45, 0, 25, 0, 50])


def test_any_log_gives_the_lives_that_a_loop_finds():
    rng = np.random.default_rng(0)
    for _ in range(30):
        rows = {(rng.choice(list("ABC")), 5.0 * rng.integers(2, 14)): rng.integers(2) for _ in range(rng.integers(8))}
        fleet, expected = FLEET.with_events(log(*((*key, failed) for key, failed in rows.items()))), []
        for unit in "ABC":
            failures = sorted(time for (name, time), failed in rows.items() if name == unit and failed)
            expected += [(end - born, True) for born, end in itertools.pairwise([0, *failures])]
            last = max([50, *(time for name, time in rows if name == unit)]) - max([0, *failures])
            expected += [(last, False)] * int(last > 0)
        assert list(zip(fleet.events.working, fleet.events.failed, strict=True)) == expected


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (("D", 60, 1), "Row 1 .*unit D.* no rows among the readings"),
        (("B", 5, 1), "Row 1 .*unit B at 5.* before the unit's first reading"),
        (("B", None, 1), "Row 1 .* no time"),
        (("B", 60, 2), "Row 1 .* Give 1 or 0"),
        (("B", 60, None), "Row 1 .* Give 1 or 0"),
        (("A", 60, 1), "Row 1 .* repeats a failure"),
    ],
)
def test_a_log_that_does_not_match_names_the_row(row, words):
    with pytest.raises(jp.InputError, match=words):
        FLEET.with_events(log(("A", 60, 1), row))


def test_a_column_that_may_mark_censoring_is_never_ignored():
    table = log(("A", 60, 1), columns=("unit", "time", "flag"))
    with pytest.raises(jp.InputError, match="says whether a unit failed"):
        FLEET.with_events(table)
    assert FLEET.with_events(table, failed="flag").events.failed.sum() == 1
    assert FLEET.with_events(table, censored="flag").events.failed.sum() == 0
    assert FLEET.with_events(table.rename(columns={"flag": "Censored"})).events.failed.sum() == 0
    with pytest.raises(jp.InputError, match="Programs disagree"):
        FLEET.with_events(table.rename(columns={"flag": "Censor"}))
    assert FLEET.with_events(table[["unit", "time"]]).events.failed.sum() == 1


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet"])
def test_a_dated_log_is_read_from_files_as_people_keep_them(form, tmp_path):
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(TABLE.time, "D")
    fleet = jp.Fleet.from_frame(
        TABLE.assign(time=dates, value=1.0, unit=TABLE.unit.map({"A": "007", "B": "8", "C": "9"}))
    )
    table = pd.DataFrame({"Serial": ["007", "8"], "Date": pd.to_datetime(["2024-04-25", "2024-05-13"])})
    table, path = (
        table.assign(**{"Status": ["Failed", "running"], "Failure mode": ["seal", None]}),
        tmp_path / f"a.{form}",
    )
    if form == "csv":
        path.write_text("Workshop log\n\n" + table.to_csv(sep=";", index=False, date_format="%d.%m.%Y"))
    else:
        table.to_excel(path, index=False, startrow=2) if form == "xlsx" else table.to_parquet(path)
    logged = fleet.with_events(jp.read_events(path))
    assert_allclose(logged.events[:2], 24 * np.array([[45, 63, 40], [45, inf, inf]]))
    assert logged.causes == ("seal",)


def test_the_first_limit_that_is_crossed_is_the_cause():
    gain, heat = [[0, 1, 3, 4], [0, -1, -2, -6], [0, 0, 0, 0], [0, 1, 1, 1]], [[5] * 4, [5] * 4, [5, 5, 9, 5], [5] * 4]
    fleet = jp.Fleet.from_arrays(np.arange(4.0), np.stack([gain, heat], -1))
    fleet = fleet.with_limits({"value0": (-3, 2), "value1": 6})
    assert_allclose(fleet.events.failed_by, [1.5, 2.25, 1.25, inf])
    assert [fleet.causes[code] for code in fleet.events.cause[:3]] == ["value0 high", "value0 low", "value1 high"]


def test_scores_under_censoring_estimate_those_without():
    rng = np.random.default_rng(1)
    scale = rng.lognormal(0, 0.5, 4000)
    life, seen, ahead = scale * rng.weibull(2, 4000), rng.exponential(1.5, 4000), np.array([0.5, 1.0])
    chances, time, failed = stats.weibull_min.cdf(ahead, 2, scale=scale[:, None]), np.minimum(life, seen), life < seen
    whole = np.mean((chances - (life[:, None] <= ahead)) ** 2, axis=0)
    assert_allclose(jp.metrics.brier_score(chances, ahead, life), whole)
    assert_allclose(jp.metrics.brier_score(chances, ahead, time, failed), whole, atol=0.006)
    by_end = stats.weibull_min.cdf(time, 2, scale=scale)
    assert_allclose(jp.metrics.calibration(by_end, failed, [0.1, 0.5, 0.8]), [0.1, 0.5, 0.8], atol=0.025)
    assert jp.metrics.concordance(scale, life) == pytest.approx((1 + stats.kendalltau(scale, life).statistic) / 2)
    assert jp.metrics.concordance([1, 3, 2, 2], [1, 2, 3, 4], [1, 0, 1, 0]) == 3.5 / 4
    assert_allclose(jp.metrics.phm08_score([110, 87, 100], 100), [np.e - 1, np.e - 1, 0])
