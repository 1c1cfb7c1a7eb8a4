"""Future health, by simulation."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.life.course import Course
from jaxprog.life.passage import longest_from, step_ahead
from jaxprog.models.base import Model, Particles, Step
from jaxprog.models.beliefs import Belief
from jaxprog.models.laws import Number


def walked(
    model: Model, particles: Particles, now: Step, start: Number, end: Number, key: PRNGKeyArray, course: Course | None
) -> tuple[Particles, Float[Array, " count"]]:
    """Particles carried from one time after the last reading to another, in steps short enough; and their health."""

    def move(carry: tuple[Array, Number, Particles]) -> tuple[Array, Number, Particles]:
        piece, elapsed, particles = carry
        until = jnp.minimum(elapsed + longest_from(model, course, elapsed), end)
        until = jnp.where(until > elapsed, until, end)  # A step too short for the precision would never arrive.
        step = step_ahead(now, elapsed, until - elapsed, course)
        return piece + 1, until, model.propagate(jax.random.fold_in(key, piece), particles, step)

    particles = jax.lax.while_loop(lambda carry: carry[1] < end, move, (jnp.asarray(0), start, particles))[2]
    arrival = step_ahead(now, end, 0 * end, course)._replace(dt=end - start)
    return particles, jax.vmap(model.health_of, (1, None))(particles, arrival)


def health_paths(
    model: Model,
    belief: Belief,
    now: Step,
    ahead: Float[Array, " times"],
    paths: int,
    key: PRNGKeyArray,
    course: Course | None = None,
) -> Float[Array, "times paths"]:
    """Draws of true health at increasing times after the last reading, on the model's own time axis."""
    start_key, walk_key = jax.random.split(key)

    def leg(particles: Particles, row: tuple[Number, Number, PRNGKeyArray]) -> tuple[Particles, Float[Array, " paths"]]:
        return walked(model, particles, now, *row, course)

    legs = jnp.append(0, ahead[:-1]), ahead, jax.random.split(walk_key, len(ahead))
    return jax.lax.scan(leg, belief.sample(start_key, paths), legs)[1]
