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

    def absent(self, fleet: Fleet) -> tuple[Bool[np.ndarray, " channels"], list[str]]:
        """The channels and the loads that a fleet lacks."""
        lacking = ~np.isin(self.channels, fleet.labels.channels) & (not self._is_single(fleet))
        return lacking, [name for name in dict.fromkeys(self.loads) if name not in fleet.labels.loads]

    def aligned(self, fleet: Fleet) -> Fleet:
        """With these channels, and these loads standardised. What the fleet lacks is missing."""
        labels, missing = fleet.labels, np.full(len(fleet.time), np.nan)
        values = fleet.values
        if labels.channels != self.channels and not self._is_single(fleet):
            columns = dict(zip(labels.channels, values.T, strict=True))
            values = np.column_stack([columns.get(name, missing) for name in self.channels])
        loads = (np.clip(self._loads(fleet), self.low, self.high) - self.centre) / self.spread
        # Arrays of no size suit few operations, so a fit without loads gets a blank one.
        loads = loads if self.loads else np.zeros((len(loads), 1))
        names = Labels(labels.unit, labels.time, self.channels, tuple(map(str, range(loads.shape[1]))))
        return fleet.replace(values=values, loads=loads, labels=names)

    def outside(self, fleet: Fleet) -> Bool[np.ndarray, "rows loads"]:
        """The loads that lie well beyond those of the training fleet."""
        loads = self._loads(fleet)
        return (loads < self.low) | (loads > self.high)

    def _is_single(self, fleet: Fleet) -> bool:
        """A lone channel is the same whatever it is called."""
        return len(self.channels) == len(fleet.labels.channels) == 1

    def _loads(self, fleet: Fleet) -> Float[np.ndarray, "rows loads"]:
        columns, missing = dict(zip(fleet.labels.loads, fleet.loads.T, strict=True)), np.full(len(fleet.time), np.nan)
        loads = np.array([columns.get(name, missing) for name in self.loads]).reshape(len(self.loads), len(missing)).T
        return np.where(np.isfinite(loads), np.where(np.isnan(self.levels), loads, loads == self.levels), np.nan)
