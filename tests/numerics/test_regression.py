"""Weighted moments, ridge regression and first passages, against NumPy and SciPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from jaxprog.numerics.interpolation import first_passage
from jaxprog.numerics.regression import covariance_of, ridge


def test_the_covariance_ignores_rows_without_weight(x64):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(3, size=(20, 3)), rng.random(20)
    expected = np.cov(columns[1:].T, aweights=weights[1:], bias=True)
    columns[0], weights[0] = np.nan, 0
    assert_allclose(jax.jit(covariance_of)(columns, weights), expected)


def test_ridge_equals_conditioning_a_gaussian(x64):
    rng = np.random.default_rng(1)
    x, y, precision, prior_mean = rng.normal(size=9), rng.normal(size=9), 2.5, 0.7
    found = jax.jit(ridge)(x @ x, x @ y, precision, prior_mean)
    covariance = np.eye(9) + np.outer(x, x) / precision
    gain = np.linalg.solve(covariance, x) / precision
    assert_allclose(found.mean, prior_mean + gain @ (y - prior_mean * x))
    assert_allclose(found.variance, (1 - gain @ x) / precision)
    deviance = -2 * stats.multivariate_normal(prior_mean * x, covariance).logpdf(y) - 9 * np.log(2 * np.pi)
    assert_allclose(y @ y - found.explained + found.penalty, deviance)


def test_a_first_passage_is_the_earliest_crossing():
    time, path = np.arange(10.0, 16), np.array([1.0, 3, 3, 0, 5, 4])
    found = jax.jit(first_passage)(time, path, np.array([0.0, 2, 3, 4, 5, 6]))
    assert_allclose(found, [10, 10.5, 11, 13.8, 14, np.inf], rtol=1e-6)
