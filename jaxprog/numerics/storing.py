"""Have XLA store the values of a step that it would otherwise compute again for each of their uses.

On a CPU every fused kernel has one output, and takes its own copy of all the cheap arithmetic that leads to it. An
unrolled filter of four states then does each product three or four times. XLA never copies a division, so dividing by
a 1 that it cannot see stores a value without changing it.
"""

from collections import Counter
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, PyTree

from jaxprog.numerics.interpreter import bind, evaluate
from jaxprog.numerics.platforms import TARGET, by_platform
from jaxprog.numerics.tracing import Result

# XLA always stores the results of these.
_EXPENSIVE = {"div", "exp", "log", "rsqrt", "sqrt"}
# Storing a value and loading it again costs about as much as this many operations.
_COST_OF_STORING = 10


def with_shared_values_stored(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function(*arguments)`, with the same result. A function with side effects is called as it is."""
    if TARGET.get().platform not in ("cpu", None):
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if traced.effects:
        return function(*arguments)
    shared, one = _worth_storing(traced.jaxpr), by_platform(jax.lax.optimization_barrier, jnp.asarray, jnp.ones(()))

    def apply(equation: JaxprEqn, operands: list) -> list[Array]:
        results = zip(equation.outvars, bind(equation, *operands), strict=True)
        return [jax.lax.div(value, one.astype(value.dtype)) if name in shared else value for name, value in results]

    outputs = evaluate(traced.jaxpr, [*traced.consts, *jax.tree.leaves(arguments)], apply)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def in_large_loop(number: Array) -> Array:
    """The same number. Passed through this, it keeps XLA from compiling the enclosing loop as one scalar kernel.

    On a CPU, XLA does that to loops which it takes to be small, and misjudges some that hold another loop. They then
    run several times more slowly. It never does so to a loop with a sort.
    """
    return by_platform(lambda x: jnp.sort(jnp.stack([x, x + 1]))[0], lambda x: x, number)


def _worth_storing(jaxpr: Jaxpr) -> set[Var]:
    """The variables whose further uses would repeat more operations than storing costs."""
    inputs = [{each for each in equation.invars if not isinstance(each, Literal)} for equation in jaxpr.eqns]
    uses = Counter(variable for variables in inputs for variable in variables)
    stored, behind = set(), dict[Var, set[int]]()
    for place, (equation, variables) in enumerate(zip(jaxpr.eqns, inputs, strict=True)):
        if equation.primitive.multiple_results or equation.primitive.name in _EXPENSIVE:
            continue
        [result], operations = equation.outvars, {place}.union(*(behind.get(each, ()) for each in variables))
        is_float = getattr(result.aval, "dtype", None) in (jnp.float32, jnp.float64)
        if is_float and len(operations) * (uses[result] - 1) >= _COST_OF_STORING:
            stored.add(result)
        else:
            behind[result] = operations
    return stored
