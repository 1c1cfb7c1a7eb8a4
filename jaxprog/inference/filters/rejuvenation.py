"""Keep particles diverse where the model's own noise does not: in static states, and under a very sharp reading.

A reading's likelihood is applied in stages (progressive correction; Musso, Oudjane and Le Gland 2001). After each,
the particles are resampled and moved by kernel shrinkage (Liu and West 2001), which keeps their mean and covariance.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxprog.model.base import Model, Particles, Reading, Step
from jaxprog.model.beliefs import WeightedParticles
from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import while_loop
from jaxprog.numerics.special import safe_sqrt

LogWeights = Float[Array, " count"]

# A stage narrows the particles about 2.5 times, or moves them by about one standard deviation.
_MOST_STAGES = 32
_BISECTIONS = 8
_BANDWIDTH = 0.7
# Weighing and resampling n particles understates their variance, and their mean errs: by this over n, for each state.
_INFLATION = 4.0


def effective_size(log_weights: LogWeights) -> Float[Array, ""]:
    """The effective sample size (Σw)² / Σw²."""
    weights = jnp.exp(log_weights - log_weights.max())
    return weights.sum() ** 2 / jnp.sum(weights**2)


def is_discrete(particles: Particles) -> Bool[Array, " dim"]:
    """A state of small whole numbers is a count or a mode, and has no values in between."""
    return jnp.all(particles == jnp.round(jnp.clip(particles, -1e4, 1e4)), axis=1)


def _has_one_sign(particles: Particles) -> Bool[Array, " dim"]:
    return (particles >= 0).all(1) | (particles <= 0).all(1)


def shrunk(
    key: PRNGKeyArray, cloud: WeightedParticles, signed: Bool[Array, " dim"], kept: Bool[ArrayLike, "#dim"] = False
) -> Particles:
    """x ← mean + √(1 - h²) (x - mean) + h · N(0, covariance), for equally weighted particles.

    Discrete and `kept` states stay as they are, and the others move given them. A `signed` state keeps its sign if all
    particles share one, and then moves in its logarithm if it is widely spread.
    """
    before, weights = cloud.particles, jax.nn.softmax(cloud.log_weights)

    def mean(rows: Particles) -> Float[Array, "dim 1"]:
        return jnp.sum(rows * weights, axis=-1, keepdims=True)

    def centred(rows: Particles) -> Particles:
        rows = rows - rows[:, :1]  # A constant becomes exactly 0.
        return rows - mean(rows)

    def along(rows: Particles, row: Float[Array, " count"]) -> tuple[Float[Array, "dim 1"], Float[Array, " 1"]]:
        variance = mean(row**2)
        return mean(rows * row) / jnp.where(variance > 0, variance, 1), variance

    discrete, signs = (is_discrete(before) | kept)[:, None], jnp.sign(before)
    one_sign = (signed & _has_one_sign(before))[:, None]
    wide = 4 * mean(centred(before) ** 2) > mean(before) ** 2
    logged = one_sign & wide & (signs != 0).all(1, keepdims=True)
    deviations = centred(jnp.where(logged, jnp.log(jnp.abs(jnp.where(logged, before, 1))), before))
    for place in range(len(before)):
        given = jnp.where(discrete[place], deviations[place], 0)
        deviations -= along(deviations, given)[0] * given

    # Gram-Schmidt gives the covariance's root without forming it, which float32 could not for a thin ridge.
    width = math.sqrt(_BANDWIDTH**2 + _INFLATION * len(before) / len(weights))
    change, rest = (math.sqrt(1 - _BANDWIDTH**2) - 1) * deviations, deviations
    for place, normals in enumerate(draws.normal(key, before.shape)):
        slopes, variance = along(rest, rest[place])
        change += width * slopes * safe_sqrt(variance) * normals
        rest = (rest - slopes * rest[place]).at[place].set(0)
    after = jnp.where(logged, before * jnp.exp(jnp.where(logged, change, 0)), before + change)
    return jnp.where(discrete | jnp.any(one_sign & ~discrete & (after * signs < 0), axis=0), before, after)


def refreshed(model: Model, key: PRNGKeyArray, cloud: WeightedParticles, static: Bool[Array, " dim"]) -> Particles:
    """Equally weighted particles with only their static states moved, for a step that need not be Gaussian."""
    prior_key, move_key = jax.random.split(key)
    return shrunk(move_key, cloud, _has_one_sign(model.sample_initial(prior_key, len(cloud.log_weights))), ~static)


class _Stage(NamedTuple):
    """`left` is the power of the likelihood that is still to be applied, and `log_weights` are not normalised."""

    particles: Particles
    log_weights: LogWeights
    left: Float[Array, ""]
    number: Int[Array, ""]
    wanted: Bool[Array, ""]


def corrected(
    model: Model, key: PRNGKeyArray, predicted: WeightedParticles, step: Step, value: Reading, wanted: Bool[Array, ""]
) -> tuple[Particles, LogWeights]:
    """If `wanted`, the particles given a reading, and log weights whose exponentials sum to its likelihood.

    It is a loop and not a branch, so that it is skipped under `vmap` too when no unit wants it.
    """
    # Reading noise that is not additive is part of the state while the stages last.
    normals = draws.normal(key, (model.measure_normals, len(predicted.log_weights)))
    particles = jnp.concatenate([predicted.particles, normals])
    start = _Stage(particles, predicted.log_weights, jnp.ones(()), jnp.zeros((), int), wanted)
    end = while_loop(lambda _, stage: stage.wanted, _next_stage, (model, key, step, value), start)
    return end.particles[: model.dim], end.log_weights


def _next_stage(fixed: tuple[Model, PRNGKeyArray, Step, Reading], stage: _Stage) -> _Stage:
    (model, key, step, value), count = fixed, len(stage.log_weights)
    resample_key, move_key = jax.random.split(jax.random.fold_in(key, stage.number))

    def weigh(particles: Particles) -> LogWeights:
        density = jax.vmap(model.reading_log_density, (None, 1, None, 1))
        found = density(value, particles[: model.dim], step, particles[model.dim :])
        return jnp.where(jnp.isnan(found) | ~jnp.isfinite(particles).all(0), -jnp.inf, found)

    log_likelihoods = weigh(stage.particles)
    power = _power(*jax.lax.stop_gradient((stage.log_weights, log_likelihoods, stage.left / 2)))
    log_weights = stage.log_weights + power * log_likelihoods
    total = jax.nn.logsumexp(log_weights)
    cloud = WeightedParticles(stage.particles, jax.nn.log_softmax(log_weights)).as_particles(resample_key, count)
    signed = jnp.append(_has_one_sign(model.sample_initial(key, count)), jnp.zeros(model.measure_normals, bool))
    particles, left = shrunk(move_key, cloud, signed), stage.left - power
    rest = left * weigh(particles)
    wanted = (effective_size(rest) < count / 4) & (stage.number + 1 < _MOST_STAGES)
    log_weights = total + cloud.log_weights + jnp.where(wanted, 0, rest)
    return _Stage(particles, log_weights, left, stage.number + 1, wanted)


def _power(log_weights: LogWeights, log_likelihoods: LogWeights, most: Float[Array, ""]) -> Float[Array, ""]:
    """The power of the likelihood, up to `most`, that halves the effective size of the particles that it allows."""
    target = effective_size(jnp.where(log_likelihoods > -jnp.inf, log_weights, -jnp.inf)) / 2

    def bisect(done: Array, exponent: Array) -> Array:
        trial = exponent + 32 * 0.5**done
        return jnp.where(effective_size(log_weights + most * 2**trial * log_likelihoods) > target, trial, exponent)

    return most * 2 ** jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.full((), -64.0))
