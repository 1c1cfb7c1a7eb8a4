"""Expectation-maximisation for linear Gaussian models.

The E-step needs the smoothed sum and sum of squares of each kind of draw. By Fisher's identity the gradient of the
Kalman log-likelihood holds exactly these, and its reverse pass is the smoother. So missing rows, late first readings
and padding need no code here.
"""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog.errors import InputError, listing
from jaxprog.inference.filters.base import filter_for
from jaxprog.inference.fitting.base import Estimate, Fitter, Likelihood
from jaxprog.inference.fitting.likelihood import filter_log_likelihoods
from jaxprog.inference.fitting.space import REACH, Space
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.model.parameters import parameters
from jaxprog.model.readings import Rows
from jaxprog.numerics.lazy import optax
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.optimise import attainable
from jaxprog.numerics.tracing import epsilon

Number = Float[Array, ""]
Vector = Float[Array, " size"]

_ASCENT_STEPS = 12
_LONGEST_LEAP = 1.0
# A first guess at the information in a reading about a clock's parameter. Acceleration learns the true one.
_CLOCK_INFORMATION = 10.0


class Shocks(NamedTuple):
    """A fleet's independent normal draws of one kind. A model lists its own in a method `shocks(readings)`.

    Attributes:
        sd: the parameter that their standard deviation is proportional to.
        draws: how many there are.
        mean: the parameter that is their mean, if that is not zero. Their standard deviation is then `sd` itself.
    """

    sd: str
    draws: Int[Array, ""]
    mean: str | None = None


class _Position(NamedTuple):
    """Means are shifts from the start, and standard deviations logarithms of their ratio to it."""

    place: Vector
    log_likelihood: Number
    gradient: Vector
    em_step: Vector


class _Iteration(NamedTuple):
    """`correction @ gradient` is what a Newton step is thought to add to the EM step; `length` scales the sum."""

    at: _Position
    correction: Float[Array, "size size"]
    length: Number
    iterations: Int[Array, ""]
    trace: Float[Array, "most_iterations size"] | None


class EM(Fitter):
    """Exact EM, with the M-step done by gradient ascent. No iteration lowers the likelihood.

    Attributes:
        iterations: the most E-steps.
        tolerance: stop when no gradient of the log-likelihood per reading is larger.
        accelerate: lengthen each step by a quasi-Newton correction (Jamshidian and Jennrich 1997), where that raises
            the likelihood. Plain EM takes thousands of iterations when a variance tends to zero. A clock has
            no M-step, and is fitted by these corrections alone.
        trace: keep the parameters after each iteration.
    """

    _: KW_ONLY
    iterations: int = eqx.field(default=500, static=True)
    tolerance: float = 1e-6
    accelerate: bool = eqx.field(default=True, static=True)
    trace: bool = eqx.field(default=True, static=True)

    name: ClassVar[str] = "em"

    def __check_init__(self) -> None:
        if self.iterations < 1:
            raise InputError(f"iterations must be at least 1, not {self.iterations}.")

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        return filter_log_likelihoods(model, filter_for(model, None), readings, key)

    def search(self, likelihood: Likelihood) -> Estimate:
        space, readings = likelihood.space, likelihood.readings
        shocks = _shocks(space, readings, self.accelerate)
        is_sd = np.array([name in {each.sd for each in shocks} for name in space.free], bool)
        of_clock = np.array([name.startswith("clock.") for name in space.free], bool)
        allowed = attainable(self.tolerance) * likelihood.reading_count
        # EM's step in a mean vanishes with the spread of its draws. An accelerated step is kept from doing so.
        guessed = parameters(space.start.guess(readings))
        floors = {each.sd: guessed[each.sd].value / 4 * self.accelerate for each in shocks}

        def point(place: Vector) -> Vector:
            return jnp.where(is_sd, REACH * jnp.arctanh(jnp.where(is_sd, place, 0) / REACH), place)

        def objective(place: Vector) -> Number:
            return likelihood.at(point(place))

        def settled(at: _Position) -> Array:
            return jnp.max(jnp.abs(at.gradient), initial=0) <= allowed

        def iterate(state: _Iteration) -> _Iteration:
            leap = state.length * (state.at.em_step + matmul(state.correction, state.at.gradient))
            longest = jnp.maximum(jnp.max(jnp.abs(state.at.em_step), initial=0), _LONGEST_LEAP)
            place = state.at.place + leap / jnp.maximum(jnp.max(jnp.abs(leap), initial=0) / longest, 1)
            place = jnp.where(is_sd, jnp.clip(place, 0.5 - REACH, REACH - 0.5), place)
            value, gradient = jax.value_and_grad(objective)(place)
            step = _em_step(space.model(point(place)), shocks, dict(zip(space.free, gradient, strict=True)), floors)
            step = jnp.where(of_clock, gradient / (_CLOCK_INFORMATION * likelihood.reading_count), step)
            trial = _Position(place, value, gradient, step)
            state = _accelerated(state, trial) if self.accelerate else state._replace(at=trial)
            trace = state.trace if state.trace is None else state.trace.at[state.iterations].set(point(state.at.place))
            return state._replace(iterations=state.iterations + 1, trace=trace)

        def unfinished(state: _Iteration) -> Array:
            hopeful = ~settled(state.at) & jnp.isfinite(state.at.log_likelihood) & (state.length > 0)
            return (state.iterations < 0) | (hopeful & (state.iterations < self.iterations))

        # The first pass, counted as -1, stays where it is and evaluates the start.
        zero = jnp.zeros(space.size)
        start = _Position(zero, jnp.full((), -jnp.inf), zero, zero)
        blank = jnp.full((self.iterations + 1, space.size), jnp.nan) if self.trace else None
        state = jax.lax.while_loop(
            unfinished, iterate, _Iteration(start, jnp.zeros((space.size,) * 2), jnp.ones(()), jnp.asarray(-1), blank)
        )
        at, trace = state.at, None if state.trace is None else state.trace[:-1]
        # Rounding error may end the iteration first, as it often does in float32.
        blurred = jnp.max(jnp.abs(at.gradient), initial=0) <= 10 * epsilon() ** 0.5 * likelihood.reading_count
        converged = jnp.isfinite(at.log_likelihood) & (settled(at) | ((state.length == 0) & blurred))
        return Estimate(point(at.place), at.log_likelihood, converged, state.iterations, trace)


