"""The columns of a step's `load`."""

import abc

import numpy as np
from jaxtyping import Bool

from jaxprog.model.base import Model
from jaxprog.model.scale import Quantity


class AveragesLoads(Model):
    """A model whose step needs only time averages of quantities that it derives from its loads.

    One step can then span many changes of load, as between two readings in a long log of temperatures.
    """

    @abc.abstractmethod
    def given_loads(self, read: bool) -> tuple[str, ...]:
        """The loads that it takes from a fleet, in order. `read` is False if no unit has a reading."""

    @abc.abstractmethod
    def derived_loads(self, loads: Quantity) -> Quantity:
        """The given loads along the last axis, followed by the derived columns."""

    @abc.abstractmethod
    def merged_loads(self, loads: np.ndarray, dt: np.ndarray, ends: Bool[np.ndarray, " rows"]) -> np.ndarray:
        """The derived loads of one step for each run of rows. `ends` marks the last row of each run."""


def load_order(model: Model, available: tuple[str, ...], read: bool = True) -> tuple[str, ...]:
    """The loads in a step: those that the model names, and then the others that are available."""
    if isinstance(model, AveragesLoads):
        return model.given_loads(read)
    return tuple(dict.fromkeys(model.load_names + available))


def derived_loads(model: Model, loads: Quantity) -> Quantity:
    """Loads in `load_order` along the last axis, followed by any columns that the model derives from them."""
    return model.derived_loads(loads) if isinstance(model, AveragesLoads) else loads
