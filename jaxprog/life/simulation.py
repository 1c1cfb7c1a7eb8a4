"""Simulate one unit: its states, readings and remaining life from age 0, or its future health from a belief."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxprog.life.load_profile import LoadProfile
from jaxprog.life.passage import failing_side, first_passage, longest_from, step_ahead
from jaxprog.model.base import Model, Particles, Step, Vector
from jaxprog.model.beliefs import Belief, WeightedParticles
from jaxprog.model.checks import check_functions, require_reading_method
from jaxprog.model.law import Limit, Number
from jaxprog.model.readings import Rows, UnsplitRows
from jaxprog.model.scale import LEVEL, TIME, Scale
from jaxprog.model.substeps import propagated
from jaxprog.numerics.derivatives import while_loop, without_derivative
from jaxprog.numerics.tracing import library
from jaxprog.numerics.vectorising import take_units

# Folded into the key, so that the truth shares no draws with a filter under the same default key.
_TRUTH = 0x7247


class Truth(NamedTuple):
    """The true values behind simulated readings.

    Attributes:
        states, health: the true values at each row.
        remaining_life: if a threshold was given, the true life after the last row, if its loads stay. It is 0 for
            a unit that is past the threshold then, and infinite for one that outlasts the default horizon.
    """

    states: Float[Array, "*units rows dim"]
    health: Float[Array, "*units rows"]
    remaining_life: Float[Array, "*units"] | None

    def to_user(self, model: Model, scale: Scale) -> "Truth":
        xp = library(self)
        life = None if self.remaining_life is None else scale.to_user(xp.asarray(self.remaining_life, float), TIME)
        states = scale.states_to_user(self.states, model.state_dimensions)
        return Truth(states, scale.to_user(xp.asarray(self.health, float), LEVEL), life)


def simulate_unit(
    model: Model, key: PRNGKeyArray, plan: Rows, seed: UInt32[Array, ""], threshold: Number | None
) -> tuple[Float[Array, "rows channels"], Truth]:
    """The readings and the truth, in internal units, at the times and loads of `plan`, whose values are ignored."""
    start_key, walk_key, life_key = jax.random.split(jax.random.fold_in(jax.random.fold_in(key, _TRUTH), seed), 3)
    steps = model.steps(plan)
    require_reading_method(model, to_draw=True)
    check_functions(model, take_units(steps, 0))

    def advance(x: Vector, row: tuple[Step, Array]) -> tuple[Vector, tuple]:
        step, position = row
        move_key, read_key = jax.random.split(jax.random.fold_in(walk_key, position))
        moved = propagated(model, move_key, x[:, None], step, isinstance(plan, UnsplitRows))
        x = jnp.where(step.dt > 0, moved[:, 0], x)
        return x, (x, model.health_of(x, step), model.sample_reading(read_key, x, step))

    rows = steps, jnp.arange(len(steps.time))
    x, (states, health, value) = jax.lax.scan(advance, model.sample_initial(start_key, 1)[:, 0], rows)
    if threshold is None:
        return value, Truth(states, health, None)
    now = Step(steps.time[-1], jnp.zeros(()), steps.load[-1])
    reason = "one simulated unit's life, which jumps as the parameters change; core.predict's distribution has one"
    return value, Truth(states, health, without_derivative(reason, _life, model, x, now, threshold, life_key))


def _life(model: Model, x: Vector, now: Step, threshold: Number, key: PRNGKeyArray) -> Number:
    limit = Limit(threshold, failing_side(model, now, threshold))
    life = first_passage(model, WeightedParticles.even(x[:, None]), now, limit, None, 1, key).lives[0]
    return jnp.where(jnp.isnan(life), 0, life / model.speed(now.load))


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
