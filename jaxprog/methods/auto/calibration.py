"""Recalibration by the Kaplan-Meier distribution of the outcomes' normal scores on held-out units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.life.quantile_laws import LEVELS, SCORES
from jaxprog.methods.auto.network.decoder import KNOT_SCORES
from jaxprog.numerics.interpolation import interpolated
from jaxprog.numerics.tracing import fresh

# The network is calibrated over simulated fleets already, and that counts as this many units.
_PRIOR_UNITS = 60.0
_FIRST, _STEP, _LAST_PIECE = float(KNOT_SCORES[0]), float(KNOT_SCORES[1] - KNOT_SCORES[0]), len(KNOT_SCORES) - 2


def score_of(response: Number, quantiles: Float[Array, " knots"]) -> Number:
    """The normal score of an outcome, by straight lines between the quantiles and beyond them."""
    low = jnp.clip(jnp.sum(quantiles <= response) - 1, 0, _LAST_PIECE)
    return _FIRST + _STEP * (low + (response - quantiles[low]) / (quantiles[low + 1] - quantiles[low] + 1e-9))


def response_at(scores: Float[Array, " n"], quantiles: Float[Array, " knots"]) -> Float[Array, " n"]:
    """The inverse of `score_of`."""
    position = (scores - _FIRST) / _STEP
    low = jnp.clip(jnp.floor(position), 0, _LAST_PIECE).astype(int)
    return quantiles[low] + (position - low) * (quantiles[low + 1] - quantiles[low])


def recalibrated(
    scores: Float[Array, " cases"], censored: Bool[Array, " cases"], weights: Float[Array, " cases"]
) -> Float[Array, " levels"]:
    """The scores below which the shares `LEVELS` of outcomes fall. A censored case's score is a lower bound.

    This is the actuarial life table, with a standard normal as the prior.
    """
    edges = jnp.asarray(fresh(SCORES))
    below = scores[:, None] <= edges
    ended, lost = (jnp.diff((weights * kind) @ below, prepend=0) for kind in (~censored, censored))
    at_risk = weights @ ~below + ended + lost / 2
    prior_ended, prior_at_risk = np.diff(LEVELS, prepend=0), np.append(1, 1 - LEVELS[:-1])
    hazard = (ended + _PRIOR_UNITS * prior_ended) / (at_risk + _PRIOR_UNITS * prior_at_risk)
    failed = -jnp.expm1(jnp.cumsum(jnp.log1p(-jnp.minimum(hazard, 1 - 1e-6))))
    reached = jax.lax.cummax(ndtri(jnp.clip(failed, 1e-6, 1 - 1e-6)))
    # Beyond the levels that the table reaches, the scores go on as the network's own do.
    return interpolated(edges, reached, edges) + edges - jnp.clip(edges, reached[0], reached[-1])
