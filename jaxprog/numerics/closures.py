"""A digest of the outside values that a user's code reads, such as a global constant or a dictionary of settings.

Tracing copies such values into the program, and JAX knows a function by its identity alone. With the digest in the key
of a compiled program, a changed value compiles a new one.
"""

import sysconfig
from collections.abc import Iterator
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import numpy as np
from jax.tree_util import PyTreeDef

_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_LIBRARIES = {"jaxprog", "jax", "jaxlib", "equinox", "numpy", "numpyro", "optax", "builtins", "abc"}
_DEEPEST, _MOST_ITEMS, _MOST_BYTES = 8, 1000, 1 << 20


def outside_values(structure: PyTreeDef, settings: tuple) -> int:
    """The digest for a pytree's classes and functions. It is 0 if none of them is the user's."""
    code = (*_users_nodes(structure), *(each for each in settings if callable(each) and _is_users(each)))
    return hash(tuple(_values(code, frozenset(), set(), 0))) if code else 0


@lru_cache(maxsize=1024)
def _users_nodes(structure: PyTreeDef) -> tuple:
    if (node := structure.node_data()) is None:
        return ()
    # A `Partial` keeps its function in a wrapper, as data of the node.
    own = getattr(node[1], "fun", node[1]) if node[0] is jax.tree_util.Partial else node[0]
    return (*[own] * _is_users(own), *(each for child in structure.children() for each in _users_nodes(child)))


def _is_users(code: object) -> bool:
    return isinstance(code, partial) or str(getattr(code, "__module__", None)).partition(".")[0] not in _LIBRARIES


def _names(code: CodeType) -> frozenset[str]:
    return frozenset(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))


def _values(value: object, names: frozenset[str], seen: set[int], depth: int) -> Iterator[object]:
    """The plain values within reach of a value. Of an object's attributes, only those in `names` are followed."""
    if isinstance(value, bool | int | float | complex | str | np.generic | None):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
        is_plain = isinstance(value.dtype, np.dtype) and value.nbytes <= _MOST_BYTES
        yield np.asarray(value).tobytes() if is_plain else id(value)
    elif id(value) not in seen and depth < _DEEPEST:
        seen.add(id(value))
        if isinstance(value, FunctionType):
            names = _names(value.__code__)
        for part in _parts(value, names):
            yield from _values(part, names, seen, depth + 1)


def _parts(value: object, names: frozenset[str]) -> list:
    if isinstance(value, tuple | list | dict):
        return list(value.values() if isinstance(value, dict) else value)[:_MOST_ITEMS]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType | property | staticmethod | classmethod):
        return [getattr(value, name, None) for name in ("__func__", "fget", "__self__")]
    if isinstance(value, FunctionType):
        if not _is_users(value) or value.__code__.co_filename.startswith(_LIBRARY_FOLDERS):
            return [getattr(value, "__wrapped__", None)]
        cells = [cell.cell_contents for cell in value.__closure__ or () if "empty" not in repr(cell)]
        return [*cells, *(value.__globals__.get(name) for name in sorted(names))]
    if isinstance(value, type):
        own = (each for kind in value.__mro__ if _is_users(kind) for each in vars(kind).items())
        return [getattr(each, "method", each) for name, each in own if not name.startswith("__") or name == "__call__"]
    if isinstance(value, ModuleType) and str(getattr(value, "__file__", None)).startswith(_LIBRARY_FOLDERS):
        return []
    attributes = getattr(value, "__dict__", {})
    return [attributes[name] for name in sorted(names) if name in attributes]
