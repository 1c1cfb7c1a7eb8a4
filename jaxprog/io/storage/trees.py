"""Any tree of records, containers, arrays and scalars as JSON, and back. docs/saving.md gives the format."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxprog.errors import InputError
from jaxprog.io.storage.migrations import REBUILT
from jaxprog.io.storage.records import build, catalogue, field_names, is_record
from jaxprog.model.names import unwrapped
from jaxprog.numerics.tracing import is_traced

_LISTED_UP_TO = 64


class Encoder:
    """Walks a tree.

    Attributes:
        arrays: the large ones, which the document refers to by number.
        code: the user's functions and classes, which it refers to by name.
    """

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self.code: dict[str, object] = {}
        self._catalogue = catalogue()
        # Each entry holds on to its object, so that no other can take its id.
        self._seen: dict[int, tuple[int, object]] = {}

    def encode(self, value: object, place: str = "") -> object:
        """`place` is the field that holds the value, as in "StateSpaceModel.step"."""
        if id(value) in self._seen:
            return {"same": self._seen[id(value)][0]}
        if is_record(type(value)):
            return self._remembered(value, self._record(value))
        if isinstance(value, np.generic):
            return {"scalar": self._array(np.asarray(value))}
        if isinstance(value, np.ndarray | jax.Array):
            return self._remembered(value, self._array(value))
        if value is None or isinstance(value, bool | int | float | str):
            return _plain(value)
        if isinstance(value, tuple | list):
            items = [self.encode(item, place) for item in value]
            return items if isinstance(value, tuple) else {"list": items}
        if isinstance(value, dict):
            return {"dict": [[self.encode(key, place), self.encode(item, place)] for key, item in value.items()]}
        return {"code": self._named(value, value.__name__ if isinstance(value, type) and is_record(value) else place)}

    def _record(self, record: object) -> dict[str, object]:
        kind = type(record)
        fields = {name: self.encode(getattr(record, name), f"{kind.__name__}.{name}") for name in field_names(kind)}
        is_ours = self._catalogue.get(kind.__name__) is kind
        name = kind.__name__ if is_ours else {"code": self._named(kind, kind.__name__)}
        return {"class": name, "fields": fields}

    def _array(self, value: np.ndarray | jax.Array) -> dict[str, object]:
        if is_traced(value):
            raise InputError("Nothing can be saved inside jax.jit or jax.grad. Save the result outside.")
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {"key": self._array(jax.random.key_data(value))}
        array = np.asarray(value)
        if array.dtype.kind in "OUT" or (array.size <= _LISTED_UP_TO and array.dtype.kind in "biuf"):
            dtype = array.dtype.name if array.dtype.kind in "biuf" else "object"
            return {"dtype": dtype, "shape": array.shape, "values": [_plain(item) for item in array.ravel().tolist()]}
        self.arrays.append(array)
        return {"array": len(self.arrays) - 1}

    def _remembered(self, value: object, node: dict[str, object]) -> dict[str, object]:
        """What several parts share is written once, and is shared again when it is loaded."""
        self._seen[id(value)] = len(self._seen), value
        return node | {"id": len(self._seen) - 1}

    def _named(self, code: object, name: str) -> str:
        while unwrapped(self.code.setdefault(name, code)) is not unwrapped(code):
            name += "'"
        return name


class Decoder:
    """Builds a tree from the package's records and from `code`, and from nothing else."""

    def __init__(self, read_array: Callable[[int], np.ndarray], code: Mapping[str, object]) -> None:
        self._read_array, self._code, self._catalogue = read_array, code, catalogue()
        self._seen: dict[int, object] = {}

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return tuple(map(self.decode, node)) if isinstance(node, list) else node
        value = self._tagged(node)
        if "id" in node:
            self._seen[node["id"]] = value
        return value

    def _tagged(self, node: dict[str, Any]) -> Any:
        match node:
            case {"same": number}:
                return self._seen[number]
            case {"class": str(name), "fields": fields} if name in REBUILT:
                return REBUILT[name](**{field: self.decode(value) for field, value in fields.items()})
            case {"class": name, "fields": fields}:
                if isinstance(name, str) and name not in self._catalogue:
                    raise InputError(f"it holds a {name}, which this jaxprog lacks. If a newer one wrote it, upgrade.")
                kind = self._catalogue[name] if isinstance(name, str) else self.decode(name)
                if not is_record(kind):
                    raise ValueError(f"{name} is not a class")
                return build(kind, {field: self.decode(value) for field, value in fields.items()})
            case {"dtype": dtype, "shape": shape, "values": values} if np.dtype(dtype).kind in "biufO":
                return np.array([self.decode(value) for value in values], dtype).reshape(shape)
            case {"array": number}:
                return self._read_array(number)
            case {"scalar": array}:
                return self.decode(array)[()]
            case {"key": array}:
                return jax.random.wrap_key_data(self.decode(array))
            case {"float": "nan" | "inf" | "-inf" as text}:
                return float(text)
            case {"list": items}:
                return list(self.decode(items))
            case {"dict": pairs}:
                return dict(self.decode(pairs))
            case {"code": name} if name in self._code:
                return self._code[name]
            case {"code": name}:
                raise InputError(
                    f"it needs your own {name}, because saved files contain no code. Build the model as you did"
                    " before, and pass it: jp.load(path, like=model)."
                )
        raise ValueError(f"an entry has the keys {sorted(node)}")


def _plain(value: object) -> object:
    """A scalar as JSON. Any other object can only be a unit's name, and those are compared as text."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)
