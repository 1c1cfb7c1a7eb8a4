"""The sensors and loads that a fit uses, as the columns that its compiled programs take."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import Labels

_MOST_LEVELS = 12
# A load counts as no further than this share of its training range outside that range, and is flagged beyond.
_MARGIN = 0.25


class SensorColumns(NamedTuple):
    """Channels by name, and a column for each numeric load and for each common level of a categorical one.

    Attributes:
        levels: the code that a column indicates; NaN for a numeric load.
    """

    channels: tuple[str, ...]
    loads: tuple[str, ...]
    levels: Float[np.ndarray, " loads"]
    centre: Float[np.ndarray, " loads"]
    spread: Float[np.ndarray, " loads"]
    low: Float[np.ndarray, " loads"]
    high: Float[np.ndarray, " loads"]

    @staticmethod
    def of(fleet: Fleet) -> "SensorColumns":
        """Loads that never change are left out."""
        found = []
        for name, load in zip(fleet.labels.loads, fleet.loads.T, strict=True):
            known = load[np.isfinite(load)]
            if len(known) and np.ptp(known) and name in fleet.labels.categorical:
                codes, counts = np.unique(known, return_counts=True)
                found += [
                    (name, codes[at], counts[at] / len(known), 0.5, 0, 1) for at in np.argsort(-counts)[:_MOST_LEVELS]
                ]
            elif len(known) and np.ptp(known):
                margin = _MARGIN * np.ptp(known)
                found.append((name, np.nan, known.mean(), known.std(), known.min() - margin, known.max() + margin))
        numbers = np.array([column[1:] for column in found], float).reshape(-1, 5).T
        return SensorColumns(fleet.labels.channels, tuple(column[0] for column in found), *numbers)

    def absent(self, fleet: Fleet) -> list[str]:
        """The channels and the loads that a fleet lacks."""
        return [name for name in dict.fromkeys(self.channels + self.loads) if name not in self._by_name(fleet)]

    def aligned(self, fleet: Fleet) -> Fleet:
        """With these channels, and these loads standardised. What the fleet lacks is missing."""
        labels = fleet.labels
        values = fleet.values if labels.channels == self.channels else self._columns(fleet, self.channels)
        loads = (np.clip(self._loads(fleet), self.low, self.high) - self.centre) / self.spread
        # Arrays of no size suit few operations, so a fit without loads gets a blank one.
        loads = loads if self.loads else np.zeros((len(loads), 1))
        names = Labels(labels.unit, labels.time, self.channels, tuple(map(str, range(loads.shape[1]))))
        return fleet.replace(values=values, loads=loads, labels=names)

    def outside(self, fleet: Fleet) -> Bool[np.ndarray, "rows loads"]:
        """The loads that lie well beyond those of the training fleet."""
        loads = self._loads(fleet)
        return (loads < self.low) | (loads > self.high)

    def _by_name(self, fleet: Fleet) -> dict[str, Float[np.ndarray, " rows"]]:
        """Whether a column was read as a channel or as a load is no matter, nor is the name of a lone channel."""
        labels = fleet.labels
        channels = self.channels if len(self.channels) == len(labels.channels) == 1 else labels.channels
        return dict(zip(labels.loads + channels, (*fleet.loads.T, *fleet.values.T), strict=True))

    def _columns(self, fleet: Fleet, names: tuple[str, ...]) -> Float[np.ndarray, "rows columns"]:
        found, missing = self._by_name(fleet), np.full(len(fleet.time), np.nan)
        return np.array([found.get(name, missing) for name in names]).reshape(len(names), len(missing)).T

    def _loads(self, fleet: Fleet) -> Float[np.ndarray, "rows loads"]:
        loads = self._columns(fleet, self.loads)
        return np.where(np.isfinite(loads), np.where(np.isnan(self.levels), loads, loads == self.levels), np.nan)
