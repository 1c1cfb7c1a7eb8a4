"""Spend more draws on the few steps whose reading is hard to reach, such as one after a rare shock.

Each particle draws its step several times, keeps one draw in proportion to its weight, and takes the mean of the
weights (nested importance sampling; Naesseth, Lindsten and Schön 2015). Stopping when the draws look good would bias
the likelihood upwards. So the particles form two halves, and each stops when the draws of the other half look good.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxprog.model.base import Particles
from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import while_loop

LogWeights = Float[Array, " count"]

# A particle is near a reading if it misses it by less than this many standard deviations.
NEAR = 4.0
# The least effective size of a half.
_FEWEST = 4


class Draw(NamedTuple):
    """The particles after a step.

    Attributes:
        gain: the log of the factor by which the reading changes each one's weight.
        is_near: whether it could have given the reading. Many particles may weigh the same and all be far from it.
    """

    particles: Particles
    gain: LogWeights
    is_near: Bool[Array, " count"]


class _Attempts(NamedTuple):
    """`kept` is each particle's chosen draw, and `total` the log of the sum of the weights of its `counted` draws."""

    kept: tuple[Particles, LogWeights]
    total: LogWeights
    made: Int[Array, ""]
    counted: Int[Array, "2"]
    log_sums: Float[Array, "2 2"]  # Of each half's weights, and of their squares.
    is_enough: Bool[Array, "2"]


def attempted(
    draw: Callable[[PyTree, PRNGKeyArray], Draw],
    given: PyTree,
    first: Draw,
    log_weights: LogWeights,
    most: int,
    wanted: Bool[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Particles, LogWeights]:
    """Improve on the `first` result of `draw(given, key)`, for particles with `log_weights`, in up to `most` in all."""
    count = len(log_weights)
    is_odd = np.arange(count) % 2 == 1

    def log_sums(log_weights: LogWeights, is_near: Bool[Array, " count"]) -> Float[Array, "2 2"]:
        log_weights = jnp.where(is_near, log_weights, -jnp.inf)
        peak = jnp.maximum(log_weights.max(), -1e30)
        weights = jnp.exp(log_weights - peak)
        sums = [[jnp.where(half, weights**power, 0).sum() for half in (~is_odd, is_odd)] for power in (1, 2)]
        return jax.lax.stop_gradient(jnp.log(jnp.array(sums)) + jnp.array([[peak], [2 * peak]]))

    def suffices(sums: Float[Array, "2 2"], made: Int[Array, ""]) -> Bool[Array, "2"]:
        # The variance is least for the work if a step's draws grow with the root of its weights' relative variance.
        log_size = 2 * sums[0] - sums[1]
        return (log_size >= math.log(min(_FEWEST, count / 16))) & (log_size + jnp.log(made) >= math.log(count / 16))

    def again(fixed: tuple, state: _Attempts) -> _Attempts:
        given, log_weights, key = fixed
        draw_key, choice_key = draws.split(jax.random.fold_in(key, state.made))
        particles, gain, is_near = draw(given, draw_key)
        counts = ~state.is_enough[::-1]
        offered = jax.lax.stop_gradient(jnp.where(jnp.where(is_odd, counts[1], counts[0]), gain, -jnp.inf))
        total = jnp.logaddexp(state.total, offered)
        takes = draws.uniform(choice_key, (count,)) < jnp.exp(offered - total)
        kept = jnp.where(takes, particles, state.kept[0]), jnp.where(takes, gain, state.kept[1])
        sums, made = jnp.logaddexp(state.log_sums, log_sums(log_weights + gain, is_near)), state.made + 1
        return _Attempts(kept, total, made, state.counted + counts, sums, state.is_enough | suffices(sums, made))

    one, sums = jnp.ones((), int), log_sums(log_weights + first.gain, first.is_near)
    start = _Attempts(
        first[:2], jax.lax.stop_gradient(first.gain), one, jnp.ones(2, int), sums, suffices(sums, one) | ~wanted
    )
    fixed = given, log_weights, jax.random.key_data(key)
    end = while_loop(lambda _, state: ~state.is_enough.all() & (state.made < most), again, fixed, start)
    mean = end.total - jnp.log(jnp.where(is_odd, end.counted[1], end.counted[0]))
    # As in resampling, the weight takes the derivative of the draw that was kept.
    own = jnp.where(jnp.isfinite(mean), end.kept[1], 0)
    return end.kept[0], jax.lax.stop_gradient(mean) + (own - jax.lax.stop_gradient(own))
