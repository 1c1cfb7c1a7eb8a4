"""Each sensor's level and trend, by recursive least-squares lines with several forgetting rates.

Time is in multiples of the length of a typical training record.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.paths import Line

# The time constants of the lines' forgetting, and of the window of first readings that gives a unit's baseline.
MEMORIES, _BASELINE = np.array([2.0, 0.25, 0.1, 0.03]), 0.15
# The rows of `features`.
LAST, BASELINE, LEVELS, SLOPES = 0, 1, np.arange(2, 6), np.arange(6, 10)

PerLine = Float[Array, "*units lines channels"]
PerChannel = Float[Array, "*units channels"]


class SensorTrends(NamedTuple):
    """The summary of a unit's sensors. It is all zeros before the first reading.

    Attributes:
        weight, time, value, variance, covariance: the fields of a `Line`, for each forgetting rate and channel.
        since, latest: the times of each channel's first and last readings.
    """

    weight: PerLine
    time: PerLine
    value: PerLine
    variance: PerLine
    covariance: PerLine
    since: PerChannel
    latest: PerChannel
    last: PerChannel
    baseline: PerChannel
    baseline_weight: PerChannel

    @staticmethod
    def blank(channels: int) -> "SensorTrends":
        return SensorTrends(*np.zeros((5, len(MEMORIES), channels)), *np.zeros((5, channels)))

    def updated(self, time: Float[Array, ""], scores: Float[Array, " channels"]) -> "SensorTrends":
        """Add one row of readings. A channel without a reading is unchanged."""
        value, since = jnp.nan_to_num(scores), jnp.where(self.weight[0] > 0, self.since, time)
        lines = Line(*self[: len(Line._fields)]).updated(time, value, jnp.exp((self.latest - time) / MEMORIES[:, None]))
        early = jnp.exp(-(((time - since) / _BASELINE) ** 2))
        baseline = self.baseline + early / (self.baseline_weight + early) * (value - self.baseline)
        after = SensorTrends(*lines, since, time + 0 * value, value, baseline, self.baseline_weight + early)
        return jax.tree.map(lambda old, new: jnp.where(jnp.isnan(scores), old, new), self, after)

    def features(self) -> Float[Array, "features channels"]:
        """The last reading, the baseline, then each line's level and slope. All are linear in the readings."""
        # The prior keeps a slope near zero until the readings span some time.
        slopes = self.covariance / (self.variance + 0.1**2 / jnp.maximum(self.weight, 1) ** 2)
        levels = self.value + slopes * (self.latest - self.time)
        return jnp.concatenate([self.last[None], self.baseline[None], levels, slopes])
