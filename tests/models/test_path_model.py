"""The general path model, against closed forms, brute-force quadrature and simulated truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxprog as jp
from jaxprog import core

TIMES = np.array([1.0, 2, 4, 7, 11, 16, 22, 30])
LEVELS = [0.05, 0.5, 0.95]
HEAT = jp.Arrhenius("temp_c", "celsius")
MEAN, SD, NOISE = np.array([4.0, -0.1]), np.array([0.05, 0.02]), 0.03
COVARIANCE = np.outer(SD, SD) * [[1, 0.5], [0.5, 1]]
ROOT = jp.PathModel(
    "square-root",
    response="log",
    intercept=4,
    intercept_sd=0.05,
    slope=-0.1,
    slope_sd=0.02,
    correlation=0.5,
    noise_sd=NOISE,
)
SATURATING = jp.PathModel(
    "saturating", slope=-2, slope_sd=0.2, rate=0.08, rate_sd=0.3, correlation=[-0.4, 0, 0], noise_sd=0.02
)


def root_fleet(units, seed=0):
    """Readings of `ROOT`, and each unit's intercept and slope."""
    rng = np.random.default_rng(seed)
    truth = rng.multivariate_normal(MEAN, COVARIANCE, units)
    return np.exp(rng.normal(truth[:, :1] + truth[:, 1:] * np.sqrt(TIMES), NOISE)), truth


def saturating_fleet(units, seed=0):
    """Readings of `SATURATING`, and each unit's slope and rate."""
    rng = np.random.default_rng(seed)
    logs = rng.multivariate_normal([0, 0], [[0.04, -0.024], [-0.024, 0.09]], units)
    slope, rate = (np.exp(logs) * [-2, 0.08]).T
    return rng.normal(-slope[:, None] * np.expm1(-rate[:, None] * TIMES), 0.02), slope, rate


def mixed_model(values, mean=MEAN, covariance=COVARIANCE, noise=NOISE):
    """A unit's log-likelihood and posterior in the linear mixed model of its log readings."""
    seen = ~np.isnan(values)
    design, logs = np.c_[np.ones(8), np.sqrt(TIMES)][seen], np.log(values[seen])
    total = design @ covariance @ design.T + noise**2 * np.eye(len(logs))
    gain = covariance @ design.T @ np.linalg.inv(total)
    density = stats.multivariate_normal.logpdf(logs, design @ mean, total) - logs.sum()
    return density, mean + gain @ (logs - design @ mean), covariance - gain @ design @ covariance


def coverage(life, ends):
    (low, _, high), working = life.quantile(LEVELS).T, ends > life.time
    return np.mean(((low <= ends - life.time) & (ends - life.time <= high))[working])


def test_likelihood_state_and_life_are_those_of_the_linear_mixed_model():
    values = root_fleet(4)[0]
    values[1, 1:], values[2, ::2] = np.nan, np.nan
    density, mean, covariance = map(np.array, zip(*map(mixed_model, values), strict=True))
    assert_allclose(core.log_likelihood(ROOT, core.Readings(TIMES, values)), density, atol=1e-3)
    state = jp.track(ROOT, jp.Fleet.from_arrays(TIMES, values))
    assert_allclose(state.log_likelihood, density, atol=1e-3)
    assert_allclose(state.mean, mean, atol=1e-5)
    assert_allclose(state.covariance, covariance, rtol=1e-3)

    for threshold in (25, state.health[0]):
        life = jp.predict(ROOT, state, threshold)
        for unit in np.flatnonzero(life.status == "ok"):
            draws = np.random.default_rng(0).multivariate_normal(mean[unit], covariance[unit], 400_000)
            lives = np.maximum((np.log(threshold) - draws[:, 0]) / draws[:, 1], 0) ** 2 - life.time[unit]
            assert life.p_failed[unit] == pytest.approx(np.mean(lives <= 0), abs=0.003)
            assert_allclose(np.mean(lives[lives > 0, None] <= life.quantile(LEVELS)[unit], 0), LEVELS, atol=0.005)
    assert (jp.predict(ROOT, state, -1).p_never == 1).all()


