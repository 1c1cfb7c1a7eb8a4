"""Tables of lives, with no readings."""

import io
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxprog as jp


def watched(lives, until, **columns):
    return jp.Fleet.from_lives(np.minimum(lives, until), lives <= until, **columns)


# In each, units fail at 100 and 200 (twice), and three still work at 300.
TABLES = {
    "counts": "Hours,Event,Count\n100,Fail,1\n200,Fail,2\n300,Censored,3",
    "states": "Number in State;State F or S;State End Time\n1;F;100\n2;F;200\n3;S;300",
    "aligned by tabs": "\tMiles\tMode\t\tEvent\n\t100\tA\t\tFailure\n"
    + "\t200\tB\t\tFailure\n" * 2
    + "\t300\tCensored\tCensored\n" * 3,
    "flags": "Serial,Cycles to failure,Runout\n"
    + "".join(f"s{at},{t},{t > 250}\n" for at, t in enumerate([100, 200, 200, 300, 300, 300])),
    "title": "Life test in hours\nLot 7\n\nTime,Status,Qty\n100,F,1\n200,F,2\n300,S,3\n400,S,0\nTotal,,6",
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("read", [jp.read, jp.read_lives])
def test_a_table_of_lives_is_read_as_it_was_saved(name, read, tmp_path):
    (path := tmp_path / "lives.txt").write_text(TABLES[name])
    assert_allclose(read(path).events[:2], [[100, 200, 200, 300, 300, 300], [100, 200, 200, *[np.inf] * 3]])


def test_readings_with_a_status_column_stay_readings(tmp_path):
    (path := tmp_path / "a.csv").write_text("Cell,Cycle,Capacity,Status\nA,1,9,ok\nA,2,8,failed\nB,1,9,ok\nB,2,9,ok")
    assert jp.read(path).observed.sum() == 4
    path.write_text("Hours\n100\n200\n")
    assert jp.read_lives(path).events.failed.all()


def test_kaplan_meier_is_scipys():
    rng = np.random.default_rng(0)
    lives, seen = rng.geometric(0.1, 200), rng.geometric(0.05, 200)
    table = jp.kaplan_meier(watched(lives, seen), confidence=0.9).dropna()
    curve = stats.ecdf(stats.CensoredData(lives[lives <= seen], right=seen[lives > seen])).sf
    with pytest.warns(RuntimeWarning):
        bounds = curve.confidence_interval(0.9, method="log-log")
    for column, reference in {"reliability": curve, "lower": bounds.low, "upper": bounds.high}.items():
        assert_allclose(table[column], reference.evaluate(table.time))


def test_kaplan_meier_allows_for_late_entry_and_names_what_it_pools():
    rng = np.random.default_rng(1)
    lives, entry = rng.weibull(2, 8000), rng.uniform(-0.3, 1, 8000).clip(0)
    table = jp.kaplan_meier(watched(lives[lives > entry], 2, entry=entry[lives > entry]))
    assert_allclose(table.reliability, np.exp(-(table.time**2)), atol=0.025)
    with pytest.warns(jp.JaxprogWarning, match="Lives differ with Temp"):
        jp.kaplan_meier(jp.Fleet.from_lives(pd.DataFrame({"Hours": lives[:40] * ([1, 9] * 20), "Temp": [85, 55] * 20})))


@pytest.mark.extended
@pytest.mark.parametrize(("name", "shape", "scale"), [("fans", 1.0584, 26_297), ("shock_absorbers", 3.1605, 27_719)])
def test_measured_lives_give_scipys_weibull_fit_and_the_profile_bounds(name, shape, scale, data, command):
    fleet = jp.read(path := data / f"as_saved/{name}.txt")
    fit, (ends, failed) = jp.fit("weibull", fleet), (fleet.events.working, fleet.events.failed)
    assert fit.parameters == pytest.approx({"shape": shape, "scale": scale}, rel=5e-5)

    def profile(age, share):
        def loss(shape):
            law = stats.weibull_min(shape, scale=age / (-np.log1p(-share)) ** (1 / shape))
            return -np.sum(np.where(failed, law.logpdf(ends), law.logsf(ends)))

        return optimize.minimize_scalar(loss, bounds=(0.2, 12), options={"xatol": 1e-9}).fun

    table = jp.life_bounds(fit, levels=0.1, ages=10_000)
    points = [(table[side][0], 0.1) for side in ("estimate", "lower", "upper")]
    points += [(10_000, 1 - table[side][1]) for side in ("lower", "upper")]
    heights = np.array([profile(*point) for point in points])
    assert_allclose(2 * (heights[1:] - heights[0]), stats.chi2.ppf(0.95, 1), atol=0.005)
    code, out, _ = command("lifetime", path, "--model", "weibull", "--level", 0.1, "--format", "csv")
    assert code == 0 and pd.read_csv(io.StringIO(out)).lower[0] == pytest.approx(table.lower[0], rel=1e-3)


def test_early_failures_and_wear_out_are_a_mixture(tmp_path):
    rng = np.random.default_rng(0)
    fleet = watched(np.where(rng.random(120) < 0.25, 60 * rng.weibull(1, 120), 1000 * rng.weibull(8, 120)), np.inf)
    jp.save(tmp_path / "fit", jp.fit("life-table", fleet))
    fit, unit = jp.load(tmp_path / "fit"), jp.Fleet.from_arrays([0, 900.0], [[0, 0.0]])
    assert_allclose(jp.predict(fit, unit).quantile([0.05, 0.5, 0.95])[0], [13, 114, 266], rtol=0.2)
    assert_allclose(fit.parameters["share"], [0.25, 0.75], atol=0.07)
    b50 = jp.life_bounds(fit, levels=0.5).iloc[0]
    assert 850 < b50.lower < 1000 * np.log(1.5) ** (1 / 8) < b50.upper < 970
    assert len(jp.plots.reliability(fleet, fit).lines) == 4


def test_a_poor_fit_says_so():
    rng = np.random.default_rng(0)
    fleet = watched(np.where(rng.random(60) < 0.3, 60 * rng.weibull(1, 60), 1000 * rng.weibull(8, 60)), np.inf)
    with pytest.warns(jp.JaxprogWarning, match="poor match"):
        assert jp.lifetime(jp.fit("weibull", fleet)).status == ["doubtful"]


@pytest.mark.extended
def test_a_share_that_never_fails():
    rng = np.random.default_rng(2)
    fit = jp.fit("life-table", watched(np.where(rng.random(400) < 0.3, 100 * rng.weibull(2, 400), np.inf), 600))
    assert fit.parameters["never_fails"] == pytest.approx(0.7, abs=0.05)
    assert fit.standard_errors["never_fails"] == pytest.approx(np.sqrt(0.21 / 400), rel=0.1)
    assert jp.lifetime(fit).p_never == pytest.approx([0.7], abs=0.05)
    table = jp.life_bounds(fit)
    assert table.lower[0] < 100 * np.log(1.5) ** 0.5 < table.upper[0] and np.isinf(table.lower[1])


@pytest.mark.extended
def test_one_cause_alone_and_the_other_families():
    rng = np.random.default_rng(3)
    one, other = 100 * rng.lognormal(0, 0.4, 60), 150 * rng.weibull(1, 60)
    fleet = jp.Fleet.from_lives(np.minimum(one, other), cause=np.where(one < other, "wear", "shock"))
    single = {"components": 1, "never_fails": False}
    sd, _, median = stats.lognorm.fit(stats.CensoredData(one[one < other], right=other[other <= one]), floc=0)
    fit = jp.fit(jp.LifeDistribution("log-normal", cause="wear", **single), fleet)
    assert fit.parameters == pytest.approx({"median": median, "sd_of_log": sd}, rel=1e-3)
    fit = jp.fit(jp.LifeDistribution("exponential", cause="shock", **single), fleet)
    assert fit.parameters["scale"] == pytest.approx(np.minimum(one, other).sum() / np.sum(other <= one), rel=1e-5)


@pytest.mark.extended
@pytest.mark.optimised
def test_bounds_and_predictions_cover_with_fifteen_failures():
    rng, bounded, predicted = np.random.default_rng(4), [], []
    for _ in range(300):
        with pytest.warns(jp.JaxprogWarning) if np.sum((lives := rng.weibull(2, 40)) < 0.7) < 8 else nullcontext():
            fit = jp.fit("weibull", watched(lives, 0.7))
        b10 = jp.life_bounds(fit, levels=0.1, confidence=0.9).iloc[0]
        bounded.append(b10.lower < np.sqrt(-np.log(0.9)) < b10.upper)
        predicted.append(-np.diff(np.exp(-(jp.lifetime(fit).quantile([0.05, 0.95])[0] ** 2))))
    assert np.mean(bounded) == pytest.approx(0.9, abs=0.045) and np.mean(predicted) == pytest.approx(0.9, abs=0.025)
