"""Fit the processes to the knots of a fleet's records, in a fixed number of steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.methods.auto.processes.filters import PerModel, ProcessClock, ProcessFilters, run_filters
from jaxprog.methods.auto.processes.models import MOST_COUNTED, PROCESSES, ProcessModels
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.tracing import fresh
from jaxprog.numerics.vectorising import take_units

# The clocks and the diffusion are searched for on at most this many units.
_MOST_SEARCHED = 64
# Each round of the search tries a step either way in the clock's bend and in the log of the diffusion, and no
# diffusion at all. The steps are then halved.
_ROUNDS, _BEND_STEP, _LOG_DIFFUSION, _LOG_DIFFUSION_STEP = 8, 3.0, 5.0, 4.5
_MOVES = np.array([0.0, -1, 1])
# A little diffusion widens a long forecast a lot, so it must lower the deviance by this much.
_COST_OF_DIFFUSION = 4.0
# How a bend changes the log of the power, and the growth, of the straight clock, the power and the exponential.
_IN_POWER, _IN_GROWTH, _LEAST_GROWTH = np.array([0, 0.3, 0]), np.array([0.0, 0, 1]), 1e-5
# The noise's standard deviation if no unit has three readings, and its least.
_UNKNOWN_NOISE, _LEAST_NOISE = 0.02, 1e-5


class _Knots(NamedTuple):
    """The readings of the units, with NaN for wear where a record has ended."""

    age: Float[Array, "units knots"]
    wear: Float[Array, "units knots"]

    @property
    def counts(self) -> Float[Array, " units"]:
        return jnp.sum(~jnp.isnan(self.wear), axis=1, dtype=float)

    def filtered(self, clock: ProcessClock, diffusion: Array) -> tuple[ProcessFilters, ProcessFilters]:
        """The units lie along the last axis, which suits vector instructions."""
        shape = *jnp.broadcast_shapes(diffusion.shape, clock.power.shape), len(self.age)
        start = jax.tree.map(lambda value: jnp.full(shape, value, float), ProcessFilters.blank(()))
        start = start._replace(age=start.age.ravel()[0])  # Ages are the same for all the candidates.
        return run_filters(take_units(clock, np.s_[..., None]), diffusion[..., None], start, self.age.T, self.wear.T)


def fit_processes(
    age: Float[Array, "units knots"], wear: Float[Array, "units knots"], present: Bool[Array, " units"]
) -> tuple[ProcessModels, ProcessFilters]:
    """The processes of a fleet whose padding comes last, and each unit's filters at each of its knots."""
    knots = _Knots(age, wear)
    index = jnp.arange(min(len(present), _MOST_SEARCHED))
    sample = jnp.where(present.sum() > len(index), index * present.sum() // len(index), index)
    bend, diffusion, deviance = _search(take_units(knots, sample))

    clock = _clock(bend)
    last, by_knot = knots.filtered(clock, diffusion)
    noise_sd, degrees = jnp.sqrt(_noise_variance(last, knots.counts)), jnp.maximum(knots.counts - 2, 0).sum()
    last, by_knot = jax.tree.map(jnp.transpose, last), jax.tree.map(lambda each: jnp.moveaxis(each, -1, 0), by_knot)
    effects = _random_effects(last, noise_sd, knots.counts > 1)
    models = ProcessModels._make([clock, diffusion, noise_sd, *effects, degrees, 0 * noise_sd, jnp.zeros(0)])
    misfit, of_hindcast = _hindcast(models, by_knot, knots)
    counted = degrees * jnp.minimum(MOST_COUNTED / jnp.maximum(present.sum(), 1), 1)
    evidence = (
        jnp.arcsinh(2 * bend[1:]),
        jnp.arcsinh(deviance[0] - deviance[1:]) / 2 - 1,
        jnp.arcsinh(10 * (deviance[0] - deviance[1:]) / (counted + 1)),
        jnp.arcsinh(deviance[1:2] - deviance[2:]) / 2,
        jnp.log(counted[None] + 0.5) / 2 - 2,
        jnp.log1p(diffusion) / 3 - 1,
        jnp.log(noise_sd**2 * (1 + diffusion)) / 4 + 1.5,
        jnp.log(models.rate_sd / (jnp.abs(models.rate) + 1e-3) + 0.01) + 1.5,
        *of_hindcast,
    )
    return models._replace(misfit=misfit, evidence=jnp.concatenate(evidence)), by_knot


def _clock(bend: PerModel) -> ProcessClock:
    power, growth = jnp.exp(fresh(_IN_POWER) * bend), fresh(_IN_GROWTH) * bend
    return ProcessClock(power, jnp.where(jnp.abs(growth) < _LEAST_GROWTH, _LEAST_GROWTH, growth))


def _search(knots: _Knots) -> tuple[PerModel, PerModel, PerModel]:
    """Each process's bend, diffusion and deviance, by a pattern search on the restricted likelihood."""
    models, moves = jnp.arange(PROCESSES), len(_MOVES)

    def one_round(centre: tuple[PerModel, PerModel], step: Array) -> tuple[tuple, tuple]:
        bend = centre[0] + _BEND_STEP * step * _MOVES[:, None]
        log_diffusion = centre[1] + _LOG_DIFFUSION_STEP * step * _MOVES[:, None]
        diffusion = jnp.pad(jnp.exp(log_diffusion), ((0, 1), (0, 0)))[:, None]
        deviance = _deviance(knots.filtered(_clock(bend), diffusion)[0], knots.counts)
        deviance = (deviance + _COST_OF_DIFFUSION * (diffusion > 0)).reshape(-1, PROCESSES)
        best, moved = deviance.argmin(0), deviance[: moves**2].argmin(0)
        found = bend[best % moves, models], diffusion[best // moves, 0, models], deviance[best, models]
        return (found[0], log_diffusion[moved // moves, models]), found

    start = jnp.zeros(PROCESSES), jnp.full(PROCESSES, _LOG_DIFFUSION, float)
    return take_units(jax.lax.scan(one_round, start, 0.5 ** jnp.arange(_ROUNDS, dtype=float))[1], -1)


def _noise_variance(last: ProcessFilters, counts: Float[Array, " units"]) -> Array:
    degrees = jnp.maximum(counts - 2, 0).sum()
    return jnp.where(degrees > 0, last.squares.sum(-1) / jnp.maximum(degrees, 1), _UNKNOWN_NOISE**2) + _LEAST_NOISE**2


def _deviance(last: ProcessFilters, counts: Float[Array, " units"]) -> Array:
    """The flat prior of the rates is as wide as the rates are large, so that clocks can be compared."""
    size = mean_of(last.rate**2, last.rate_weight * (counts > 1), axis=-1)[..., None] + 1e-6
    own = last.log_variances + jnp.log(last.level_weight) + jnp.log(last.rate_weight * size)
    deviance = jnp.maximum(counts - 2, 0).sum() * jnp.log(_noise_variance(last, counts))
    return jnp.nan_to_num(deviance + jnp.where(counts > 1, own, 0).sum(-1), nan=jnp.inf)


def _random_effects(last: ProcessFilters, noise_sd: PerModel, counted: Bool[Array, " units"]) -> tuple[PerModel, ...]:
    """`start` to `start_sd` of `ProcessModels`: the moments of the units' estimates, less those of their errors."""
    start, rate = last.level - last.centre * last.rate, last.rate
    level_error, rate_error = noise_sd**2 / last.level_weight, noise_sd**2 / last.rate_weight
    units, precise = jnp.maximum(counted.sum(dtype=float), 1), counted[:, None] / rate_error
    rough = mean_of((rate - mean_of(rate, precise)) ** 2, precise)
    weights = counted[:, None] * (rough + 1e-12) / (rough + 1e-12 + rate_error)

    def mean(values: Array) -> PerModel:
        return mean_of(values, weights)

    def between_units(deviations: Array, errors: Array) -> PerModel:
        """With the errors of the mean and of this estimate, so that it is never zero."""
        excess = jnp.maximum(mean(deviations**2) * units / jnp.maximum(units - 1, 1) - mean(errors), 0)
        return excess * (1 + 2 / units) + mean(errors) * (0.3 / jnp.sqrt(units) + 1 / units)

    lower, slower = start - mean(start), rate - mean(rate)
    rate_variance = between_units(slower, rate_error) + (0.3 * mean(rate) / units) ** 2 + 1e-10
    lean = mean(lower * slower + last.centre * rate_error) / (rate_variance + mean(rate_error))
    start_variance = between_units(lower - lean * slower, level_error + (last.centre + lean) ** 2 * rate_error)
    start_variance += (0.05 / units**2) ** 2
    return mean(start), mean(rate), jnp.sqrt(rate_variance), lean, jnp.sqrt(start_variance)


def _hindcast(models: ProcessModels, by_knot: ProcessFilters, knots: _Knots) -> tuple[PerModel, tuple]:
    """`misfit` and inputs for the network, from predicting each unit's last reading by the first half of them."""
    units, counts = jnp.arange(len(knots.age)), knots.counts.astype(int)
    half, last = (take_units(by_knot, (units, jnp.maximum(knot, 0))) for knot in (counts // 2 - 1, counts - 1))
    forecast, ahead = models.forecast(half), last.clock - half.clock
    errors = knots.wear[units, jnp.maximum(counts - 1, 0), None] - forecast.wear - ahead * forecast.rate
    scores, counted = errors / jnp.sqrt(forecast.variance(ahead) + models.noise_sd**2), (counts > 1)[:, None]
    change = mean_of(jnp.abs(ahead * forecast.rate), counted) + 1e-4
    return jnp.sqrt(mean_of(scores**2, counted)), (
        jnp.arcsinh(2 * mean_of(scores, counted)),
        2 * jnp.log(mean_of(jnp.abs(scores), counted) + 0.2),
        jnp.arcsinh(10 * mean_of(errors, counted) / change),
        jnp.log(mean_of(jnp.abs(errors), counted) / change + 0.003) / 1.5 + 1,
    )
