"""First passage by simulation, for any model.

A path can cross the threshold and return between two steps. Given its two ends a step is close to a Brownian bridge,
whose probability of crossing, and time of crossing, are known exactly (Glasserman 2004, section 6.4; Beskos and Roberts
2005). So the steps only have to be short enough to follow the curvature of the trend. A model that
draws its own steps has no such bridge, and takes four times as many steps.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprog.life.load_profile import LoadProfile
from jaxprog.model.base import Model, Particles, Step, Vector
from jaxprog.model.beliefs import Belief
from jaxprog.model.dynamics import draws_own_steps, moved_health, sampled_parts
from jaxprog.model.law import Limit, Number
from jaxprog.numerics import draws

Paths = Float[Array, " paths"]

STEPS_PER_LIFE = 64
_PILOTS = 64
_DEFAULT_HORIZON = 100  # Times the unit's age or its noise-free life, whichever is longer.
_MOST_SHORT_STEPS = 20_000  # Where a model caps its step, the default horizon ends after this many.


class Passage(NamedTuple):
    """Each path's life: infinite beyond the horizon, and NaN if it had failed already."""

    lives: Paths
    failed: Number
    horizon: Number
    diverged: Bool[Array, ""]


class _Walk(NamedTuple):
    """All paths after some steps. Each keeps the record of its last step, which is the one where it crossed."""

    steps: Int[Array, ""]
    elapsed: Number
    particles: Particles
    running: Bool[Array, " paths"]
    gap_before: Paths
    gap: Paths
    start: Paths
    dt: Paths
    variance: Paths


def step_ahead(now: Step, elapsed: Number, dt: Number, profile: LoadProfile | None = None) -> Step:
    """The step of length `dt` that starts `elapsed` after the last reading."""
    return Step(now.time + elapsed + dt, dt, now.load if profile is None else profile.load(elapsed, dt, now.load))


def longest_from(model: Model, profile: LoadProfile | None, elapsed: Number) -> Number:
    """The longest step that may start `elapsed` after the last reading."""
    longest = jnp.inf if model.longest_step is None else model.longest_step
    return jnp.minimum(longest, jnp.inf if profile is None else profile.room(elapsed))


def steps_per_life(model: Model) -> int:
    return STEPS_PER_LIFE * (4 if draws_own_steps(model) else 1)


def has_bridge(model: Model) -> bool:
    """Whether a path may cross and come back within a step, as a Brownian bridge does."""
    return not (model.monotone or draws_own_steps(model))


def failing_side(model: Model, now: Step, threshold: Number) -> Number:
    """+1 if the threshold is above a new unit's health, else -1. If it is near, the direction of wear."""
    birth, prior = now._replace(time=jnp.zeros(())), model.initial()
    dt = jnp.minimum(
        jnp.where(now.time > 0, now.time, 1), jnp.inf if model.longest_step is None else model.longest_step
    )
    step = Step(dt, dt, now.load)
    if sampled_parts(model):
        start_key, move_key = draws.split(jnp.zeros(2, jnp.uint32))
        particles = model.sample_initial(start_key, 4 * _PILOTS)
        before = jax.vmap(model.health_of, (1, None))(particles, birth)
        health, sd, wear = (
            before.mean(),
            before.std(),
            jnp.mean(moved_health(model, move_key, particles, step)[1] - before),
        )
    else:
        health, sd = model.health_moments(prior, birth)
        wear = model.health_of(model.advance(prior.mean, step, jnp.zeros(model.step_normals)), step) - health
    side = jnp.where((jnp.abs(threshold - health) > 2 * sd) | (wear == 0), threshold - health, wear)
    return jnp.where(side < 0, -1.0, 1.0)


