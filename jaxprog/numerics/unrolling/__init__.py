"""Rewrite arithmetic on small arrays as arithmetic on their separate entries.

Under `vmap` a 2 x 2 array puts its own two columns along the vector lanes, and a single such array in a loop costs a
factor of 5 to 20. With every entry its own scalar, the units lie along the lanes instead. Doing this to the traced
program lets filters and users' models be ordinary array code.

The results equal those of the plain program up to rounding, NaN and infinities included. An operation, parameter or
dtype without a rule stays an array operation, and a step with side effects is not rewritten at all. For -0 plus a
constant 0, JAX itself gives -0 or +0 depending on what XLA simplifies, and the result here is one of those two.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxprog.numerics.interpreter import bind, evaluate, type_of
from jaxprog.numerics.platforms import by_platform
from jaxprog.numerics.storing import with_shared_values_stored
from jaxprog.numerics.unrolling.entries import Value, is_entries, is_small, join, pack, small_beside, split
from jaxprog.numerics.unrolling.rules import on_entries

# The sizes of state up to which unrolling is worth its compile time, which grows with the cube: always, and in a
# fleet of many rows.
UNROLL_UP_TO, UNROLL_MANY_UP_TO, MANY_ROWS = 5, 8, 1 << 19
# On a GPU each pass of a loop launches at least two kernels, so a short step is repeated within one pass.
_FUSED_ROWS, _MOST_FUSED = 4, 400


def scan(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    start: PyTree,
    inputs: PyTree,
    unroll: bool = True,
    fuse: bool = False,
) -> tuple[PyTree, PyTree]:
    """`lax.scan`, with the small arrays of its carry and body unrolled.

    To `fuse` rows on a GPU saves launches, but multiplies the time to compile, which a gradient cannot afford.
    """
    if not unroll or not len(jax.tree.leaves(inputs)[0]):
        return jax.lax.scan(step, start, inputs)
    start = jax.tree.map(jnp.asarray, start)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(start, jax.tree.map(lambda column: column[0], inputs))
    # If the step changes the type of its carry, `lax.scan` promotes the carry or reports the error.
    if traced.effects or _types(shapes[0]) != _types(start):
        return jax.lax.scan(step, start, inputs)
    carried = jax.tree.leaves(start)
    count, types = len(carried), traced.out_avals

    def loose(values: Sequence[Value]) -> list:
        return [list(value.flat) if is_entries(value) else value for value in values]

    def packed(carry: list) -> list[Value]:
        pairs = zip(carry, types[:count], strict=True)
        return [pack(part, like.shape) if is_small(like) else part for part, like in pairs]

    def body(carry: list, row: PyTree) -> tuple[list, list]:
        arguments = [*constants, *packed(carry), *map(split, jax.tree.leaves(row))]
        outputs = _run(traced, arguments, jax.lax.optimization_barrier(jnp.zeros(())))
        return loose(outputs[:count]), list(map(join, outputs[count:], types[count:]))

    with small_beside(carried):
        constants, first = list(map(split, traced.consts)), loose(list(map(split, carried)))
        loop = partial(jax.lax.scan, jax.jit(partial(with_shared_values_stored, body)))
        if fuse and len(traced.eqns) <= _MOST_FUSED:
            loop = partial(by_platform, loop, partial(loop, unroll=_FUSED_ROWS))
        carry, emitted = loop(first, inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), [*map(join, packed(carry), types), *emitted])


def of_scalars(function: Callable[[Array], tuple[Array, Array]]) -> Callable[..., tuple[list[Array], Array]]:
    """Unroll a function from a vector to a vector and a number. It then takes and returns the vectors' entries."""

    def unrolled(*entries: Array) -> tuple[list[Array], Array]:
        vector = jnp.zeros(len(entries), entries[0].dtype)
        traced = jax.make_jaxpr(function)(vector)

        def body(*entries: Array) -> tuple[list[Array], Array]:
            arguments = [*map(split, traced.consts), pack(list(entries), vector.shape)]
            result, number = _run(traced, arguments, jax.lax.optimization_barrier(jnp.zeros(())))
            parts = result.flat if is_entries(result) else result
            return [jnp.asarray(part, vector.dtype) for part in parts], jnp.asarray(join(number, traced.out_avals[1]))

        with small_beside([vector]):
            return with_shared_values_stored(body, *entries)

    return unrolled


def _types(tree: PyTree) -> tuple:
    return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


def _run(traced: ClosedJaxpr, inputs: Sequence[Value], zero: Array) -> list[Value]:
    def constant(literal: Literal) -> Value:
        return split(np.asarray(literal.val, type_of(literal).dtype))

    return evaluate(traced.jaxpr, inputs, partial(_apply, zero), constant)


def _apply(zero: Array, equation: JaxprEqn, values: list) -> Sequence[Value]:
    if equation.primitive.name == "jit":
        inner = equation.params["jaxpr"]
        return _run(inner, [*map(split, inner.consts), *values], zero)
    small = all(map(is_entries, values)) and all(is_small(variable.aval) for variable in equation.outvars)
    if small and equation.outvars and (entries := on_entries(equation, values, zero)) is not None:
        return entries if isinstance(entries, list) else [entries]
    arrays = (join(value, type_of(variable)) for value, variable in zip(values, equation.invars, strict=True))
    return list(map(split, bind(equation, *arrays)))
