"""Weighted moments, and the Bayesian linear regression that is computed from them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def mean_of(values: Array, weights: Array, axis: int | tuple[int, ...] | None = 0) -> Array:
    """The weighted mean along axes (None for all), or 0 if every weight is 0. A value of weight 0 may be NaN."""
    weights = jnp.broadcast_to(weights, jnp.broadcast_shapes(values.shape, weights.shape)).astype(float)
    return jnp.where(weights > 0, weights * values, 0).sum(axis) / jnp.maximum(weights.sum(axis), 1e-12)


def covariance_of(columns: Float[Array, "rows n"], weights: Array) -> Float[Array, "n n"]:
    """The weighted covariance matrix of the columns. A row whose weight is 0 may hold NaN."""
    weights = weights[:, None].astype(float)
    centred = jnp.where(weights > 0, columns - mean_of(columns, weights), 0)
    return centred.T @ (weights * centred) / jnp.maximum(weights.sum(), 1e-12)


class Ridge(NamedTuple):
    """The posterior of a regression coefficient, and its two terms in the marginal likelihood.

    With a residual variance s² and a centred response y, -2 log(marginal likelihood) is, up to a constant,
    (Σy² - explained) / s² + penalty + (rows - 1) log s². For several orthogonal regressors, sum each term.

    Attributes:
        mean, variance: of the coefficient. The variance is in multiples of s².
    """

    mean: Array
    variance: Array
    explained: Array
    penalty: Array


def ridge(xx: Array, xy: Array, precision: ArrayLike, prior_mean: ArrayLike = 0.0) -> Ridge:
    """Regress y on one centred regressor x, given Σx² and Σxy. The prior variance is s² / `precision`.

    The arguments broadcast, so one call covers many regressors and a grid of priors.
    """
    moment, variance = xy + precision * prior_mean, 1 / (xx + precision)
    explained = variance * moment**2 - precision * prior_mean**2
    return Ridge(variance * moment, variance, explained, jnp.log1p(xx / precision))
