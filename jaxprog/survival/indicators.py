"""A few health indicators, as weighted sums of many sensors' standard scores."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.model.events import Events
from jaxprog.numerics.matrices import inverse_root, lapack
from jaxprog.numerics.regression import covariance_of

SLOW_INDICATORS = 3
# Nearness to failure falls to 1/e at this share of a typical life before it.
_NEAR = 0.4

PerCase = Float[Array, " cases"]
Scores = Float[Array, "cases channels"]


def nearness(remaining: Events) -> PerCase:
    """From 0 far from failure to 1 at it. A censored unit is taken to last half a typical life more."""
    return jnp.exp(-(remaining.end + jnp.where(remaining.failed, 0, 0.5)) / _NEAR)


def informative(
    last: Scores, target: PerCase, weights: PerCase, persistence: Float[Array, " channels"]
) -> Bool[Array, " channels"]:
    """Whether a sensor is more than noise: it is autocorrelated within units, or correlated with `target`.

    The weights sum to the number of units.
    """
    moments = covariance_of(jnp.column_stack([last, target]), weights)
    correlation = moments[-1, :-1] / jnp.sqrt(moments[-1, -1] * jnp.diag(moments)[:-1] + 1e-30)
    return (persistence > 0.08) | (jnp.abs(correlation) * jnp.sqrt(weights.sum()) > 2)


def learn_indicators(
    last: Scores, smooth: Scores, target: PerCase, weights: PerCase
) -> Float[Array, "channels indicators"]:
    """The sensors' weights in each indicator, which has unit variance.

    The first is the ridge regression of nearness to failure on single readings, so it weighs noisy sensors less. The
    others are the slow features (Wiskott and Sejnowski 2002): the sums whose variance survives smoothing best.
    """
    channels, moments = last.shape[1], covariance_of(jnp.column_stack([last, target]), weights)
    total, identity = moments[:-1, :-1], jnp.eye(channels)
    first = lapack(jnp.linalg.solve, total + (0.01 + 5 / (weights.sum() + 1)) * identity, moments[-1, :-1])
    whitening = inverse_root(total + 0.05 * identity)
    slow = lapack(jnp.linalg.eigh, whitening @ covariance_of(smooth, weights) @ whitening.T)[1][:, -SLOW_INDICATORS:]
    indicators = jnp.column_stack([first, whitening.T @ slow])
    return indicators / jnp.sqrt(jnp.sum(indicators * (total @ indicators), axis=0) + 1e-12)


def suitability(
    real: Bool[Array, "units points"], failed: Bool[Array, " units"], paths: Float[Array, "units points"]
) -> Float[Array, "3"]:
    """A sensor's monotonicity, trendability and prognosability (Coble and Hines 2009), each from 0 to 1.

    Args:
        paths, real: each unit's smoothed scores at evenly spaced readings, and which are not repeats.
    """
    signs, able = jnp.sign(jnp.diff(paths)) * real[:, 1:], real.sum(1) >= 3
    monotonicity = jnp.mean(jnp.abs(signs.sum(1)) / jnp.maximum(real.sum(1) - 1, 1), where=able)
    centred = paths - paths.mean(1, keepdims=True)
    centred /= jnp.linalg.norm(centred, axis=1, keepdims=True) + 1e-30
    trendability = jnp.min(jnp.abs(centred @ centred.T), where=able & able[:, None], initial=1)
    travel = jnp.mean(jnp.abs(paths[:, -1] - paths[:, 0]), where=failed & able)
    prognosability = jnp.exp(-jnp.std(paths[:, -1], where=failed & able) / travel)
    return jnp.stack([monotonicity, jnp.where(able.sum() > 1, trendability, jnp.nan), prognosability])
