"""Have XLA store the values of a step that it would otherwise compute again for each of their uses.

On a CPU every fused kernel has one output, and takes its own copy of all the cheap arithmetic that leads to it. An
unrolled filter of four states then does each product three or four times. XLA never copies a division, so dividing by
a 1 that it cannot see stores a value without changing it.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

# XLA stores the results of these unasked.
_EXPENSIVE = {"div", "exp", "log", "rsqrt", "sqrt"}
# Storing a value and loading it again costs about as much as this many operations.
_COST_OF_STORING = 10


def with_shared_values_stored(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`."""
    if jax.default_backend() != "cpu":
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, shared = traced.jaxpr, _worth_storing(traced.jaxpr)
    one = jax.lax.optimization_barrier(jnp.ones(()))
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *jax.tree.leaves(arguments)), strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        primitive = equation.primitive
        results = primitive.bind(*map(read, equation.invars), **primitive.get_bind_params(equation.params))
        for variable, value in zip(equation.outvars, results if primitive.multiple_results else [results], strict=True):
            known[variable] = jax.lax.div(value, one.astype(value.dtype)) if variable in shared else value
    return jax.tree.unflatten(jax.tree.structure(shapes), map(read, jaxpr.outvars))


def _worth_storing(jaxpr: Any) -> set:
    """The variables whose further uses would repeat more operations than storing costs."""
    inputs = [{each for each in equation.invars if not isinstance(each, Literal)} for equation in jaxpr.eqns]
    uses = Counter(variable for variables in inputs for variable in variables)
    stored, behind = set(), dict[Any, set[int]]()
    for place, (equation, variables) in enumerate(zip(jaxpr.eqns, inputs, strict=True)):
        if equation.primitive.multiple_results or equation.primitive.name in _EXPENSIVE:
            continue
        [result], operations = equation.outvars, {place}.union(*(behind.get(each, ()) for each in variables))
        if len(operations) * (uses[result] - 1) >= _COST_OF_STORING and jnp.issubdtype(result.aval.dtype, jnp.floating):
            stored.add(result)
        else:
            behind[result] = operations
    return stored
