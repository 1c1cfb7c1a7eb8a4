"""How the core's verbs reach a method that is not one state-space model, such as `auto` or fusion."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxprog.life.fleet_life import Life
from jaxprog.model.names import named_classes
from jaxprog.model.readings import Readings
from jaxprog.numerics.draws import Key

if TYPE_CHECKING:
    from jaxprog.core.fitting import Solution


class ArrayMethod(eqx.Module):
    """A method that can learn from `Readings` under `jit` and `vmap`."""

    name: ClassVar[str]

    @abc.abstractmethod
    def fit_arrays(
        self, readings: Readings, threshold: Float[Array, ""] | None, key: Key, **options: Any
    ) -> "Solution":
        """The solution's model is a `FittedMethod`. `options` are the arguments of `core.fit` that were given."""


class MethodState(eqx.Module):
    """Each unit at its last reading, in the user's units, as a `FittedMethod` tracks it.

    Attributes:
        time, status: the unit's age, and its `Status`.
        kept: the method's summary of the readings so far.
    """

    model: "FittedMethod" = eqx.field(repr=False)
    time: Float[Array, " units"]
    health: Float[Array, " units"]
    status: Int[Array, " units"]
    seeds: UInt32[Array, " units"] = eqx.field(repr=False)
    kept: PyTree = eqx.field(repr=False)


class FittedMethod(eqx.Module):
    """What an `ArrayMethod` has learnt, as a pytree of arrays."""

    @abc.abstractmethod
    def track_arrays(self, readings: Readings, before: MethodState | None, filter: Any, key: Key) -> MethodState:
        """From age 0, or on from an earlier state of the same units."""

    @abc.abstractmethod
    def predict_arrays(self, state: MethodState, request: Any) -> Life:
        """`request` holds the checked arguments of `core.predict`."""


def method_of(choice: object) -> ArrayMethod | None:
    """The method that was given or named; None for anything else."""
    if isinstance(choice, str) and (kind := named_classes(ArrayMethod).get(choice)):
        return kind()
    return choice if isinstance(choice, ArrayMethod) else None


def fitted_method(source: object) -> FittedMethod | None:
    """That of a solution or of a fit's model, or the source itself; None for a state-space model."""
    for each in (source, getattr(source, "model", None)):
        each = getattr(each, "first", each)  # A fit of auto may keep the first channel's predictor apart.
        if isinstance(each, FittedMethod):
            return each
        if hasattr(each, "on_arrays"):
            return each.on_arrays()
    return None
