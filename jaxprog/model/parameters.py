"""Declare a model's parameters once, with their units; rescaling, checking and fitting follow from that.

class Wiener(Model):
    drift: Scalar = real(1.0, RATE)
    noise_sd: Scalar = positive(0.0, VALUE)
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxprog.errors import InputError
from jaxprog.model.scale import NUMBER, Dimension, Quantity, Scalar, Scale, constant_scale
from jaxprog.numerics.tracing import is_traced, library

Tree = TypeVar("Tree")


class Parameter(NamedTuple):
    value: Quantity
    kind: Literal["real", "positive", "correlation", "setting"]
    dimension: Dimension


def real(default: object = dataclasses.MISSING, dimension: Dimension = NUMBER) -> Quantity:
    """A fitted parameter of either sign."""
    return _field("real", default, dimension)


def positive(default: object = dataclasses.MISSING, dimension: Dimension = NUMBER) -> Quantity:
    """A fitted parameter that cannot be negative."""
    return _field("positive", default, dimension)


def correlations(default: object = dataclasses.MISSING) -> Quantity:
    """A fitted parameter from -1 to 1."""
    return _field("correlation", default, NUMBER)


def setting(default: object = dataclasses.MISSING, dimension: Dimension = NUMBER) -> Quantity:
    """A constant that is converted with the units, but is not fitted."""
    return _field("setting", default, dimension)


def _field(kind: str, default: object, dimension: Dimension) -> Quantity:
    return eqx.field(default=default, converter=_as_field, metadata={"parameter": (kind, dimension)})


def _as_field(value: Quantity) -> Quantity:
    """A number that was given as an array stays one, since Equinox's filters take no gradient in a Python float."""
    if isinstance(value, Mapping):
        return {name: _as_field(each) for name, each in value.items()}
    numbers = as_numbers(value)
    return np.array(numbers) if isinstance(numbers, float) and isinstance(value, np.ndarray | jax.Array) else numbers


def as_numbers(value: Quantity) -> Quantity:
    """Float64 on the host, so that a parameter loses no digits before it is shifted and scaled."""
    if value is None:
        return None
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    try:
        array = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"A parameter must be a number or an array of numbers, not {value!r}.") from None
    return array if array.ndim else float(array)


def parameters(tree: object, prefix: str = "") -> dict[str, Parameter]:
    """Every declared parameter of a model and its parts, by dotted name such as "clock.exponent"."""
    found: dict[str, Parameter] = {}
    if isinstance(tree, tuple | list):
        for index, part in enumerate(tree):
            found |= parameters(part, f"{prefix}{index}.")
    elif isinstance(tree, eqx.Module):
        for field in dataclasses.fields(tree):
            value = getattr(tree, field.name)
            if "parameter" not in field.metadata:
                found |= parameters(value, f"{prefix}{field.name}.")
            elif isinstance(value, dict):  # Its dimension is a function of the module and the key.
                kind, dimension = field.metadata["parameter"]
                for name, each in value.items():
                    found[f"{prefix}{field.name}.{name}"] = Parameter(each, kind, dimension(tree, name))
            elif value is not None:
                found[prefix + field.name] = Parameter(value, *field.metadata["parameter"])
    return found


def check_scalars(tree: object, users_too: bool = False) -> None:
    """Refuse an array for a parameter that is declared as one number.

    A model may be built with arrays and then mapped over, so this is checked when it is used. A user's class may
    take arrays for a parameter whose default is a number, so `users_too` is for explaining an error that has occurred.
    """
    for part in tree if isinstance(tree, tuple) else ():
        check_scalars(part, users_too)
    for field in dataclasses.fields(tree) if isinstance(tree, eqx.Module) else ():
        value = getattr(tree, field.name)
        if "parameter" not in field.metadata:
            check_scalars(value, users_too)
        elif (field.type == Scalar or (users_too and field.type is float)) and np.ndim(value):
            raise InputError(
                f"{type(tree).__name__}: {field.name} must be one number, but has shape {np.shape(value)}. To use"
                " several values, use jax.vmap. To let it differ between units, use jp.Varying."
            )


def assign(tree: Tree, values: Mapping[str, object]) -> Tree:
    """A copy with the named parameters changed."""

    def choose(path: tuple, leaf: object) -> object:
        return values.get(jax.tree_util.keystr(path, simple=True, separator="."), leaf)

    return jax.tree.map_with_path(choose, tree)


def to_internal(tree: Tree, scale: Scale) -> Tree:
    """The same model, for readings in a scale's internal units."""
    return tree if not is_traced(scale) and scale == Scale() else _converted(tree, scale.to_internal)


def to_user(tree: Tree, scale: Scale) -> Tree:
    """The inverse of `to_internal`, with the parameters back on the host."""
    return _converted(tree, lambda value, dimension: scale.to_user(as_numbers(value), dimension))


def _converted(tree: Tree, convert: Callable[[Quantity, Dimension], Quantity]) -> Tree:
    return assign(tree, {name: convert(each.value, each.dimension) for name, each in parameters(tree).items()})


def natural_scale(tree: eqx.Module) -> Scale:
    """Units that centre a model's level on 0 and bring its other parameters near 1. They are powers of two."""
    declared, xp = parameters(tree).values(), library(tree)
    origin = next((xp.mean(each.value) for each in declared if each.dimension.is_level), 0.0)
    sized = [each for each in declared if not each.dimension.is_level]
    sizes = xp.array([xp.max(xp.abs(each.value)) for each in sized])
    powers = np.array([each.dimension[:2] for each in sized]).reshape(-1, 2) * (sizes > 0)[:, None]
    # Least squares for the two exponents. The ridge settles one that no parameter depends on.
    normal, pull = powers.T @ powers + 1e-4 * np.eye(2), xp.log2(xp.where(sizes > 0, sizes, 1)) @ powers
    exponents = (xp.diag(normal)[::-1] * pull - normal[0, 1] * pull[::-1]) / (
        xp.diag(normal).prod() - normal[0, 1] ** 2
    )
    return constant_scale(origin, *xp.ldexp(1.0, xp.round(exponents).astype(int)))


class Parametric(eqx.Module):
    """A module whose declared parameters are checked when it is made."""

    def __check_init__(self) -> None:
        for name, each in parameters(self).items():
            if is_traced(each.value):
                continue
            if not np.isfinite(each.value).all():
                raise InputError(f"{type(self).__name__}: {name} must be finite, not {each.value}.")
            if each.kind == "positive" and np.any(each.value < 0):
                raise InputError(f"{type(self).__name__}: {name} cannot be negative, but is {each.value}.")
            if each.kind == "correlation" and np.any(np.abs(each.value) > 1):
                raise InputError(f"{type(self).__name__}: {name} must be from -1 to 1, not {each.value}.")

    def replace(self, **changes: object) -> Self:
        """A copy with the given fields changed."""
        return dataclasses.replace(self, **changes)
