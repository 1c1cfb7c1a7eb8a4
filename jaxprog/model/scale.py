"""Changes of units that bring time and value near 1 before they are rounded to the device's precision."""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxprog.numerics.tracing import is_traced, library

Scalar: TypeAlias = float | Float[Array, ""]
# A number or an array, on the host or traced. Arithmetic mixes them freely, which no static type can say.
Quantity: TypeAlias = Any


class Dimension(NamedTuple):
    """The units of a quantity, as powers of value and time. A level also moves with the origin of the readings."""

    value: float = 0
    time: float = 0
    is_level: bool = False


NUMBER = Dimension()
LEVEL = Dimension(value=1, is_level=True)
VALUE = Dimension(value=1)
TIME = Dimension(time=1)
RATE = Dimension(value=1, time=-1)
PER_TIME = Dimension(time=-1)


class Scale(NamedTuple):
    """Internal units: a reading y becomes (y - origin) / value, and a time t becomes t / time. It may be traced."""

    origin: Quantity = 0.0
    value: Quantity = 1.0
    time: Quantity = 1.0

    def factor(self, dimension: Dimension) -> Scalar:
        return self.value**dimension.value * self.time**dimension.time

    def to_internal(self, quantity: Quantity, dimension: Dimension) -> Quantity:
        return (quantity - self.origin * dimension.is_level) / self.factor(dimension)

    def to_user(self, quantity: Quantity, dimension: Dimension) -> Quantity:
        return quantity * self.factor(dimension) + self.origin * dimension.is_level

    def states_to_user(self, states: Quantity, dimensions: tuple[Dimension, ...]) -> Quantity:
        """State vectors along the last axis, in float64 on the host. Without dimensions they are unchanged."""
        if not dimensions:
            return states * np.float64(1)
        return states * self._factors(dimensions) + self.origin * np.array([d.is_level for d in dimensions])

    def covariances_to_user(self, covariances: Quantity, dimensions: tuple[Dimension, ...]) -> Quantity:
        return covariances * library(self).outer(self._factors(dimensions), self._factors(dimensions))

    def _factors(self, dimensions: tuple[Dimension, ...]) -> np.ndarray:
        return library(self).array([self.factor(dimension) for dimension in dimensions] or [1.0])


def data_scale(time: Quantity, value: Quantity, first: Quantity) -> Scale:
    """Units in which a typical unit starts at 0, the readings spread over about 1, and the oldest is 1.

    Args:
        time, value: the readings, with NaN for missing.
        first: each unit's first reading.
    """
    xp = library(time, value)
    origin, (least, low, high, most) = xp.nanmedian(first), xp.nanquantile(value, xp.array([0, 0.05, 0.95, 1]))
    spread, age = xp.ones_like(origin), xp.nanmax(time)
    for better in (xp.abs(origin), most - least, high - low):
        spread = xp.where(better > 0, better, spread)
    return constant_scale(xp.nan_to_num(origin), spread, xp.where(age > 0, age, 1))


def constant_scale(*fields: Quantity) -> Scale:
    """A scale that is held fixed under differentiation, since no result depends on it."""
    return Scale(*(jax.lax.stop_gradient(fields) if is_traced(fields) else map(float, fields)))
