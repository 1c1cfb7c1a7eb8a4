"""Rewrite arithmetic on small arrays as arithmetic on their separate entries.

Under `vmap` a 2 x 2 array puts its own two columns along the vector lanes, and a single such array in a loop costs a
factor of 5 to 20. With every entry its own scalar, the units lie along the lanes instead, and entries known to be
zero cost nothing. Doing this to the traced program lets filters and users' models be ordinary array code. An
operation without a rule is left as it is, which is slower but never wrong.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jaxprog.numerics.storing import with_shared_values_stored
from jaxprog.numerics.unrolling.entries import Value, is_entries, is_small, join, pack, small_beside, split
from jaxprog.numerics.unrolling.rules import on_entries

# The sizes of state up to which unrolling is worth its compile time, which grows with the cube: always, and in a
# fleet of many rows.
UNROLL_UP_TO, UNROLL_MANY_UP_TO, MANY_ROWS = 5, 8, 1 << 19


def scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any, unroll: bool = True) -> tuple[Any, Any]:
    """`lax.scan`, with the small arrays of its carry and body unrolled."""
    if not unroll:
        return jax.lax.scan(step, start, inputs)
    start = jax.tree.map(jnp.asarray, start)
    with small_beside(jax.tree.leaves(start)):
        return _unrolled_scan(step, start, inputs)


def _unrolled_scan(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, inputs: Any) -> tuple[Any, Any]:
    first_row = jax.tree.map(lambda column: column[0], inputs)
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(start, first_row)
    constants = [split(constant) for constant in traced.consts]
    carried = jax.tree.leaves(start)
    count, results = len(carried), jax.tree.leaves(shapes)

    def loose(values: Sequence[Value]) -> list:
        return [list(value.flat) if is_entries(value) else value for value in values]

    def packed(carry: list) -> list[Value]:
        return [pack(part, like.shape) if is_small(like) else part for part, like in zip(carry, carried, strict=True)]

    def body(carry: list, row: Any) -> tuple[list, list]:
        outputs = _run(traced.jaxpr, constants, [*packed(carry), *map(split, jax.tree.leaves(row))])
        return loose(outputs[:count]), list(map(join, outputs[count:], results[count:]))

    first = loose([split(leaf) for leaf in carried])
    carry, emitted = jax.lax.scan(partial(with_shared_values_stored, body), first, inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), [*map(join, packed(carry), carried), *emitted])


def _run(jaxpr: Any, constants: Sequence[Value], arguments: Sequence[Value]) -> list[Value]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(variable: Any) -> Value:
        dtype = getattr(variable.aval, "dtype", None)
        return split(np.asarray(variable.val, dtype)) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, [read(each) for each in equation.invars]), strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _apply(equation: Any, values: list[Value]) -> Sequence[Value]:
    primitive = equation.primitive
    if primitive.name == "jit":
        inner = equation.params["jaxpr"]
        return _run(inner.jaxpr, [split(constant) for constant in inner.consts], values)

    def bind(*operands: Any) -> Any:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

    small = all(map(is_entries, values)) and all(is_small(variable.aval) for variable in equation.outvars)
    if small and equation.outvars and (entries := on_entries(equation, values, bind)) is not None:
        return entries if primitive.multiple_results else [entries]
    result = bind(*(join(value, variable.aval) for value, variable in zip(values, equation.invars, strict=True)))
    return [split(each) for each in (result if primitive.multiple_results else [result])]