@pytest.mark.extended
@pytest.mark.parametrize(
    ("path", "settings", "inverse"),
    [
        ("linear", {}, lambda change: change),
        ("power", {"exponent": 1.5}, lambda change: change ** (1 / 1.5)),
        ("exponential", {"growth": 0.1}, lambda change: np.log1p(0.1 * change) / 0.1),
        ("logarithmic", {"rate": 3}, lambda change: np.expm1(change) / 3),
        ("saturating", {"rate": 0.2, "slope": 20}, lambda change: -np.log1p(-change / 20) / 0.2),
    ],
)
def test_each_path_has_its_lifetime_where_only_the_intercept_varies(path, settings, inverse):
    model = jp.PathModel(path, intercept=1, intercept_sd=0.5, **settings)
    expected = inverse(stats.norm.ppf(LEVELS, 5, 0.5))
    assert_allclose(jp.lifetime(model, 6).quantile(LEVELS)[0], expected, rtol=0.01 if path == "saturating" else 1e-4)
    assert jp.lifetime(model.replace(intercept_sd=0), 6).quantile(0.5) == pytest.approx(inverse(5), rel=1e-3)


@pytest.mark.slow
def test_destructive_tests_of_simulated_specimens_cover_new_lives(tmp_path):
    def speed(celsius):
        return np.exp(0.8 / 8.617333262e-5 * (1 / 333.15 - 1 / (celsius + 273.15)))

    times, ovens = (each.ravel() for each in np.meshgrid([0.0, 200, 500, 1000, 2000] * 4, [50.0, 60, 70]))
    model, covered = jp.PathModel("square-root", response="log", stress=HEAT), []
    for seed in range(60):
        logs = np.random.default_rng(seed).normal(4.5 - 0.02 * np.sqrt(times * speed(ovens)), 0.1)
        fleet = jp.Fleet.from_arrays(times[:, None], np.exp(logs)[:, None], loads={"temp_c": ovens[:, None]})
        fit = jp.fit(model, fleet)
        ends = jp.lifetime(fit, 40, load=40).quantile([0.05, 0.95])[0]
        covered.append(np.ptp(stats.norm.cdf(np.log(40), 4.5 - 0.02 * np.sqrt(ends * speed(40)), 0.1)))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)

    def misfit(z):
        return logs - z[0] - z[1] * np.sqrt(times * speed(ovens) ** (z[2] / 0.8))

    best = optimize.least_squares(misfit, [4.5, -0.02, 0.8], xtol=1e-12)
    expected = [best.x[0], np.sqrt(np.mean(best.fun**2)), best.x[2]]
    inside = core.fit(fit.model.replace(noise_sd=0.1, slope_sd=0.01), fleet.to_readings()).model
    for each in (fit.model, inside):
        assert_allclose([each.intercept, each.intercept_sd, each.stress[0].activation_energy], expected, rtol=2e-3)
    jp.save(tmp_path / "fit", fit)
    assert (jp.lifetime(jp.load(tmp_path / "fit"), 40, load=40).quantile([0.05, 0.95]) == ends).all()


@pytest.mark.extended
def test_a_fit_is_the_mixed_models_maximum():
    values = root_fleet(60)[0]
    fit = jp.fit(jp.PathModel("square-root", response="log"), jp.Fleet.from_arrays(TIMES, values), screen=False)

    def loss(z):
        covariance = np.outer(np.exp(z[2:4]), np.exp(z[2:4])) * [[1, np.tanh(z[4])], [np.tanh(z[4]), 1]]
        design, logs = np.c_[np.ones(8), np.sqrt(TIMES)], np.log(values)
        total = design @ covariance @ design.T + np.exp(2 * z[5]) * np.eye(8)
        return logs.sum() - stats.multivariate_normal.logpdf(logs, design @ z[:2], total).sum()

    best = optimize.minimize(loss, [*MEAN, *np.log(SD), 0.5, np.log(NOISE)])
    names = "intercept", "slope", "intercept_sd", "slope_sd", "correlation", "noise_sd"
    expected = [*best.x[:2], *np.exp(best.x[2:4]), np.tanh(best.x[4]), np.exp(best.x[5])]
    assert_allclose([fit.parameters[name] for name in names], expected, rtol=1e-3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.slow
def test_a_fit_to_few_units_covers_new_ones():
    fit = jp.fit(
        jp.PathModel("square-root", response="log"), jp.Fleet.from_arrays(TIMES, root_fleet(60)[0]), screen=False
    )
    covered = []
    for seed in range(1, 41):
        fit = jp.fit(fit.model, jp.Fleet.from_arrays(TIMES, root_fleet(12, seed)[0]), screen=False)
        values, truth = root_fleet(100, 100 + seed)
        life = jp.predict(fit, jp.Fleet.from_arrays(TIMES[:4], values[:, :4]), 25)
        covered.append(coverage(life, ((np.log(25) - truth[:, 0]) / truth[:, 1]) ** 2))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)


