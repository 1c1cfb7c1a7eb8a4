"""The paper's fusion: past the last reading, a particle filter takes the forecasts as readings (Eq. 10)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxprog.life.load_profile import LoadProfile
from jaxprog.life.scenarios import LoadScenarios, load_scenarios
from jaxprog.life.simulation import walked
from jaxprog.methods.state_space.tracking import FilterState
from jaxprog.model.base import Model, Particles, Step
from jaxprog.model.beliefs import Belief, Gaussian, WeightedParticles
from jaxprog.model.parameters import to_internal
from jaxprog.model.scale import LEVEL, TIME, VALUE
from jaxprog.model.schedules import Future
from jaxprog.numerics.draws import Key
from jaxprog.results.state import History
from jaxprog.runtime.batching import map_units

# Folded into the key, so that the pseudo-measurement updates do not reuse the draws of tracking.
_STREAM = 0x57EE
_FEWEST_PARTICLES = 64  # To a scenario of the future load.

Series = Float[np.ndarray, "units times"]
Row = Float[Array, " times"]


def assimilate(
    state: FilterState,
    ahead: Float[np.ndarray, " times"],
    forecast: Series,
    sd: Series,
    particles: int,
    key: Key,
    load: Future = None,
) -> History:
    """Filter on from `state`, with `forecast` as readings of health whose error is `sd`, all in the user's units.

    Returns the estimates at each time `ahead`, the first of which is 0.
    """
    scale, model = state.scale, state.model
    readings = scale.to_internal(forecast, LEVEL), scale.to_internal(sd, VALUE)
    moments = map_units(
        _assimilate_unit,
        (to_internal(model, scale), scale.to_internal(ahead, TIME), particles, key),
        (state.belief, state.now, readings, state.metadata.seed, load_scenarios(state.tracked, load)),
        heavy=True,
        floats_per_unit=8 * particles * (model.dim + 2),
        description="Fusing",
    )
    mean, covariance = moments.mean.astype(np.float64), moments.covariance.astype(np.float64)
    return History(
        state.units,
        state.time[:, None] + ahead,
        scale.states_to_user(mean[..., 1:], model.state_dimensions),
        scale.covariances_to_user(covariance[..., 1:, 1:], model.state_dimensions),
        scale.to_user(mean[..., 0], LEVEL),
        scale.to_user(np.sqrt(covariance[..., 0, 0]), VALUE),
    )


def _assimilate_unit(
    model: Model,
    ahead: Row,
    count: int,
    key: PRNGKeyArray,
    belief: Belief,
    now: Step,
    readings: tuple[Row, Row],
    seed: UInt32[Array, ""],
    future: LoadScenarios | None,
) -> Gaussian:
    """The moments of health followed by the state, at each time."""

    def filtered(count: int, ahead: Row, profile: LoadProfile | None, key: PRNGKeyArray) -> Gaussian:
        def step(particles: Particles, row: tuple) -> tuple[Particles, Gaussian]:
            start, end, forecast, sd, key = row
            move_key, key = jax.random.split(key)
            particles, health = walked(model, particles, now, start, end, move_key, profile)
            misfit = jnp.where(sd > 0, ((health - forecast) / sd) ** 2 / 2, 0)
            log_weights = jax.nn.log_softmax(jnp.where(jnp.isnan(misfit), -jnp.inf, -misfit))
            law = WeightedParticles(jnp.concatenate([health[None], particles]), log_weights).moments()
            return WeightedParticles(particles, log_weights).sample(key, count), law

        keys = jax.random.split(key, len(ahead) + 1)
        rows = jnp.append(0, ahead[:-1]), ahead, *readings, keys[1:]
        return jax.lax.scan(step, belief.sample(keys[0], count), rows)[1]

    key = jax.random.fold_in(jax.random.fold_in(key, _STREAM), seed)
    if future is None:
        return filtered(count, ahead, None, key)
    scenarios = len(future.pace.start)
    each = partial(filtered, max(count // scenarios, _FEWEST_PARTICLES))
    ages = jax.vmap(lambda pace: jax.vmap(pace.elapsed)(ahead))(future.pace)
    laws = jax.vmap(each)(ages, future.profile, jax.random.split(key, scenarios))
    apart = laws.mean - laws.mean.mean(0)
    return Gaussian(laws.mean.mean(0), jnp.mean(laws.covariance + apart[..., None] * apart[..., None, :], axis=0))
