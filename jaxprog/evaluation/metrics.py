"""Prognostic metrics, as functions of arrays that broadcast over any leading axes, such as (units, times).

NumPy arrays and lists give float64 NumPy results; JAX arrays give JAX results, so all of them work inside `jit`.
NaN marks a missing prediction: it stays NaN in a metric of one prediction, and is skipped by a metric of several.

`predicted` and `actual` are the predicted and true remaining lives, and `lower` and `upper` the ends of an interval.
`lives` is a predicted distribution along the last axis: equally weighted draws, or quantiles at evenly spaced levels.
"""

import math

import numpy as np

from jaxprog.errors import InputError
from jaxprog.evaluation import arrays
from jaxprog.evaluation.arrays import Axis, Numbers, as_floats, difference, nan_mean, with_last_axis
from jaxprog.survival.scores import censoring_weights, kaplan_meier

__all__ = [
    "accuracy_index",
    "alpha_lambda_accuracy",
    "brier_score",
    "calibration",
    "concordance",
    "coverage_index",
    "crps",
    "interval_score",
    "mse",
    "phm08_score",
    "precision_index",
    "prognostic_error",
    "prognostic_error_variance",
    "prognostic_horizon",
    "risk_index",
    "rmse",
    "steadiness_index",
    "within_alpha",
]

# Infinite lives and true lives of zero are ordinary here, and IEEE arithmetic gives the right answer for them.
_quietly = np.errstate(divide="ignore", invalid="ignore", over="ignore")


@_quietly
def prognostic_error(predicted: Numbers, actual: Numbers) -> Numbers:
    """(`predicted` - `actual`) / `actual`, as a fraction. Pe of Fan et al. (2014), Eq. 42.

    >>> jp.metrics.prognostic_error([9, 12], 10)
    array([-0.1,  0.2])
    """
    _, predicted, actual = as_floats(predicted, actual)
    return (predicted - actual) / actual


@_quietly
def prognostic_error_variance(predicted: Numbers, actual: Numbers, axis: Axis = None) -> Numbers:
    """The variance of `prognostic_error` along `axis`, with divisor n. Fan et al. (2014), Eq. 44.

    >>> jp.metrics.prognostic_error_variance([5, 15], 10).item()
    0.25
    """
    xp, error = as_floats(prognostic_error(predicted, actual))
    return nan_mean(xp, (error - nan_mean(xp, error, axis, keepdims=True)) ** 2, axis)


@_quietly
def rmse(predicted: Numbers, actual: Numbers, axis: Axis = None) -> Numbers:
    """The root mean square of `predicted` - `actual` along `axis`.

    >>> jp.metrics.rmse([9, 17], 10).item()
    5.0
    """
    xp, predicted, actual = as_floats(predicted, actual)
    return xp.sqrt(nan_mean(xp, difference(xp, predicted, actual) ** 2, axis))


@_quietly
def precision_index(lower: Numbers, upper: Numbers, actual: Numbers) -> Numbers:
    """(`upper` - `lower`) / `actual`. Rigamonti et al. (2016), Eq. 21, who use 80% intervals.

    >>> jp.metrics.precision_index(8, 13, 10).item()
    0.5
    """
    xp, lower, upper, actual = arrays.as_interval(lower, upper, actual)
    return difference(xp, upper, lower) / actual


def accuracy_index(predicted: Numbers, actual: Numbers) -> Numbers:
    """|`predicted` - `actual`| / `actual`. Rigamonti et al. (2016), Eq. 22.

    >>> jp.metrics.accuracy_index([9, 12], 10)
    array([0.1, 0.2])
    """
    return abs(prognostic_error(predicted, actual))


@_quietly
def steadiness_index(failure_time: Numbers, window: int = 2) -> Numbers:
    """The standard deviation of each `window` successive predictions of `failure_time`, along the last axis.

    Rigamonti et al. (2016), Eq. 23, with divisor n - 1. The result is shorter by `window` - 1.

    >>> jp.metrics.steadiness_index([8, 10, 12, 14], window=3)
    array([2., 2.])
    """
    xp, failure_time = as_floats(failure_time)
    if window < 2 or not failure_time.ndim:
        raise InputError(f"Steadiness needs a series of predictions and a window of at least 2, not {window}.")
    starts = np.arange(failure_time.shape[-1] - window + 1)
    windows = failure_time[..., starts[:, None] + np.arange(window)]
    return xp.sqrt(((windows - windows.mean(-1, keepdims=True)) ** 2).sum(-1) / (window - 1))


@_quietly
def risk_index(lives: Numbers, actual: Numbers) -> Numbers:
    """The share of `lives` (..., draws) below `actual`; high is cautious. Rigamonti et al. (2016), Eq. 24.

    >>> jp.metrics.risk_index([7, 8, 9, 12], 10).item()
    0.75
    """
    xp, lives, actual = with_last_axis(lives, actual)
    return nan_mean(xp, arrays.indicator(xp, lives < actual, lives, actual), -1)


