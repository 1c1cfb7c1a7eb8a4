"""Array helpers of the metrics. They work alike on NumPy and JAX arrays, and treat NaN as missing."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprog.errors import InputError, warn
from jaxprog.numerics.tracing import is_traced, unmasked

Numbers = Any  # Whatever NumPy or JAX takes as an array of floats.
Axis = int | tuple[int, ...] | None


def as_floats(*arrays: Numbers, may_pair: bool = False) -> tuple[Any, ...]:
    """The array library that suits the arguments, then the arguments as floats of one shape.

    Unless they `may_pair`, a vector beside a column of the same length is warned of.
    """
    xp = jnp if any(isinstance(array, jax.Array) for array in arrays) else np
    try:
        floats = [xp.asarray(unmasked(array), dtype=float) for array in arrays]
    except (TypeError, ValueError) as error:
        raise InputError(f"A metric takes rectangular arrays of numbers; pad with NaN. ({error})") from None
    try:
        shape = np.broadcast_shapes(*(array.shape for array in floats))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in floats)
        raise InputError(f"The shapes {shapes} do not broadcast. Put units first, then times, then draws.") from None
    shapes_given = {array.shape for array in floats}
    is_square = len(shape) == 2 and shape[0] == shape[1] and shape not in shapes_given
    if is_square and not may_pair and {shape[:1], (shape[0], 1)} <= shapes_given:
        warn(f"The shapes {shape[:1]} and {(shape[0], 1)} pair every case with every other. Give both the same shape.")
    return xp, *(xp.broadcast_to(array, shape) for array in floats)


def as_interval(lower: Numbers, upper: Numbers, actual: Numbers) -> tuple[Any, ...]:
    """As `as_floats`, for an interval whose ends must be in order, apart from rounding."""
    xp, lower, upper, actual = as_floats(lower, upper, actual)
    with np.errstate(invalid="ignore"):
        is_reversed = lower > upper + 1e-5 * abs(upper)
    return (
        xp,
        *(checked(each, is_reversed, "An interval's lower end is above its upper end.") for each in (lower, upper)),
        actual,
    )


def as_cases(values: Numbers, failed: Numbers, *others: Numbers) -> tuple[Any, ...]:
    """As `as_floats`, for vectors with an entry per case. `failed` becomes flags, and comes second."""
    xp, values, failed, *rest = as_floats(values, failed, *others)
    if values.ndim != 1:
        raise InputError(f"This score takes vectors with an entry for each case, not the shape {values.shape}.")
    message = "failed is 1 for a failure, and 0 for a case that was only watched."
    return xp, checked(values, (failed != 0) & (failed != 1), message), failed > 0, *rest


def checked(values: Numbers, wrong: Numbers, message: str) -> Numbers:
    """Refuse wrong values. Inside `jit` that is impossible, so there they become NaN."""
    if is_traced(wrong):
        return jnp.where(wrong, np.nan, values)
    if wrong.any():
        raise InputError(message)
    return values


def with_last_axis(series: Numbers, *each: Numbers) -> tuple[Any, ...]:
    """As `as_floats`, where only the first argument has the last axis."""
    return as_floats(series, *(as_floats(array)[1][..., None] for array in each), may_pair=True)


def as_series(time: Numbers, predicted: Numbers, end: Numbers) -> tuple[Any, ...]:
    """As `with_last_axis`, and then which predictions were made before failure."""
    xp, time, predicted, end = as_floats(time, *with_last_axis(predicted, end)[1:])
    return xp, time, predicted, end, (time < end) & ~xp.isnan(predicted)


def difference(xp: ModuleType, first: Numbers, second: Numbers) -> Numbers:
    """The difference, which is zero between two infinite lives."""
    return xp.where(first == second, 0, first - second)


def indicator(xp: ModuleType, holds: Numbers, *arguments: Numbers) -> Numbers:
    return xp.where(sum(xp.isnan(argument) * 1 for argument in arguments) > 0, np.nan, holds * 1.0)[()]


def nan_mean(xp: ModuleType, values: Numbers, axis: Axis, keepdims: bool = False) -> Numbers:
    present = ~xp.isnan(values)
    return xp.where(present, values, 0).sum(axis, keepdims=keepdims) / present.sum(axis, keepdims=keepdims)


def check_share(name: str, share: float | jax.Array, ends: bool = False) -> None:
    if not isinstance(share, jax.Array) and not (0 <= share <= 1 if ends else 0 < share < 1):
        raise InputError(f"{name} is a share between 0 and 1, not {share}.")
