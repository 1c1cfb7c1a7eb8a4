"""A training unit's history, reduced to a fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.methods.auto.features.trends import Snapshot, Trends, follow, snapshot
from jaxprog.model.readings import Rows
from jaxprog.numerics.interpolation import first_passage, ratio_or
from jaxprog.numerics.robust import median_of_three
from jaxprog.numerics.vectorising import take_units

KNOTS = 32
# From this many readings on, wear is averaged over a window that reaches one in this many of them to either side.
_DENSE = 128
# The mean of sqrt(|z|) for a standard normal z.
_MEAN_ROOT = 0.822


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

    @property
    def present(self) -> Bool[Array, "*units"]:
        """Which units are not padding."""
        return self.real[..., 0]

    @property
    def latest(self) -> Snapshot:
        """Each unit of a fleet at its last reading."""
        return take_units(self.knots, np.s_[:, -1])

    def without_loads(self) -> "Record":
        missing = self.knots.load + np.nan
        return self._replace(knots=self.knots._replace(load=missing, mean_load=missing))


def record(levels: Float[Array, " levels"], readings: Rows) -> Record:
    """One unit's record. Its wear is smoothed, so that neither a spike nor the noise of dense readings is a failure."""
    _, rows = follow(Trends.blank(readings.load.shape[-1]), readings)
    count, index = rows.readings[-1].astype(int), jnp.arange(len(readings.time))
    last = jnp.maximum(count - 1, 0)
    # The rows that hold a reading are moved to the front, and the last of them fills the rest.
    rank = jnp.where(jnp.isnan(readings.value[:, 0]), len(index), rows.readings.astype(int) - 1)
    row_of = jnp.zeros_like(index).at[rank].set(index, mode="drop")[jnp.minimum(index, last)]
    time, wear = readings.time[row_of], jnp.nan_to_num(readings.value[row_of, 0])

    inner, before, after = (index > 0) & (index < last), jnp.roll(wear, 1), jnp.roll(wear, -1)
    despiked = jnp.where(inner, median_of_three(wear, before, after), wear)
    despiked = _smoothed(time, despiked, count) if len(index) >= _DENSE else despiked
    peak = jax.lax.cummax(despiked)

    knot = jnp.arange(KNOTS)
    chosen = jnp.where(count > KNOTS, knot * last // (KNOTS - 1), jnp.minimum(knot, last))
    knots, lives = snapshot(take_units(rows, row_of[chosen])), first_passage(time, despiked, levels)
    return Record(knots, knot < count, peak[chosen], _noise(time, wear, inner), lives)


def _smoothed(time: Float[Array, " n"], wear: Float[Array, " n"], count: Array) -> Float[Array, " n"]:
    """A running line through the means of the two halves of a window. Fewer than `_DENSE` readings stay as they are."""
    reach, index = count // _DENSE, jnp.minimum(jnp.arange(len(time)), count - 1)
    low, high = jnp.maximum(index - reach, 0), jnp.minimum(index + reach + 1, count)
    middle, points = (low + high) // 2, jnp.stack([time, wear], axis=1)
    sums = jnp.cumsum(jnp.pad(points - points.mean(0), ((1, 0), (0, 0))), axis=0)
    early, late, whole = (
        (sums[end] - sums[start]) / jnp.maximum(end - start, 1)[:, None] + points.mean(0)
        for start, end in ((low, middle), (middle, high), (low, high))
    )
    apart, off_centre = late[:, 0] - early[:, 0], time - whole[:, 0]
    line = whole[:, 1] + (late[:, 1] - early[:, 1]) * jnp.clip(ratio_or(0, off_centre, apart), -2, 2)
    return jnp.where(reach > 0, line, wear)


def _noise(time: Float[Array, " n"], wear: Float[Array, " n"], inner: Bool[Array, " n"]) -> Number:
    """The noise's standard deviation. It uses the mean square root of the pseudo-residuals, which resists spikes."""
    share = ratio_or(0.5, time - jnp.roll(time, 1), jnp.roll(time, -1) - jnp.roll(time, 1))
    before, after = jnp.roll(wear, 1), jnp.roll(wear, -1)
    residuals = (wear - before - share * (after - before)) / jnp.sqrt(1 + share**2 + (1 - share) ** 2)
    return (jnp.where(inner, jnp.sqrt(jnp.abs(residuals)), 0).sum() / inner.sum() / _MEAN_ROOT) ** 2
