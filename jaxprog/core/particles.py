"""The verb `particle_history`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxprog.core.fitting import Solution, model_and_draws
from jaxprog.errors import InputError
from jaxprog.inference.filters.backward import Generation
from jaxprog.inference.filters.base import Filter, filter_for, run_filter, scale_for
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.model.base import Model
from jaxprog.model.parameters import to_internal
from jaxprog.model.preparation import prepare
from jaxprog.model.readings import Readings, Rows
from jaxprog.numerics.draws import Seed, key_words
from jaxprog.numerics.resampling import ancestors_by
from jaxprog.numerics.tracing import call_jitted
from jaxprog.numerics.vectorising import over_units


class ParticleHistory(NamedTuple):
    """A particle filter after each row, in the user's units.

    Attributes:
        particles, weights: the weights of a row sum to 1. A Rao-Blackwellised filter gives each particle's mean.
        ancestors: each particle's parent in the row before. It is the particle's own position unless `resampled`.
        effective_size: 1 / Σw².
        log_likelihood: of the row's reading, given those before it; 0 where there is none.
        rejuvenated: whether a kernel has moved the particles by this row, which breaks their lines of descent.
    """

    particles: Float[Array, "units readings particles dim"]
    weights: Float[Array, "units readings particles"]
    ancestors: Int[Array, "units readings particles"]
    effective_size: Float[Array, "units readings"]
    log_likelihood: Float[Array, "units readings"]
    resampled: Bool[Array, "units readings"]
    rejuvenated: Bool[Array, "units readings"]


def particle_history(
    model: Model | Solution, readings: Readings, *, filter: Filter | str | None = None, key: Seed = None
) -> ParticleHistory:
    """Run a particle filter as `track` does, and keep its particles, weights and ancestors at every row.

    Args:
        model, readings, key: as in `track`.
        filter: a particle filter or its name; by default the model's own, or else `ParticleFilter()`.

    Returns:
        A `ParticleHistory`, whose arrays have the first axes (units, readings).

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> readings = jp.core.Readings(jnp.arange(1.0, 4), jnp.array([[1.1, 1.9, 3.0]]))
        >>> jp.core.particle_history(model, readings, filter=jp.ParticleFilter(100)).ancestors.shape
        (1, 3, 100)
    """
    model = model_and_draws(model)[0]
    if not isinstance(chosen := filter_for(model, filter), ParticleFilter):
        if filter is not None:
            raise InputError(f"The {chosen.name} filter has no particles. Give a ParticleFilter.")
        chosen = ParticleFilter()
    return call_jitted(_history, model, chosen, key_words(key), readings)


def _history(model: Model, filter: ParticleFilter, key: PRNGKeyArray, readings: Readings) -> ParticleHistory:
    scale, (rows, _, seeds, _) = scale_for(model), prepare(model, readings, True)
    found = over_units(_of_unit, (to_internal(model, scale), filter, key), (rows.to_internal(scale), seeds), heavy=True)
    densities = jax.tree.map(lambda column: column[:, :, None], rows).exact_counts
    return found._replace(
        particles=scale.states_to_user(found.particles, model.state_dimensions),
        log_likelihood=found.log_likelihood - densities * jnp.log(scale.value),
    )


def _of_unit(
    model: Model, filter: ParticleFilter, key: PRNGKeyArray, rows: Rows, seed: UInt32[Array, ""]
) -> ParticleHistory:
    key = jax.random.fold_in(jax.random.fold_in(key, seed), 0)  # As in `track_unit`.
    result = run_filter(model, filter, rows, key, history=True, increments=True)
    history = result.history
    assert isinstance(history, Generation) and result.increments is not None
    weights, count = jnp.exp(history.log_weights), filter.particles
    # The first row is never resampled, unless its even weights are, at `resample_below=1`.
    before = jnp.concatenate([jnp.full_like(weights[:1], 1 / count), weights[:-1]])
    drawn = jax.vmap(lambda key, weights: ancestors_by(filter.resampler, key, weights, count))(history.key, before)
    ancestors = jnp.where(history.resampled[:, None], drawn, jnp.arange(count))
    shown = history.size, result.increments, history.resampled, history.rejuvenated
    return ParticleHistory(history.particles[:, : model.dim].swapaxes(1, 2), weights, ancestors, *shown)
