"""Small operations on arrays that the parts of `auto` share."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def mean_of(values: Array, weights: Array, axis: int = 0) -> Array:
    """A weighted mean, which is zero without any weight. What has no weight may be NaN."""
    weights = jnp.broadcast_to(weights, jnp.broadcast_shapes(values.shape, weights.shape)).astype(float)
    return jnp.where(weights > 0, weights * values, 0).sum(axis) / jnp.maximum(weights.sum(axis), 1e-12)


def ratio_or(default: Array | float, numerator: Array, denominator: Array) -> Array:
    """The ratio where the denominator is positive, and the default elsewhere."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), default)


def interpolated(at: Float[Array, "*points"], grid: Float[Array, " n"], table: Float[Array, "n *columns"]) -> Array:
    """Rows of a table, linear between the points of a sorted grid and constant beyond it."""
    low = jnp.clip(jnp.sum(grid <= at[..., None], axis=-1) - 1, 0, len(grid) - 2)
    share = jnp.clip(ratio_or(at >= grid[low], at - grid[low], grid[low + 1] - grid[low]), 0, 1)
    share = share.reshape(*share.shape, *[1] * (table.ndim - 1))
    return table[low] + share * (table[low + 1] - table[low])


def first_passages(
    time: Float[Array, " n"], wear: Float[Array, " n"], peak: Float[Array, " n"], levels: Float[Array, " levels"]
) -> Float[Array, " levels"]:
    """When the straight lines through the points first meet each level. `peak` is the running maximum of `wear`."""
    below = jnp.sum(peak < levels[:, None], axis=1)
    low, high = jnp.maximum(below - 1, 0), jnp.minimum(below, len(time) - 1)
    share = (levels - wear[low]) / jnp.where(high > low, wear[high] - wear[low], 1)
    return jnp.where(below == len(time), jnp.inf, time[low] + share * (time[high] - time[low]))
