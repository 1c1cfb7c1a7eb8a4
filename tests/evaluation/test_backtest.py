"""Back-tests: the cases, the scores, censoring, and that no prediction sees its future."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxprog as jp
from jaxprog.data import cases
from jaxprog.methods.choice import predictor_of
from jaxprog.methods.cross_validation import CrossValidation, unit_folds
from jaxprog.numerics.draws import as_key

MODEL = jp.WienerProcess(drift=1.0, drift_sd=0.2, diffusion=0.3, noise_sd=0.02)
TIMES, THRESHOLD = np.arange(1.0, 13), 10.0


@pytest.fixture(scope="module", autouse=True)
def one_size():
    """Any number of cases then shares one compiled program."""
    with jp.batching(chunk_size=16):
        yield


@pytest.fixture(scope="module")
def fleet():
    return jp.simulate(MODEL, TIMES, 9, key=1)


@pytest.fixture(scope="module")
def result(fleet):
    return jp.backtest("wiener", fleet, THRESHOLD)


@pytest.mark.parametrize("sign", [1, -1])
def test_ends_and_cuts_of_a_small_fleet(sign):
    values = np.array([[0, 4, 8, 16, 3], [0, nan, 2, 2, nan], [11, 12, 13, 14, 15], [nan] * 5, [0, 1, 2, np.inf, 10]])
    fleet = jp.Fleet.from_arrays([0, 1, 1, 5, 6], sign * values)
    ends = cases.first_crossings(fleet, np.full(5, sign * 10.0), np.full(5, sign))
    assert_allclose(ends.age, [2.6, 5, 0, 0, 6])
    assert_array_equal(ends.failed, [True, False, True, False, True])
    assert_array_equal(cases.cut_rows(fleet, ends.age), [0, 2, 5, 6, 20, 22])  # A missing reading sorts last.
    assert_array_equal(cases.cut_rows(fleet, ends.age, every=2), [0, 5, 20])
    assert_array_equal(cases.cut_rows(fleet, ends.age, at=np.array([1, 1.5])), [2, 6, 22])


def test_each_case_is_what_a_user_would_have_predicted_then(fleet, result):
    fit = jp.fit("wiener", fleet.select([0, 2, 3, 5, 6, 8]))
    then = jp.predict(fit, fleet.select([1, 4, 7]).until(4), THRESHOLD).quantile([0.05, 0.5, 0.95])
    table = result.to_frame().query("time == 4 and unit in (1, 4, 7)")
    assert_allclose(table[["lower", "median", "upper"]], then, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"simulate": True, "paths": 50}])
def test_a_backtest_cannot_see_the_future(fleet, options):
    """Whatever happens to held-out units after an age, their predictions up to it stay the same to the last bit."""
    later = np.isin(fleet.owner, [0, 3, 6]) & (fleet.time > 5)
    futures = [
        fleet,
        fleet.replace(values=np.where(later[:, None], 2 * fleet.values, fleet.values)),
        fleet.replace(values=np.where(later[:, None], 4.0, fleet.values)).keep(~later | (fleet.time < 8)),
    ]
    tables = [jp.backtest("wiener", each, THRESHOLD, **options).to_frame().query("unit % 3 == 0") for each in futures]
    said = ["unit", "time", "lower", "median", "upper"]
    for table in tables[1:]:
        assert_array_equal(table.query("time <= 5")[said], tables[0].query("time <= 5")[said])
        assert len(table.query("time <= 5")) == 15
        assert (table.query("time == 5").rul.to_numpy() != tables[0].query("time == 5").rul.to_numpy()).all()


def test_blocks_and_flipped_signals_change_nothing(fleet, monkeypatch):
    whole = jp.backtest(MODEL, fleet, THRESHOLD, folds=0)
    monkeypatch.setattr(cases, "_ROWS_PER_BLOCK", 300)
    flipped = jp.backtest(MODEL.replace(drift=-1.0), fleet.replace(values=-fleet.values), [-THRESHOLD] * 9, folds=0)
    pd.testing.assert_frame_equal(whole.to_frame(), flipped.to_frame(), rtol=1e-5)


def test_a_fold_that_fails_gets_the_fallback_and_cases_keep_their_order(fleet):
    rows = cases.cut_rows(fleet, np.full(9, 4.0))
    validation = CrossValidation(fleet, rows, unit_folds(np.arange(9) % 3, fleet.owner[rows]))

    def fit(fold):
        if 1 in fold.held_out:
            raise FloatingPointError
        return predictor_of(MODEL)

    arguments = fit, lambda predictor, state, cases: state.time, as_key(0)
    ages = validation.run(*arguments, fallback=lambda fold: np.full(len(fold.cases), nan))
    assert_array_equal(ages, np.where(fleet.owner[rows] % 3 == 1, nan, fleet.time[rows]))
    with pytest.raises(FloatingPointError):
        validation.run(*arguments)


def test_scores_follow_from_the_table(result):
    table, scores = result.to_frame().query("not censored"), result.scores()
    miss = np.maximum(table.lower - table.rul, 0) + np.maximum(table.rul - table.upper, 0)
    assert scores["interval_score"] == pytest.approx((table.upper - table.lower + 20 * miss).mean())
    assert scores["coverage"] == pytest.approx((miss == 0).mean())
    assert scores["rmse"] == pytest.approx(((table["median"] - table.rul) ** 2).mean() ** 0.5)
    units = result.by_unit().query("not censored").set_index("unit")
    assert_allclose(units.bias, (table["median"] - table.rul).groupby(table.unit).mean())
    for name, own in table.groupby("unit"):
        assert units.prognostic_horizon[name] == jp.metrics.prognostic_horizon(own.time, own["median"], units.end[name])


def test_censored_units_correct_the_calibration():
    """Half of the units outlast the test. The true model looks late on the others alone, and right on all."""
    fleet = jp.simulate(MODEL, np.arange(1, 41) / 4, 1000, key=2)
    result = jp.backtest(MODEL, fleet, THRESHOLD, folds=0, at=2)
    assert 0.4 < result.censored.mean() < 0.6
    assert (result.actual < result.predictions.median)[~result.censored].mean() > 0.6
    assert_allclose(result.calibration([0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.05)
    assert f"Their {result.censored.sum()} predictions" in " ".join(result.summary().split())


def test_observed_shares_are_kaplan_and_meiers():
    rng = np.random.default_rng(0)
    chance, failed, levels = rng.integers(1, 20, 60) / 25, rng.random(60) < 0.6, np.linspace(0, 0.7, 15)
    reference = stats.ecdf(stats.CensoredData.right_censored(chance, ~failed)).cdf.evaluate(levels)
    assert_allclose(jp.metrics.calibration(chance, failed, levels), reference, atol=1e-12)
    assert_array_equal(
        jp.metrics.calibration(np.array([0.2, 0.6]), np.array([True, False]), np.array([0.5, 0.7])), [0.5, nan]
    )


def test_every_unit_is_accounted_for(fleet):
    values = fleet.values.reshape(9, -1).copy()
    values[0], values[1], values[2, 3] = nan, 11, 1e20
    with pytest.warns(jp.JaxprogWarning, match="Unit 2: .*The model cannot follow"):
        result = jp.backtest(MODEL, jp.Fleet.from_arrays(TIMES, values), THRESHOLD, folds=0, failures={2: 7.5})
    assert "Not predicted: unit 0, 1," in result.summary()
    assert "4 predictions that diverged, for unit 2" in result.summary()
    assert np.isfinite(result.scores()["crps"])
    assert list(result.by_unit().cases[:3]) == [0, 0, 7]


def test_no_failure_is_a_warning(fleet):
    with pytest.warns(jp.JaxprogWarning, match="No predicted unit reaches"):
        result = jp.backtest(MODEL, fleet, 100, folds=0)
    assert "unknown" in result.summary()
    with pytest.raises(jp.InputError, match="Choose from: none"):
        jp.plots.alpha_lambda(result)


@pytest.mark.parametrize(
    "options",
    [{"coverage": 0.5}, {"horizon": 4}, {"every": 2}, {"at": [3, 6]}, {"folds": 4}, {"failures": {0: 3.5}}],
    ids=lambda options: next(iter(options)),
)
def test_each_option_changes_the_scores(fleet, result, options):
    assert (
        jp.backtest("wiener", fleet, THRESHOLD, **options).scores()["interval_score"]
        != result.scores()["interval_score"]
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"folds": 1}, "from 2 to the 9 units"),
        ({"folds": 0}, "Get a fit"),
        ({"coverage": 90}, "between 0 and 1"),
        ({"every": 0}, "at least 1"),
        ({"at": 0.1}, "nothing to predict"),
        ({"direction": "falling"}, "nothing to predict"),
        ({"failures": {"x": 1}}, "no unit x"),
        ({"failures": {1: nan}}, "not a finite age"),
        ({"fit_options": {"freeze": "x"}}, "held out: Cannot freeze"),
    ],
)
def test_bad_input_is_named(fleet, options, words):
    with pytest.raises(jp.InputError, match=words):
        jp.backtest("wiener", fleet, THRESHOLD, **options)


def test_plots_show_the_predictions(result):
    own = (
        result.to_frame().query("not censored").groupby("unit").get_group(result.metadata.units[result.ends.failed][0])
    )
    ax = jp.plots.alpha_lambda(result, unit=own.unit.iloc[0], ax=Figure().subplots())
    assert_array_equal(ax.lines[0].get_xydata(), own[["time", "median"]])
    assert len(jp.plots.alpha_lambda(result, ax=Figure().subplots()).lines) == result.ends.failed.sum() + 3
    levels, shares = jp.plots.calibration(result, ax=Figure().subplots()).lines[1].get_data()
    assert_array_equal(shares, result.calibration(levels))


def test_the_command(fleet, result, command, tmp_path):
    fleet.to_frame().to_csv(file := tmp_path / "fleet.csv", index=False)
    common = "backtest", file, "--threshold", THRESHOLD, "--model", "wiener"
    code, out, err = command(*common, "--format", "json", "--plot", tmp_path / "plot.png")
    assert code == 0
    assert json.loads(out)[0]["crps"] == pytest.approx(result.scores()["crps"], rel=1e-3)
    assert "Censored" in err
    assert (tmp_path / "plot.png").stat().st_size
    code, out, _ = command(*common, "--by", "case", "--format", "csv", "--at", 3, "--at", 5)
    assert sorted(set(pd.read_csv(io.StringIO(out)).time)) == [3, 5]
    assert command(*common, "--folds", 1)[0] == 2


def test_a_back_test_at_a_date_knows_only_what_came_before_it(fleet):
    table = fleet.to_frame()
    installed = pd.Timestamp("2024-01-01") + pd.to_timedelta(table.unit.astype(int), "h")
    dated = table.assign(time=installed + pd.to_timedelta(table.time, "h"), installed=installed)
    dated = jp.Fleet.from_frame(dated, start="installed")
    result = jp.backtest("wiener", dated, THRESHOLD, date="2024-01-01 07:30")
    # Unit k is 7.5 - k hours old on that date.
    assert_allclose(result.time, np.arange(7.0, 0, -1))
    known = dated.until(7.5 - np.arange(9))
    expected = jp.predict(jp.fit("wiener", known), known.take(np.arange(7)), THRESHOLD).quantile(0.5)
    assert_allclose(result.predictions.median, expected, rtol=1e-3)
    assert "known on 2024-01-01" in result.summary() and "rest on only" in result.summary()
    with pytest.raises(jp.InputError, match="times were not dates"):
        jp.backtest("wiener", fleet, THRESHOLD, date="2024-01-01")
    with pytest.raises(jp.InputError, match="no unit was read before that date"):
        jp.backtest("wiener", dated, THRESHOLD, date="2023-01-01")
