"""Fits and posteriors of models that are not Gaussian, against an exact likelihood on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from scipy import optimize, special, stats

import jaxprog as jp
from benchmarks import particle_fits
from benchmarks.own_models import Counted, Scalar, Shocks, SimulatedShocks, grid_filter, shock_density
from jaxprog import core
from jaxprog.modelling import positive, real

pytestmark = pytest.mark.optimised

TIMES = np.arange(1.0, 16)
NAMES = "noise_sd", "drift", "diffusion", "rate", "size"
TRUTH = np.array([0.1, 0.5, 0.2, 0.15, 2.0])
FAR = dict(zip(NAMES, TRUTH * [2, 2, 2, 0.5, 2], strict=True))


def shocked(units):
    rng, shape = np.random.default_rng(0), (units, len(TIMES))
    return rng.normal(np.cumsum(rng.normal(0.5, 0.2, shape) + 2 * rng.poisson(0.15, shape), axis=1), 0.1)


def exact(values, parameters):
    return grid_filter(shock_density(*parameters[1:]), parameters[0], values, 25)[0].sum()


@pytest.mark.extended
@pytest.mark.parametrize("kind", [Shocks, SimulatedShocks])
def test_the_default_fit_finds_the_exact_maximum_from_far_off(kind):
    values = shocked(24)
    best = optimize.minimize(lambda z: -exact(values, TRUTH * np.exp(z)), np.zeros(5), tol=1e-2)
    estimate = TRUTH * np.exp(best.x)

    def by_reading(parameters):
        density = shock_density(*parameters[1:])
        totals = [grid_filter(density, parameters[0], values[:, :count], 25)[0] for count in range(1, len(TIMES) + 1)]
        return np.diff(totals, axis=0, prepend=0).ravel()

    # The fit estimates the information by the outer products of the readings' scores, so the reference does too.
    moves = np.exp(0.01 * np.eye(5))
    scores = np.array([(by_reading(estimate * move) - by_reading(estimate / move)) / 0.02 for move in moves])
    errors = estimate * np.sqrt(np.diag(np.linalg.inv(scores @ scores.T)))

    fit = jp.fit(kind(**FAR), jp.Fleet.from_arrays(TIMES, values))
    assert fit.converged and not fit.notes
    assert (np.abs([fit.parameters[name] for name in NAMES] - estimate) < errors).all()
    assert_allclose([fit.standard_errors[name] for name in NAMES], errors, rtol=0.3)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=2.5)


@pytest.mark.extended
def test_a_step_that_overshoots_does_not_keep_a_fit_from_converging():
    times, values = particle_fits.unit(500)
    start = SimulatedShocks(**dict(zip(NAMES, TRUTH * [1.5, 0.7, 1.5, 0.7, 1.2], strict=True)))
    fit = jp.fit(start, jp.Fleet.from_arrays(times, values[None]), key=0)
    assert fit.converged and exact(values[None], [fit.parameters[name] for name in NAMES]) > exact(values[None], TRUTH)


@pytest.mark.slow
@pytest.mark.parametrize("key", [3, 5])
def test_a_spread_that_iterated_filtering_shrinks_to_nothing_is_found_again(key):
    """A grid over each unit's drift and level puts this fleet's maximum at 0.027, with a standard error of 0.006."""
    fleet = jp.simulate(Counted(), np.arange(1.0, 31), 60, key=104)
    fit = jp.fit(Counted(drift=0.3, drift_sd=0.08, diffusion=0.3), fleet, key=key)
    assert fit.converged and fit.parameters["drift_sd"] == pytest.approx(0.027, abs=0.006)


@pytest.mark.slow
def test_a_fit_with_too_few_particles_says_that_it_has_not_converged():
    method = jp.IteratedFiltering(jp.ParticleFilter(4, attempts=1), swarms=1, particles=8, steps=1)
    assert not core.fit(SimulatedShocks(**FAR), core.Readings(TIMES, shocked(8)), method=method).converged


class Walk(Scalar):
    drift: float = real(0.5)
    diffusion: float = positive(0.3)

    may_be_static = False

    def advance(self, x, step, normals):
        return x + self.drift * step.dt

    def process_root(self, x, step):
        return self.diffusion * jnp.sqrt(step.dt)[None]


PRIORS = {"drift": dist.Normal(0.4, 0.1), "diffusion": dist.Uniform(0.2, 0.6)}
SETTINGS = {"priors": PRIORS, "samples": 2500}
SAMPLERS = {
    "pmmh": jp.PMMH(filter=jp.ParticleFilter(128), **SETTINGS),
    "particle-gibbs": jp.ParticleGibbs(particles=16, **SETTINGS),
    "nuts": jp.NUTS(**SETTINGS),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_gives_the_exact_posterior_of_a_linear_model_under_the_users_priors(name):
    times, rng = TIMES[:8], np.random.default_rng(1)
    values = rng.normal(np.cumsum(rng.normal(0.5, 0.3, (2, 8)), axis=1), 0.2)
    drifts, diffusions = np.linspace(0, 1, 201), np.linspace(0.201, 0.599, 200)
    errors = values[:, None] - drifts[:, None] * times
    covariances = diffusions[:, None, None] ** 2 * np.minimum.outer(times, times) + 0.04 * np.eye(8)
    heights = np.array([stats.multivariate_normal.logpdf(errors, cov=each).sum(0) for each in covariances])
    weights = special.softmax(heights + stats.norm.logpdf(drifts, 0.4, 0.1))

    fleet = jp.Fleet.from_arrays(times, values)
    fit = jp.fit(Walk(noise_sd=0.2), fleet, freeze="noise_sd", uncertainty=SAMPLERS[name], screen=False)
    for parameter, grid, chances in (("drift", drifts, weights.sum(0)), ("diffusion", diffusions, weights.sum(1))):
        samples, size = fit.posterior.samples[parameter], fit.posterior.effective_size[parameter]
        mean, sd = chances @ grid, np.sqrt(chances @ grid**2 - (chances @ grid) ** 2)
        assert fit.posterior.r_hat[parameter] < 1.02 and size > 400
        assert samples.mean() == pytest.approx(mean, abs=4 * sd / size**0.5)
        # The error of a spread depends on the kurtosis, and on how well the squared deviations mix.
        kurtosis, size = chances @ (grid - mean) ** 4 / sd**4, effective_sample_size((samples[None] - mean) ** 2)
        assert samples.std() == pytest.approx(sd, rel=4 * ((kurtosis - 1) / (4 * size)) ** 0.5)


@pytest.mark.extended
def test_a_varying_drift_is_the_wiener_processs_own():
    truth = jp.WienerProcess(drift=1, drift_sd=0.3, diffusion=0.2, noise_sd=0.1)
    readings, start = core.simulate(truth, TIMES, 20)[0], truth.replace(drift_sd=0)
    own = core.fit(truth, readings, freeze=["initial_level", "initial_sd"])
    fixed = ["model.initial_level", "model.initial_sd", "model.drift_sd"]
    general = core.fit(jp.Varying(start, "drift"), readings, freeze=fixed)
    assert_allclose(general.log_likelihood, own.log_likelihood, atol=0.01)
    assert_allclose(general.model.spread["drift"], own.model.drift_sd, rtol=0.01)


@pytest.mark.extended
def test_iterated_filtering_fits_the_spread_of_a_noise_parameter_inside_vmap():
    truth = jp.Varying(Walk(noise_sd=0.2), {"diffusion": 0.6})

    def fitted(key):
        readings = core.simulate(truth, TIMES, 40, key=key)[0]
        method = jp.IteratedFiltering(jp.ParticleFilter(128), swarms=1, steps=600)
        return core.fit(
            jp.Varying(truth.model, "diffusion"), readings, freeze="model.noise_sd", method=method, uncertainty=True
        )

    found = jax.vmap(fitted)(jnp.arange(2))
    errors = found.standard_errors["spread.diffusion"]
    assert found.converged.all() and (errors < 0.2).all()
    assert (np.abs(found.model.spread["diffusion"] - 0.6) < 2.5 * errors).all()


@pytest.mark.extended
def test_a_study_fits_a_model_that_can_only_be_simulated():
    method = jp.IteratedFiltering(jp.ParticleFilter(128), swarms=1, steps=300)
    frozen = "noise_sd", "diffusion", "rate", "size"
    result = jp.study(SimulatedShocks(), TIMES, units=8, method=method, freeze=frozen, replications=4, test_units=4)
    found = result.to_frame().set_index(["quantity", "metric"])
    assert not found.failed.any() and found.value["fit", "converged"] == 1
    # The error of a mean of 120 steps whose standard deviation, without the shocks, is 0.2.
    assert found.value["drift", "rmse"] < 2 * 0.2 / np.sqrt(8 * len(TIMES))
