"""Derivatives that differentiating the computation itself would get wrong, or could not get at all.

Each rule is traced only when a derivative is asked for, so it costs other callers nothing.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, PyTree

from jaxprog.errors import InputError
from jaxprog.numerics.tracing import Packed, call_packed
from jaxprog.numerics.vectorising import in_any_unit

Tree = TypeVar("Tree")

# Under differentiation a `while_loop` is this many nested scans, each of this length.
_DEPTH, _LENGTH = 3, 16


def with_derivative(function: Callable[..., Tree], surrogate: Callable[..., Tree], *args: PyTree) -> Tree:
    """`function(*args)`, with the derivative of `surrogate(result, args, *moved)` in `moved`, at `moved = args`.

    The surrogate returns a tree like the result. Neither function may close over a traced value.
    """

    def rule(again: Callable[[], Tree], jvp: Callable) -> tuple[Tree, Packed]:
        return (result := again()), jvp(partial(surrogate, result))[1]

    return _custom(function, rule, args)


def implicit_root(solve: Callable[..., Array], residual: Callable[..., Array], *args: PyTree) -> Array:
    """`solve(*args)`, a root x of `residual(x, *args)`, with its derivative by the implicit function theorem.

    A root that is infinite stays so under any small change, and so has the derivative 0.
    """

    def newton_step(root: Array, at: tuple, *moved: PyTree) -> Array:
        x = jnp.where(jnp.isfinite(root), root, 1)
        slope = jax.jvp(lambda x: residual(x, *at), (x,), (jnp.ones_like(x),))[1]
        moves = jnp.isfinite(root) & (slope != 0)
        return jnp.where(moves, -residual(x, *moved) / jnp.where(moves, slope, 1), 0)

    return with_derivative(solve, newton_step, *args)


def while_loop(
    proceed: Callable[[PyTree, Tree], Array], body: Callable[[PyTree, Tree], Tree], args: PyTree, carry: Tree
) -> Tree:
    """`lax.while_loop` over `proceed(args, carry)` and `body(args, carry)`, which reverse mode can differentiate.

    Under differentiation, a loop of more than 16³ = 4096 passes gives NaN.
    """

    def plain(args: PyTree, carry: Tree) -> Tree:
        return jax.lax.while_loop(partial(proceed, args), partial(body, args), carry)

    def bounded(_: tuple, args: PyTree, carry: Tree) -> Tree:
        carry = _nested_scans(partial(proceed, args), partial(body, args), _DEPTH, carry)
        return nan_where(proceed(args, carry), carry)

    def rule(_: Callable, jvp: Callable) -> tuple[Tree, Packed]:
        result, tangent = jvp(bounded)
        return result.unpack(), tangent

    return _custom(plain, rule, (args, carry))


def _nested_scans(proceed: Callable[[Tree], Array], body: Callable[[Tree], Tree], depth: int, carry: Tree) -> Tree:
    """Up to `_LENGTH ** depth` passes. Each scan skips its remaining inner scans once no unit wants another pass.

    Reverse mode stores only the carries of the outer scans, and computes the inner scans again.
    """
    if depth == 0:
        return jax.tree.map(partial(jnp.where, proceed(carry)), body(carry), carry)
    inner = partial(_nested_scans, proceed, body, depth - 1)

    def block(carry: Tree, _: None) -> tuple[Tree, None]:
        return jax.lax.cond(in_any_unit(proceed(carry)), inner, lambda same: same, carry), None

    return jax.lax.scan(jax.checkpoint(block, prevent_cse=False) if depth > 1 else block, carry, length=_LENGTH)[0]


def nan_where(wrong: Bool[Array, ""], tree: Tree) -> Tree:
    """The tree, with its real numbers and their derivatives made NaN if `wrong`."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(wrong, jnp.nan, 1) if eqx.is_inexact_array(leaf) else leaf, tree)


def without_derivative(reason: str, function: Callable[..., Tree], *args: PyTree) -> Tree:
    """`function(*args)`. A gradient that depends on the result raises an `InputError`; forward mode gives NaN."""

    def refusal(result: Tree, _: tuple, *moved: PyTree) -> Tree:
        link = _refuse.bind(
            sum(leaf.sum() for leaf in jax.tree.leaves(moved) if eqx.is_inexact_array(leaf)), reason=reason
        )
        return jax.tree.map(lambda leaf: leaf + link if eqx.is_inexact_array(leaf) else leaf, result)

    return with_derivative(function, refusal, *args)


def _custom(function: Callable[..., Tree], rule: Callable[..., tuple[Tree, Packed]], args: tuple) -> Tree:
    """`jax.custom_jvp` for trees that also hold settings. Arguments that do not vary are not differentiated."""

    @jax.custom_jvp
    def call(packed: Packed) -> Packed:
        return call_packed(function, packed)

    def call_jvp(primals: tuple[Packed], tangents: tuple[Packed]) -> tuple[Packed, Packed]:
        (packed,), changes = primals, tangents[0].numbers
        varying = {place: each for place, each in enumerate(changes) if not isinstance(each, SymbolicZero | None)}

        def jvp(surrogate: Callable[..., Tree]) -> tuple[Packed, Packed]:
            def at(moved: dict[int, Array]) -> Packed:
                numbers = [moved.get(place, each) for place, each in enumerate(packed.numbers)]
                return call_packed(partial(surrogate, packed.unpack()), dataclasses.replace(packed, numbers=numbers))

            return jax.jvp(at, ({place: packed.numbers[place] for place in varying},), (varying,))

        result, tangent = rule(lambda: call(packed).unpack(), jvp)
        return Packed.of(result), tangent

    call.defjvp(call_jvp, symbolic_zeros=True)
    return call(Packed.of(args)).unpack()


def _transposed(cotangent: Array | ad.Zero, _: object, *, reason: str) -> list[ad.Zero]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    raise InputError(f"There is no gradient of {reason}. To hold it fixed, use jax.lax.stop_gradient.")


# A linear map that raises when it is transposed, which happens only if a gradient really flows through it.
_refuse = Primitive("no_derivative")
_refuse.def_impl(lambda x, reason: x * np.nan)
_refuse.def_abstract_eval(lambda x, reason: x)
mlir.register_lowering(_refuse, mlir.lower_fun(lambda x, reason: x * np.nan, multiple_results=False))
batching.defvectorized(_refuse)
ad.deflinear2(_refuse, _transposed)
