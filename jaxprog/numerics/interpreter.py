"""Evaluate a traced program (a jaxpr) one equation at a time, so that the caller can rewrite each equation."""

from collections.abc import Callable, Sequence
from typing import cast

import jax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike


def evaluate(
    jaxpr: Jaxpr,
    inputs: Sequence[ArrayLike],
    apply: Callable[[JaxprEqn, list], Sequence[ArrayLike]],
    constant: Callable[[Literal], ArrayLike] = lambda literal: literal.val,
) -> list:
    """The program's outputs. `inputs` are its constants, then its arguments. `apply` gives an equation's results."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(variables: Sequence[Var | Literal]) -> list:
        return [constant(each) if isinstance(each, Literal) else known[each] for each in variables]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, apply(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def type_of(variable: Var | Literal) -> ShapedArray:
    """The shape and dtype of a variable in a program without side effects."""
    return cast(ShapedArray, variable.aval)


def inner_programs(equation: JaxprEqn) -> list[ClosedJaxpr | Jaxpr]:
    """The programs that the equation calls, such as the body of a loop."""
    return [each for each in jax.tree.leaves(list(equation.params.values())) if isinstance(each, ClosedJaxpr | Jaxpr)]


def opened(program: ClosedJaxpr | Jaxpr) -> Jaxpr:
    """The program without its constants."""
    return program.jaxpr if isinstance(program, ClosedJaxpr) else program


def bind(equation: JaxprEqn, *operands: ArrayLike) -> Sequence[Array]:
    """The results of the equation's own operation on these operands."""
    with equation.ctx.manager:
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return results if equation.primitive.multiple_results else [results]
