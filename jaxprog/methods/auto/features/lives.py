"""The training units' lives at one level, in summary."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.methods.auto.features.records import Record
from jaxprog.methods.auto.features.reference import Reference, Standings
from jaxprog.methods.auto.features.trends import LONG, WHOLE
from jaxprog.numerics.regression import mean_of

# The spread of log life that a single unit stands for; and the units' worth of weight on a correlation of zero.
_PRIOR_SPREAD, _PRIOR_UNITS = 0.1, 3


class LifeTable(NamedTuple):
    """Units that have not reached the level are carried on along the curve, at their own pace.

    Attributes:
        units: how many began below the level.
        typical, spread, skew: the geometric mean, and the standard deviation and skewness of the logarithm.
        censored, extrapolated: the share that has not reached it, and the mean log of life over age seen.
        correlations: of log life with each of the `Measures`, at each of the reference's ages.
    """

    level: Number
    units: Number
    typical: Number
    spread: Number
    skew: Number
    censored: Number
    extrapolated: Number
    correlations: Float[Array, "ages measures"]


def life_table(
    reference: Reference, standings: Standings, records: Record, level: Number, ends: Float[Array, " units"]
) -> LifeTable:
    """`ends` are the records' lives at this level."""
    last = records.latest
    by_curve = reference.curve.time(jnp.maximum(level, 0.01)) + last.first_age[0]
    paces = reference.paces(last, by_curve)
    pace = jnp.sqrt(paces[:, WHOLE] * paces[:, LONG])
    censored, counted = jnp.isinf(ends), records.present & (ends > last.first_age)
    lives = jnp.where(censored, last.age + reference.time_to_go(last, level) / pace, ends)

    logs, count = jnp.log(jnp.where(counted, lives, by_curve)), counted.sum(dtype=float)
    mean = jnp.where(count > 0, mean_of(logs, counted), jnp.log(by_curve))
    spread = jnp.sqrt(mean_of((logs - mean) ** 2, counted) + (_PRIOR_SPREAD / jnp.maximum(count, 1)) ** 2 + 1e-5)
    at_risk = standings.seen & counted[:, None] & (reference.ages < lives[:, None])
    return LifeTable(
        level=level,
        units=count,
        typical=jnp.exp(mean),
        spread=spread,
        skew=mean_of(((logs - mean) / spread) ** 3, counted),
        censored=mean_of(censored, counted),
        extrapolated=mean_of(jnp.where(censored, logs - jnp.log(last.age + 1e-6), 0), counted),
        correlations=_correlations(standings.scores, logs[:, None, None], at_risk[..., None]),
    )


def _correlations(
    scores: Float[Array, "units ages measures"], logs: Float[Array, "units 1 1"], at_risk: Bool[Array, "units ages 1"]
) -> Float[Array, "ages measures"]:
    x, y, count = scores - mean_of(scores, at_risk), logs - mean_of(logs, at_risk), at_risk.sum(0)
    variances = (mean_of(x**2, at_risk) + 0.01) * (mean_of(y**2, at_risk) + 1e-5)
    return mean_of(x * y, at_risk) / jnp.sqrt(variances) * count / (count + _PRIOR_UNITS)
