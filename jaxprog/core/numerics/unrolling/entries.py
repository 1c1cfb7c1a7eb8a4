"""A small array as "entries": a NumPy array of objects, each a NumPy constant or a traced scalar."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_MOST_ENTRIES = 4096

Entries = np.ndarray
Value = Any  # Entries, or an array that is too large to split.


def is_small(like: Any) -> bool:
    plain = jnp.issubdtype(like.dtype, jnp.number) or like.dtype == bool
    return plain and math.prod(like.shape) <= _MOST_ENTRIES


def is_entries(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def are_constant(*scalars: Any) -> bool:
    return all(isinstance(scalar, np.generic) for scalar in scalars)


def pack(scalars: Sequence[Any], shape: tuple[int, ...]) -> Entries:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def split(array: Any) -> Value:
    if not is_small(array):
        return array
    if not array.size:
        return pack([], array.shape)
    if not isinstance(array, jax.core.Tracer):
        return pack(list(np.asarray(array).flat), array.shape)
    scalars = [scalar for row in jnp.unstack(array) for scalar in split(row).flat] if array.ndim else [array]
    return pack(scalars, array.shape)


def join(value: Value, like: Any) -> Any:
    """An ordinary array again."""
    if not is_entries(value):
        return value
    if are_constant(*value.flat):
        return np.array(value, like.dtype)
    return jnp.stack(list(value.flat)).reshape(like.shape) if value.ndim else value[()]
