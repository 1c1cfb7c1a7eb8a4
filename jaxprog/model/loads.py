"""A model's loads: the columns of a step's `load`, and the summary of past loads that a state keeps."""

import abc
import copy
import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxprog.errors import InputError
from jaxprog.model.base import Model
from jaxprog.model.scale import Quantity
from jaxprog.numerics.tracing import library

_MOST_VARYING = 8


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
    """The loads in a step: those that the model names or was fitted with, and then the others that are available."""
    if isinstance(model, AveragesLoads):
        return model.given_loads(read)
    # Loads under other names altogether are taken by position, as those without names are.
    columns = () if set(model.load_columns).isdisjoint(available) else model.load_columns
    return tuple(dict.fromkeys(model.load_names + columns + available))


def with_columns_named(model: Model, loads: tuple[str, ...], channels: tuple[str, ...]) -> Model:
    """A model that remembers the order of its channels and loads, since a user's functions take them by position."""
    names = {"channel_columns": channels} if len(channels) > 1 else {}
    if model.has_users_code and loads and not isinstance(model, AveragesLoads):
        names["load_columns"] = load_order(model, loads)
    # A user's class may have a constructor of its own, which `replace` could not call.
    bound = copy.copy(model) if names else model
    for field, columns in names.items():
        object.__setattr__(bound, field, columns)
    return bound


def derived_loads(model: Model, loads: Quantity) -> Quantity:
    """Loads in `load_order` along the last axis, followed by any columns that the model derives from them."""
    return model.derived_loads(loads) if isinstance(model, AveragesLoads) else loads


class PastLoads(NamedTuple):
    """The integrals over age of each load's powers 0 to 3, which add up from one batch of readings to the next."""

    sums: Quantity  # (units, 4, loads)

    @staticmethod
    def of(dt: Quantity, load: Quantity, per_unit: Callable[[Quantity], Quantity] | None = None) -> "PastLoads":
        """From padded rows; or from ragged ones, whose terms `per_unit` adds up for each unit."""
        xp = library(dt, load)
        dt = xp.where(xp.isfinite(load), dt[..., None], 0)
        terms = itertools.accumulate([dt, *[xp.where(dt > 0, load, 0)] * 3], operator.mul)
        return PastLoads(xp.stack([term.sum(1) if per_unit is None else per_unit(term) for term in terms], axis=1))

    def mean(self, power: int = 1) -> Quantity:
        """The time average of a power of each load; NaN for a unit without a past."""
        xp, aged = library(self), self.sums[:, 0] > 0
        return xp.where(aged, self.sums[:, power] / xp.where(aged, self.sums[:, 0], 1), np.nan)

    def duty_cycle(self) -> tuple[Quantity, Quantity]:
        """Shares of time at two levels of each load, with the past's mean, variance and skewness.

        This is the two-point Gauss rule: the levels lie within the past's range, and an on-off load is reproduced
        exactly. Different loads are combined as if independent.
        """
        xp = library(self)
        mean, square, cube = (xp.nan_to_num(self.mean(power)) for power in (1, 2, 3))
        variance = square - mean**2
        varies = variance > max(1e-9, 30 * np.finfo(mean.dtype).eps) * mean**2
        # Traced values cannot be inspected, so there every load is treated as varying.
        changing = varies.any(0) if xp is np else np.ones(mean.shape[1], bool)
        if changing.sum() > _MOST_VARYING:
            raise InputError(f"load='past' follows at most {_MOST_VARYING} changing loads. Give a Schedule instead.")
        variance = xp.where(varies, variance, 1)
        tilt = xp.where(varies, cube - 3 * mean * variance - mean**3, 0) / (2 * variance)
        reach = xp.sqrt(variance + tilt**2)
        signs = np.array(list(itertools.product(*([-1, 1] if some else [0] for some in changing))))
        shares = xp.where(signs == 0, 1, (1 - signs * (tilt / reach)[:, None]) / 2)
        return shares.prod(2), (self.mean() + tilt)[:, None] + signs * (varies * reach)[:, None]
