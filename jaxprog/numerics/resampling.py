"""Choose particles in proportion to their weights. Douc, Cappé and Moulines (2005) compare the four schemes.

Each returns sorted ancestors. The weights become integers, whose running sum is exact: it never falls, and never picks
a weight of zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.numerics import draws
from jaxprog.numerics.platforms import by_platform

Weights = Float[Array, " n"]
Ancestors = Int[Array, " count"]
Resampler = Callable[[PRNGKeyArray, Weights, int], Ancestors]


def systematic(key: PRNGKeyArray, weights: Weights, count: int) -> Ancestors:
    """Evenly spaced points with one random offset (Kitagawa 1996), in linear time."""
    running = _running(weights)
    offspring = (running.astype(weights.dtype) * (count / running[-1]) + draws.uniform(key)).astype(jnp.int32)
    return _from_ends(jnp.where(running == running[-1], count, offspring), count)


def stratified(key: PRNGKeyArray, weights: Weights, count: int) -> Ancestors:
    """An independent point in each of `count` equal intervals (Kitagawa 1996)."""
    return _at(weights, (jnp.arange(count) + draws.uniform(key, (count,))) / count)


def multinomial(key: PRNGKeyArray, weights: Weights, count: int) -> Ancestors:
    """Independent draws. Sums of exponential gaps give their points in order."""
    points = prefix_sum(-jnp.log(draws.uniform(key, (count + 1,))))
    return _at(weights, points[:-1] / points[-1])


def residual(key: PRNGKeyArray, weights: Weights, count: int) -> Ancestors:
    """The whole part of each particle's expected offspring, and the rest by independent draws (Liu and Chen 1998)."""
    expected = weights * (count / weights.sum())
    whole = jnp.floor(expected).astype(jnp.int32)
    drawn = _at(expected - whole + 1e-12 * expected, draws.uniform(key, (count,)))
    offspring = whole.at[drawn].add(jnp.arange(count) < count - whole.sum())
    return _from_ends(prefix_sum(offspring), count)


RESAMPLERS: dict[str, Resampler] = {each.__name__: each for each in (systematic, stratified, residual, multinomial)}


def ancestors_by(resampler: Resampler | str, key: PRNGKeyArray, weights: Weights, count: int) -> Ancestors:
    """Sorted ancestors by a named scheme, or by a user's function."""
    if isinstance(resampler, str):
        return RESAMPLERS[resampler](key, weights, count)
    chosen = jnp.asarray(resampler(key, weights / weights.sum(), count))
    if chosen.shape != (count,) or not jnp.issubdtype(chosen.dtype, jnp.integer):
        raise InputError(
            f"A resampler must return {count} whole numbers, the positions of the chosen particles, but it returned"
            f" {chosen.dtype} of shape {chosen.shape}."
        )
    return jnp.sort(jnp.clip(chosen, 0, len(weights) - 1)).astype(jnp.int32)


def _running(weights: Weights) -> Int[Array, " n"]:
    return prefix_sum((weights * (2.0**30 / weights.sum()) + 0.5).astype(jnp.int32))


def _at(weights: Weights, points: Float[Array, " count"]) -> Ancestors:
    """The particle whose share of the interval from 0 to 1 holds each point."""
    running = _running(weights)
    places = jnp.minimum((points * running[-1]).astype(jnp.int32), running[-1] - 1)
    return jnp.searchsorted(running, places, side="right", method="scan_unrolled").astype(jnp.int32)


def _from_ends(ends: Int[Array, " n"], count: int) -> Ancestors:
    """Each particle's offspring end where the next one's begin. Counting those ends gives the ancestor."""
    return prefix_sum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))


def prefix_sum(values: Num[Array, " n"]) -> Num[Array, " n"]:
    """`cumsum`. On a CPU a plain loop compiles to one tight kernel, which beats XLA's tree of partial sums."""

    def in_order(values: Num[Array, " n"]) -> Num[Array, " n"]:
        return jax.lax.scan(lambda so_far, value: (so_far + value,) * 2, jnp.zeros((), values.dtype), values)[1]

    return by_platform(in_order, jax.lax.cumsum, values)
