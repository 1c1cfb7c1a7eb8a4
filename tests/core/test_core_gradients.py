"""The core's derivatives against finite differences and closed forms, and those that are refused."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxprog as jp
from jaxprog import core
from jaxprog.model.base import has_life_law
from jaxprog.model.parameters import assign, parameters
from jaxprog.numerics.gamma_draws import log_gamma_ratio
from tests.core.cases import CASES, SPREADS, simulated

WIENER, TIMES = jp.WienerProcess(drift=1.0, **SPREADS), np.arange(1.0, 9)
each_precision = pytest.mark.parametrize("bits", [32, 64])


def differences(function, size, step):
    values = jax.jit(jax.vmap(function))(np.concatenate([np.eye(size), -np.eye(size)]) * step)
    return (values[:size] - values[size:]).T / (2 * step)


def as_function(case, with_life=True):
    """The log-likelihood and a quantile of life, as a function of a vector; and the vector's size.

    The vector moves each parameter, the threshold, the readings and the loads. Some readings are missing.
    """
    model, threshold, loaded = case
    free = {key: each.value for key, each in parameters(model).items() if each.kind != "setting" and np.any(each.value)}
    size, filter = len(free) + 3, "unscented" if model.default_filter == "particle" else None
    times, values, loads, _ = jax.tree.leaves(jax.device_get(simulated(case, 3)))

    def results(z):
        moved = assign(model, {key: np.copy(value) * (1 + z[place]) for place, (key, value) in enumerate(free.items())})
        heat = {"temp": loads[..., 0] + 10 * z[-1]} if loaded else None
        readings = core.Readings(times, values + np.nanstd(values) * z[-2], loads=heat)
        total = core.log_likelihood(moved, readings).sum()
        if not with_life:
            return (total,)
        life = core.predict(moved, core.track(moved, readings, filter=filter), threshold * (1 + z[-3]), paths=3000)
        return total, life.quantile(0.3).sum()

    return results, size


@pytest.mark.extended
@pytest.mark.parametrize("name", CASES)
def test_every_model_under_jit_vmap_and_grad(name, x64):
    """One program gives the values and the gradients. A simulated life compiles slowly, so the next test has it."""
    results, size = as_function(CASES[name], with_life=has_life_law(CASES[name].model))

    def twice(z):
        return (jnp.stack(results(z)),) * 2

    points = 1e-5 * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
    gradients, values = jax.device_get(jax.jit(jax.vmap(jax.jacrev(twice, has_aux=True)))(points))
    for found, expected in zip(gradients[-1], (values[:size] - values[size:-1]).T / 2e-5, strict=True):
        assert np.isfinite(expected).all() and expected.any()
        assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_models_gradients_hold_in_both_precisions_and_through_simulated_lives(name):
    model = CASES[name].model
    results, size = as_function(CASES[name])
    # Differences of simulated lives need a long step, and have Monte-Carlo error, as has their gradient.
    steps = 1e-5, 1e-4 if has_life_law(model) else 0.03
    with jax.enable_x64(True):
        each = jax.jit(jax.vmap(results))
        ends = [
            np.asarray(each(step * np.vstack([np.eye(size), -np.eye(size)]))[place]) for place, step in enumerate(steps)
        ]
    differences = [(end[:size] - end[size:]) / (2 * step) for end, step in zip(ends, steps, strict=True)]
    for bits, error in {32: 2e-3, 64: 1e-5}.items():
        with jax.enable_x64(bits == 64):
            gradients = jax.device_get(jax.jit(jax.jacrev(results))(jnp.zeros(size)))
        for found, expected, share in zip(
            gradients, differences, (error, error if has_life_law(model) else 0.06), strict=True
        ):
            assert found.dtype == f"float{bits}"
            assert_allclose(found, expected, atol=share * np.abs(expected).max())


@each_precision
@pytest.mark.extended
@pytest.mark.optimised
def test_the_distribution_of_life_has_the_inverse_gaussians_derivatives(bits):
    def exact(drift, diffusion, threshold):
        shape = (threshold / diffusion) ** 2
        law = stats.invgauss(threshold / drift / shape, scale=shape)
        return np.array([law.ppf(0.1), law.cdf(4.5), law.mean()])

    def ours(point, simulate):
        model = jp.WienerProcess(drift=point[0], diffusion=point[1])
        life = core.lifetime(model, point[2], simulate=simulate, paths=40_000)
        return jnp.concatenate([life.quantile(0.1), life.cdf(4.5), life.mean()])

    point = np.array([2.0, 1.5, 10.0])
    expected = np.transpose([(exact(*point + step) - exact(*point - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    with jax.enable_x64(bits == 64):
        assert_allclose(
            jax.jit(jax.jacrev(ours), static_argnums=1)(point, False), expected, atol=1e-6 if bits == 64 else 1e-3
        )
        if bits == 32:
            assert_allclose(jax.jit(jax.jacfwd(ours), static_argnums=1)(point, True), expected, rtol=0.08, atol=0.02)


@pytest.mark.extended
@pytest.mark.optimised
def test_near_the_threshold_simulated_gradients_count_the_paths_that_have_failed():
    readings = core.Readings(TIMES, 2 + TIMES)

    def results(threshold, simulate):
        life = core.predict(WIENER, readings, threshold, simulate=simulate, paths=40_000)
        return jnp.concatenate([life.p_failed, life.quantile(0.5), life.cdf(0.2)])

    slopes = jax.jit(jax.jacfwd(results), static_argnums=1)
    assert_allclose(slopes(10.1, True), slopes(10.1, False), rtol=0.12)


def test_failed_and_immortal_units_spoil_no_gradient():
    model = WIENER.replace(clock=jp.PowerClock(1.1, 8.0))
    readings = core.Readings(TIMES, np.tile(2 + TIMES, (3, 1)))

    def first_life(model):
        life = core.predict(model, readings, jnp.array([20.0, 3.0, -20.0]), direction=jnp.array([1, 1, -1]))
        return life.quantile(0.5)[0] + life.p_never[0], life.quantile(0.5)

    gradient, lives = jax.jit(jax.grad(first_life, has_aux=True))(model)
    assert list(lives[1:]) == [0, np.inf]
    assert np.isfinite(jax.tree.leaves(gradient)).all() and gradient.drift < 0


@pytest.mark.extended
def test_life_moves_with_a_future_schedule(x64):
    model, threshold, _ = CASES["wiener"]

    def median(z):
        load = jp.Schedule(jnp.array([2.0, 3.0]) + z[:2], {"temp": jnp.array([70.0, 30.0]) + z[2:]}, repeat=True)
        return core.lifetime(model, threshold, load=load).quantile(0.5)[0]

    assert_allclose(jax.jit(jax.grad(median))(np.zeros(4)), differences(median, 4, 1e-4), rtol=1e-5, atol=1e-9)


@each_precision
def test_a_fit_moves_with_the_readings_as_least_squares_does(bits):
    """With all else frozen, the estimate of the drift is linear in the readings."""
    values = 2 + TIMES + np.random.default_rng(0).normal(0, 0.5, (5, 8))

    def exact(values, noise_sd):
        covariance = 0.3**2 + 0.15**2 * np.outer(TIMES, TIMES) + 0.3**2 * np.minimum.outer(TIMES, TIMES)
        weights = np.linalg.solve(covariance + noise_sd**2 * np.eye(8), TIMES)
        return (values - 2).mean(0) @ weights / (TIMES @ weights)

    def drift(values, noise_sd, start):
        model = WIENER.replace(drift=start, noise_sd=noise_sd)
        return core.fit(model, core.Readings(TIMES, values), freeze=SPREADS.keys()).model.drift

    with jax.enable_x64(bits == 64):
        by_values, by_noise, by_start = jax.device_get(jax.jit(jax.grad(drift, (0, 1, 2)))(values.copy(), 0.2, 0.5))
    error = 1e-6 if bits == 64 else 1e-3
    expected = [exact(values + step / 5, 0.2) - exact(values, 0.2) for step in np.eye(8)]
    assert_allclose(by_values, np.tile(expected, (5, 1)), rtol=error, atol=error / 100)
    assert by_noise == pytest.approx((exact(values, 0.2001) - exact(values, 0.1999)) / 2e-4, rel=10 * error)
    assert by_start == 0


@pytest.mark.extended
def test_a_whole_fit_has_the_derivative_of_fitting_again(x64):
    readings = core.simulate(WIENER, TIMES, 24, key=1)[0]

    def estimates(z):
        moved = core.Readings(TIMES, readings.values.at[0, -1].add(z[0]))
        solution = core.fit(WIENER, moved, method=jp.MaximumLikelihood(tolerance=1e-10))
        return jnp.array([solution.log_likelihood, *(each.value for each in parameters(solution.model).values())])

    values, slopes = jax.jit(jax.vmap(lambda z: jax.jvp(estimates, (z,), (jnp.ones(1),))))(
        np.array([[0], [1e-3], [-1e-3]])
    )
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-3, rtol=1e-3, atol=1e-6)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("kind", "runs"),
    [
        pytest.param(jp.WienerProcess, 24, marks=pytest.mark.extended),
        pytest.param(jp.WienerProcess, 100, marks=pytest.mark.slow),
        pytest.param(jp.GammaProcess, 100, marks=pytest.mark.slow),
        pytest.param(jp.InverseGaussianProcess, 100, marks=pytest.mark.slow),
    ],
)
def test_a_particle_filters_gradient_is_the_score(kind, runs):
    """Against differences of its mean log-likelihood; or the Kalman filter's score, where that is exact."""
    values = 2 + np.outer([0.9, 1.2], TIMES) + np.random.default_rng(0).normal(0, 0.4, (2, 8))
    point, keys, step = np.array([1.0, 0.5, 0.4]), jnp.arange(runs), 0.02

    def total(z, key, filter=jp.ParticleFilter(2000, resample_below=1)):  # noqa: B008 (frozen)
        model = kind(drift=z[0], **SPREADS | {"diffusion": z[1], "noise_sd": z[2]})
        return core.log_likelihood(model, core.Readings(TIMES, values), filter=filter, key=key).sum()

    scores = jax.jit(jax.vmap(jax.grad(total), (None, 0)))(point, keys)
    if kind is jp.WienerProcess:
        expected = jax.jit(jax.grad(partial(total, filter="kalman")))(point, 0)[None]
    else:
        totals = jax.jit(jax.vmap(total, (None, 0)))
        expected = np.transpose(
            [totals(point + each, keys) - totals(point - each, keys) for each in step * np.eye(3)]
        ) / (2 * step)
    spreads = np.hypot(scores.std(0), expected.std(0))
    assert spreads.max() < 3
    assert (np.abs(scores.mean(0) - expected.mean(0)) < 4 * spreads / runs**0.5).all()


