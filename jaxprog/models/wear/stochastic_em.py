"""Stochastic EM for a wear process (Zhao et al. 2021, Algorithm II)."""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.backward import Generation, backward_paths
from jaxprog.inference.filters.base import run_filter
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.inference.fitting.base import Estimate, Fitter, Likelihood
from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model
from jaxprog.model.readings import Rows
from jaxprog.models.wear.process import Numbers, Span, WearProcess
from jaxprog.models.wear.quadrature import Quadrature, as_wear
from jaxprog.numerics.optimise import maximise
from jaxprog.numerics.special import normal_log_density
from jaxprog.numerics.vectorising import each_unit, side_by_side

_LEAST_ITERATIONS = 10
_M_STEP_EVALUATIONS = 40
# An estimate further than this below the maximum of the smooth log-likelihood has not converged.
_SHORTFALL = 1.0
# Over-relaxation: how a parameter's gain changes when its step keeps or changes its sign, and the limits.
_GROWTH, _DECAY, _MOST_GAIN, _LONGEST_EXTRA = 1.5, 0.5, 32.0, 0.2


class _Expectations(NamedTuple):
    """All that the M-step needs of one unit's smoothed paths."""

    start: Float[Array, " paths"]  # Health at age 0.
    wear: Float[Array, " paths"]  # At the last row.
    split: Numbers
    error: Float[Array, " rows"]  # The root mean square of reading less health.


class _Progress(NamedTuple):
    done: Int[Array, ""]
    point: Float[Array, " size"]
    trace: Float[Array, "iterations size"]
    average: Float[Array, " size"]  # Of the later half of the trace.
    heights: Float[Array, " iterations"]  # The smooth log-likelihood of each such average.
    settled: Bool[Array, ""]
    step: Float[Array, " size"]  # The last M-step's own.
    gain: Float[Array, " size"]


