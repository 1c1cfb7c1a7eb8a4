"""The loads that a fit of `auto` uses, and how another fleet's are lined up with them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import Labels

NEW_CATEGORY = -1


class LoadColumns(NamedTuple):
    """The loads' names, and the codes that the fit saw of each categorical one; None for a numeric one."""

    names: tuple[str, ...]
    codes: tuple[Float[np.ndarray, " levels"] | None, ...]

    @staticmethod
    def of(fleet: Fleet) -> "LoadColumns":
        labels = fleet.labels
        pairs = zip(labels.loads, fleet.loads.T, strict=True)
        codes = (np.unique(load[np.isfinite(load)]) if name in labels.categorical else None for name, load in pairs)
        return LoadColumns(labels.loads, tuple(codes))

    @property
    def categorical(self) -> Bool[np.ndarray, " loads"]:
        """A fit without loads gets a blank one, since arrays of no size suit few operations."""
        return np.array([codes is not None for codes in self.codes] or [False])

    def aligned(self, fleet: Fleet) -> Fleet:
        """The first channel and these loads, NaN where absent."""
        given, loads = fleet.labels, np.full((len(fleet.time), len(self.categorical)), np.nan)
        for column, (name, codes) in enumerate(zip(self.names, self.codes, strict=True)):
            if name in given.loads:
                load = fleet.loads[:, given.loads.index(name)]
                loads[:, column] = load if codes is None else _ranks(load, codes)
        labels = Labels(given.unit, given.time, given.channels[:1], self.names or ("none",))
        return fleet.replace(values=fleet.values[:, :1], loads=loads, labels=labels)


def _ranks(load: Float[np.ndarray, " rows"], codes: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " rows"]:
    """Codes are large and may lie close together, so their spread would be lost in float32."""
    return np.where(np.isin(load, codes), np.searchsorted(codes, load), np.where(np.isnan(load), np.nan, NEW_CATEGORY))
