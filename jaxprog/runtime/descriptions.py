"""Trees of records, containers and settings as JSON, and back. Classes and functions are known by their names.

Building a tree imports nothing, calls no constructor or function, and takes no function from outside the package.
"""

import dataclasses
import enum
import sys
from functools import partial, reduce
from types import MethodType

import numpy as np
from jaxtyping import PyTree

PACKAGE = __name__.partition(".")[0]
LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpyro", "numpy")
Json = bool | int | str | list | dict | None
_CONTAINERS = {"tuple": tuple, "list": list, "frozenset": frozenset}


def describe(value: PyTree, packages: tuple[str, ...] = (PACKAGE,)) -> Json:
    """Equal values get equal descriptions. One that holds a function from outside `packages` raises a `ValueError`."""
    kind, each = type(value), partial(describe, packages=packages)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:
        return ["float", value.hex()]
    if kind in _CONTAINERS.values():
        items = list(map(each, value))
        return [kind.__name__, sorted(items, key=repr) if kind is frozenset else items]
    if kind is dict:
        return ["dict", [[each(key), each(item)] for key, item in value.items()]]
    if isinstance(value, np.dtype):
        return ["dtype", value.name]
    if isinstance(value, enum.Enum):
        return ["member", each(kind), value.name]
    if kind is partial:
        return ["partial", each((value.func, value.args, value.keywords))]
    if kind is MethodType:
        return ["method", each((value.__func__, value.__self__))]
    if _is_record(kind):
        names = kind._fields if hasattr(kind, "_fields") else [field.name for field in dataclasses.fields(value)]
        return ["record", describe(kind, (PACKAGE, *LIBRARIES)), {name: each(getattr(value, name)) for name in names}]
    place = str(getattr(value, "__module__", "")), str(getattr(value, "__qualname__", ""))
    if _named(*place, packages) is not value:
        raise ValueError(f"{value!r} has no name of its own")
    return ["name", *place]


def build(node: Json) -> PyTree:
    """The inverse of `describe`."""
    match node:
        case None | bool() | int() | str():
            return node
        case ["float", text]:
            return float.fromhex(text)
        case ["tuple" | "list" | "frozenset" as kind, items]:
            return _CONTAINERS[kind](map(build, items))
        case ["dict", pairs]:
            return {build(key): build(item) for key, item in pairs}
        case ["dtype", name]:
            return np.dtype(name)
        case ["member", kind, name]:
            return build(kind).__members__[name]
        case ["partial", parts]:
            function, args, keywords = build(parts)
            return partial(function, *args, **keywords)
        case ["method", parts]:
            return MethodType(*build(parts))
        case ["record", ["name", module, name], fields]:
            kind = _named(module, name, (PACKAGE, *LIBRARIES))  # An optimiser's state is a library's record.
            return _record(kind, {key: build(field) for key, field in fields.items()})
        case ["name", module, name]:
            return _named(module, name, (PACKAGE,))
    raise ValueError(f"{node!r} describes nothing")


def _is_record(kind: object) -> bool:
    is_named_tuple = isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "_fields")
    return is_named_tuple or (isinstance(kind, type) and dataclasses.is_dataclass(kind))


def _record(kind: type, fields: dict[str, object]) -> object:
    """Make a record without its constructor, which may convert its arguments or take others than the fields."""
    if not _is_record(kind):
        raise ValueError(f"{kind!r} is not a record")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, [fields[name] for name in kind._fields])  # type: ignore[attr-defined]
    record: PyTree = object.__new__(kind)
    for field in dataclasses.fields(record):
        object.__setattr__(record, field.name, fields[field.name])
    return record


def _named(module: str, name: str, packages: tuple[str, ...]) -> PyTree:
    found = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))
    # A module's names include whatever it has imported.
    if module.partition(".")[0] not in packages or getattr(found, "__module__", None) != module:
        raise ValueError(f"{module}.{name} is not defined in {packages}")
    return found
