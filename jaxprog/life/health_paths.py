"""Future health, by simulation."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.life.load_profile import LoadProfile
from jaxprog.life.passage import longest_from, step_ahead
from jaxprog.model.base import Model, Particles, Step
from jaxprog.model.beliefs import Belief
from jaxprog.model.law import Number
from jaxprog.numerics.derivatives import while_loop


def walked(
    model: Model,
    particles: Particles,
    now: Step,
    start: Number,
    end: Number,
    key: PRNGKeyArray,
    profile: LoadProfile | None,
) -> tuple[Particles, Float[Array, " count"]]:
    """Propagate particles from `start` to `end` after the last reading. Returns them and their health."""

    def move(fixed: tuple, carry: tuple[Array, Number, Particles]) -> tuple[Array, Number, Particles]:
        (model, now, key, profile, end), (piece, elapsed, particles) = fixed, carry
        until = jnp.minimum(elapsed + longest_from(model, profile, elapsed), end)
        until = jnp.where(until > elapsed, until, end)  # A step too short for the precision would never arrive.
        step = step_ahead(now, elapsed, until - elapsed, profile)
        return piece + 1, until, model.propagate(jax.random.fold_in(key, piece), particles, step)

    fixed, carry = (model, now, key, profile, end), (jnp.asarray(0), start, particles)
    particles = while_loop(lambda fixed, carry: carry[1] < fixed[-1], move, fixed, carry)[2]
    arrival = step_ahead(now, end, 0 * end, profile)._replace(dt=end - start)
    return particles, jax.vmap(model.health_of, (1, None))(particles, arrival)


def health_paths(
    model: Model,
    belief: Belief,
    now: Step,
    ahead: Float[Array, " times"],
    paths: int,
    key: PRNGKeyArray,
    profile: LoadProfile | None = None,
) -> tuple[Float[Array, "times paths"], Float[Array, " paths"]]:
    """Draws of true health, and their log weights, at increasing times after the last reading on the model's axis."""
    start_key, walk_key = jax.random.split(key)

    def leg(particles: Particles, row: tuple[Number, Number, PRNGKeyArray]) -> tuple[Particles, Float[Array, " paths"]]:
        return walked(model, particles, now, *row, profile)

    legs = jnp.append(0, ahead[:-1]), ahead, jax.random.split(walk_key, len(ahead))
    start = belief.as_particles(start_key, paths)
    return jax.lax.scan(leg, start.particles, legs)[1], start.log_weights
