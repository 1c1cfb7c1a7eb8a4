"""Readings beyond an instrument's limit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxprog as jp
from jaxprog import core
from jaxprog.model.censoring import truncated

WIENER = jp.WienerProcess(drift=0.3, drift_sd=0.05, diffusion=0.1, noise_sd=0.2, initial_level=10, initial_sd=0.2)
TIMES = np.arange(1.0, 7)
VALUES, SIDES = np.array([10.7, 10.7, 10.9, 11.3, 11.5, 11.5]), np.array([-1, -1, 0, 0, 1, 1])


@pytest.mark.parametrize(
    "text",
    [
        "unit,time,value\na,1,<0.5\na,2,0.5\nb,2,> 100\nb,1,7\n",
        "time;a;b\n1;≤0,5;7\n2;0,5;>=100\n",
        "unit,1,2\na,<0.5,0.5\nb,7,>1e2\n",
    ],
)
def test_limits_are_read_in_every_layout_and_survive_a_table(text, tmp_path):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    read = jp.read(tmp_path / "table.csv")
    for fleet in (read, jp.Fleet.from_frame(read.to_frame()[::-1]).select(["a", "b"])):
        assert_array_equal(fleet.values[:, 0], [0.5, 0.5, 7, 100])
        assert_array_equal(fleet.censored, [-1, 0, 0, 1])
    assert read.until(1).censored.tolist() == [-1, 0] and read.keep(read.censored == 0).censored is None
    logged = read.with_loads(pd.DataFrame({"time": [0, 1.5], "heat": [20, 30]}), time="time")
    assert logged.censored.tolist() == [-1, 0, 0, 0, 0, 1]


@pytest.mark.parametrize("text", ["unit,time,value\na,<1,1\na,2,2\na,3,3\n", "unit,time,value\na,1,<x\na,2,2\na,3,3\n"])
def test_a_limit_is_refused_where_it_means_nothing(text, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(jp.InputError, match="Row 2"):
        jp.read(tmp_path / "table.csv")


def test_the_moments_of_a_truncated_normal():
    for score in (-30.0, -3.0, 0.0, 2.0, 5.9, 6.1, 30.0):
        law = stats.truncnorm(score, np.inf)
        assert_allclose(truncated(score, 1.0), [stats.norm.logsf(score), law.mean(), law.var()], rtol=0.02, atol=1e-6)


@pytest.mark.parametrize("filter", ["kalman", jp.ParticleFilter(20_000)], ids=["kalman", "particle"])
def test_filters_agree_with_importance_sampling(filter):
    rng = np.random.default_rng(0)
    steps = rng.normal(0.3, 0.05, (400_000, 1)) + rng.normal(0, 0.1, (400_000, 6))
    health = rng.normal(10, 0.2, (400_000, 1)) + steps.cumsum(1)
    noise = stats.norm(health, 0.2)
    weights = np.choose(SIDES + 1, [noise.cdf(VALUES), noise.pdf(VALUES), noise.sf(VALUES)]).prod(1)
    mean = np.average(health[:, -1], weights=weights)
    sd = np.average((health[:, -1] - mean) ** 2, weights=weights) ** 0.5

    fleet = jp.Fleet.from_arrays(TIMES, VALUES, censored=SIDES)
    nightly = jp.update(jp.track(WIENER, fleet.until(3), filter=filter), fleet.keep(fleet.time > 3))
    for state in (nightly, core.track(WIENER, fleet.to_readings(), filter=filter)):
        assert state.health[0] == pytest.approx(mean, abs=0.05 * sd)
        assert state.covariance[0, 0, 0] ** 0.5 == pytest.approx(sd, rel=0.05)
        assert state.log_likelihood[0] == pytest.approx(np.log(weights.mean()), abs=0.05)


def test_a_destructive_fit_is_tobit_regression():
    rng, ages = np.random.default_rng(1), np.repeat([0.0, 1, 4, 9], 15)
    logs = 2 - 0.5 * ages**0.5 + rng.normal(0, 0.3, 60)
    sides, logs = (logs > 2.1) * 1 - (logs < 0.7), logs.clip(0.7, 2.1)

    def deviance(point):
        law = stats.norm(point[0] + point[1] * ages**0.5, point[2])
        return -np.choose(sides + 1, [law.logcdf(logs), law.logpdf(logs) - logs, law.logsf(logs)]).sum()

    best = optimize.minimize(deviance, [2, -0.5, 0.3], method="Nelder-Mead", tol=1e-9)
    fleet = jp.Fleet.from_arrays(ages[:, None], np.exp(logs)[:, None], censored=sides[:, None])
    fit = jp.fit(jp.PathModel("square-root", response="log"), fleet)
    assert_allclose([fit.model.intercept, fit.model.slope, fit.model.intercept_sd], best.x, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "rate"),
    [
        (WIENER, "drift"),
        (jp.GammaProcess(drift=0.3, drift_sd=0.05, diffusion=0.1, noise_sd=0.1, initial_level=10), "drift"),
        (jp.PathModel("saturating", intercept=10, slope=3, slope_sd=0.1, rate=0.15, noise_sd=0.1), "rate"),
    ],
    ids=["wiener", "gamma", "saturating"],
)
def test_a_fit_is_not_drawn_towards_the_limits(truth, rate):
    values = jp.simulate(truth, TIMES, 200).values.reshape(200, 6)
    sides = (values > 11.7) * 1 - (values < 10.4)
    fit = jp.fit(truth, jp.Fleet.from_arrays(TIMES, values.clip(10.4, 11.7), censored=sides))
    assert 0.15 < np.abs(sides).mean() < 0.4
    assert fit.parameters[rate] == pytest.approx(getattr(truth, rate), abs=3 * fit.standard_errors[rate])


def test_a_method_that_cannot_use_limits_says_so():
    fleet = jp.Fleet.from_arrays(TIMES, [VALUES, VALUES + 0.1], censored=[SIDES, 0 * SIDES])
    with pytest.warns(jp.JaxprogWarning, match="at their limits"):
        life = jp.predict(jp.AdaptiveWiener(initial_level=10.5, diffusion=0.2), fleet, 15)
    assert life.status.tolist() == ["doubtful", "ok"]
    with pytest.raises(jp.InputError, match="cannot use censored"):
        jp.fit(jp.GammaProcess(), fleet, method="quadrature")
