import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxprog as jp

MODEL = jp.WienerProcess(drift=1, drift_sd=0.3, diffusion=0.5, noise_sd=0.5, initial_sd=0.5)
TIMES = np.arange(1.0, 11)


@pytest.fixture(scope="module")
def fleet():
    return jp.simulate(MODEL, TIMES, 256)


def error(fleet, filter, **options):
    exact, state = jp.track(MODEL, fleet), jp.track(MODEL, fleet, filter=filter, **options)
    return state.health - exact.health, state.log_likelihood - exact.log_likelihood


@pytest.mark.extended
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*few distinct particles")
def test_error_falls_with_the_root_of_the_particles(fleet):
    counts = [256, 1024, 16384]
    errors = np.array([np.abs(error(fleet, jp.ParticleFilter(count))).mean(1) for count in counts])
    np.testing.assert_allclose(np.polyfit(np.log(counts), np.log(errors), 1)[0], -0.5, atol=0.06)


@pytest.mark.parametrize("resample_below", [0.5, 1.0])
def test_likelihood_is_unbiased(fleet, resample_below):
    ratios = np.exp(error(fleet, jp.ParticleFilter(1024, resample_below=resample_below))[1])
    assert abs(ratios.mean() - 1) < 3 * stats.sem(ratios) < 0.06


def test_resampling_rule_and_key_change_the_result(fleet):
    usual = error(fleet, jp.ParticleFilter())[0]
    np.testing.assert_array_equal(usual, error(fleet, jp.ParticleFilter())[0])
    assert (usual != error(fleet, jp.ParticleFilter(), key=jax.random.key(1))[0]).all()
    with pytest.warns(jp.JaxprogWarning, match="few distinct particles"):
        assert np.std(error(fleet, jp.ParticleFilter(resample_below=0))[0]) > 2 * np.std(usual)


def test_a_proposal_of_ones_own(fleet):
    class Wide(jp.Proposal):
        def __call__(self, model, key, particles, step, value):
            normals = 2 * jax.random.normal(key, (1, particles.shape[1]))
            moved = jax.vmap(model.transition, (1, None, 1), 1)(particles, step, normals)
            return moved, jax.scipy.stats.norm.logpdf(normals[0]) - jax.scipy.stats.norm.logpdf(normals[0], scale=2)

    assert np.abs(error(fleet, jp.ParticleFilter(proposal=Wide()))[0]).mean() < 0.03


@pytest.mark.extended
def test_a_unit_is_unaffected_by_chunks_strategy_padding_and_company(fleet, x64):
    """In float64, where rounding does not change an ancestor."""
    usual = jp.track(MODEL, fleet, filter="particle").mean[:20]
    with jp.batching(chunk_size=3, strategy="gpu"):
        np.testing.assert_allclose(jp.track(MODEL, fleet.take(np.arange(20)), filter="particle").mean, usual, rtol=1e-5)
    values = np.full((2, 40), np.nan)
    values[0], values[1, :10] = np.arange(40), fleet.select([5]).values[:, 0]
    other = jp.Fleet.from_arrays(np.arange(1.0, 41), values, units=["long", 5])
    np.testing.assert_allclose(jp.track(MODEL, other, filter="particle").mean[1], usual[5], rtol=1e-5)


def test_history_is_kept_only_on_request(fleet):
    few = fleet.take(np.arange(2))
    assert jp.track(MODEL, few, filter="particle").history is None
    state = jp.track(MODEL, few, filter="particle", history=True)
    np.testing.assert_allclose(state.history.mean[:, -1], state.mean, rtol=1e-5)


def test_noise_that_is_neither_additive_nor_gaussian_matches_quadrature():
    from numpyro.distributions import Laplace

    model = jp.StateSpaceModel(
        initial_mean=[2.0],
        initial_sd=[0.5],
        step=lambda x, t, dt, load: x,
        measure=lambda x, t, load, noise: x * jnp.exp(0.2 * noise),
        measure_noise=1,
        noise_sd=0.3,
        noise_shape=Laplace(0.0, 1.0),
    )
    x, z = np.meshgrid(np.linspace(-1, 5, 1201), np.linspace(-6, 6, 1201))
    joint = stats.norm.pdf(x, 2, 0.5) * stats.norm.pdf(z) * stats.laplace.pdf(3.0, x * np.exp(0.2 * z), 0.3)
    state = jp.track(model, jp.Fleet.from_arrays([1.0], [3.0]), filter=jp.ParticleFilter(200_000))
    assert state.mean[0, 0] == pytest.approx((x * joint).sum() / joint.sum(), abs=0.005)
    assert state.log_likelihood[0] == pytest.approx(np.log(joint.sum() * 0.005 * 0.01), abs=0.01)
