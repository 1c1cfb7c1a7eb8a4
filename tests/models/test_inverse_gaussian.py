"""A second wear process, which brings only its own mathematics."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxprog as jp
from jaxprog.model.readings import Rows
from jaxprog.models.wear.process import Span
from jaxprog.models.wear.quadrature import unit_log_likelihoods

MODEL = jp.InverseGaussianProcess(drift=1.0, drift_sd=0.25, diffusion=0.5, noise_sd=0.3, initial_sd=0.2)


@pytest.mark.extended
def test_lasers_give_the_fit_published_with_igpfrailty(data):
    lasers = jp.read(data / "trial" / "gaas_laser.csv")
    lasers = lasers.replace(time=lasers.time / 1000, values=np.where(lasers.time[:, None] > 0, lasers.values, np.nan))
    frozen = dict.fromkeys(("drift_sd", "noise_sd", "initial_level", "initial_sd"), 0.0)
    fit = jp.fit("inverse-gaussian", lasers, freeze=frozen, uncertainty=None)
    assert fit.model.drift == pytest.approx(2.0379, abs=1e-3)
    assert fit.model.drift / fit.model.diffusion**2 == pytest.approx(13.147, abs=0.02)
    assert 4 - 2 * fit.log_likelihood == pytest.approx(-146.2, abs=0.06)


def test_draws_and_density_match_scipys_mixed_over_slowness():
    slowness = stats.truncnorm(-4, np.inf, 1, 0.25).ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    law, grid, span = stats.invgauss(2 / slowness / 16, scale=16), np.linspace(0.5, 6, 12), Span(0.0, 2.0)
    density = np.exp(jax.jit(type(MODEL).increment_log_density)(MODEL, grid, 0.0, span))
    np.testing.assert_allclose(density, law.pdf(grid).mean(0), rtol=0.01)
    drawn = jax.jit(type(MODEL).draw_increments)(MODEL, jax.random.key(0), np.zeros(40_000), span)
    np.testing.assert_allclose(stats.ecdf(drawn).cdf.evaluate(grid), law.cdf(grid).mean(0), atol=0.008)
    assert integrate.trapezoid(density, grid) == pytest.approx(1, abs=0.03)


def test_particles_and_quadrature_agree_on_the_likelihood():
    rng, times = np.random.default_rng(0), np.tile(np.arange(1.0, 11), (16, 1))
    values = np.cumsum(rng.wald(1 / rng.normal(1, 0.25, (16, 1)), 4, times.shape), 1) + rng.normal(0, 0.3, times.shape)
    fleet = jp.Fleet.from_arrays(times, values)
    particles = np.mean([jp.track(MODEL, fleet, key=key).log_likelihood for key in range(8)], axis=0)
    readings = Rows(times, np.ones_like(times), values[..., None], np.zeros((16, 10, 0)))
    with jax.enable_x64(True):
        assert np.abs(np.asarray(jax.jit(unit_log_likelihoods)(MODEL, readings)) - particles).mean() < 0.08
