"""What each of JAX's primitive operations does to entries."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprog.numerics.unrolling.entries import Entries, are_constant, join, pack, split

Bind = Callable[..., Any]

_ON_CONSTANTS: dict[str, Bind] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "convert_element_type": np.asarray,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
}  # fmt: skip

_ELEMENTWISE = {
    *_ON_CONSTANTS, "abs", "add_any", "and", "atan", "atan2", "cbrt", "clamp", "copy", "cos", "cosh", "digamma", "div",
    "erf", "erfc", "exp", "exp2", "expm1", "floor", "integer_pow", "is_finite", "lgamma", "log", "log1p", "logistic",
    "max", "min", "not", "or", "pow", "rem", "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square",
    "stop_gradient", "tan", "tanh",
}  # fmt: skip

# The operation that combines two entries, and the result when there are none.
_REDUCTIONS: dict[str, tuple[str, Bind, int]] = {
    "reduce_and": ("and", jnp.bitwise_and, -1),
    "reduce_or": ("or", jnp.bitwise_or, 0),
    "reduce_prod": ("mul", jnp.multiply, 1),
    "reduce_sum": ("add", jnp.add, 0),
}

# Operations that move entries about by index, and which of their operands hold the entries.
_INDEXED = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "pad": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
}


def on_entries(equation: Any, values: list[Entries], bind: Bind) -> Any:
    """The entries of an equation's result, or None if there is no rule for it."""
    name, options, like = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in _ELEMENTWISE:
        return _elementwise(name, bind, like.dtype, *values)
    if name in _REDUCTIONS:
        return _reduced(name, values[0], options["axes"], like)
    if name in _INDEXED:
        return _indexed(equation, values, bind)
    if name == "dot_general":
        left, right = map(_grouped, values, *options["dimension_numbers"])
        products = _elementwise("mul", jnp.multiply, like.dtype, left[:, :, None], right[:, None])
        return _reduced("reduce_sum", products, [3], like)
    return _rearranged(name, values, options, like)


def _rearranged(name: str, values: list[Entries], options: dict, like: Any) -> Any:
    match name, values:
        case "broadcast_in_dim", [entries]:
            sizes = dict(zip(options["broadcast_dimensions"], entries.shape, strict=True))
            return np.broadcast_to(entries.reshape([sizes.get(axis, 1) for axis in range(like.ndim)]), like.shape)
        case "concatenate", _:
            return np.concatenate(values, options["dimension"])
        case "iota", []:
            return split(np.indices(like.shape, like.dtype)[options["dimension"]])
        case "reshape" | "squeeze", [entries] if name == "squeeze" or options["dimensions"] is None:
            return entries.reshape(like.shape)
        case "rev", [entries]:
            return np.flip(entries, options["dimensions"])
        case "slice", [entries]:
            strides = options["strides"] or [1] * like.ndim
            window = tuple(map(slice, options["start_indices"], options["limit_indices"], strides))
            return entries[window] if window else entries
        case "split", [entries]:
            return np.split(entries, np.cumsum(options["sizes"])[:-1], options["axis"])
        case "stack", _:
            return np.stack(values, options["axis"])
        case "transpose", [entries]:
            return entries.transpose(options["permutation"])
        case "unstack", [entries]:
            rows = np.moveaxis(entries, options["axis"], 0)
            return [rows[row, ...] for row in range(len(rows))]
    return None


def _scalar(name: str, bind: Bind, dtype: Any, *operands: Any) -> Any:
    """One operation on scalars, skipped where constants settle it."""

    def equals(position: int, constant: int) -> bool:
        return are_constant(operands[position]) and operands[position] == constant

    if name in _ON_CONSTANTS and are_constant(*operands):
        with np.errstate(all="ignore"):
            return np.asarray(_ON_CONSTANTS[name](*operands)).astype(dtype)[()]
    if name == "select_n" and are_constant(operands[0]):
        return operands[1 + int(operands[0])]
    if name == "select_n" and are_constant(*operands[1:]) and len(set(operands[1:])) == 1:
        return operands[1]
    if name in ("add", "add_any", "sub", "mul", "div") and all(operand.dtype == dtype for operand in operands):
        neutral = int(name in ("mul", "div"))
        if (neutral and equals(0, 0)) or (name == "mul" and equals(1, 0)):
            return dtype.type(0)
        if equals(1, neutral):
            return operands[0]
        if name not in ("sub", "div") and equals(0, neutral):
            return operands[1]
    return bind(*operands)


def _elementwise(name: str, bind: Bind, dtype: Any, *values: Entries) -> Entries:
    spread = np.broadcast_arrays(*values)
    groups = zip(*(entries.flat for entries in spread), strict=True)
    return pack([_scalar(name, bind, dtype, *group) for group in groups], spread[0].shape)


def _reduced(reduction: str, entries: Entries, axes: Sequence[int], like: Any) -> Entries:
    name, bind, empty = _REDUCTIONS[reduction]
    combine = partial(_scalar, name, bind, like.dtype)
    rows = _grouped(entries, axes, ())[0]
    return pack([reduce(combine, row, np.array(empty).astype(like.dtype)[()]) for row in rows], like.shape)


def _grouped(entries: Entries, summed: Sequence[int], batched: Sequence[int]) -> Entries:
    """With three axes: batched, free and summed."""
    free = [axis for axis in range(entries.ndim) if axis not in (*summed, *batched)]
    sizes = [math.prod(entries.shape[axis] for axis in axes) for axes in (batched, free, summed)]
    return entries.transpose([*batched, *free, *summed]).reshape(sizes)


def _indexed(equation: Any, values: list[Entries], bind: Bind) -> Entries | None:
    """With constant indices, find where each entry goes by running the operation on the entries' serial numbers."""
    name, dtype = equation.primitive.name, equation.outvars[0].aval.dtype
    moved, adds = _INDEXED[name], name == "scatter-add"
    indices = [index for position, value in enumerate(values) if position not in moved for index in value.flat]
    may_collide = name.startswith("scatter") and not equation.params["unique_indices"]
    if may_collide or not are_constant(*indices) or dtype not in (np.float32, np.float64):
        return None

    pool, operands = [dtype.type(0)], []
    for position, (value, variable) in enumerate(zip(values, equation.invars, strict=True)):
        if position not in moved:
            operands.append(join(value, variable.aval))
        elif adds and position == 0:
            operands.append(np.zeros(value.shape, dtype))
        else:
            operands.append(np.arange(len(pool), len(pool) + value.size, dtype=dtype).reshape(value.shape))
            pool += value.flat
    if name == "gather" and equation.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP:
        return None  # A filler could pass for a serial number.
    # This is part of tracing, so a guard against transfers at run time does not concern it.
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        serials = np.asarray(bind(*operands))
    entries = pack([pool[int(serial)] for serial in serials.flat], serials.shape)
    return _elementwise("add", jnp.add, dtype, values[0], entries) if adds else entries
