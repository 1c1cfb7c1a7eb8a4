"""Each metric on a small case worked out from its definition."""

import jax
import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxprog as jp
from jaxprog import metrics

# A unit that fails at 100. The true lives left are 100, 80, 60, 40, 20; the errors 50, -5, 30, 7, -5.
TIME, PREDICTED = [0, 20, 40, 60, 80], [150, 75, 90, 47, 15]

WORKED = [
    (metrics.prognostic_error, ([95, 110, nan], 100), {}, [-0.05, 0.1, nan]),
    (metrics.prognostic_error_variance, ([90, 100, 140, nan], 100), {}, (0.04 + 0.01 + 0.09) / 3),
    (metrics.prognostic_error_variance, ([[90, 110], [100, 100]], 100), {"axis": 1}, [0.01, 0]),
    (metrics.rmse, ([1, 9, nan], [2, 2, 2]), {}, 5),
    (metrics.rmse, ([[3, 3], [1, 7], [nan, nan]], 0), {"axis": -1}, [3, 5, nan]),
    (metrics.precision_index, ([80, 10], [130, inf], [100, 20]), {}, [0.5, inf]),
    (metrics.accuracy_index, ([80, 130], 100), {}, [0.2, 0.3]),
    (metrics.steadiness_index, ([100, 104, 104, nan],), {}, [8**0.5, 0, nan]),
    (metrics.steadiness_index, ([[1, 2, 3, 7]],), {"window": 3}, [[1, 7**0.5]]),
    (metrics.risk_index, ([[1, 2, 3, inf], [1, 2, 3, nan]], [2.5, 2]), {}, [0.5, 1 / 3]),
    (metrics.coverage_index, (1, [3, 3, 3, 3, inf, 3], [0, 1, 3, 4, inf, nan]), {}, [0, 1, 1, 0, 1, nan]),
    (metrics.within_alpha, (PREDICTED, [100, 80, 60, 40, 20]), {}, [0, 1, 0, 1, 0]),
    (metrics.alpha_lambda_accuracy, (TIME, PREDICTED, 100), {"share": 0.4}, 0),
    (metrics.alpha_lambda_accuracy, (TIME, PREDICTED, 100), {"share": 0.6}, 1),
    (metrics.alpha_lambda_accuracy, (TIME, PREDICTED, 100), {"share": 0.6, "alpha": 0.1}, 0),
    # With the first two missing, half-way is at 70, and a quarter at 55.
    (metrics.alpha_lambda_accuracy, (TIME, [[nan, nan, 90, 47, 15], [nan] * 5], [100, 100]), {"share": 0.25}, [1, nan]),
    (metrics.prognostic_horizon, (TIME, PREDICTED, 100), {"alpha": 0.1}, 40),
    (metrics.prognostic_horizon, (TIME, PREDICTED, 100), {"alpha": 0.1, "stay": False}, 80),
    (metrics.prognostic_horizon, (TIME, [PREDICTED] * 2, [100, nan]), {"alpha": 0.01}, [0, nan]),
    (metrics.mse, ([1, 3, inf], 2, 5), {}, (1 + 1 + 9) / 3),
    (metrics.interval_score, (2, 5, [3, 1, 7, nan]), {}, [3, 23, 43, nan]),
    (metrics.interval_score, (2, [5, inf], 1), {"coverage": 0.8}, [13, inf]),
    # F is 1/2 between the two lives, so the integrand is 1/4 there; beyond them it is 1 up to the truth.
    (metrics.crps, ([[3, 1, nan], [1, 3, nan], [4, 4, 4]], [2, 5, 1]), {}, [0.5, 2.5, 3]),
    (metrics.crps, ([1, inf], 2, [9, inf]), {}, [2, inf]),
    (metrics.phm08_score, ([110, 87, 100], 100), {}, [np.e - 1, np.e - 1, 0]),
    # One of three is censored at 2, so the two that stay in view count 1.5 times.
    (metrics.brier_score, ([0.9, 0.5, 0.6, 0.2], [3.5], [1, 2, 3, 4], [1, 0, 1, 0]), {}, [(0.01 + 1.5 * 0.2) / 4]),
    (metrics.concordance, ([1, 3, 2, 2], [1, 2, 3, 4], [1, 0, 1, 0]), {}, 3.5 / 4),
    (metrics.calibration, ([0.2, 0.4, 0.6, 0.8], [1, 0, 1, 1], [0.3, 0.7]), {}, [0.25, 0.625]),
]


@pytest.mark.parametrize(("metric", "arrays", "options", "expected"), WORKED)
def test_worked_case_on_the_host_and_compiled(metric, arrays, options, expected):
    result = metric(*arrays, **options)
    assert isinstance(result, np.ndarray | np.float64)
    assert np.shape(result) == np.shape(expected)
    assert_allclose(result, expected, rtol=1e-12)
    compiled = jax.jit(lambda *arrays: metric(*arrays, **options))
    assert_allclose(compiled(*(np.array(array, np.float32) for array in arrays)), expected, rtol=1e-5, atol=1e-7)


def test_every_metric_has_a_worked_case():
    assert {case[0].__name__ for case in WORKED} == set(metrics.__all__)


def test_crps_is_the_integral_and_meets_the_normal_closed_form():
    rng = np.random.default_rng(0)
    lives, actual = rng.gamma(2, size=(3, 2, 7)), rng.gamma(2, size=(3, 2))
    grid = np.linspace(0, 4, 200_001)
    squares = ((lives[..., None] <= grid).mean(-2) - (grid >= actual[..., None])) ** 2
    assert_allclose(metrics.crps(lives, actual, 4), integrate.trapezoid(squares, grid), atol=1e-4)

    z = np.array([-2, 0, 0.7])
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert_allclose(metrics.crps(stats.norm.ppf((np.arange(2000) + 0.5) / 2000), z), exact, atol=1e-4)


def test_the_true_interval_has_the_best_score():
    actual = np.random.default_rng(1).normal(size=50_000)
    half_widths = stats.norm.ppf(0.95) * np.array([[0.8], [1], [1.2]])
    assert metrics.interval_score(-half_widths, half_widths, actual).mean(1).argmin() == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: metrics.rmse([1, 2], [1, 2, 3]), r"\(2,\) and \(3,\)"),
        (lambda: metrics.rmse([[1], [1, 2]], 1), "pad with NaN"),
        (lambda: metrics.interval_score(1, 2, 3, coverage=90), "between 0 and 1"),
        (lambda: metrics.steadiness_index([1, 2], window=1), "at least 2"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(jp.InputError, match=words):
        call()