@pytest.mark.parametrize("shape", [0.02, 3.0, 500.0])
def test_gamma_draws_keep_their_level_as_the_shape_moves(shape, x64):
    draw, slope = jax.jvp(lambda a: log_gamma_ratio(jax.random.key(0), jnp.full(50, a)), (shape,), (1.0,))
    levels, step = stats.gamma.cdf(shape * np.exp(draw), shape), 1e-5 * shape
    above, below = (np.log(stats.gamma.ppf(levels, a) / a) for a in (shape + step, shape - step))
    assert_allclose(slope, (above - below) / (2 * step), atol=1e-3 * np.abs(slope).max())


def drawn(model):
    return core.fit(model, core.Readings(TIMES, 2 + TIMES), freeze=SPREADS.keys(), uncertainty="laplace").draws["drift"]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda model: core.simulate(model, TIMES, threshold=20.0)[1].remaining_life, "one simulated unit's life"),
        (lambda model: core.smooth(model, core.Readings(TIMES, TIMES), filter="particle").health, "particle smoother"),
        (drawn, "posterior draws"),
    ],
)
@pytest.mark.extended
def test_a_gradient_that_means_nothing_is_refused(function, words):
    with pytest.raises(jp.InputError, match=words):
        jax.eval_shape(jax.grad(lambda sd: function(WIENER.replace(noise_sd=sd)).sum()), 0.2)