def first_passage(
    model: Model,
    belief: Belief,
    now: Step,
    limit: Limit,
    horizon: Number | None,
    paths: int,
    key: PRNGKeyArray,
    profile: LoadProfile | None = None,
) -> Passage:
    """Walk `paths` draws from the belief until each has met the limit or outlasted the horizon.

    Times are on the model's own axis. Without a `profile` the loads stay as they are.
    """
    start_key, walk_key, bridge_key = jax.random.split(key, 3)
    longest = jnp.inf if model.longest_step is None else model.longest_step
    longest = longest if profile is None else jnp.minimum(longest, profile.usual_room())
    age = jnp.where(now.time > 0, now.time, 1)
    reach = jnp.minimum(1e6 * age, _MOST_SHORT_STEPS * longest) if horizon is None else horizon
    typical = typical_life(model, belief, now, limit, age, reach, profile)
    typical = jnp.where(jnp.isfinite(typical), jnp.maximum(typical, now.time / STEPS_PER_LIFE), age)
    end = jnp.minimum(_DEFAULT_HORIZON * jnp.maximum(typical, now.time), reach) if horizon is None else horizon

    def gaps(particles: Particles, step: Step) -> Paths:
        return limit.gap(jax.vmap(model.health_of, (1, None))(particles, step))

    def advance(walk: _Walk) -> _Walk:
        move_key, cross_key = jax.random.split(jax.random.fold_in(walk_key, walk.steps))
        dt = jnp.minimum(
            jnp.maximum(jnp.minimum(typical, end), walk.elapsed) / steps_per_life(model),
            longest_from(model, profile, walk.elapsed),
        )
        final = dt >= end - walk.elapsed
        dt = jnp.where(final, end - walk.elapsed, dt)
        step = step_ahead(now, walk.elapsed, dt, profile)
        particles = model.propagate(move_key, walk.particles, step)
        gap = gaps(particles, step)
        crossed, variance = ~(gap > 0), jnp.zeros(paths)
        if has_bridge(model):
            variance = jax.vmap(health_variance, (None, 1, None))(model, walk.particles, step)
            crossed |= variance * jnp.log(draws.uniform(cross_key, (paths,))) < -2 * walk.gap * gap
        record = (walk.gap, gap, walk.elapsed, dt, variance)
        kept = (jnp.where(walk.running, new, old) for new, old in zip(record, walk[4:], strict=True))
        elapsed = jnp.where(final, end, walk.elapsed + dt)
        return _Walk(walk.steps + 1, elapsed, particles, walk.running & ~crossed, *kept)

    particles = belief.sample(start_key, paths)
    gap, zeros = gaps(particles, now), jnp.zeros(paths)
    walk = _Walk(jnp.asarray(0), jnp.zeros(()), particles, gap > 0, zeros, gap, zeros, zeros, zeros)
    walk = jax.lax.while_loop(lambda walk: walk.running.any() & (walk.elapsed < end), advance, walk)

    lives = walk.start + walk.dt * crossing_share(bridge_key, walk.gap_before, jnp.abs(walk.gap), walk.variance)
    lives = jnp.where(gap > 0, jnp.where(walk.running, jnp.inf, lives), jnp.nan)
    return Passage(lives, jnp.mean(~(gap > 0), dtype=float), end, jnp.isnan(walk.gap).any())


def health_variance(model: Model, x: Vector, step: Step) -> Number:
    """The variance that one step's noise adds to health, to first order."""
    normals = jnp.zeros(model.step_normals + model.process_root(x, step).shape[-1])
    slopes = jax.jacfwd(lambda normals: model.health_of(model.transition(x, step, normals), step))(normals)
    return sum((slope**2 for slope in slopes), jnp.zeros(()))


def typical_life(
    model: Model, belief: Belief, now: Step, limit: Limit, age: Number, reach: Number, profile: LoadProfile | None
) -> Number:
    """When the mean state crosses, within a quarter; infinite if not by `reach`. It sets the length of the steps.

    For a model that draws its own steps, it is when half of a few paths are past the limit.
    """
    is_drawn, key = draws_own_steps(model), jnp.zeros(2, jnp.uint32)

    def advance(carry: tuple[Array, Number, Array, Array]) -> tuple[Array, Number, Array, Array]:
        x, elapsed, _, key = carry
        dt = jnp.minimum(jnp.maximum(elapsed, 1e-3 * age) / 4, longest_from(model, profile, elapsed))
        step = step_ahead(now, elapsed, dt, profile)
        if is_drawn:
            key, move_key = draws.split(key)
            x, health = moved_health(model, move_key, x, step)
            return x, elapsed + step.dt, jnp.mean(limit.gap(health) > 0, dtype=float) - 0.5, key
        x = model.advance(x, step, jnp.zeros(model.step_normals))
        return x, elapsed + step.dt, limit.gap(model.health_of(x, step)), key

    start = belief.sample(key + 1, _PILOTS) if is_drawn else belief.moments().mean, jnp.zeros(()), jnp.ones(()), key
    _, elapsed, gap, _ = jax.lax.while_loop(lambda carry: (carry[2] > 0) & (carry[1] < reach), advance, start)
    return jnp.where(gap <= 0, elapsed, jnp.inf)


def crossing_share(key: PRNGKeyArray, before: Paths, after: Paths, variance: Paths) -> Paths:
    """How far through its step a bridge first crosses, given that it does: the odds are inverse Gaussian.

    They are drawn as by Michael, Schucany and Haas (1976), in a form that becomes a straight line without noise.
    """
    normal_key, choice_key = jax.random.split(key)
    half = draws.normal(normal_key, before.shape) ** 2 * variance / (2 * before)
    early = after + half + jnp.sqrt(half * (half + 2 * after))
    is_early = draws.uniform(choice_key, before.shape) * (early + after) <= early
    return jnp.nan_to_num(before / (before + jnp.where(is_early, early, after**2 / early)), nan=0.5)
