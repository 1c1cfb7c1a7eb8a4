"""Stochastic EM, for a model whose step has a density."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxprog.errors import InputError
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.inference.fitting.base import Estimate, Fitter, Likelihood
from jaxprog.inference.fitting.complete_data import ConditionalPaths, EStep, require_density
from jaxprog.inference.fitting.iterated import IteratedFiltering, check_particle_filter, likelihood_filter
from jaxprog.inference.fitting.scoring import FIRST_REACH, scored
from jaxprog.model.base import Model
from jaxprog.model.dynamics import sampled_parts
from jaxprog.model.names import by_name
from jaxprog.model.readings import Rows
from jaxprog.numerics.optimise import Point, maximise

_LEAST_ITERATIONS = 10
_M_STEP_EVALUATIONS = 40
_CONDITIONAL_PARTICLES = 32
# An estimate further than this below the maximum of a smooth log-likelihood has not converged.
_SHORTFALL = 1.0
# Over-relaxation: how a parameter's gain changes when its step keeps or changes its sign, and the limits.
_GROWTH, _DECAY, _MOST_GAIN, _LONGEST_EXTRA = 1.5, 0.5, 32.0, 0.2


@runtime_checkable
class HasEStep(Protocol):
    """A fitter with a smooth likelihood, which also knows a better way to draw the paths of its models."""

    def e_step(self, filter: ParticleFilter | None, paths: int) -> EStep: ...


class _Progress(NamedTuple):
    done: Int[Array, ""]
    point: Point
    paths: PyTree
    trace: Float[Array, "iterations size"]
    average: Point  # Of the later half of the trace.
    measures: Float[Array, "iterations n"]  # Of each such average.
    settled: Bool[Array, ""]
    step: Point  # The last M-step's own.
    gain: Point


class StochasticEM(Fitter):
    """Draw paths by a particle smoother; maximise their mean log density by L-BFGS; repeat.

    The estimate is the average of the later half of the iterations. For most models the smoother is conditional SMC,
    and the estimate is then checked, corrected and given standard errors by scoring, as in `IteratedFiltering`. A Gamma
    or inverse Gaussian process is smoothed by backward simulation, and checked against the likelihood of `Quadrature`.

    Attributes:
        filter: the particle filter for scoring, or for backward simulation.
        paths: smoothed paths per iteration: for each unit of a wear process, and otherwise at least so many in all.
        iterations: the most.
        tolerance: stop once the estimate has moved by less than this over the later half of the iterations. That is
            measured by the log-likelihood for a wear process, and otherwise by four times each relative change.
        warm_start: start from the estimate of IF2, which is less likely to be near a poor local maximum. For a wear
            process, start from that of `Quadrature`, which is kept, with a warning, if EM goes downhill from it.
        accelerate: without a warm start, lengthen each parameter's steps for as long as they keep their sign (adaptive
            over-relaxation). Without it EM needs several times as many iterations.
    """

    filter: ParticleFilter | None = eqx.field(default_factory=lambda: None)
    _: KW_ONLY
    paths: int = eqx.field(default=32, static=True)
    iterations: int = eqx.field(default=200, static=True)
    tolerance: float = eqx.field(default=0.1, converter=float)
    warm_start: bool = eqx.field(default=True, static=True)
    accelerate: bool = eqx.field(default=True, static=True)

    name: ClassVar[str] = "stochastic-em"
    is_exact: ClassVar[bool] = False
    advice: ClassVar[str] = (
        "Allow more iterations or particles, as in method=jp.StochasticEM(jp.ParticleFilter(4000)). If EM went downhill"
        " from a warm start of a wear process, the estimate is that start"
    )

    def __check_init__(self) -> None:
        check_particle_filter(self.filter)
        if self.paths < 1 or self.iterations < 1:
            raise InputError(f"paths and iterations must be at least 1, not {self.paths} and {self.iterations}.")

    def _partner(self, model: Model) -> Fitter:
        """The fitter that gives the likelihood and the warm start."""
        own: Any = by_name("method", model.default_fitter, Fitter)
        return own if hasattr(own, "e_step") and not sampled_parts(model) else IteratedFiltering(self.filter)

    def is_smooth(self, model: Model) -> bool:
        return self._partner(model).is_smooth(model)

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        return self._partner(model).log_likelihoods(model, readings, key)

    def search(self, likelihood: Likelihood) -> Estimate:
        model, partner = likelihood.space.start, self._partner(likelihood.space.start)
        if isinstance(partner, HasEStep):
            return self._against(likelihood._replace(fitter=partner), partner.e_step(self.filter, self.paths))
        assert isinstance(partner, IteratedFiltering)
        require_density(model, likelihood.readings, "Stochastic EM", 'method="iterated-filtering"')
        zero = jnp.zeros(likelihood.space.size)
        start, reach = partner.approach(likelihood) if self.warm_start else (zero, zero + FIRST_REACH)
        e_step = ConditionalPaths(_CONDITIONAL_PARTICLES, -(-self.paths // len(likelihood.readings.time)))
        end = self._iterate(likelihood, e_step, start, lambda average: 4 * average, lambda state: state.settled)
        start = jnp.where(jnp.isfinite(end.average), end.average, start)
        found = scored(likelihood, likelihood_filter(model, self.filter), start, reach, partner.iterations, weight=1)
        return found._replace(iterations=end.done + found.iterations, trace=end.trace)

    def _against(self, smooth: Likelihood, e_step: EStep) -> Estimate:
        """EM, judged by a likelihood that has no Monte-Carlo error and does not care where on a flat ridge it is."""
        best = smooth.maximum()

        def is_high(state: _Progress) -> Array:
            return state.measures[state.done - 1, 0] > best.log_likelihood - _SHORTFALL

        def is_lost(state: _Progress) -> Array:
            return self.warm_start & (state.done >= _LEAST_ITERATIONS) & ~is_high(state)

        def is_over(state: _Progress) -> Array:
            return (state.settled & is_high(state)) | is_lost(state)

        start = best.point if self.warm_start else jnp.zeros_like(best.point)
        end = self._iterate(smooth, e_step, start, lambda average: smooth.at(average)[None], is_over)
        return Estimate(
            jnp.where(is_lost(end), best.point, end.average),
            jnp.where(is_lost(end), best.log_likelihood, end.measures[end.done - 1, 0]),
            best.converged & end.settled & is_high(end),
            end.done,
            end.trace,
        )

    def _iterate(
        self,
        likelihood: Likelihood,
        e_step: EStep,
        start: Point,
        measure: Callable[[Point], Array],
        is_over: Callable[[_Progress], Array],
    ) -> _Progress:
        """E-steps and M-steps. The estimate has settled when its `measure` has stopped moving."""
        (space, readings, key), numbers = likelihood[1:4], jnp.arange(self.iterations)

        def iterate(state: _Progress) -> _Progress:
            drawn, paths = e_step.draw(
                space.model(state.point), readings, state.paths, jax.random.fold_in(key, state.done)
            )

            def per_reading(point: Point) -> Array:
                return e_step.log_density(space.model(point), readings, drawn) / likelihood.reading_count

            point = maximise(per_reading, state.point, _M_STEP_EVALUATIONS, 1e-5).point
            step = point - state.point
            gain = jnp.clip(state.gain * jnp.where(step * state.step > 0, _GROWTH, _DECAY), 1, _MOST_GAIN)
            if self.accelerate and not self.warm_start:
                point += jnp.clip((gain - 1) * step, -_LONGEST_EXTRA, _LONGEST_EXTRA)
            trace, done = state.trace.at[state.done].set(point), state.done + 1
            later = ((numbers >= done // 2) & (numbers < done))[:, None]
            average = jnp.mean(trace, axis=0, where=later)
            measures = state.measures.at[state.done].set(measure(average))
            moved = jnp.where(later, jnp.abs(measures - measures[state.done]), 0).max()
            settled = (moved < self.tolerance) & (done >= _LEAST_ITERATIONS)
            return _Progress(done, point, paths, trace, average, measures, settled, step, gain)

        paths = e_step.first(space.model(start), readings, jax.random.fold_in(key, self.iterations))
        trace, still = jnp.full((self.iterations, space.size), jnp.nan), jnp.zeros(space.size)
        measures = jnp.zeros((self.iterations, jax.eval_shape(measure, start).size))
        first = _Progress(jnp.asarray(0), start, paths, trace, start, measures, jnp.asarray(False), still, still + 1)
        return jax.lax.while_loop(lambda state: (state.done < self.iterations) & ~is_over(state), iterate, first)