@pytest.mark.extended
def test_a_nonlinear_path_matches_brute_force_quadrature():
    values = saturating_fleet(6)[0]
    values[0, 1:], values[1, 3:] = np.nan, np.nan
    axis = np.linspace(-1.5, 1.5, 751)
    grid = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    paths = 2 * np.exp(grid[:, :1]) * np.expm1(-0.08 * np.exp(grid[:, 1:]) * TIMES)
    prior = stats.multivariate_normal.logpdf(grid, cov=[[0.04, -0.024], [-0.024, 0.09]]) + 2 * np.log(0.004)
    logs = np.array([prior + np.nansum(stats.norm.logpdf(unit, paths, 0.02), axis=1) for unit in values])
    weights = special.softmax(logs, axis=1)
    mean, sd = weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2)

    assert_allclose(
        core.log_likelihood(SATURATING, core.Readings(TIMES, values)), special.logsumexp(logs, 1), atol=0.05
    )
    state = jp.track(SATURATING, jp.Fleet.from_arrays(TIMES, values))
    assert np.abs((state.mean[:, 1:] - mean) / sd).max() < 0.25
    assert_allclose(np.sqrt(np.einsum("uii->ui", state.covariance))[:, 1:], sd, rtol=0.1)


@pytest.mark.extended
def test_a_long_record_in_bins_keeps_its_posterior():
    times = np.linspace(0.1, 30, 300)
    values = np.random.default_rng(0).normal(2.4 * np.expm1(-0.05 * times), 0.02)

    def residuals(z):
        prior = np.linalg.solve(np.linalg.cholesky([[0.04, -0.024], [-0.024, 0.09]]), z)
        return np.append(prior, (values - 2 * np.exp(z[0]) * np.expm1(-0.08 * np.exp(z[1]) * times)) / 0.02)

    best = optimize.least_squares(residuals, [0, 0])
    sd = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    fleet = jp.Fleet.from_arrays(times, values)
    state = jp.update(jp.track(SATURATING, fleet.until(15.05)), fleet)
    assert np.abs((state.mean[0, 1:] - best.x) / sd).max() < 0.1
    assert_allclose(np.sqrt(np.diag(state.covariance[0]))[1:], sd, rtol=0.03)


