"""A unit's present level and slope, by recursive least squares with forgetting.

At age t, a reading from age s has the weight (s / t)^power. So the window is a fixed fraction of the unit's age.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.paths import Line, Number
from jaxprog.model.readings import Rows

# The level looks back over about a thirteenth of the unit's age, and the slope over a quarter.
_LEVEL_POWER, _SLOPE_POWER = 12, 3
_NEWBORN = 1e-3  # Added to ages, of which the oldest in training is 1, so that a reading at age 0 has some weight.


class LocalTrend(NamedTuple):
    """The summary of a unit's readings. It is all zeros before the first reading.

    Attributes:
        first, level, peak: the first reading, the smoothed wear now, and the highest that it has been.
        outlier: the sign of the last reading's residual if it was rejected as a spike, or 0.
    """

    near: Line
    far: Line
    age: Number
    first: Number
    level: Number
    peak: Number
    outlier: Number

    @staticmethod
    def blank() -> "LocalTrend":
        line = Line(*np.zeros(len(Line._fields)))
        return LocalTrend(line, line, *np.zeros(5))


class SpikeLimit(NamedTuple):
    """A residual above `size` is a spike. After a gap longer than `within`, the limit grows in proportion."""

    size: float
    within: float


def follow(spike_limit: SpikeLimit, readings: Rows, trend: LocalTrend) -> tuple[LocalTrend, Float[Array, "rows 3"]]:
    """The trend after one unit's rows, and its level, slope and peak at each row."""

    def step(old: LocalTrend, row: tuple[Number, Number]) -> tuple[LocalTrend, Float[Array, "3"]]:
        time, wear = row
        fresh, dt = old.near.weight == 0, time - old.age
        # A spike is replaced by the trend, but a second reading on the same side is accepted.
        expected = old.level + old.far.slope * dt
        residual = wear - expected
        spike = (jnp.abs(residual) > spike_limit.size * jnp.maximum(dt / spike_limit.within, 1)) & ~fresh
        spike &= (old.outlier * residual <= 0) | (jnp.abs(residual) > 1e3 * spike_limit.size)
        accepted, share = jnp.where(spike, expected, wear), (old.age + _NEWBORN) / (time + _NEWBORN)
        near = old.near.updated(time, accepted, share**_LEVEL_POWER)
        far = old.far.updated(time, accepted, share**_SLOPE_POWER)
        level = near.at(time)
        first, peak = jnp.where(fresh, wear, old.first), jnp.where(fresh, level, jnp.maximum(old.peak, level))
        new = LocalTrend(near, far, time, first, level, peak, jnp.where(spike, jnp.sign(residual), 0))
        new = jax.tree.map(lambda before, after: jnp.where(jnp.isnan(wear), before, after), old, new)
        return new, jnp.stack([new.level, new.far.slope, new.peak])

    return jax.lax.scan(step, trend, (readings.time, readings.value[:, 0]))
