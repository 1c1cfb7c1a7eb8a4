"""What a function's results depend on, and which constants it holds, read from its traced program."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from jaxprog.numerics.interpreter import evaluate, inner_programs, opened, type_of

Names = frozenset[str]

_ROUNDING = {"floor", "ceil", "round", "sign"}
# Operations from which an index that the user wrote as a constant is formed.
_ON_INDICES: dict[str, Callable[..., np.ndarray]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": np.asarray,
    "broadcast_in_dim": np.asarray,
}


class Dependence(NamedTuple):
    """It may list an argument that has no effect, such as one multiplied by 0, but never omits one that has.

    Attributes:
        used: the arguments that reach a result.
        discrete: for each comparison or rounding of real numbers, the arguments that reach it.
    """

    used: Names
    discrete: frozenset[Names]


def dependence(function: Callable[[dict[str, PyTree]], PyTree], arguments: dict[str, PyTree]) -> Dependence:
    """Trace `function(arguments)`, and follow each named argument through it."""
    labels = [frozenset([path[0].key]) for path, _ in jax.tree.leaves_with_path(arguments)]
    discrete: set[Names] = set()

    def run(program: ClosedJaxpr, inputs: Sequence[Names]) -> list[Names]:
        none: Any = frozenset()
        return evaluate(program.jaxpr, [*[none] * len(program.consts), *inputs], apply, lambda _: none)  # type: ignore[arg-type, list-item]

    def apply(equation: JaxprEqn, inputs: list[Names]) -> list[Names]:
        if equation.primitive.name == "jit":
            return run(equation.params["jaxpr"], inputs)
        joined: Names = frozenset().union(*inputs)
        if _is_discrete(equation):
            discrete.add(joined)
        return [joined] * len(equation.outvars)

    results = run(jax.make_jaxpr(function)(arguments), labels)
    return Dependence(frozenset().union(*results), frozenset(discrete))


def _is_discrete(equation: JaxprEqn) -> bool:
    if inner := inner_programs(equation):
        is_loop_or_branch = equation.primitive.name in ("while", "scan", "cond")
        return is_loop_or_branch and any(_is_discrete(each) for program in inner for each in opened(program).eqns)
    takes_reals, gives_reals = (
        any(jnp.issubdtype(getattr(each.aval, "dtype", int), jnp.floating) for each in variables)
        for variables in (equation.invars, equation.outvars)
    )
    return equation.primitive.name in _ROUNDING or (takes_reals and not gives_reals)


def constants(program: ClosedJaxpr | Jaxpr) -> Iterator[bytes]:
    """The program's constants on the host. Those on a device, or traced, are left out."""
    jaxpr = opened(program)
    sources = (*jaxpr.outvars, *(source for equation in jaxpr.eqns for source in equation.invars))
    for value in (*getattr(program, "consts", ()), *(each.val for each in sources if isinstance(each, Literal))):
        if not isinstance(value, jax.Array):
            yield np.asarray(value).tobytes()
    for equation in jaxpr.eqns:
        for inner in inner_programs(equation):
            yield from constants(inner)


def overruns(program: ClosedJaxpr | Jaxpr) -> Iterator[tuple[int, int]]:
    """(index, length) for each constant index past the end of an array. JAX would silently clamp or drop it."""
    known: dict[object, np.ndarray] = {}
    for equation in opened(program).eqns:
        name = equation.primitive.name
        values = [each.val if isinstance(each, Literal) else known.get(each) for each in equation.invars]
        if name in _ON_INDICES and all(each is not None and np.size(each) == 1 for each in values):
            if type_of(equation.outvars[0]).size == 1:
                known[equation.outvars[0]] = _ON_INDICES[name](*(np.asarray(each).reshape(()) for each in values))
        elif name == "dynamic_slice" or (
            name.startswith(("gather", "scatter")) and type_of(equation.invars[0]).ndim == 1
        ):
            for length, given in zip(type_of(equation.invars[0]).shape, values[1:], strict=False):
                if given is not None and np.size(given) == 1 and not 0 <= (index := np.asarray(given).item()) < length:
                    yield (index if index >= 0 else index - length), length
        for inner in inner_programs(equation):
            yield from overruns(inner)