def coverage_index(lower: Numbers, upper: Numbers, actual: Numbers) -> Numbers:
    """1 where `lower` ≤ `actual` ≤ `upper`, and 0 elsewhere. Rigamonti et al. (2016), Eq. 25.

    >>> jp.metrics.coverage_index(8, 13, [10, 14])
    array([1., 0.])
    """
    xp, lower, upper, actual = arrays.as_interval(lower, upper, actual)
    return arrays.indicator(xp, (lower <= actual) & (actual <= upper), lower, upper, actual)


@_quietly
def within_alpha(predicted: Numbers, actual: Numbers, alpha: float = 0.2) -> Numbers:
    """1 where |`predicted` - `actual`| ≤ `alpha` · `actual`, and 0 elsewhere.

    >>> jp.metrics.within_alpha([9, 13], 10)
    array([1., 0.])
    """
    arrays.check_share("alpha", alpha)
    xp, predicted, actual = as_floats(predicted, actual)
    is_within = ((1 - alpha) * actual <= predicted) & (predicted <= (1 + alpha) * actual)
    return arrays.indicator(xp, is_within, predicted, actual)


@_quietly
def alpha_lambda_accuracy(
    time: Numbers, predicted: Numbers, end: Numbers, alpha: float = 0.2, share: float = 0.5
) -> Numbers:
    """`within_alpha` for the prediction nearest to the `share` (λ) of the way from the first one to failure.

    After Saxena et al. (2010). `time` and `predicted` are shaped (..., times), and `end` is the age at failure.

    >>> jp.metrics.alpha_lambda_accuracy(time=[0, 5, 8], predicted=[15, 5.5, 2], end=10).item()
    1.0
    """
    arrays.check_share("share", share, ends=True)
    xp, time, predicted, end, made = arrays.as_series(time, predicted, end)
    first = xp.where(made, time, np.inf).min(-1, keepdims=True)
    nearest = xp.where(made, abs(time - first - share * (end - first)), np.inf).argmin(-1, keepdims=True)
    verdicts = xp.where(made, within_alpha(predicted, end - time, alpha), np.nan)
    return xp.take_along_axis(verdicts, nearest, -1)[..., 0]


@_quietly
def prognostic_horizon(
    time: Numbers, predicted: Numbers, end: Numbers, alpha: float = 0.2, stay: bool = True
) -> Numbers:
    """How long before failure the predictions come within `alpha` times the whole life; 0 if they never do.

    After Saxena et al. (2010), with the arguments of `alpha_lambda_accuracy`. With `stay` they must also remain there.

    >>> jp.metrics.prognostic_horizon(time=[0, 5, 8], predicted=[15, 5.5, 2], end=10).item()
    5.0
    """
    arrays.check_share("alpha", alpha)
    xp, time, predicted, end, made = arrays.as_series(time, predicted, end)
    inside = made & (abs(time + predicted - end) <= alpha * end)
    if stay:
        inside &= time > xp.where(made & ~inside, time, -np.inf).max(-1, keepdims=True)
    return xp.where(made.any(-1), xp.where(inside, end - time, 0).max(-1), np.nan)


@_quietly
def mse(lives: Numbers, actual: Numbers, horizon: Numbers) -> Numbers:
    """The mean squared difference of `lives` (..., draws) from `actual`, with both cut off at `horizon`.

    Wang et al. (2019), Eq. 27, has no horizon, and is infinite for a drift that may be near zero.

    >>> jp.metrics.mse([8, 50], 10, horizon=14).item()
    10.0
    """
    xp, lives, actual, horizon = with_last_axis(lives, actual, horizon)
    return nan_mean(xp, difference(xp, xp.minimum(lives, horizon), xp.minimum(actual, horizon)) ** 2, -1)


@_quietly
def interval_score(lower: Numbers, upper: Numbers, actual: Numbers, coverage: float = 0.9) -> Numbers:
    """`upper` - `lower`, plus 2 / (1 - `coverage`) times any miss of `actual`. Gneiting and Raftery (2007).

    >>> jp.metrics.interval_score(8, 13, [10, 14], coverage=0.5)
    array([5., 9.])
    """
    arrays.check_share("coverage", coverage)
    xp, lower, upper, actual = arrays.as_interval(lower, upper, actual)
    miss = xp.maximum(difference(xp, lower, actual), 0) + xp.maximum(difference(xp, actual, upper), 0)
    return difference(xp, upper, lower) + 2 / (1 - coverage) * miss


