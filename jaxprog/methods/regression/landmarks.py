"""Predict a unit's life by a regression on the training units at the same age or the same level of wear.

This is landmarking (van Houwelingen 2007). The regression is Bayesian, with log-normal lives that may be censored.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxprog.life.quantile_laws import SCORES, normal_of_student, student_of_normal
from jaxprog.methods.regression.local_trend import LocalTrend
from jaxprog.model.law import Number
from jaxprog.numerics.interpolation import first_passage
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.regression import covariance_of, mean_of, ridge
from jaxprog.numerics.special import normal_cdf

PerUnit = Float[Array, " units"]
Mask = Bool[Array, " units"]

# Regressions on each of three features, and on the sum of the first two, are averaged by marginal likelihood.
_INDICES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0]], float)
# The average also runs over these ratios of explained to residual standard deviation, and these residual ones.
_RATIOS = np.array([0.3, 1.0, 3.0, 8.0])[:, None]
_RESIDUALS = np.exp(np.linspace(-4.5, 2.5, 48))
# More wear should mean less life: a coefficient's prior mean is this share of its root mean square.
_SIGNED = 0.9
# The log standard deviation of the prior on the spread of lives.
_SPREAD_LOG_SD = 0.7
_LEAST_FAILURES, _LEAST_FAILED_SHARE = 2, 0.1
_IMPUTATIONS = 30


class Trajectories(NamedTuple):
    """The training units at some of their readings, scaled by the fleet's `Extent`. Padding units are all zeros.

    Attributes:
        level, slope, peak: as in `LocalTrend`.
        reached: the highest reading so far, without single spikes. A life ends when this reaches the threshold.
    """

    time: Float[Array, "units knots"]
    level: Float[Array, "units knots"]
    slope: Float[Array, "units knots"]
    peak: Float[Array, "units knots"]
    reached: Float[Array, "units knots"]


def log_lives(
    record: Trajectories, by_age: Bool[Array, ""], trend: LocalTrend, goal: Number
) -> Float[Array, " scores"]:
    """The table of a `TabulatedLaw` for the time until wear reaches `goal`. NaN if too few units reached it."""
    life, failed = _where(record.reached, goal, record.time), record.reached[:, -1] >= goal
    height = jnp.minimum(trend.peak, 0.99 * goal)
    moment = jnp.where(by_age, trend.age, _where(record.peak, height, record.time))
    present = jnp.where(by_age, record.time[:, -1] >= trend.age, (record.peak[:, -1] >= height) & (life > moment))
    present &= life > record.time[:, 0]

    # The unit itself is the last entry. Each feature grows with the life to be expected.
    level, slope = (_where(record.time, moment, column) for column in (record.level, record.slope))
    both = jnp.append(present, True)
    wear = -_compressed(jnp.append(level, trend.level), both)
    gain = -_compressed(jnp.append(level - record.level[:, 0], trend.level - trend.first), both)
    speed = -_compressed(jnp.append(slope, trend.far.slope), both)
    age = jnp.log(jnp.append(moment, trend.age) + 0.1 * trend.age + 1e-6)
    features = jnp.stack([jnp.where(by_age, wear, age), speed, jnp.where(by_age, gain, age)])
    indices = _standard(matmul(_INDICES, _standard(features, present)), present)

    outcome = jnp.log(jnp.where(present, life - jnp.where(by_age, 0, moment), 1))
    # If wear were a random walk, the share of life gone by would be the share of its variance that is known.
    known = jnp.where(by_age, jnp.clip(trend.age / jnp.exp(mean_of(outcome, present)), 0.02, 0.9), 0.5)
    spread = _usual_spread(record, goal) * jnp.where(by_age, 1, 1.5)
    centre, scale, degrees = _regression(indices, outcome, present, failed, spread, known)

    # A whole life must exceed the present age.
    floor = jnp.where(by_age, jnp.log(trend.age + 1e-12), -jnp.inf)
    surviving = normal_cdf(-jnp.minimum(normal_of_student((floor - centre) / scale, degrees), 6))
    scores = -ndtri(surviving * normal_cdf(-jnp.asarray(SCORES)))
    table = jnp.maximum(centre, floor - scale * student_of_normal(6.0 + 0 * scale, degrees))
    table = table + scale * student_of_normal(scores, degrees)
    table += jnp.log(jnp.maximum(-jnp.expm1(floor - table), 1e-12))
    failures = jnp.sum(present & failed)
    return jnp.where((failures >= _LEAST_FAILURES) & (failures >= _LEAST_FAILED_SHARE * present.sum()), table, jnp.nan)


def _regression(
    indices: Float[Array, "indices units+1"],
    outcome: PerUnit,
    present: Mask,
    failed: Mask,
    spread: Number,
    known: Number,
) -> tuple[Number, Number, Number]:
    """The centre, scale and degrees of freedom of a Student's t that matches the posterior predictive distribution."""
    own, others = indices[:, -1, None, None], indices[:, :-1]
    outcome, missing = _imputed(others[-1], outcome, present, failed, spread)
    # A censored life carries only part of the information of a complete one.
    count = jnp.maximum(jnp.sum(present * (1 - missing.lost)), 1)
    products = count * covariance_of(jnp.vstack([others, outcome]).T, present)
    xx, xy = jnp.diag(products)[:-1, None, None], products[-1, :-1, None, None]
    yy = products[-1, -1] + count * mean_of(missing.variance, present)

    sd = spread * _RESIDUALS
    slope = ridge(xx, xy, 1 / ((1 - _SIGNED**2) * _RATIOS**2), _SIGNED * _RATIOS * sd)
    evidence = -((yy - slope.explained) / sd**2 + slope.penalty) / 2 - (count - 1) * jnp.log(sd)
    evidence -= (np.log(_RESIDUALS * np.hypot(1, _RATIOS)) / _SPREAD_LOG_SD) ** 2 / 2
    evidence -= (np.log(_RATIOS) - jnp.log(known / (1 - known)) / 2) ** 2 / 2
    weights = jax.nn.softmax(evidence, axis=None)

    centres, variances = slope.mean * own, sd**2 * (1 + 1 / count + own**2 * slope.variance)
    centre, typical = jnp.sum(weights * centres), jnp.sum(weights * jnp.log(variances))
    degrees = 1 + 2 / (jnp.sum(weights * (jnp.log(variances) - typical) ** 2) + 1e-3)
    scale = jnp.sqrt(1 / jnp.sum(weights / variances) + jnp.sum(weights * (centres - centre) ** 2))
    return mean_of(outcome, present) + centre, scale, degrees