def _em_step(model: Model, shocks: tuple[Shocks, ...], score: dict[str, Number], floors: dict[str, Number]) -> Vector:
    """One iteration's change in each free mean and log standard deviation, from the likelihood's gradient in them."""
    declared, change = parameters(model), {}
    for each in shocks:
        if each.sd in score or each.mean in score:
            sd, count = jnp.maximum(declared[each.sd].value, 1e-12), jnp.maximum(each.draws, 1)
            # The draws' smoothed mean and mean square less 1, once they are standardised by the present parameters.
            mean, excess = sd * score.get(each.mean or "", 0.0) / count, score.get(each.sd, 0.0) / count
            shift, change[each.sd] = m_step(mean, excess)
            change[each.mean or ""] = shift * jnp.maximum(sd, floors[each.sd] ** 2 / sd)
    return jnp.array([change.get(name, 0.0) for name in score])


def m_step(mean: Number, excess: Number) -> tuple[Number, Number]:
    """The shift and log stretch that best fit standardised draws with this mean and a mean square of 1 + `excess`."""

    def loss(change: tuple[Number, Number]) -> Number:
        shift, stretch = change
        # Minus the expected log density, arranged so that a tiny step keeps its digits.
        return stretch + (jnp.expm1(-2 * stretch) + (excess + shift * (shift - 2 * mean)) * jnp.exp(-2 * stretch)) / 2

    optimiser = optax.chain(optax.clip(1.0), optax.sgd(1.0))

    def descend(_: int, carry: tuple) -> tuple:
        change, memory = carry
        by_shift, by_stretch = jax.grad(loss)(change)
        # Dividing by the Fisher information makes a unit step right for any data.
        updates, memory = optimiser.update((by_shift * jnp.exp(2 * change[1]), by_stretch / 2), memory)
        return optax.apply_updates(change, updates), memory

    start = jnp.zeros(()), jnp.zeros(())
    return jax.lax.fori_loop(0, _ASCENT_STEPS, descend, (start, optimiser.init(start)))[0]


def _accelerated(state: _Iteration, trial: _Position) -> _Iteration:
    """Move to the trial if it is no worse and learn the curvature on the way, by BFGS; else fall back towards EM."""
    at, first = state.at, state.iterations < 0
    better = (trial.log_likelihood >= at.log_likelihood) & jnp.isfinite(trial.gradient.sum()) | first
    moved, eased = trial.place - at.place, at.gradient - trial.gradient
    expected, bend = at.em_step - trial.em_step + matmul(state.correction, eased), jnp.sum(moved * eased)
    learn = better & (bend > 0)
    unit = moved / jnp.where(learn, bend, 1)
    update = jnp.outer(unit, (1 + jnp.sum(eased * expected) / jnp.where(learn, bend, 1)) * moved - expected)
    correction = state.correction + jnp.where(learn, update - jnp.outer(expected, unit), 0)
    at = jax.tree.map(lambda new, old: jnp.where(better, new, old), trial, at)

    length = jnp.where(better, jnp.where(learn | first, 1, 2 * state.length), jnp.minimum(state.length, 1) / 4)
    uphill = jnp.sum(at.gradient * (at.em_step + matmul(correction, at.gradient))) > 0
    restart = ~uphill | (length < 1e-3)
    # If plain EM fails too, the cause is rounding error, and a length of 0 ends the iteration.
    length = jnp.where(restart, jnp.where(better | correction.any(), 1, 0), length)
    return state._replace(at=at, correction=jnp.where(restart, 0, correction), length=length)


def _shocks(space: Space, readings: Rows, with_clock: bool) -> tuple[Shocks, ...]:
    shocks = space.start.shocks(readings) if hasattr(space.start, "shocks") else ()
    others = [name for name in space.free if not (shocks and with_clock and name.startswith("clock."))]
    if unknown := [name for name in others if not any(name in (each.sd, each.mean) for each in shocks)]:
        raise InputError(f'EM cannot fit {listing(unknown)} of {describe(space.start)}. Pass method="likelihood".')
    return shocks
