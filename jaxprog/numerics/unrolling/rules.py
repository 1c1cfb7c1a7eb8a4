"""What each of JAX's primitive operations does to entries."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from jaxprog.numerics.interpreter import bind, type_of
from jaxprog.numerics.unrolling import scalars
from jaxprog.numerics.unrolling.entries import Entries, are_constant, join, pack

_ELEMENTWISE = {
    "abs", "add", "add_any", "and", "atan", "atan2", "cbrt", "clamp", "convert_element_type", "copy", "cos", "cosh",
    "digamma", "div", "eq", "erf", "erfc", "exp", "exp2", "expm1", "floor", "ge", "gt", "integer_pow", "is_finite",
    "le", "lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rem",
    "rsqrt", "select_n", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh",
}  # fmt: skip

# The parameters that the rules either use, or can ignore because they change no value. Any other must be None.
_PARAMETERS = {
    "axes", "axis", "broadcast_dimensions", "dimension", "dimension_numbers", "dimensions", "dtype", "fill_value",
    "indices_are_sorted", "limit_indices", "mode", "new_dtype", "new_sizes", "out_sharding", "padding_config",
    "permutation", "precision", "preferred_element_type", "shape", "sharding", "sizes", "slice_sizes", "start_indices",
    "strides", "unique_indices", "update_consts", "update_jaxpr", "weak_type", "y",
}  # fmt: skip

# Operations that move entries about by index, and which of their operands hold the entries.
_INDEXED = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "pad": (0, 1),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
}


def on_entries(equation: JaxprEqn, values: list[Entries], zero: Array) -> Entries | list[Entries] | None:
    """The entries of an equation's results, or None if there is no rule for it. See `scalars` for `zero`."""
    name, options, like = equation.primitive.name, equation.params, type_of(equation.outvars[0])
    if any(value is not None and option not in _PARAMETERS for option, value in options.items()):
        return None
    if name in _ELEMENTWISE:
        # XLA drops the addition of a whole array of zeros from the plain program too.
        adds_nothing = any(all(map(scalars.is_zero, value.flat)) for value in values)
        operation = partial(scalars.apply, name, lambda *each: bind(equation, *each)[0], like.dtype)
        return _elementwise(partial(operation, zero=None if adds_nothing else zero), *values)
    if name in scalars.REDUCTIONS:
        rows = _grouped(values[0], options["axes"], ())[0]
        return pack([scalars.reduced(name, row, like.dtype, zero) for row in rows], like.shape)
    if name in _INDEXED:
        return _indexed(equation, values, zero)
    if name == "dot_general":
        return _product(equation, values, zero)
    return _rearranged(name, values, options, like)


def _elementwise(operation: scalars.Operation, *values: Entries) -> Entries:
    spread = np.broadcast_arrays(*values)
    return pack(list(map(operation, *(entries.flat for entries in spread))), spread[0].shape)


def _product(equation: JaxprEqn, values: list[Entries], zero: Array) -> Entries | None:
    """A matrix product, unless it changes the type of its operands or names an algorithm."""
    like, options = type_of(equation.outvars[0]), equation.params
    is_plain = like.dtype != bool and isinstance(options["precision"], tuple | None)
    if not is_plain or any(type_of(operand).dtype != like.dtype for operand in equation.invars):
        return None
    batches = zip(*map(_grouped, values, *options["dimension_numbers"]), strict=True)
    pairs = [(row, column) for rows, columns in batches for row in rows for column in columns]
    return pack([scalars.dot(row, column, like.dtype, zero) for row, column in pairs], like.shape)


def _rearranged(name: str, values: list[Entries], options: dict, like: ShapedArray) -> Entries | list[Entries] | None:
    match name, values:
        case "broadcast_in_dim", [entries]:
            sizes = dict(zip(options["broadcast_dimensions"], entries.shape, strict=True))
            return np.broadcast_to(entries.reshape([sizes.get(axis, 1) for axis in range(like.ndim)]), like.shape)
        case "concatenate", _:
            return np.concatenate(values, options["dimension"])
        case "iota", []:
            return pack(list(np.indices(like.shape, like.dtype)[options["dimension"]].flat), like.shape)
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


def _grouped(entries: Entries, summed: Sequence[int], batched: Sequence[int]) -> Entries:
    """The entries along three axes: batched, free and summed."""
    free = [axis for axis in range(entries.ndim) if axis not in (*summed, *batched)]
    sizes = [math.prod(entries.shape[axis] for axis in axes) for axes in (batched, free, summed)]
    return entries.transpose([*batched, *free, *summed]).reshape(sizes)


def _indexed(equation: JaxprEqn, values: list[Entries], zero: Array) -> Entries | None:
    """With constant indices, find where each entry goes by running the operation on the entries' serial numbers."""
    name, options, dtype = equation.primitive.name, equation.params, type_of(equation.outvars[0]).dtype
    moved, adds = _INDEXED[name], name == "scatter-add"
    indices = [index for position, value in enumerate(values) if position not in moved for index in value.flat]
    may_collide = name.startswith("scatter") and not options["unique_indices"]
    # The result would hold numbers that are not serial numbers: a fill value, or what `x.at[i].apply(f)` computes.
    fills = name == "gather" and options["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    computes = name == "scatter" and options["update_jaxpr"] is not None
    if may_collide or fills or computes or not are_constant(*indices) or dtype.kind != "f":
        return None

    pool, operands = [dtype.type(-0.0)], []  # Adding -0 changes no number.
    for position, (value, variable) in enumerate(zip(values, equation.invars, strict=True)):
        if position not in moved:
            operands.append(join(value, type_of(variable)))
        elif adds and position == 0:
            operands.append(np.zeros(value.shape, dtype))
        else:
            operands.append(np.arange(len(pool), len(pool) + value.size, dtype=dtype).reshape(value.shape))
            pool += value.flat
    # This is part of tracing, so a guard against transfers at run time does not concern it.
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        serials = np.asarray(bind(equation, *operands)[0])
    entries = pack([pool[int(serial)] for serial in serials.flat], serials.shape)
    add = partial(scalars.apply, "add", jnp.add, dtype, zero=zero)
    return _elementwise(add, values[0], entries) if adds else entries
