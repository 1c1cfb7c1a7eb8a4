"""A Bayesian linear regression at each of the reference ages, on the units that still work at that age.

This is strict landmarking (van Houwelingen 2007). The network pools all ages under a broad prior. So its intervals are
too wide for a few very similar units, and it smooths over effects that belong to one age. These regressions correct
both. Times are in typical lives, and the response is defined in `baselines`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.paths import Number
from jaxprog.methods.auto.features.baselines import offset_at
from jaxprog.methods.auto.features.cases import MEASURES, Cases, softened
from jaxprog.methods.auto.features.reference import Standings
from jaxprog.numerics.interpolation import interpolated
from jaxprog.numerics.matrices import lapack
from jaxprog.numerics.regression import covariance_of, mean_of, ridge
from jaxprog.numerics.tracing import fresh

# How many of the loads' regressors are used, and the prior variance of each beside that of all the measures.
_LOADS, _LOAD_VARIANCE = 8, 0.3
# This share of the measures' prior variance is spread evenly. The rest goes to those that predict best alone.
_EVEN_SHARE = 0.3
# The ratios of signal to noise that are averaged over, and the power by which their prior falls.
_RATIOS, _PARSIMONY = np.array([0.1, 1, 4, 16, 64, 256, 1024]), 0.3
# The prior of the residual variance counts as this many units, and its standard deviation is at least this.
_PRIOR_UNITS, _LEAST_SD = 4.0, 0.003
# Shifting a prediction to another level adds a standard deviation of this fraction of the shift.
_DOUBT_OF_MOVE = 0.3


class AgeRegressions(NamedTuple):
    """The fitted regressions, with a row for each age.

    Attributes:
        units: how many were working.
        centre, mean: the means of the regressors and of the response.
        variance, leverage: the predictive variance at the centre, and what each squared regressor adds to it.
        imputed: the mean variance of the response that comes from imputing censored lives.
    """

    units: Float[Array, "*ages"]
    centre: Float[Array, "*ages regressors"]
    mean: Float[Array, "*ages"]
    coefficients: Float[Array, "*ages regressors"]
    variance: Float[Array, "*ages"]
    leverage: Float[Array, "*ages regressors"]
    imputed: Float[Array, "*ages"]


def regress_by_age(
    ages: Float[Array, " ages"],
    standings: Standings,
    loads: Float[Array, "units rank"],
    lives: Float[Array, " units"],
    doubts: Float[Array, " units"],
) -> AgeRegressions:
    """`doubts` are the standard deviations of the `lives`, which are zero unless a life is imputed."""

    def at_age(age: Number, scores: Float[Array, "units measures"], seen: Array) -> AgeRegressions:
        working, ahead = seen & (lives > age), jnp.maximum(lives - age, 0) + offset_at(age)
        columns = jnp.column_stack([softened(scores), loads[:, :_LOADS], jnp.log(ahead)])
        units, means = working.sum(dtype=float), mean_of(columns, working[:, None])
        coefficients, variance, leverage = _posterior(units * covariance_of(columns, working), jnp.maximum(units, 1))
        imputed = mean_of((doubts / ahead) ** 2, working)
        return AgeRegressions(units, means[:-1], means[-1], coefficients, variance, leverage, imputed)

    return jax.vmap(at_age, (0, 1, 1))(ages, standings.scores, standings.seen)


def _posterior(products: Float[Array, "n+1 n+1"], units: Number) -> tuple[Array, Number, Array]:
    """The coefficients, `variance` and `leverage`, averaged over `_RATIOS` by marginal likelihood.

    `products` holds the centred cross-products of the regressors and, in its last row, of the response.
    """
    gram, moment, total = products[:-1, :-1], products[-1, :-1], products[-1, -1] + 1e-9
    explained = jnp.minimum(moment**2 / (jnp.diag(gram) + 0.3) / total, 1)[:MEASURES]
    relevance = jax.nn.softmax(-(units - 1) / 2 * jnp.log(1 - explained + 1e-4))
    prior = jnp.append((1 - _EVEN_SHARE) * relevance + _EVEN_SHARE / MEASURES, jnp.full(_LOADS, _LOAD_VARIANCE))
    root = jnp.sqrt(prior)
    values, vectors = lapack(jnp.linalg.eigh, gram * root * root[:, None])
    values, projected, ratios = jnp.maximum(values, 0), (moment * root) @ vectors, jnp.asarray(fresh(_RATIOS))

    # The eigenvectors are orthogonal regressors. There is a row for each ratio.
    slopes = ridge(values, projected, 1 / ratios[:, None])
    expected, degrees = total / units / (1 + ratios) + _LEAST_SD**2, units - 1 + _PRIOR_UNITS
    squares = jnp.maximum(total - slopes.explained.sum(1), 0) + _PRIOR_UNITS * expected
    deviance = slopes.penalty.sum(1) + degrees * jnp.log(squares) - _PRIOR_UNITS * jnp.log(expected)
    chances = jax.nn.softmax(-deviance / 2 - _PARSIMONY * jnp.log(ratios))
    noise = chances * squares / degrees
    # The coefficients' error adds its mean over the units, in proportion to a case's distance from their centre.
    leverage = prior * (noise @ slopes.variance @ values) / (prior @ jnp.diag(gram) + 0.3)
    return root * (vectors @ (chances @ slopes.mean)), noise.sum() * (1 + 1 / units), leverage


class AgePrediction(NamedTuple):
    """A case's response by the regressions around its age, as Student's t with about `units` degrees of freedom.

    Attributes:
        imputed: the variance that comes from imputed lives, over the rest.
        trust: from 1, down to 0 for a case whose loads or age are unlike any of the training units'.
    """

    mean: Number
    sd: Number
    units: Number
    imputed: Number
    trust: Number


def predict_by_age(
    regressions: AgeRegressions, ages: Float[Array, " ages"], age: Number, case: Cases, move: Number
) -> AgePrediction:
    """`move` is about how much higher the response is at the case's level than at the regressions'."""
    distances = jnp.append(case.scores, case.loads[:_LOADS]) - regressions.centre
    ahead = jnp.exp(regressions.mean + jnp.sum(distances * regressions.coefficients, axis=-1))
    variances = regressions.variance + jnp.sum(distances**2 * regressions.leverage, axis=-1)
    table = jnp.column_stack([ahead - offset_at(ages), variances, regressions.units, regressions.imputed])
    remaining, variance, units, imputed = interpolated(age, ages, table)
    mean = jnp.log(jnp.maximum(remaining + case.offset, case.offset / 2)) + move
    sd = jnp.sqrt(variance + imputed + (_DOUBT_OF_MOVE * move) ** 2)
    found = jnp.stack([mean, sd, units, imputed / variance, jnp.maximum(1 - case.novelty, 0)])
    comparable = case.is_read & (age > 0.999 * ages[0]) & (age < 1.001 * ages[-1]) & jnp.isfinite(found).all()
    return AgePrediction(*jnp.where(comparable, found, jnp.array([0.0, 1, 0, 0, 0])))
