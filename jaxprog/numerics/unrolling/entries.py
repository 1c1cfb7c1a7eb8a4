"""A small array as "entries": a NumPy array of objects, each a NumPy constant or a traced scalar."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import AbstractValue, ShapedArray
from jaxtyping import Array

# Larger arrays, such as a table or a network's weights in a user's function, are left whole.
_most_entries: ContextVar[int] = ContextVar("most_entries", default=512)

# Sums of shorter floats are accumulated in float32, and a complex x * 1 is not x if x is infinite.
_DTYPES = (np.bool_, np.int32, np.int64, np.uint32, np.uint64, np.float32, np.float64)

Entry = np.bool_ | np.number | np.ndarray | Array  # Always of shape ().
Entries = np.ndarray
Value = Entries | Array  # An array that cannot be split stays an array.


def is_small(like: AbstractValue) -> bool:
    """Whether a value of this type is split into entries."""
    return isinstance(like, ShapedArray) and like.dtype in _DTYPES and math.prod(like.shape) <= _most_entries.get()


@contextmanager
def small_beside(carried: Sequence[Array]) -> Iterator[None]:
    """Raise the limit for a large state, whose sigma points have several times the entries of its covariance."""
    token = _most_entries.set(max([_most_entries.get(), *(16 * min(leaf.size, 256) for leaf in carried)]))
    try:
        yield
    finally:
        _most_entries.reset(token)


def is_entries(value: Value) -> TypeGuard[Entries]:
    return isinstance(value, np.ndarray) and value.dtype == object


def are_constant(*scalars: Entry) -> bool:
    return all(isinstance(scalar, np.generic) for scalar in scalars)


def pack(scalars: Sequence[Entry], shape: tuple[int, ...]) -> Entries:
    return np.fromiter(scalars, object, len(scalars)).reshape(shape)


def split(array: Value) -> Value:
    """The entries of a small array. Any other value is returned as it is."""
    if not is_small(jax.typeof(array)):
        return array
    if not array.size:
        return pack([], array.shape)
    if not isinstance(array, jax.core.Tracer):
        return pack(list(np.asarray(array).flat), array.shape)
    scalars = [scalar for row in jnp.unstack(array) for scalar in np.ravel(split(row))] if array.ndim else [array]
    return pack(scalars, array.shape)


def join(value: Value, like: ShapedArray) -> Value:
    """The inverse of `split`."""
    if not is_entries(value):
        return value
    if are_constant(*value.flat):
        return np.array(value, like.dtype)
    return jnp.stack(list(value.flat)).reshape(like.shape) if value.ndim else value[()]
