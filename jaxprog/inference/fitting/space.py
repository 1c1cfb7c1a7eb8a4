"""A model's free parameters as one unconstrained vector."""

import math
from collections.abc import Iterable, Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.errors import InputError, listing
from jaxprog.model.base import Model
from jaxprog.model.parameters import as_numbers, assign, check_scalars, parameters
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity, Scale
from jaxprog.numerics.tracing import is_traced, library
from jaxprog.numerics.vectorising import evenly, take_units

# A positive parameter stays within this many e-folds of its start, so that it can vanish without underflow.
REACH = 12.0
# So many units are enough for starting values.
_GUESS_FROM = 512

Freeze = str | Iterable[str] | Mapping[str, Quantity]


class Space(eqx.Module):
    """The free parameters as a vector, which is zero at `start`.

    A positive parameter is multiplied by exp(entry), so one that starts at 0 stays there.

    Attributes:
        held: traced flags by name. Where one is set, that parameter stays at its start, though it is in `free`.
    """

    start: Model
    free: tuple[str, ...] = eqx.field(static=True)
    held: dict[str, Bool[Array, ""]] = eqx.field(default_factory=dict)

    def at(self, start: Model) -> "Space":
        """The same free parameters, from another start."""
        return Space(start, self.free, self.held)

    def moves(self, name: str) -> Quantity:
        """Whether a fitter may change a parameter."""
        return ~self.held[name] if name in self.held else name in self.free

    def fixing(self, values: Mapping[str, Quantity], condition: Quantity) -> "Space":
        """With those of `values` that are free now fixed, if `condition` holds. It may be traced."""
        fixed = {name: as_numbers(value) for name, value in values.items() if name in self.free}
        if is_traced(condition):
            declared = parameters(self.start)
            fixed = {name: jnp.where(condition, value, declared[name].value) for name, value in fixed.items()}
            held = {name: condition | self.held.get(name, False) for name in fixed}
            return Space(assign(self.start, fixed), self.free, self.held | held)
        if not condition:
            return self
        return Space(assign(self.start, fixed), tuple(name for name in self.free if name not in fixed), self.held)

    def guessed(self, readings: Rows) -> "Space":
        """With the free parameters started at the model's guess for the readings. Jittable."""
        declared = parameters(self.start)
        kept = {name: each.value for name, each in declared.items() if name not in self.free}
        if not any(each.dimension.time and each.kind != "setting" for name, each in declared.items() if name in kept):
            # A setting such as a clock's reference time may move, unless a frozen rate depends on it.
            kept = {name: value for name, value in kept.items() if declared[name].kind != "setting"}
        guess = self.start.guess(take_units(readings, evenly(len(readings.time), _GUESS_FROM)))
        kept |= {
            name: jnp.where(flag, declared[name].value, parameters(guess)[name].value)
            for name, flag in self.held.items()
        }
        return self.at(assign(guess, kept))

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
            entry = xp.where(self.held[name], 0, entry) if name in self.held else entry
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
    check_scalars(model)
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
