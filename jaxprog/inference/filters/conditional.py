"""Conditional SMC with ancestor sampling (Lindsten, Jordan and Schön 2014): a Markov chain on one unit's path.

One particle is held to the current path. So the chain keeps the exact smoothing distribution with any number of
particles, and does not lose a rare event that an earlier sweep has found.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog.inference.filters.backward import Generation, backward_paths, can_precede
from jaxprog.inference.filters.base import run_filter
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.inference.filters.rejuvenation import LogWeights, effective_size
from jaxprog.model.base import Model, Particles, Step
from jaxprog.model.censoring import CensoredStep
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scalar
from jaxprog.numerics import draws
from jaxprog.numerics.resampling import multinomial

Path = Float[Array, "rows+1 dim"]  # The state at age 0, and then at each row.


def steps_of(model: Model, readings: Rows, age: Scalar = 0.0) -> Step:
    """One unit's steps, marked where their readings are censored."""
    steps = model.steps(readings, age)
    return steps if readings.censored is None else CensoredStep(*steps, readings.censored)  # type: ignore[return-value]


def first_path(model: Model, particles: int, readings: Rows, key: PRNGKeyArray) -> Path:
    """A path to start the chain from: the ancestors of one particle of an ordinary filter."""
    birth = jax.tree.map(lambda column: jnp.zeros_like(column[:1]), readings)
    birth = birth._replace(value=birth.value + jnp.nan, load=readings.load[:1])
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), birth, readings)
    filter = ParticleFilter(particles, proposal="bootstrap", attempts=256, rejuvenate=False)  # type: ignore[arg-type]
    filter_key, path_key = jax.random.split(key)
    history = run_filter(model, filter, rows, filter_key, history=True).history
    assert isinstance(history, Generation)
    return backward_paths(model, history, None, 1, path_key)[..., 0]


def next_path(model: Model, particles: int, readings: Rows, path: Path, key: PRNGKeyArray) -> Path:
    """One sweep. The held particle is the first."""
    start_key, last_key, walk_key = draws.split(key, 3)
    own = jnp.arange(particles, dtype=jnp.int32)

    def advance(carry: tuple[Particles, LogWeights], row: tuple) -> tuple[tuple[Particles, LogWeights], tuple]:
        (before, log_weights), (step, value, held, key) = carry, row
        resample_key, link_key, move_key, weigh_key = draws.split(key, 4)

        def resample() -> tuple[Int[Array, " count"], LogWeights]:
            links = jax.vmap(model.transition_log_density, (None, 1, None))(held, before, step)
            is_open = can_precede(before, before[:, :1], held[:, None]) & jnp.isfinite(links)
            parent = jnp.where(is_open[0], _choice(link_key, jnp.where(is_open, log_weights + links, -jnp.inf)), 0)
            others = multinomial(resample_key, jnp.exp(log_weights - log_weights.max()), particles - 1)
            return jnp.append(parent, others), jnp.zeros_like(log_weights)

        is_due = (step.dt > 0) & (effective_size(log_weights) < 0.8 * particles)
        ancestors, log_weights = jax.lax.cond(is_due, resample, lambda: (own, log_weights))
        before = before[:, ancestors]
        moved = jnp.where(
            own == 0, held[:, None], jnp.where(step.dt > 0, model.propagate(move_key, before, step), before)
        )
        gain = jnp.where(jnp.isnan(value).all(), 0, model.weigh(weigh_key, moved, step, value))
        return (moved, log_weights + jnp.where(jnp.isnan(gain), -jnp.inf, gain)), (moved, ancestors)

    start = jnp.where(own == 0, path[0, :, None], model.sample_initial(start_key, particles))
    rows = steps_of(model, readings), readings.value, path[1:], draws.split(walk_key, len(path) - 1)
    (_, log_weights), (states, ancestors) = jax.lax.scan(advance, (start, jnp.zeros(particles)), rows)

    def back(chosen: Int[Array, ""], row: tuple[Particles, Int[Array, " count"]]) -> tuple[Array, Array]:
        return row[1][chosen], row[0][:, chosen]

    first, later = jax.lax.scan(back, _choice(last_key, log_weights), (states, ancestors), reverse=True)
    return jnp.concatenate([start[None, :, first], later])


def _choice(key: PRNGKeyArray, log_weights: LogWeights) -> Int[Array, ""]:
    """One position in proportion to the weights, by the maximum of Gumbel draws."""
    return jnp.argmax(log_weights - jnp.log(-jnp.log(draws.uniform(key, log_weights.shape)))).astype(jnp.int32)
