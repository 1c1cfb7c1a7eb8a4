"""A training unit's history, reduced to a fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.core.readings import Rows
from jaxprog.methods.auto.trends import Snapshot, Trends, follow, snapshot
from jaxprog.methods.paths import Number

KNOTS = 32


class Record(NamedTuple):
    """One unit, or with a leading axis a fleet. A unit without readings is padding.

    Attributes:
        knots: the unit at evenly spaced readings, from its first to its last. With fewer readings, the last repeats.
        real: which knots are not such repeats.
        peak: the most wear up to each knot.
        noise: the standard deviation of a reading about the line through its neighbours; NaN without any.
        lives: the age at which the wear first met each level; infinite if it has not.
    """

    knots: Snapshot
    real: Bool[Array, "*units knots"]
    peak: Float[Array, "*units knots"]
    noise: Number
    lives: Float[Array, "*units levels"]


def record(levels: Float[Array, " levels"], readings: Rows) -> Record:
    """One unit's record. Its wear is the running median of three readings, so a lone spike is not a failure."""
    rows = follow(jax.tree.map(jnp.asarray, Trends.blank((), readings.load.shape[-1])), readings)[1]
    count, index = rows.count[-1].astype(int), jnp.arange(len(readings.time))
    place = jnp.where(jnp.isnan(readings.value[:, 0]), len(index), rows.count.astype(int) - 1)
    row_of = jnp.zeros_like(index).at[place].set(index, mode="drop")[jnp.clip(index, 0, jnp.maximum(count - 1, 0))]
    time, wear = readings.time[row_of], jnp.nan_to_num(readings.value[row_of, 0])

    before, after = jnp.roll(wear, 1), jnp.roll(wear, -1)
    inner = (index > 0) & (index < count - 1)
    median = jnp.clip(wear, jnp.minimum(before, after), jnp.maximum(before, after))
    despiked = jnp.where(inner, median, wear)
    peak = jax.lax.cummax(despiked)

    span = jnp.roll(time, -1) - jnp.roll(time, 1)
    share = jnp.where(span > 0, (time - jnp.roll(time, 1)) / jnp.where(span > 0, span, 1), 0.5)
    bends = jnp.abs(wear - before - share * (after - before)) / jnp.sqrt(1 + share**2 + (1 - share) ** 2)
    # The mean root is swayed little by spikes. For a standard normal it is 0.822.
    noise = (jnp.where(inner, jnp.sqrt(bends), 0).sum() / inner.sum() / 0.822) ** 2

    knot = jnp.arange(KNOTS)
    chosen = jnp.where(count > KNOTS, knot * (count - 1) // (KNOTS - 1), jnp.clip(knot, 0, jnp.maximum(count - 1, 0)))
    knots = snapshot(jax.tree.map(lambda column: column[row_of[chosen]], rows))
    return Record(knots, knot < count, peak[chosen], noise, passages(time, despiked, peak, levels))


def passages(
    time: Float[Array, " n"], wear: Float[Array, " n"], peak: Float[Array, " n"], levels: Float[Array, " levels"]
) -> Float[Array, " levels"]:
    """When the straight lines through the points first meet each level. `peak` is the running maximum of `wear`."""
    below = jnp.sum(peak < levels[:, None], axis=1)
    low, high = jnp.maximum(below - 1, 0), jnp.minimum(below, len(time) - 1)
    share = (levels - wear[low]) / jnp.where(high > low, wear[high] - wear[low], 1)
    return jnp.where(below == len(time), jnp.inf, time[low] + share * (time[high] - time[low]))


def interpolated(at: Float[Array, "..."], grid: Float[Array, " n"], table: Float[Array, "n columns"]) -> Array:
    """Rows of a table, linear between the points of a sorted grid and constant beyond it."""
    low = jnp.clip(jnp.sum(grid <= at[..., None], axis=-1) - 1, 0, len(grid) - 2)
    width = grid[low + 1] - grid[low]
    share = jnp.where(width > 0, jnp.clip((at - grid[low]) / jnp.where(width > 0, width, 1), 0, 1), at >= grid[low])
    return table[low] + share[..., None] * (table[low + 1] - table[low])


def mean_of(values: Array, weights: Array, axis: int | tuple[int, ...] = 0) -> Array:
    """A weighted mean, which is zero without any weight. What has no weight may be NaN."""
    weights = jnp.broadcast_to(weights, jnp.broadcast_shapes(values.shape, weights.shape)).astype(float)
    return jnp.where(weights > 0, weights * values, 0).sum(axis) / jnp.maximum(weights.sum(axis), 1e-12)