@_quietly
def crps(lives: Numbers, actual: Numbers, horizon: Numbers = np.inf) -> Numbers:
    """The continuous ranked probability score of `lives` (..., draws): ∫ (F(t) - [t ≥ `actual`])² dt up to `horizon`.

    >>> jp.metrics.crps([8, 12], 10).item()
    1.0
    """
    xp, lives, actual, horizon = with_last_axis(lives, actual, horizon)
    # Twice the mean pinball loss over the sorted lives is that integral exactly, and no terms cancel.
    error = difference(xp, xp.sort(xp.minimum(lives, horizon), -1), xp.minimum(actual, horizon))
    levels = (xp.arange(lives.shape[-1]) + 0.5) / (~xp.isnan(lives)).sum(-1, keepdims=True)
    return 2 * nan_mean(xp, error * ((error > 0) - levels), -1)


@_quietly
def phm08_score(predicted: Numbers, actual: Numbers) -> Numbers:
    """With d = `predicted` - `actual`: exp(d / 10) - 1 if d > 0, and otherwise exp(-d / 13) - 1. Saxena et al. (2008).

    >>> jp.metrics.phm08_score([30, 10], 20).round(2)
    array([1.72, 1.16])
    """
    xp, predicted, actual = as_floats(predicted, actual)
    return xp.expm1(xp.maximum((predicted - actual) / 10, (actual - predicted) / 13))


@_quietly
def brier_score(chances: Numbers, ahead: Numbers, actual: Numbers, failed: Numbers = True) -> Numbers:
    """At each time `ahead`, the mean squared error of `chances` (cases, times) of failure by then. Low is good.

    `actual` is each case's life, or if it has not `failed` the time for which it was watched. Cases whose state is
    known are weighted by the inverse chance of that (Graf et al. 1999). The score is NaN at a time to which no case
    was watched, unless all had failed.

    >>> jp.metrics.brier_score([[0.5], [0.0]], ahead=[6], actual=[5, 10])
    array([0.125])
    """
    (_, actual, failed), chances = arrays.as_cases(actual, failed), as_floats(chances)[1]
    ahead = as_floats(ahead)[1].reshape(-1)
    shape = len(actual), len(ahead)
    if chances.shape not in (shape, (shape[0], 1)) and not (
        chances.ndim < 2 and chances.size in (shape[0], math.prod(shape))
    ):
        raise InputError(f"chances has shape {chances.shape}, but must be (cases, times) = {shape}.")
    chances = arrays.checked(chances, abs(chances - 0.5) > 0.5 + 1e-5, "chances must lie between 0 and 1.")
    xp, chances, over = as_floats(
        chances.reshape(len(actual), -1), (actual[:, None] <= ahead) & failed[:, None], may_pair=True
    )
    # A case without a life is left out, and so is a missing chance.
    is_known = ~xp.isnan(actual)
    weights = censoring_weights(xp.where(is_known, actual, -np.inf), failed, ahead, is_known * 1.0)
    errors = xp.where(is_known[:, None], weights * (chances - over) ** 2, np.nan)
    is_watched = (
        kaplan_meier(xp.where(is_known, actual, -np.inf), ~failed, ahead, is_known * 1.0, of_censoring=True) > 0
    )
    return xp.where(is_watched, nan_mean(xp, errors, 0), np.nan)


@_quietly
def concordance(predicted: Numbers, actual: Numbers, failed: Numbers = True) -> Numbers:
    """Of the pairs of cases whose order of failure is known, the share that `predicted` (cases,) orders correctly.

    Harrell et al. (1982). `actual` and `failed` are as in `brier_score`.

    >>> jp.metrics.concordance([4, 9, 8, 7], [5, 10, 15, 20]).item()
    0.5
    """
    xp, actual, failed, predicted = arrays.as_cases(actual, failed, predicted)
    first, outlasts = failed[:, None], (actual > actual[:, None]) | ((actual == actual[:, None]) & ~failed)
    known = first & outlasts & ~xp.isnan(predicted) & ~xp.isnan(predicted)[:, None]
    return (
        xp.sum(known & (predicted > predicted[:, None])) + xp.sum(known & (predicted == predicted[:, None])) / 2
    ) / known.sum()


def calibration(chance: Numbers, failed: Numbers, levels: Numbers) -> Numbers:
    """The share of lives that end by their predicted quantile at each level; NaN where censoring hides it.

    `chance` is the predicted chance of failure by the end of each record, which is uniform for a true prediction and
    a whole life. For a unit that has not `failed` it is a lower bound, so the shares are Kaplan and Meier's (1958).

    >>> jp.metrics.calibration([0.1, 0.4, 0.6, 0.9], failed=True, levels=[0.5])
    array([0.5])
    """
    (xp, chance, failed), levels = arrays.as_cases(chance, failed), as_floats(levels)[1]
    chance = arrays.checked(chance, abs(chance - 0.5) > 0.5 + 1e-5, "chance must lie between 0 and 1.")
    chance, weights = xp.where(xp.isnan(chance), -1, chance), 1.0 * ~xp.isnan(chance)
    surviving = kaplan_meier(chance, failed, levels, weights)
    return xp.where((levels <= xp.max(chance, initial=-1)) | (surviving == 0), 1 - surviving, np.nan)
