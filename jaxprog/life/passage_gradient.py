"""The derivatives of simulated lives.

A path's own crossing time is no guide to them, since a small change can make it cross in another step altogether. But
the lowest gap that a path has had by a given time moves smoothly, and the life at a level is the time when that level's
quantile of the lowest gaps is zero. The implicit function theorem is applied to this, with the quantile averaged over
neighbouring paths. The result is consistent, and has a Monte-Carlo error like any other from the paths.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxprog.life.load_profile import LoadProfile
from jaxprog.life.passage import (
    Passage,
    Paths,
    first_passage,
    has_bridge,
    health_variance,
    longest_from,
    step_ahead,
    steps_per_life,
)
from jaxprog.life.quantile_laws import window_reach
from jaxprog.model.base import Model, Particles, Step
from jaxprog.model.beliefs import Belief
from jaxprog.model.law import Limit, Number
from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import while_loop, with_derivative
from jaxprog.numerics.samples import share_below_zero
from jaxprog.numerics.special import safe_sqrt
from jaxprog.numerics.tracing import fresh

# The lowest gaps are recorded at the lives of these normal scores.
_SCORES = np.linspace(-3, 3, 25)
_LEVELS = np.array([NormalDist().cdf(score) for score in _SCORES])
_LEAST_REACH = 12


class _Walk(NamedTuple):
    """`depth` is the widest gap so far. A path that has overshot by as much is stopped, before it can blow up."""

    steps: Int[Array, ""]
    elapsed: Number
    particles: Particles
    gap: Paths
    lowest: Paths
    depth: Number


def sorted_passage(*arguments: PyTree) -> Passage:
    """`first_passage` with its lives sorted, so that each stands for a quantile and has that quantile's derivative."""
    return with_derivative(_sorted, _smoothed, *arguments)


def _sorted(*arguments: PyTree) -> Passage:
    passage = first_passage(*arguments)
    return passage._replace(lives=jnp.sort(passage.lives))


def _smoothed(
    result: Passage,
    _: tuple,
    model: Model,
    belief: Belief,
    now: Step,
    limit: Limit,
    horizon: Number | None,
    paths: int,
    key: PRNGKeyArray,
    profile: LoadProfile | None,
) -> Passage:
    crossed, working = jnp.sum(jnp.isfinite(result.lives)), jnp.sum(~jnp.isnan(result.lives))
    lives = jnp.where(jnp.isfinite(result.lives), result.lives, 1)
    times = lives[(fresh(_LEVELS) * crossed).astype(int)] * np.exp(
        0.02 * _SCORES
    )  # Distinct, even if all lives are equal.
    start_key, walk_key = jax.random.split(key, 3)[:2]
    start = belief.as_particles(start_key, paths)
    gap = limit.gap(jax.vmap(model.health_of, (1, None))(start.particles, now))
    failed = share_below_zero(gap, start.log_weights)

    def leg(walk: _Walk, end: Number) -> tuple[_Walk, Paths]:
        fixed = model, now, limit, profile, walk_key, times[len(times) // 2], end
        walk = while_loop(lambda fixed, walk: walk.elapsed < fixed[-1], _advance, fixed, walk)
        return walk, walk.lowest

    walk = _Walk(jnp.asarray(0), jnp.zeros(()), start.particles, gap, gap, jax.lax.stop_gradient(jnp.abs(gap).max()))
    lowest = jax.lax.scan(leg, walk, times)[1]
    order = jnp.argsort(lowest, axis=1)
    lowest, below = jnp.take_along_axis(lowest, order, 1), jnp.cumsum(jax.nn.softmax(start.log_weights)[order], axis=1)
    totals = jnp.pad(jnp.cumsum(lowest, axis=1), ((0, 0), (1, 0)))

    # Paths that had failed already come first among the lowest gaps, and last among the lives.
    rank, level = (
        jnp.minimum(paths - working + jnp.arange(paths), paths - 1),
        (jnp.arange(paths) + 0.5) / jnp.maximum(working, 1),
    )
    reach = jnp.maximum(window_reach(rank, paths), _LEAST_REACH)
    low, high = jnp.maximum(rank - reach, 0), jnp.minimum(rank + reach, paths - 1)

    def quantile(row: Int[Array, " paths"]) -> tuple[Paths, Paths]:
        """Each life's quantile of the lowest gaps at a time; and what a change in its level, or in weights, adds."""
        sparsity = jax.lax.stop_gradient(lowest[row, high] - lowest[row, low]) * paths / jnp.maximum(high - low, 1)
        mean = (totals[row, high + 1] - totals[row, low]) / (high + 1 - low)
        return mean, sparsity * ((1 - level) * failed - below[row, rank])

    row = jnp.clip(jnp.searchsorted(times, lives) - 1, 0, len(times) - 2)
    (before, added_before), (after, added_after), dt = quantile(row), quantile(row + 1), times[row + 1] - times[row]
    share, fall = jnp.clip((lives - times[row]) / dt, 0, 1), jax.lax.stop_gradient(before - after) / dt
    moves = jnp.isfinite(result.lives) & ~(fall <= 0)
    change = (1 - share) * (before + added_before) + share * (after + added_after)
    return result._replace(lives=jnp.where(moves, change / jnp.where(moves, fall, 1), 0), failed=failed)


def _advance(fixed: tuple, walk: _Walk) -> _Walk:
    model, now, limit, profile, key, typical, end = fixed
    move_key, bridge_key = jax.random.split(jax.random.fold_in(key, walk.steps))
    dt = jnp.minimum(
        jnp.maximum(typical, walk.elapsed) / steps_per_life(model), longest_from(model, profile, walk.elapsed)
    )
    until = jnp.minimum(walk.elapsed + dt, end)
    step = step_ahead(now, walk.elapsed, until - walk.elapsed, profile)
    particles = model.propagate(move_key, walk.particles, step)
    least = gap = limit.gap(jax.vmap(model.health_of, (1, None))(particles, step))
    if has_bridge(model):  # The minimum of a Brownian bridge (Glasserman 2004, section 6.4).
        variance = jax.vmap(health_variance, (None, 1, None))(model, walk.particles, step)
        spread = (gap - walk.gap) ** 2 - 2 * variance * jnp.log(draws.uniform(bridge_key, gap.shape))
        least = (gap + walk.gap - safe_sqrt(spread)) / 2
    moved = particles, gap, jnp.minimum(walk.lowest, least)
    particles, last, lowest = (
        jnp.where(walk.lowest < -walk.depth, old, new) for old, new in zip(walk[2:5], moved, strict=True)
    )
    return _Walk(
        walk.steps + 1, until, particles, last, lowest, jnp.maximum(walk.depth, jax.lax.stop_gradient(gap.max()))
    )
