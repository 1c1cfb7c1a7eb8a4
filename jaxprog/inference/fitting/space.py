"""A model's free parameters as one unconstrained vector."""

import math
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.errors import InputError, listing
from jaxprog.model.base import Model
from jaxprog.model.parameters import as_numbers, assign, parameters
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity, Scale
from jaxprog.numerics.tracing import library

# A positive parameter stays within this many e-folds of its start, so that it can vanish without underflow.
REACH = 12.0

Freeze = str | Iterable[str] | Mapping[str, Quantity]


class Space(eqx.Module):
    """Zero is `start`. A positive parameter is multiplied by exp(entry), so one that starts at 0 stays there."""

    start: Model
    free: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def from_data(model: Model, free: tuple[str, ...], readings: Rows) -> "Space":
        """Start the free parameters at the model's guess for the readings. Jittable."""
        declared = parameters(model)
        kept = {name: each.value for name, each in declared.items() if name not in free}
        if not any(each.dimension.time and each.kind != "setting" for name, each in declared.items() if name in kept):
            # A setting such as a clock's reference time may move, unless a frozen rate depends on it.
            kept = {name: value for name, value in kept.items() if declared[name].kind != "setting"}
        return Space(assign(model.guess(readings), kept), free)

    @property
    def size(self) -> int:
        declared = parameters(self.start)
        return sum(jnp.size(declared[name].value) for name in self.free)

    @property
    def positive(self) -> Bool[np.ndarray, " size"]:
        """Which entries belong to positive parameters."""
        declared = parameters(self.start)
        kinds = np.array([declared[name].kind == "positive" for name in self.free], bool)
        return np.repeat(kinds, [np.size(declared[name].value) for name in self.free])

    def model(self, point: Float[Array, " size"]) -> Model:
        return assign(self.start, self.values(point))

    def split(self, points: Quantity) -> dict[str, Quantity]:
        """Each free parameter's entries, in its own shape, from vectors along the last axis."""
        declared, entries, used = parameters(self.start), {}, 0
        for name in self.free:
            shape = np.shape(declared[name].value)
            entries[name] = points[..., used : used + math.prod(shape)].reshape(points.shape[:-1] + shape)
            used += math.prod(shape)
        return entries

    def values(self, points: Quantity) -> dict[str, Quantity]:
        """The free parameters at points along the last axis. NumPy points are worked on the host."""
        xp = library(self, points)
        declared, values = parameters(self.start), {}
        for name, entry in self.split(points).items():
            start = xp.asarray(declared[name].value)
            if declared[name].kind == "positive":
                values[name] = start * xp.exp(REACH * xp.tanh(entry / REACH))
            elif declared[name].kind == "correlation":
                values[name] = xp.tanh(fisher_z(start) + entry)
            elif self.start.state_dimensions:
                values[name] = start + entry
            else:  # Nothing has brought this model's parameters near 1, so each moves in steps of its own size.
                size = self.start.step_sizes().get(name, xp.abs(start))
                values[name] = start + entry * xp.where(size == 0, 1, size)
        return values

    def user_values(self, points: Quantity, scale: Scale) -> dict[str, Quantity]:
        """`values`, in the user's units."""
        declared = parameters(self.start)
        return {name: scale.to_user(each, declared[name].dimension) for name, each in self.values(points).items()}


def fisher_z(correlation: Quantity) -> Quantity:
    """The scale on which a correlation is searched for. A start at ±1 is moved inside."""
    xp = library(correlation)
    return xp.arctanh(xp.clip(correlation, -0.999, 0.999))


def frozen(model: Model, freeze: Freeze | None) -> tuple[Model, tuple[str, ...]]:
    """The model with any values that `freeze` gives, and the parameters that a fitter may move.

    Freezing a part, such as "clock", freezes all of its parameters.
    """
    free = [name for name, each in parameters(model).items() if each.kind != "setting"]
    names = list(free)
    for stem in [freeze] if isinstance(freeze, str) else () if freeze is None else freeze:
        matches = [name for name in names if name == stem or name.startswith(f"{stem}.")]
        if not matches:
            raise InputError(f"Cannot freeze {stem!r}. The parameters of this model are {listing(names, 30)}.")
        free = [name for name in free if name not in matches]
    if isinstance(freeze, Mapping):
        model = assign(model, {name: as_numbers(value) for name, value in freeze.items()})
    return model, tuple(free)


def settled(model: Model, free: tuple[str, ...], values: Mapping[str, Quantity]) -> tuple[Model, tuple[str, ...]]:
    """The model with those of `values` that were free now fixed, and the parameters that are still free."""
    fixed = {name: as_numbers(value) for name, value in values.items() if name in free}
    return assign(model, fixed), tuple(name for name in free if name not in fixed)
