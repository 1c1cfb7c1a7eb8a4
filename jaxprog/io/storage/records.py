"""Records are classes made of fields. A file names one by its class name, so its module is free to change."""

import dataclasses
import inspect
import sys
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from jaxprog.errors import InputError, listing

# The places whose records a file may name. Building one touches nothing but its own fields.
_PLACES = "numerics model inference life models core data results screening survival qualification methods"
_ALLOWED = tuple(f"jaxprog.{place}." for place in _PLACES.split())


def is_record(kind: object) -> bool:
    """Whether it is a NamedTuple, an Equinox module or a frozen dataclass."""
    if not isinstance(kind, type):
        return False
    if issubclass(kind, tuple):
        return hasattr(kind, "_fields")
    return issubclass(kind, eqx.Module) or (dataclasses.is_dataclass(kind) and kind.__dataclass_params__.frozen)  # type: ignore[attr-defined]


def field_names(kind: Any) -> tuple[str, ...]:
    return kind._fields if issubclass(kind, tuple) else tuple(field.name for field in dataclasses.fields(kind))


def catalogue() -> dict[str, type]:
    """The package's own records by name, from the modules that are loaded already. A test keeps the names distinct."""
    modules = [module for name, module in sys.modules.copy().items() if name.startswith(_ALLOWED)]
    return {
        name: kind
        for module in modules
        for name, kind in vars(module).items()
        if is_record(kind)
        and kind.__module__ == module.__name__
        and not name.startswith("_")
        and not inspect.isabstract(kind)
    }


def build(kind: Any, values: Mapping[str, object]) -> Any:
    """A record with exactly these values, and defaults for fields that it has gained since they were saved."""
    if unknown := [name for name in values if name not in field_names(kind)]:
        raise InputError(
            f"its {kind.__name__} has {listing(unknown)}, which this one lacks. If a newer jaxprog wrote it, upgrade."
        )
    if issubclass(kind, tuple):
        return kind(**values)
    # A constructor may convert its arguments, or take others than the fields.
    record = object.__new__(kind)
    for field in dataclasses.fields(kind):
        object.__setattr__(record, field.name, values[field.name] if field.name in values else _default(kind, field))
    for parent in kind.__mro__:
        if check := vars(parent).get("__check_init__"):
            check(record)
    return record


def _default(kind: type, field: dataclasses.Field) -> object:
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    default = field.metadata.get("if_absent", default)  # Where new records are to differ from those saved before.
    if default is dataclasses.MISSING:
        raise ValueError(f"its {kind.__name__} has no {field.name}")
    return (field.metadata.get("converter") or (lambda value: value))(default)