class StochasticEM(Fitter):
    """Draw paths by a particle filter and smoother; maximise their mean log density by L-BFGS; repeat.

    The estimate is the average of the later half of the iterations. Progress is judged by its log-likelihood from
    `Quadrature`, which has no Monte-Carlo noise and does not care where on a flat ridge the parameters are.

    Attributes:
        filter: the E-step's particle filter.
        paths: smoothed paths per unit and iteration.
        iterations: the most.
        tolerance: stop once the log-likelihood has moved by less than this over the later half of the iterations,
            and is within 1 of the greatest that `Quadrature` finds.
        warm_start: start from the estimate of `Quadrature`, which is kept, with a warning, if too few particles lead
            EM downhill from it. Otherwise start from least squares.
        accelerate: from least squares, lengthen each parameter's steps for as long as they keep their sign (adaptive
            over-relaxation). Without it EM needs several times as many iterations.
    """

    filter: ParticleFilter = eqx.field(default_factory=lambda: ParticleFilter(256))
    _: KW_ONLY
    paths: int = eqx.field(default=32, static=True)
    iterations: int = eqx.field(default=200, static=True)
    tolerance: float = eqx.field(default=0.1, converter=float)
    warm_start: bool = eqx.field(default=True, static=True)
    accelerate: bool = eqx.field(default=True, static=True)

    name: ClassVar[str] = "stochastic-em"
    is_exact: ClassVar[bool] = False
    advice: ClassVar[str] = (
        "Allow more iterations or particles. If EM went downhill from a warm start, the estimate is that start"
    )

    def __check_init__(self) -> None:
        if not isinstance(self.filter, ParticleFilter):
            raise InputError(f"filter must be a ParticleFilter, such as ParticleFilter(1000), not {self.filter!r}.")
        if self.paths < 1 or self.iterations < 1:
            raise InputError(f"paths and iterations must be at least 1, not {self.paths} and {self.iterations}.")

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        return Quadrature().log_likelihoods(model, readings, key)

    def search(self, likelihood: Likelihood) -> Estimate:
        space, readings, key = likelihood.space, likelihood.readings, likelihood.key
        best = likelihood._replace(fitter=Quadrature()).maximum()
        numbers = jnp.arange(self.iterations)

        def is_high(state: _Progress) -> Array:
            return state.heights[state.done - 1] > best.log_likelihood - _SHORTFALL

        def iterate(state: _Progress) -> _Progress:
            point = self._step(space, state.point, readings, jax.random.fold_in(key, state.done))
            step = point - state.point
            gain = jnp.clip(state.gain * jnp.where(step * state.step > 0, _GROWTH, _DECAY), 1, _MOST_GAIN)
            if self.accelerate and not self.warm_start:
                point += jnp.clip((gain - 1) * step, -_LONGEST_EXTRA, _LONGEST_EXTRA)
            trace, done = state.trace.at[state.done].set(point), state.done + 1
            later = (numbers >= done // 2) & (numbers < done)
            average = jnp.mean(trace, axis=0, where=later[:, None])
            heights = state.heights.at[state.done].set(likelihood.at(average))
            moved = jnp.where(later, jnp.abs(heights - heights[state.done]), 0).max()
            settled = (moved < self.tolerance) & (done >= _LEAST_ITERATIONS)
            return _Progress(done, point, trace, average, heights, settled, step, gain)

        def is_lost(state: _Progress) -> Array:
            return self.warm_start & (state.done >= _LEAST_ITERATIONS) & ~is_high(state)

        def unfinished(state: _Progress) -> Array:
            return (state.done < self.iterations) & ~(state.settled & is_high(state)) & ~is_lost(state)

        start = best.point if self.warm_start else jnp.zeros(space.size)
        trace = jnp.full((self.iterations, space.size), jnp.nan)
        heights, still = jnp.zeros(self.iterations), jnp.zeros(space.size)
        state = _Progress(jnp.asarray(0), start, trace, start, heights, jnp.asarray(False), still, still + 1)
        state = jax.lax.while_loop(unfinished, iterate, state)
        lost = is_lost(state)
        return Estimate(
            jnp.where(lost, best.point, state.average),
            jnp.where(lost, best.log_likelihood, state.heights[state.done - 1]),
            best.converged & state.settled & is_high(state),
            state.done,
            state.trace,
        )

    def _step(
        self, space: Space, point: Float[Array, " size"], readings: Rows, key: PRNGKeyArray
    ) -> Float[Array, " size"]:
        """One E-step and one M-step."""
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(readings.time)))
        expect = self._expect if side_by_side() else self._expect_if_read
        expected = each_unit(expect, (space.model(point),), (readings, keys), in_turn=not side_by_side())
        seen = ~jnp.isnan(readings.value)

        def per_reading(point: Float[Array, " size"]) -> Float[Array, ""]:
            densities = each_unit(_complete_log_density, (space.model(point),), (readings, expected))
            return jnp.where(seen.any((1, 2)), densities, 0).sum() / jnp.maximum(seen.sum(), 1)

        return maximise(per_reading, point, _M_STEP_EVALUATIONS, 1e-5).point

    def _expect_if_read(self, model: Model, readings: Rows, key: PRNGKeyArray) -> _Expectations:
        """Taken in turn, the units that only pad the fleet can be skipped."""
        expect = jax.jit(lambda: self._expect(model, readings, key))
        filler = jax.tree.map(lambda like: jnp.ones(like.shape, like.dtype), jax.eval_shape(expect))
        return jax.lax.cond(jnp.isnan(readings.value).all(), lambda: filler, expect)

    def _expect(self, model: Model, readings: Rows, key: PRNGKeyArray) -> _Expectations:
        process, (filter_key, smoother_key) = as_wear(model), jax.random.split(key)
        steps, history = model.steps(readings), run_filter(model, self.filter, readings, filter_key, history=True)[-1]
        assert isinstance(history, Generation)
        health, wear = backward_paths(model, history, steps, self.paths, smoother_key).transpose(1, 2, 0)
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
