"""`scan`, `while` and `cond` as Python loops and branches over programs that run on NumPy."""

from collections.abc import Callable

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxprog.numerics.interpreter import type_of

Program = Callable[..., list]


def programs_of(equation: JaxprEqn) -> list[ClosedJaxpr]:
    """The programs that its rule takes."""
    names = ("jaxpr", "cond_jaxpr", "body_jaxpr")
    return [*equation.params.get("branches", ()), *(equation.params[each] for each in names if each in equation.params)]


def _scan(equation: JaxprEqn, body: Program) -> Program:
    # Versions of JAX describe the operands differently. Those that are scanned have one more axis than in the body.
    inner, length = equation.params["jaxpr"], equation.params["length"]
    whole = sum(type_of(each).ndim == like.ndim for each, like in zip(equation.invars, inner.in_avals, strict=True))
    carried = sum(type_of(each).ndim == like.ndim for each, like in zip(equation.outvars, inner.out_avals, strict=True))
    types = list(map(type_of, equation.outvars[carried:]))
    rows = range(length)[:: -1 if equation.params["reverse"] else 1]

    def run(*operands: np.ndarray) -> list:
        constants, carry, columns = operands[: whole - carried], operands[whole - carried : whole], operands[whole:]
        emitted = [np.empty(like.shape, like.dtype) for like in types]
        for row in rows:
            results = body(*constants, *carry, *[column[row] for column in columns])
            carry = tuple(results[:carried])
            for column, value in zip(emitted, results[carried:], strict=True):
                column[row] = value
        return [*carry, *emitted]

    return run


def _while(equation: JaxprEqn, proceed: Program, body: Program) -> Program:
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]

    def run(*operands: np.ndarray) -> list:
        carry = list(operands[second:])
        # Under `vmap` the condition has an entry for each unit, and the units that have finished keep their values.
        while (going := proceed(*operands[:first], *carry)[0]).any():
            results = body(*operands[first:second], *carry)
            if not going.all():
                pairs = zip(results, carry, strict=True)
                results = [np.where(going[(..., *[None] * (new.ndim - going.ndim))], new, old) for new, old in pairs]
            carry = results
        return carry

    return run


def _cond(_: JaxprEqn, *branches: Program) -> Program:
    return lambda index, *operands: branches[index](*operands)


RULES: dict[str, Callable[..., Program]] = {"scan": _scan, "while": _while, "cond": _cond}
