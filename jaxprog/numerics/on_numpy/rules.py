"""The NumPy function for each of JAX's operations.

A rule takes the equation and its parameters, and returns a function of the operands. A parameter that the rule does not
name means that JAX has changed the operation, so the rule is not used. A function never writes to its operands.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxprog.numerics.interpreter import type_of
from jaxprog.numerics.lazy import special
from jaxprog.numerics.on_numpy import indexing, linear_algebra

Axes = Sequence[int]

IDENTITIES = {"copy", "copy_p", "optimization_barrier", "stop_gradient"}
_DTYPES = {np.dtype(each) for each in ["?", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]}
# Parameters that do not change the values. Types and shapes are read from the equation's results.
_IGNORED = {
    "accuracy", "algorithm", "dtype", "index_dtype", "indices_are_sorted", "is_stable", "new_dtype", "new_sizes",
    "out_sharding", "precision", "preferred_element_type", "shape", "sharding", "unique_indices", "unroll", "weak_type",
}  # fmt: skip
# Below this many elements, copying is faster than making a broadcast view.
_FEW = 2048


def function_for(equation: JaxprEqn) -> Callable | None:
    """The function that does what the equation does, if there is one."""
    rule = _RULES.get(equation.primitive.name)
    if rule is None or any(type_of(each).dtype not in _DTYPES for each in (*equation.invars, *equation.outvars)):
        return None
    params = {name: value for name, value in equation.params.items() if name not in _IGNORED and value is not None}
    try:
        return rule(equation, **params)
    except (TypeError, NotImplementedError):
        return None


def _result(equation: JaxprEqn) -> jax.core.ShapedArray:
    return type_of(equation.outvars[0])


def _is_float(equation: JaxprEqn) -> bool:
    return type_of(equation.invars[0]).dtype.kind == "f"


def _special(name: str, _: JaxprEqn) -> Callable:
    return getattr(special, name)


def _divide(equation: JaxprEqn) -> Callable:
    """Integers are rounded towards zero, and a division by zero sets every bit."""
    if _is_float(equation):
        return np.divide
    return lambda x, y: np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)


def _remainder(equation: JaxprEqn) -> Callable:
    return np.fmod if _is_float(equation) else lambda x, y: np.where(y == 0, x, np.fmod(x, y))


def _shift(shift: Callable, kind: str, equation: JaxprEqn) -> Callable:
    dtype = _result(equation).dtype
    bits = np.dtype(f"{kind}{dtype.itemsize}")
    return lambda x, by: shift(x.view(bits), by.view(bits)).view(dtype)


def _integer_power(_: JaxprEqn, y: int) -> Callable:
    """By products, which is far faster than `np.power`."""
    if not y:
        return np.ones_like

    def power(x: np.ndarray, y: int) -> np.ndarray:
        return x if y == 1 else x * power(x, y - 1) if y % 2 else power(x * x, y // 2)

    return lambda x: power(x, y) if y > 0 else 1 / power(x, -y)


def _polynomial(x: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    return reduce(lambda total, term: total * x + term, terms[-2::-1], terms[-1] + np.zeros_like(x))


def _round(_: JaxprEqn, rounding_method: jax.lax.RoundingMethod) -> Callable:
    if rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.where(abs(np.fmod(x, 1)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _convert(equation: JaxprEqn) -> Callable:
    dtype = _result(equation).dtype
    if not (_is_float(equation) and dtype.kind in "iu"):
        return lambda x: np.asarray(x, dtype)
    # XLA turns NaN into 0, and a number out of range into the nearest integer of the type.
    low, high = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)
    return lambda x: np.where(x >= float(high), high, np.where(x > low, x.astype(dtype), low * (x == x)))


def _bitcast(equation: JaxprEqn) -> Callable:
    like = _result(equation)
    return lambda x: np.ascontiguousarray(x).view(like.dtype).reshape(like.shape)


def _select(equation: JaxprEqn) -> Callable:
    if type_of(equation.invars[0]).dtype == bool and len(equation.invars) == 3:
        return lambda which, if_false, if_true: np.where(which, if_true, if_false)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _broadcast(equation: JaxprEqn, broadcast_dimensions: Axes) -> Callable:
    like, sizes = _result(equation), dict(zip(broadcast_dimensions, type_of(equation.invars[0]).shape, strict=True))
    shape, dtype = like.shape, like.dtype
    aligned = tuple(sizes.get(axis, 1) for axis in range(like.ndim))
    if list(broadcast_dimensions) != sorted(broadcast_dimensions):
        raise NotImplementedError
    if aligned == shape:
        return lambda x: x.reshape(shape)
    if math.prod(shape) > _FEW:
        return lambda x: np.broadcast_to(x.reshape(aligned), shape)

    def copied(x: np.ndarray) -> np.ndarray:
        result = np.empty(shape, dtype)
        result[...] = x.reshape(aligned)
        return result

    return copied


def _reshape(equation: JaxprEqn, dimensions: Axes | None = None) -> Callable:
    shape = _result(equation).shape
    return (lambda x: x.reshape(shape)) if dimensions is None else lambda x: x.transpose(dimensions).reshape(shape)


def _iota(equation: JaxprEqn, dimension: int) -> Callable:
    like = _result(equation)
    return lambda: np.broadcast_to(np.indices(like.shape, like.dtype, sparse=True)[dimension], like.shape)


def _reduction(operation: np.ufunc, equation: JaxprEqn, axes: Axes) -> Callable:
    dtype, shape = _result(equation).dtype, type_of(equation.invars[0]).shape
    if not math.prod(shape) and operation.identity is None:
        raise NotImplementedError
    if len(axes) == 1 and 1 < shape[axes[0]] <= 8 < math.prod(shape) // 64:
        # NumPy is slow to reduce along a short axis.
        parts = [(*[slice(None)] * axes[0], place) for place in range(shape[axes[0]])]
        return lambda x: reduce(operation, [x[part] for part in parts])
    return partial(operation.reduce, axis=tuple(axes), dtype=dtype)


def _place_of(find: Callable, equation: JaxprEqn, axes: Axes) -> Callable:
    return lambda x: find(x, axes[0]).astype(_result(equation).dtype)


def _running(operation: np.ufunc, equation: JaxprEqn, axis: int, reverse: bool) -> Callable:
    accumulate = partial(operation.accumulate, axis=axis, dtype=_result(equation).dtype)
    return (lambda x: np.flip(accumulate(np.flip(x, axis)), axis)) if reverse else accumulate


def _sort(equation: JaxprEqn, dimension: int, num_keys: int) -> Callable:
    def run(*operands: np.ndarray) -> list:
        order = np.lexsort(operands[:num_keys][::-1], axis=dimension)
        return [np.take_along_axis(each, order, dimension) for each in operands]

    return run if len(equation.invars) > 1 else lambda x: [np.sort(x, dimension)]


def _sorts_before(if_equal: bool, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """In the order of `sort`, which puts NaN last."""
    return (x <= y) | (y != y) if if_equal else (x < y) | ((y != y) & (x == x))


def _platform(_: JaxprEqn, platforms: Sequence[Sequence[str] | None]) -> Callable:
    index = next(place for place, names in enumerate(platforms) if names is None or "cpu" in names)
    return lambda: np.int32(index)


_ELEMENTWISE: dict[str, Callable] = {
    "abs": np.abs, "acos": np.arccos, "acosh": np.arccosh, "add": np.add, "add_any": np.add, "and": np.bitwise_and,
    "asin": np.arcsin, "asinh": np.arcsinh, "atan": np.arctan, "atan2": np.arctan2, "atanh": np.arctanh,
    "cbrt": np.cbrt, "ceil": np.ceil, "cos": np.cos, "cosh": np.cosh, "eq": np.equal, "exp": np.exp, "exp2": np.exp2,
    "expm1": np.expm1, "floor": np.floor, "ge": np.greater_equal, "gt": np.greater, "is_finite": np.isfinite,
    "le": np.less_equal, "log": np.log, "log1p": np.log1p, "lt": np.less, "max": np.maximum, "min": np.minimum,
    "mul": np.multiply, "ne": np.not_equal, "neg": np.negative, "nextafter": np.nextafter, "not": np.invert,
    "or": np.bitwise_or, "sign": np.sign, "sin": np.sin, "sinh": np.sinh, "sqrt": np.sqrt, "square": np.square,
    "sub": np.subtract, "tan": np.tan, "tanh": np.tanh, "xor": np.bitwise_xor,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "le_to": partial(_sorts_before, True),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt_to": partial(_sorts_before, False),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
    "pow": lambda x, y: np.power(x, y.astype(x.dtype)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
}  # fmt: skip
_SPECIAL = {"erf": "erf", "erfc": "erfc", "erf_inv": "erfinv", "lgamma": "gammaln"}
_REDUCTIONS = {
    "sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or
}  # fmt: skip

_RULES: dict[str, Callable[..., Callable]] = {
    **{name: partial(lambda function, _: function, function) for name, function in _ELEMENTWISE.items()},
    **{name: partial(_special, function) for name, function in _SPECIAL.items()},
    **{f"reduce_{name}": partial(_reduction, operation) for name, operation in _REDUCTIONS.items()},
    **{f"cum{name}": partial(_running, _REDUCTIONS[name]) for name in ("sum", "prod", "max", "min")},
    **indexing.RULES,
    **linear_algebra.RULES,
    "argmax": partial(_place_of, np.argmax),
    "argmin": partial(_place_of, np.argmin),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda _, dimension: lambda *parts: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "div": _divide,
    "empty": lambda equation: partial(np.zeros, _result(equation).shape, _result(equation).dtype),
    "integer_pow": _integer_power,
    "iota": _iota,
    "platform_index": _platform,
    "rem": _remainder,
    "reshape": _reshape,
    "rev": lambda _, dimensions: partial(np.flip, axis=dimensions),
    "round": _round,
    "select_n": _select,
    "shift_left": partial(_shift, np.left_shift, "u"),
    "shift_right_arithmetic": partial(_shift, np.right_shift, "i"),
    "shift_right_logical": partial(_shift, np.right_shift, "u"),
    "sort": _sort,
    "split": lambda _, sizes, axis: partial(np.split, indices_or_sections=np.cumsum(sizes)[:-1], axis=axis),
    "squeeze": lambda equation, dimensions: _reshape(equation),
    "stack": lambda _, axis: lambda *parts: np.stack(parts, axis),
    "tile": lambda _, reps: partial(np.tile, reps=reps),
    "transpose": lambda _, permutation: lambda x: x.transpose(permutation),
    "unstack": lambda _, axis: lambda x: list(np.moveaxis(x, axis, 0)),
}
