"""Root finding for increasing functions."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxprog.numerics.tracing import epsilon

Number = Float[Array, ""]


class _Search(NamedTuple):
    point: Number
    previous: Number
    previous_value: Number
    low: Number
    high: Number
    tries: Int[Array, ""]


def increasing_root(function: Callable[[Number], Number], start: Number, tolerance: float = 1e-8) -> Number:
    """Where an increasing function crosses zero: secant steps, kept inside a bracket that is found on the way.

    No derivative is needed, and the function may be infinite far from the root. Steps of 0.1 should be modest.
    """
    unsettled = partial(_unsettled, tolerance=tolerance)
    return jax.lax.while_loop(unsettled, lambda search: _improved(search, function(search.point)), _begin(start)).point


def root_given_limit(
    function: Callable[[Number], Number],
    excess: Callable[[Number, Number], Number],
    start: Number,
    tolerance: float = 1e-8,
) -> tuple[Number, Number]:
    """The root of the increasing `excess(function(x), function(inf))`, and `function(inf)`.

    The loop's first pass finds that limit, so that a costly function is compiled once.
    """

    def advance(carry: tuple[_Search, Number, Array]) -> tuple[_Search, Number, Array]:
        search, limit, first = carry
        value = function(jnp.where(first, jnp.inf, search.point))
        search = jax.tree.map(partial(jnp.where, first), search, _improved(search, excess(value, limit)))
        return search, jnp.where(first, value, limit), jnp.asarray(False)

    carry = _begin(start), jnp.ones_like(start), jnp.asarray(True)
    search, limit, _ = jax.lax.while_loop(lambda carry: carry[2] | _unsettled(carry[0], tolerance), advance, carry)
    return search.point, limit


def _begin(start: Number) -> _Search:
    infinity = jnp.full_like(start, jnp.inf)
    return _Search(start, infinity, infinity, -infinity, infinity, jnp.asarray(0))


def _unsettled(search: _Search, tolerance: float) -> Array:
    return (jnp.abs(search.point - search.previous) > max(tolerance, 30 * epsilon())) & (search.tries < 120)


def _improved(search: _Search, value: Number) -> _Search:
    point, count = search.point, search.tries
    low = jnp.where(value < 0, point, search.low)
    high = jnp.where(value < 0, search.high, point)
    secant = point - value * (point - search.previous) / (value - search.previous_value)
    stride = 0.1 * 4.0 ** jnp.minimum(count, 4)
    bracketed = jnp.isfinite(high - low)
    fallback = jnp.where(bracketed, (low + high) / 2, point + jnp.where(value < 0, stride, -stride))
    # Secant steps can crawl along a flat stretch, so a slow search bisects every other step.
    trusted = (secant >= low) & (secant <= high) & ((count < 8) | (count % 2 == 0))
    trusted &= jnp.isfinite(search.previous_value) & (bracketed | (jnp.abs(secant - point) < 10 * stride))
    following = jnp.where(value == 0, point, jnp.where(trusted, secant, fallback))
    return _Search(jnp.where(jnp.isnan(value), jnp.nan, following), point, value, low, high, count + 1)
