"""The Wiener process's life distribution far from the threshold, where it has a closed form."""

import jax
import numpy as np
from scipy import stats

from jaxprog.models.wiener.law import BrownianLaw, passage_cdf


def test_it_equals_a_fine_sum_over_the_gaps_whichever_form_a_unit_takes(x64):
    rng, count = np.random.default_rng(0), 400

    def sizes(low, high, share=1.0):
        return 10 ** rng.uniform(low, high, count) * (rng.random(count) < share)

    drift = sizes(-1, 1) * rng.choice([-1, 1], count, p=[0.2, 0.8])
    laws = BrownianLaw(np.ones(count), sizes(-3, -0.5), drift, sizes(-3, 1, 0.8), sizes(-5, 1, 0.8), sizes(-4, 1))
    times = sizes(-0.3, 0.3) / np.abs(drift)

    def summed(law, time):
        edges = jax.numpy.linspace(jax.numpy.maximum(-1 / law.gap_sd, -9), 9, 20_001)
        scores = (edges[1:] + edges[:-1]) / 2
        gap, speed = 1 + law.gap_sd * scores, law.drift - law.coupling * law.gap_sd * scores
        weights = jax.scipy.stats.norm.pdf(scores)
        return weights @ passage_cdf(time, gap, speed, law.drift_variance, law.diffusion) / weights.sum()

    found, expected = (jax.jit(jax.vmap(each))(laws, times) for each in (BrownianLaw.cdf, summed))
    is_closed = np.asarray(jax.vmap(BrownianLaw._far_from_threshold)(laws, times)[1])
    assert 0.5 < is_closed.mean() < 0.95
    np.testing.assert_allclose(found[is_closed], expected[is_closed], atol=2e-8)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    # Alone, these units skip the quadrature.
    alone = jax.vmap(BrownianLaw.cdf)(*jax.tree.map(lambda column: column[is_closed], (laws, times)))
    np.testing.assert_allclose(alone, found[is_closed], atol=1e-13)


def test_a_known_gap_and_drift_give_the_inverse_gaussian(x64):
    law, times = BrownianLaw(*map(np.float64, (2, 1e-9, 0.5, 0, 0, 0.09))), np.linspace(0.5, 12, 24)
    shape = 2**2 / 0.09
    np.testing.assert_allclose(jax.vmap(law.cdf)(times), stats.invgauss(4 / shape, scale=shape).cdf(times), atol=1e-12)
