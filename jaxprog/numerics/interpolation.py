"""Linear interpolation in tables, and the time at which a sampled path reaches a level."""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float


def ratio_or(default: Array | float, numerator: Array, denominator: Array) -> Array:
    """The ratio where the denominator is positive, and the default elsewhere."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), default)


def interpolated(at: Float[Array, "*points"], grid: Float[Array, " n"], table: Float[Array, "n *columns"]) -> Array:
    """Rows of a table, linear between the points of a sorted grid and constant beyond it."""
    low = jnp.clip(jnp.sum(grid <= at[..., None], axis=-1) - 1, 0, len(grid) - 2)
    share = jnp.clip(ratio_or(at >= grid[low], at - grid[low], grid[low + 1] - grid[low]), 0, 1)
    share = share.reshape(*share.shape, *[1] * (table.ndim - 1))
    return table[low] + share * (table[low + 1] - table[low])


@partial(jnp.vectorize, signature="(n),(n),()->()")
def first_passage(time: Float[Array, "... n"], path: Float[Array, "... n"], level: Array | float) -> Array:
    """The time at which a piecewise linear path first rises to `level`. Leading axes broadcast.

    It is the first time if the path starts at or above the level, and infinite if the path stays below it.
    """
    first = jnp.min(jnp.where(path >= level, jnp.arange(len(path)), len(path)))
    low, high = jnp.maximum(first - 1, 0), jnp.minimum(first, len(path) - 1)
    share = (level - path[low]) / jnp.where(high > low, path[high] - path[low], 1)
    return jnp.where(first == len(path), jnp.inf, time[low] + share * (time[high] - time[low]))