def test_what_is_refused_does_not_hinder_the_rest():
    def last(drift):
        readings, truth = core.simulate(WIENER.replace(drift=drift), TIMES, 1, threshold=20.0)
        return readings.values[0, -1, 0], truth.remaining_life

    assert jax.jit(jax.grad(last, has_aux=True))(1.0)[0] == pytest.approx(8)
    assert np.isnan(jax.jit(jax.jacfwd(last))(1.0)[1])


@pytest.mark.slow
def test_life_and_forecast_through_particles_move_as_they_do_through_the_exact_filter():
    readings = core.simulate(WIENER, TIMES, 1, key=3)[0]

    def slopes(filter, key):
        def results(noise_sd, shift):
            model = WIENER.replace(noise_sd=noise_sd)
            state = core.track(
                model, core.Readings(TIMES, readings.values.at[0, -1].add(shift)), filter=filter, key=key
            )
            lives = (core.predict(model, state, 14.0, simulate=each, key=key).quantile(0.2) for each in (False, True))
            return jnp.concatenate([*lives, core.forecast(model, state, 2.0, levels=0.9, key=key).ravel()])

        return jnp.stack(jax.jacfwd(results, (0, 1))(0.5, 0.0))

    ours, exact = (jax.jit(jax.vmap(partial(slopes, each)))(jnp.arange(30)) for each in (jp.ParticleFilter(), None))
    error = jnp.hypot(ours.std(0), exact.std(0)) / 30**0.5
    assert error.max() < 0.1 and np.abs(exact.mean(0)).min() > 0.3
    assert (np.abs(ours.mean(0) - exact.mean(0)) < 4 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [1.0, 1.5])
@pytest.mark.parametrize("filter", ["quadrature", "particle"])
def test_the_gamma_life_has_gradients_through_its_own_filters(threshold, filter):
    """Means over many keys, since one key's differences are noise. The first threshold is at the last reading."""
    model, readings = jp.GammaProcess(drift=1.0, **SPREADS), core.Readings(TIMES, 2 + TIMES)

    def results(z, key):
        moved = model.replace(drift=1 + z[0])
        life = core.predict(moved, core.track(moved, readings, filter=filter, key=key), 10 * threshold + z[1])
        return jnp.concatenate([life.quantile(0.5), life.p_failed])

    both = jax.jit(jax.vmap(lambda z, key: (results(z, key), jax.jacfwd(results)(z, key)), (None, 0)))
    keys, step = jnp.arange(40), 0.04
    expected = [(both(each, keys)[0] - both(-each, keys)[0]).mean(0) / (2 * step) for each in step * np.eye(2)]
    assert_allclose(both(np.zeros(2), keys)[1].mean(0), np.transpose(expected), rtol=0.1, atol=0.04)
