"""NumPy rules for the operations that read or write part of an array."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax.extend.core import JaxprEqn
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from jaxprog.numerics.interpreter import type_of

Sizes = Sequence[int]


def _slice(_: JaxprEqn, start_indices: Sizes, limit_indices: Sizes, strides: Sizes | None = None) -> Callable:
    window = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda x: x[window]


def _window(starts: Sequence[np.ndarray], sizes: Sizes, shape: Sizes) -> tuple[slice, ...]:
    """A window that would reach outside the array is moved inside it."""
    firsts = (min(max(int(start), 0), whole - size) for start, size, whole in zip(starts, sizes, shape, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(x: np.ndarray, part: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(x)
    result[_window(starts, part.shape, x.shape)] = part
    return result


def _pad(equation: JaxprEqn, padding_config: Sequence[tuple[int, int, int]]) -> Callable:
    like = type_of(equation.outvars[0])
    if any(low < 0 or high < 0 for low, high, _ in padding_config):
        raise NotImplementedError
    pairs = zip(padding_config, like.shape, strict=True)
    window = tuple(slice(low, size - high, between + 1) for (low, high, between), size in pairs)

    def run(x: np.ndarray, value: np.ndarray) -> np.ndarray:
        result = np.full(like.shape, value, like.dtype)
        result[window] = x
        return result

    return run


def _positions(operand: Sizes, result: Sizes, numbers: GatherDimensionNumbers, sizes: Sizes) -> Callable:
    """A function from the indices of a gather to where each element is in the flat operand, and whether it is inside.

    A window that is not inside is moved inside. XLA's "Operation semantics" defines the dimension numbers.
    """
    if not math.prod(operand):
        raise NotImplementedError
    strides = [math.prod(operand[axis + 1 :]) for axis in range(len(operand))]
    batch_axes = [axis for axis in range(len(result)) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    # The axes of the result that run along an axis of the operand, with that axis.
    along = [
        *zip(numbers.offset_dims, (axis for axis in range(len(operand)) if axis not in dropped), strict=True),
        *zip((batch_axes[axis] for axis in numbers.start_indices_batching_dims), numbers.operand_batching_dims),  # noqa: B905
    ]
    counts = np.indices(result, sparse=True)
    offsets = [counts[axis] * strides[source] for axis, source in along]
    aligned = tuple(size if axis in batch_axes else 1 for axis, size in enumerate(result))
    indexed = [(operand[axis] - sizes[axis], strides[axis]) for axis in numbers.start_index_map]

    def locate(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first, is_inside = np.zeros(aligned, np.intp), np.ones(aligned, bool)
        for place, (last, stride) in enumerate(indexed):
            given = indices[..., place].reshape(aligned).astype(np.intp)
            start = np.minimum(np.maximum(given, 0), last)
            first, is_inside = first + start * stride, is_inside & (start == given)
        return sum(offsets, first), is_inside

    return locate


def _gather(
    equation: JaxprEqn,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Sizes,
    mode: GatherScatterMode,
    fill_value: float = 0,
) -> Callable:
    like = type_of(equation.outvars[0])
    locate = _positions(type_of(equation.invars[0]).shape, like.shape, dimension_numbers, slice_sizes)

    def run(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        positions, is_inside = locate(indices)
        found = x.take(positions)
        return np.where(is_inside, found, like.dtype.type(fill_value)) if mode is mode.FILL_OR_DROP else found

    return run


def _scatter(
    combine: Callable,
    equation: JaxprEqn,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    update_consts: tuple,
    update_jaxpr: object = None,
) -> Callable:
    """Write to the elements that the gather with the same dimension numbers would read."""
    if combine is np.put and update_jaxpr is not None:  # This is `.at[].apply`.
        raise NotImplementedError
    (shape, _, changed), numbers = (type_of(each).shape for each in equation.invars), dimension_numbers
    windows = iter(changed[axis] for axis in numbers.update_window_dims)
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in dropped else next(windows) for axis in range(len(shape))]
    locate = _positions(shape, changed, GatherDimensionNumbers._make(numbers), sizes)

    def run(x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        (positions, is_inside), result = locate(indices), x.flatten()
        if mode is not mode.CLIP and not is_inside.all():
            kept = np.broadcast_to(is_inside, changed)
            positions, updates = positions[kept], updates[kept]
        combine(result, positions.ravel(), updates.ravel())
        return result.reshape(shape)

    return run


RULES: dict[str, Callable[..., Callable]] = {
    "dynamic_slice": lambda _, slice_sizes: lambda x, *starts: x[_window(starts, slice_sizes, x.shape)],
    "dynamic_update_slice": lambda _: _update_slice,
    "gather": _gather,
    "pad": _pad,
    "scatter": partial(_scatter, np.put),
    "scatter-add": partial(_scatter, np.add.at),
    "scatter-max": partial(_scatter, np.maximum.at),
    "scatter-min": partial(_scatter, np.minimum.at),
    "scatter-mul": partial(_scatter, np.multiply.at),
    "slice": _slice,
}