class _Missing(NamedTuple):
    """The variance of each imputed outcome, and the share of its information that censoring loses."""

    variance: PerUnit
    lost: PerUnit


def _imputed(index: PerUnit, bound: PerUnit, present: Mask, failed: Mask, spread: Number) -> tuple[PerUnit, _Missing]:
    """Each outcome's mean and variance given that it exceeds its bound, by EM (Schmee and Hahn 1979)."""
    count = present.sum()

    def improve(_: int, guess: tuple[PerUnit, _Missing]) -> tuple[PerUnit, _Missing]:
        outcome, missing = guess
        slope = count * mean_of(index * outcome, present) / (count * mean_of(index**2, present) + 1)
        fitted = mean_of(outcome, present) + slope * index
        sd = jnp.sqrt((count * mean_of((outcome - fitted) ** 2 + missing.variance, present) + spread**2 / 4) / count)
        score = jnp.minimum((bound - fitted) / sd, 8)
        hazard = jnp.exp(-(score**2) / 2) / (np.sqrt(2 * np.pi) * normal_cdf(-score))
        lost = jnp.where(failed, 0, jnp.clip(1 - hazard * (hazard - score), 0, 1))
        return jnp.where(failed, bound, jnp.maximum(fitted + sd * hazard, bound)), _Missing(sd**2 * lost, lost)

    return jax.lax.fori_loop(0, _IMPUTATIONS, improve, (bound, _Missing(0 * bound, 0 * bound)))


def _usual_spread(record: Trajectories, goal: Number) -> Number:
    """The spread of the log times to levels short of the goal. A few lives alone may be close together by chance."""

    def variance(height: Number) -> Number:
        time = _where(record.peak, height, record.time)
        there = (record.peak[:, -1] >= height) & (time > record.time[:, 0])
        log_time = jnp.log(jnp.where(there, time, 1))
        squares = jnp.sum(there * (log_time - mean_of(log_time, there)) ** 2)
        return jnp.stack([squares, jnp.maximum(there.sum() - 1, 0)])

    squares, degrees = jax.vmap(variance)(goal * np.linspace(0.5, 1, 5)).sum(0)
    return jnp.where(degrees > 0, jnp.sqrt(squares / degrees) + 1e-3, 0.2)


def _where(rising: Float[Array, "units knots"], value: Array, column: Float[Array, "units knots"]) -> PerUnit:
    """`column`, interpolated where the non-decreasing `rising` first reaches `value`. Constant beyond the ends."""
    return jnp.where(rising[:, -1] < value, column[:, -1], first_passage(column, rising, value))


def _compressed(values: PerUnit, mask: Mask) -> PerUnit:
    """Like a logarithm, since life is inversely proportional to a rate, but also defined at and below zero."""
    return jnp.arcsinh(values / (mean_of(jnp.abs(values), mask) / 2 + 1e-9))


def _standard(features: Float[Array, "features units+1"], present: Mask) -> Float[Array, "features units+1"]:
    """Standardise by the training units. The predicted unit counts in the variance, which bounds its own score."""
    centred = features - mean_of(features[:, :-1], present, axis=1)[:, None]
    return centred / (jnp.sqrt(mean_of(centred**2, jnp.append(present, True), axis=1))[:, None] + 1e-6)