@pytest.mark.slow
def test_the_gradient_of_a_nonlinear_likelihood_matches_its_differences(x64):
    readings = core.Readings(TIMES, saturating_fleet(6)[0])

    @jax.jit
    def total(z):
        model = SATURATING.replace(rate=z[0], rate_sd=z[1], noise_sd=z[2], correlation=z[3:], intercept_sd=0.05)
        return core.log_likelihood(model, readings).sum()

    point = np.array([0.1, 0.2, 0.03, 0.3, -0.2, 0.4])
    differences = [(total(point + step) - total(point - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    assert_allclose(jax.grad(total)(point), differences, rtol=1e-4)


@pytest.mark.slow
def test_a_saturating_path_is_recovered_and_covered():
    training = jp.Fleet.from_arrays(TIMES, saturating_fleet(120)[0])
    fit = jp.fit(jp.PathModel("saturating"), training, freeze={"intercept": 0, "intercept_sd": 0}, screen=False)
    assert fit.converged
    for name in ("slope", "slope_sd", "rate", "rate_sd", "correlation", "noise_sd"):
        error = np.ravel(fit.parameters[name] - getattr(SATURATING, name))[0]
        assert abs(error) < 3 * np.ravel(fit.standard_errors[name])[0]
    values, slope, rate = saturating_fleet(600, 1)
    life = jp.predict(fit, jp.Fleet.from_arrays(TIMES[:4], values[:, :4]), -1.2, paths=400)
    with np.errstate(divide="ignore"):
        assert coverage(life, -np.log(np.maximum(1 + 1.2 / slope, 0)) / rate) == pytest.approx(0.9, abs=0.04)


@pytest.mark.extended
def test_a_users_function_has_the_likelihood_of_the_mixed_model(x64):
    values, spreads = root_fleet(4)[0], {"intercept_sd": SD[0], "coefficients_sd": SD[1:], "noise_sd": NOISE}
    model = jp.PathModel(lambda age, c: c[0] * age**0.5, response="log", intercept=4, coefficients=MEAN[1:], **spreads)
    expected = [mixed_model(each, covariance=np.diag(SD**2))[0] for each in values]
    assert_allclose(core.log_likelihood(model, core.Readings(TIMES, values)), expected, atol=1e-3)


def power(age, coefficients):
    return coefficients[0] * age ** coefficients[1]


@pytest.mark.slow
def test_a_users_function_is_fitted_predicts_and_is_saved(tmp_path):
    truth = jp.PathModel(power, coefficients=[2, 0.7], coefficients_sd=[0.3, 0.05], intercept_sd=0.5, noise_sd=0.2)
    model, times = jp.PathModel(power, coefficients=[1, 1]), np.append(0, TIMES[1:])
    fit = jp.fit(model, jp.simulate(truth, times, 120), screen=False)
    assert fit.converged
    for name in fit.estimated:
        assert np.all(np.abs(fit.parameters[name] - getattr(truth, name)) < 3 * fit.standard_errors[name])

    fleet = jp.simulate(truth, times[:5], 600, key=1)
    intercept, factor, exponent = fleet.states[::5].T
    life = jp.predict(fit, fleet, 25, paths=400)
    assert coverage(life, ((25 - intercept) / factor) ** (1 / exponent)) == pytest.approx(0.9, abs=0.04)
    jp.save(tmp_path / "fit", fit)
    assert (jp.predict(jp.load(tmp_path / "fit", like=model), fleet, 25, paths=400).p_never == life.p_never).all()


def test_a_reading_without_a_logarithm_spoils_nothing_else():
    values = root_fleet(4)[0]
    spoilt, missing = values.copy(), values.copy()
    spoilt[2, 3], missing[2, 3] = -1, np.nan
    with pytest.warns(jp.JaxprogWarning) as caught:
        state = jp.track(ROOT, jp.Fleet.from_arrays(TIMES, spoilt))
    assert "above 0 for a log response, but is -1 for unit 2" in str(caught[0].message)
    assert list(state.status) == ["ok", "ok", "bad_reading", "ok"]
    assert (state.mean == jp.track(ROOT, jp.Fleet.from_arrays(TIMES, missing)).mean).all()
    assert_allclose(*(core.log_likelihood(ROOT, core.Readings(TIMES, each)) for each in (spoilt, missing)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.PathModel("cubic"), "linear, square-root"),
        (lambda: jp.PathModel(response="root"), "identity, log"),
        (lambda: jp.PathModel(exponent=2), "linear path has no exponent"),
        (lambda: jp.PathModel("saturating", rate=0), "flat"),
        (lambda: jp.PathModel(correlation=1.5), "from -1 to 1"),
        (lambda: jp.PathModel(power), "needs coefficients="),
        (lambda: jp.PathModel(power, coefficients=[1, 1], coefficients_sd=[1]), r"shape \(2,\), not \(1,\)"),
        (lambda: jp.simulate(jp.PathModel(lambda age, c: jnp.ones(2), coefficients=[1]), TIMES), r"`path` returned"),
        (lambda: jp.fit(ROOT, jp.Fleet.from_arrays(TIMES, -root_fleet(4)[0]), screen=False), "most of the readings"),
        (lambda: jp.track(jp.WienerProcess(), jp.Fleet.from_arrays([1], [1]), filter="path"), "is not one"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
