"""The likelihood of a wear process without random numbers, and the fitter that maximises it.

Given a unit's pace, health is one number with independent increments. An assumed-density filter (Maybeck 1982) keeps
it Gaussian between readings, but updates it by each reading using the increment's true distribution. The pace is
integrated out by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994). The filter is exact without noise, and again
when increments are nearly Gaussian.
"""

from dataclasses import KW_ONLY
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.inference.fitting.likelihood import MaximumLikelihood
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.model.readings import Rows
from jaxprog.models.wear.e_step import WearPaths
from jaxprog.models.wear.process import Numbers, WearProcess
from jaxprog.numerics.storing import with_shared_values_stored
from jaxprog.numerics.tracing import fresh
from jaxprog.numerics.vectorising import in_any_unit

PerUnit = Float[Array, " units"]

_SCORES, _WEIGHTS = (column[:, None] for column in np.polynomial.hermite_e.hermegauss(7))


class _Rows(NamedTuple):
    """A fleet with its units along the last axis, which is vectorised."""

    seen: Bool[Array, "rows units"]
    wear: Float[Array, "rows units"]  # The reading, as wear since the mean starting level.
    length: Float[Array, "rows units"]  # Clock time since the reading before.
    noise: Float[Array, "rows units"]  # A variance.


class Quadrature(MaximumLikelihood):
    """Maximise a deterministic approximation of a wear process's log-likelihood by L-BFGS.

    Attributes:
        iterations: the most evaluations of the likelihood.
        tolerance: stop when no gradient of the log-likelihood per reading is larger.
    """

    filter: None = eqx.field(default=None, init=False, repr=False)
    _: KW_ONLY
    tolerance: float = 1e-5

    name: ClassVar[str] = "quadrature"
    takes_censoring: ClassVar[bool] = False

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> PerUnit:
        return unit_log_likelihoods(as_wear(model), readings)

    def e_step(self, filter: ParticleFilter | None, paths: int) -> WearPaths:
        """How `StochasticEM` draws the paths of the models that this fits."""
        return WearPaths(filter or ParticleFilter(256), paths)


def as_wear(model: Model) -> WearProcess:
    if not isinstance(model, WearProcess) or model.noise_shape is not None:
        raise InputError(
            f"This method fits a process of wear that never heals, such as gamma, read with Gaussian noise. This"
            f' {describe(model)} model is not one: use method="likelihood" with a Gaussian filter.'
        )
    return model


def unit_log_likelihoods(model: WearProcess, readings: Rows) -> PerUnit:
    """The log-likelihood of each unit's readings."""
    rows = _rows(model, readings)
    centre, width = _locate_pace(model, rows)
    log_pace = centre + width * fresh(_SCORES)
    pace = jnp.exp(log_pace)

    def advance(carry: tuple[Numbers, ...], row: _Rows) -> tuple[Numbers, ...]:
        mean, variance, total = carry
        surprise, blur = jnp.where(row.seen, row.wear - mean, 0), variance + row.noise
        density, increment, spread = model.blurred(surprise, blur, pace, row.length)
        kept = row.noise / blur
        updated = row.wear - kept * (surprise - increment), kept * (variance + kept * spread), total + density
        return tuple(jnp.where(row.seen, new, old) for new, old in zip(updated, carry, strict=True))

    zeros = jnp.zeros_like(pace)
    start = zeros, zeros + model.initial_sd**2, zeros
    stored = partial(with_shared_values_stored, advance)

    @jax.checkpoint
    def unless_padding(carry: tuple[Numbers, ...], row: _Rows) -> tuple[tuple[Numbers, ...], None]:
        return jax.lax.cond(in_any_unit(row.seen.any()), stored, lambda carry, _: carry, carry, row), None

    (_, _, given_pace), _ = jax.lax.scan(unless_padding, start, rows)
    terms = given_pace + model.pace_log_density(log_pace) + np.log(_WEIGHTS) + _SCORES**2 / 2
    return jnp.where(rows.seen.any(0), jax.nn.logsumexp(terms, axis=0) + jnp.log(width), 0)


def _rows(model: WearProcess, readings: Rows) -> _Rows:
    steps = jax.vmap(model.steps)(readings)
    model.check_reading(readings.value[0, 0], jax.tree.map(lambda column: column[0, 0], steps))
    time, value = steps.time.T, readings.value[..., 0].T
    seen = ~jnp.isnan(value)
    # Increments add up, so a row without a reading is simply part of a longer step.
    latest = jax.lax.cummax(jnp.where(seen, jnp.arange(len(time))[:, None], -1))
    before = jnp.concatenate([jnp.full_like(latest[:1], -1), latest[:-1]])
    clock = model.clock(time)
    length = clock - jnp.where(before < 0, 0, jnp.take_along_axis(clock, jnp.maximum(before, 0), axis=0))
    wear = model.direction * (jnp.where(seen, value, 0) - model.initial_level)
    return _Rows(seen, wear, model.nonzero(jnp.where(seen, length, 0)), model.noise_at(time) ** 2)


def _locate_pace(model: WearProcess, rows: _Rows) -> tuple[PerUnit, PerUnit]:
    """Roughly the mode and the spread of each unit's log pace, to place the nodes.

    A Kalman filter regresses the readings on the mean wear. Its answer is combined with the prior as if both were
    gamma distributions, which is exact for a Gamma process without noise.
    """
    prior, rate, zeros = 2 + 1 / model.pace_variance, jnp.abs(model.drift), jnp.zeros(rows.seen.shape[1])

    def refine(guess: tuple[PerUnit, PerUnit], _: None) -> tuple[tuple[PerUnit, PerUnit], None]:
        pace = guess[0]

        def advance(carry: tuple[PerUnit, ...], row: _Rows) -> tuple[tuple[PerUnit, ...], None]:
            mean, lag, variance, information, score = carry
            variance += (pace * model.diffusion) ** 2 * row.length
            lag += rate * row.length
            precision, surprise = row.seen / (variance + row.noise), row.wear - mean
            gain, kept = variance * precision, jnp.where(row.seen, row.noise * precision, 1)
            sums = information + precision * lag**2, score + precision * lag * surprise
            return (mean + gain * surprise, kept * lag, kept * variance, *sums), None

        start = zeros, zeros, zeros + model.initial_sd**2, zeros, zeros
        information, score = jax.lax.scan(jax.checkpoint(advance), start, rows)[0][3:]
        return pace_mode(prior, information, score, pace), None

    (pace, precision), _ = jax.lax.scan(refine, (zeros + 1, zeros + 1), length=4)
    return jnp.log(pace), jax.lax.rsqrt(precision)


def pace_mode(prior: Numbers, information: Numbers, score: Numbers, pace: Numbers) -> tuple[Numbers, Numbers]:
    """A better `pace`, and the precision of its logarithm, from the prior's shape and a regression on the mean wear."""
    shape, pull = prior + information * pace**2, prior - 1 + jnp.maximum(score, 0) * pace**2
    root = jnp.sqrt(shape**2 + 4 * jnp.maximum(-score, 0) * pull)
    return 2 * pull / (shape + root), root
