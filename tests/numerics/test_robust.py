"""The robust statistics, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import stats

from jaxprog.numerics.robust import mad_sd, median_of_three


@pytest.mark.parametrize("median", [median_of_three, jax.jit(median_of_three)], ids=["host", "jit"])
def test_the_median_of_three_is_numpys_with_ties(median):
    rows = np.random.default_rng(0).integers(0, 4, (3, 200)).astype(np.float32)
    np.testing.assert_array_equal(median(*rows), np.median(rows, axis=0))


def test_the_mad_gives_a_normal_standard_deviation_despite_outliers_and_gaps():
    normal = 3 * stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    assert mad_sd(np.append(normal, [1e9, np.nan])) == pytest.approx(3, rel=0.005)
    assert mad_sd(np.array([np.nan])) == mad_sd(np.zeros(0)) == 0
