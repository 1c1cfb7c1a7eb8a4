import jax
import numpy as np
import pytest
from scipy import stats

import jaxprog as jp
from jaxprog.inference.fitting.priors import Prior
from jaxprog.inference.fitting.space import Space


@pytest.mark.parametrize("start", [1e-4, 0.1])
def test_a_spread_is_half_t_however_far_below_its_scale_it_starts(start, x64):
    space = Space(jp.WienerProcess(drift=2.0, drift_sd=start), ("drift_sd",))
    prior = Prior.of(space, np.zeros(1), readings=5)
    points = np.linspace(-40, 40, 8001)[:, None]
    density = np.exp(jax.vmap(prior.log_density)(points))
    below = (np.cumsum(density) - density / 2) / density.sum()
    half_t = 2 * stats.t.cdf(space.values(points)["drift_sd"], 3, scale=0.5) - 1
    np.testing.assert_allclose(below, half_t / half_t[-1], atol=1e-3)
