"""Resamplers, repeated attempts, the filter's history, and the Rao-Blackwellised filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxprog as jp
from benchmarks.own_models import Shocks, grid_filter, shock_density
from jaxprog import core
from jaxprog.numerics import draws
from jaxprog.numerics.resampling import RESAMPLERS

TIMES = np.arange(1.0, 7)
# The fourth change holds two shocks.
VALUES = np.array([0.4, 1.1, 3.5, 8.1, 8.5, 9.1])
EXACT = grid_filter(shock_density(0.5, 0.2, 0.15, 2), 0.1, VALUES[None])


@pytest.mark.parametrize("name", RESAMPLERS)
def test_a_resampler_is_sorted_and_unbiased(name):
    weights = np.array([0.31, 0, 0.02, 0.4, 0.07, 0.2, 0])
    keys = draws.split(np.zeros(2, np.uint32), 4000)
    ancestors = np.asarray(jax.jit(jax.vmap(lambda key: RESAMPLERS[name](key, jnp.asarray(weights), 9)))(keys))
    offspring = (ancestors[..., None] == np.arange(7)).sum(1)
    assert (np.diff(ancestors) >= 0).all()
    assert not offspring[:, weights == 0].any()
    assert_allclose(offspring.mean(0), 9 * weights, atol=4 * (9 * 0.25 / 4000) ** 0.5)
    independent = 9 * weights * (1 - weights)
    if name == "multinomial":
        assert_allclose(offspring.var(0), independent, rtol=0.15)
    else:
        assert offspring.var(0).sum() < 0.6 * independent.sum()


@pytest.mark.parametrize("mean", [0.15, 7.0, 400.0])
def test_poisson_draws_follow_their_distribution(mean):
    counts = np.asarray(jax.jit(draws.poisson, static_argnums=2)(np.zeros(2, np.uint32), mean, (20_000,)))
    levels = np.unique(counts)
    assert np.abs((counts[:, None] <= levels).mean(0) - stats.poisson.cdf(levels, mean)).max() < 1.63 / 20_000**0.5


def test_the_history_is_that_of_the_tracking_filter_with_a_users_resampler():
    def independent(key, weights, count):
        return jax.random.choice(key, len(weights), (count,), p=weights)

    model = jp.WienerProcess(drift=500.0, drift_sd=200, diffusion=900, noise_sd=800)
    readings = core.Readings(TIMES, 1000 * np.where(TIMES == 2, np.nan, VALUES))
    filter = jp.ParticleFilter(64, resampler=independent, rejuvenate=False)
    history = jax.tree.map(lambda leaf: np.asarray(leaf[0]), core.particle_history(model, readings, filter=filter))
    state = core.track(model, readings, filter=filter)
    assert_allclose(history.weights[-1] @ history.particles[-1], state.mean[0], rtol=1e-4)
    assert_allclose(history.log_likelihood.sum(), state.log_likelihood[0], rtol=1e-5)
    assert_allclose(history.effective_size, 1 / np.sum(history.weights**2, axis=1), rtol=1e-4)
    assert history.log_likelihood[1] == 0 and history.resampled.any()
    # A unit's drift is constant, so each particle has that of its parent.
    drifts = history.particles[..., 1]
    assert_allclose(drifts[1:], np.take_along_axis(drifts[:-1], history.ancestors[1:], axis=1))


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("model", "filter"),
    [
        (Shocks(), jp.ParticleFilter(64, rejuvenate=False)),
        (
            jp.ShockProcess(drift=0.5, diffusion=0.2, noise_sd=0.1, shock_rate=0.15, shock_size=2),
            jp.RaoBlackwellisedFilter(32),
        ),
    ],
    ids=["attempts", "rao-blackwellised"],
)
def test_few_particles_find_a_double_shock_without_bias(model, filter):
    state = core.track(model, core.Readings(TIMES, np.tile(VALUES, (4000, 1))), filter=filter)
    ratios = np.exp(np.asarray(state.log_likelihood, float) - EXACT[0])
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.08
    assert np.quantile(ratios, 0.01) > 0.02  # A single draw of each step misses both shocks in half of the runs.
    assert np.average(state.health, weights=ratios) == pytest.approx(EXACT[1][0], abs=0.002)
    assert np.mean(state.covariance[:, 0, 0]) == pytest.approx(EXACT[2][0], rel=0.1)


@pytest.mark.extended
@pytest.mark.optimised
def test_the_two_phase_likelihood_is_an_integral_over_the_change_point():
    settings = {"drift_sd": 0.1, "late_drift_sd": 0.3, "diffusion": 0.1, "noise_sd": 0.05, "initial_sd": 0.2}
    model = jp.TwoPhaseProcess(drift=0.3, late_drift=1.5, change_age=4, change_shape=3, **settings)
    readings = core.simulate(model, TIMES, 6)[0]
    values, terms = np.asarray(readings.values[..., 0]), []
    for age in stats.weibull_min.ppf((np.arange(2000) + 0.5) / 2000, 3, scale=4):
        early, late = np.minimum(TIMES, age), np.maximum(TIMES - age, 0)
        covariance = 0.04 + 0.01 * np.outer(early, early) + 0.09 * np.outer(late, late)
        covariance += 0.01 * np.minimum.outer(TIMES, TIMES) + 0.0025 * np.eye(6)
        terms.append(stats.multivariate_normal.logpdf(values, 0.3 * early + 1.5 * late, covariance))
    found = core.log_likelihood(model, readings, filter=jp.RaoBlackwellisedFilter(20_000))
    assert_allclose(found, special.logsumexp(terms, axis=0) - np.log(2000), atol=0.15)
