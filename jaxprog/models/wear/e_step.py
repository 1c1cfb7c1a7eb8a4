"""The E-step of stochastic EM for a wear process (Zhao et al. 2021, Algorithm II)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.inference.filters.backward import Generation, backward_paths
from jaxprog.inference.filters.base import run_filter
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.inference.fitting.complete_data import EStep
from jaxprog.model.base import Model
from jaxprog.model.readings import Rows
from jaxprog.models.wear.process import Numbers, Span, WearProcess
from jaxprog.numerics.special import normal_log_density
from jaxprog.numerics.vectorising import each_heavy_unit, each_unit


class _Expectations(NamedTuple):
    """All that the M-step needs of one unit's smoothed paths."""

    start: Float[Array, " paths"]  # Health at age 0.
    wear: Float[Array, " paths"]  # At the last row.
    split: Numbers
    error: Float[Array, " rows"]  # The root mean square of reading less health.


class WearPaths(EStep):
    """Paths from a particle filter and smoother, reduced to the few statistics that the M-step needs."""

    filter: ParticleFilter
    paths: int = eqx.field(static=True)

    def draw(self, model: Model, readings: Rows, before: None, key: PRNGKeyArray) -> tuple[_Expectations, None]:
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(readings.time)))
        return each_heavy_unit(self._expect_if_read, (model,), (readings, keys)), None

    def log_density(self, model: Model, readings: Rows, drawn: _Expectations) -> Float[Array, ""]:
        return jnp.where(readings.counts > 0, each_unit(_complete_log_density, (model,), (readings, drawn)), 0).sum()

    def _expect_if_read(self, model: Model, readings: Rows, key: PRNGKeyArray) -> _Expectations:
        """Taken in turn, the units that only pad the fleet can be skipped."""
        expect = jax.jit(lambda: self._expect(model, readings, key))
        filler = jax.tree.map(lambda like: jnp.ones(like.shape, like.dtype), jax.eval_shape(expect))
        return jax.lax.cond(jnp.isnan(readings.value).all(), lambda: filler, expect)

    def _expect(self, model: Model, readings: Rows, key: PRNGKeyArray) -> _Expectations:
        assert isinstance(model, WearProcess)
        process, (filter_key, smoother_key) = model, jax.random.split(key)
        steps, history = (
            model.steps(readings),
            run_filter(model, self.filter, readings, filter_key, history=True).history,
        )
        assert isinstance(history, Generation)
        health, wear = backward_paths(model, history, steps, self.paths, smoother_key, self.filter.resampler).transpose(
            1, 2, 0
        )
        increments, lengths = jnp.diff(wear, prepend=0), process.clock.elapsed(steps.start, steps.dt)
        return _Expectations(
            start=health[:, 0] - process.direction * wear[:, 0],
            wear=jnp.maximum(wear[:, -1], 1e-12 * process.grain),
            split=process.split_statistic(increments, lengths),
            error=jnp.sqrt(jnp.mean(jnp.nan_to_num(readings.value[:, 0] - health) ** 2, axis=0)),
        )


def _complete_log_density(model: WearProcess, readings: Rows, expected: _Expectations) -> Float[Array, ""]:
    """The mean log density of a unit's paths and readings (the paper's Eq. 11 and 12), with its starting level."""
    steps, varies = model.steps(readings), model.initial_sd > 0
    lengths = model.clock.elapsed(steps.start, steps.dt)
    start = normal_log_density(expected.start - model.initial_level, jnp.where(varies, model.initial_sd, 1))
    total = model.increment_log_density(expected.wear, jnp.zeros(()), Span(jnp.zeros(()), model.nonzero(lengths.sum())))
    wear = jnp.where(lengths.sum() > 0, total.mean() + model.split_log_density(expected.split, lengths), 0)
    noise = normal_log_density(expected.error, model.noise_at(steps.time))
    return jnp.where(varies, start.mean(), 0) + wear + jnp.where(jnp.isnan(readings.value[:, 0]), 0, noise).sum()
