"""Decide when particles need rejuvenation, whether it would be sound, and when they can no longer be trusted."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxprog.inference.filters.backward import Generation
from jaxprog.inference.filters.rejuvenation import corrected, is_discrete, refreshed
from jaxprog.model.base import Model, Particles, Reading, Step
from jaxprog.model.beliefs import WeightedParticles
from jaxprog.model.dynamics import draws_own_steps
from jaxprog.numerics import draws

# With fewer effective particles than the first, their spread is no estimate of the state's. A static state that cannot
# be rejuvenated needs the second, since its distribution is far from Gaussian.
FEWEST, _FEWEST_IF_BENT = 4, 12
_PAIRS = 96
# A state is static if one step's noise is less than this share of its variance.
_STATIC_BELOW = 3e-4
# The mean square of a function's second differences over that of its first: 0 for a line, and about 1 for a jump.
_BENT_ABOVE = 0.15
# The weights account for about a third of the squared error of a static state's mean; resampling and the kernel add the
# rest. Beyond this share of its variance from the weights, a 90% interval holds less than 85 times in 100.
_MOST_ERROR = 0.09


class Update(NamedTuple):
    """The particles after a reading, with its log-likelihood and their effective sample size."""

    particles: Particles
    log_weights: Float[Array, " count"]
    log_likelihood: Float[Array, ""]
    size: Float[Array, ""]


def normalised(particles: Particles, log_weights: Float[Array, " count"]) -> Update:
    # Subtracting the peak first keeps the weights normalised even when it is far larger than their differences.
    peak = log_weights.max()
    rest = jnp.log(jnp.exp(log_weights - peak).sum())
    log_weights = log_weights - peak - rest
    return Update(particles, log_weights, peak + rest, 1 / jnp.exp(2 * log_weights).sum())


def diversified(
    model: Model,
    belief: Generation,
    before: Update,
    found: Update,
    step: Step,
    value: Reading,
    key: PRNGKeyArray,
    move_key: PRNGKeyArray,
    allowed: Bool[ArrayLike, ""] | None,
) -> tuple[Update, Generation]:
    """The update, rejuvenated where that is needed and sound; and the belief with its flags brought up to date.

    Args:
        before, found: the particles before the step, and after its reading.
        allowed: whether to rejuvenate. None also leaves its code out.
    """
    count, is_own, no = len(found.log_weights), draws_own_steps(model), jnp.array(False)
    unmoved = belief.unmoved & jnp.all(found.particles == before.particles, axis=1) if is_own else belief.unmoved
    state, (few, many) = diversity_of(model, found.particles, step, unmoved), least_sizes(count)
    has_static = state.static.any() & (step.dt > 0)
    clumped = belief.resampled & jnp.any(state.clumped & (state.static | (not is_own)))
    wanted = clumped if is_own else clumped | (found.size < jnp.where(has_static, many, few))

    def rejuvenated() -> tuple[Update, Bool[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
        is_urgent, is_bent = found.size < few, belief.bent
        if model.has_users_code:  # The built-in models are smooth.
            in_step, in_reading = bends(model, move_key, before.particles, step)
            # A reading far sharper than the prior is applied in stages, which follow a curve well enough.
            is_bent |= has_static & (in_step | (in_reading & ~is_urgent))
        applies, kernel_key = wanted & ~is_bent, jax.random.fold_in(key, 4)
        if is_own:
            even = WeightedParticles(*found[:2]).as_particles(jax.random.fold_in(key, 5), count)
            new = normalised(refreshed(model, kernel_key, even, state.static), even.log_weights + found.log_likelihood)
        else:
            # A proposal's correction would undo the first stages, so they start from the transition.
            blind = jnp.where(step.dt > 0, model.propagate(move_key, before.particles, step), before.particles)
            predicted = WeightedParticles(blind, before.log_weights)
            new = normalised(*corrected(model, kernel_key, predicted, step, value, applies))
        is_scarce = is_bent & has_few_values(model, found.particles, _FEWEST_IF_BENT)
        return jax.tree.map(partial(jnp.where, applies), new, found), applies, is_bent, is_scarce

    if allowed is None:
        update, applied, is_bent, is_scarce = found, no, no, has_few_values(model, found.particles, FEWEST)
    else:
        wanted &= ~jnp.isnan(value).all() & allowed
        update, applied, is_bent, is_scarce = jax.lax.cond(wanted, rejuvenated, lambda: (found, no, belief.bent, no))

    # Uneven weights add this share of a state's variance to the squared error of its mean. In a static state the errors
    # add up, and shrink only as fast as its variance does.
    added = jnp.maximum(1 / jnp.where(applied, jnp.maximum(found.size, many), found.size) - 1 / before.size, 0)
    variance = jnp.where(state.static, state.variance, 1)
    errors = jnp.where(state.static, belief.errors + jax.lax.stop_gradient(added) / variance, 0)
    is_lost = is_scarce | jnp.any(state.static & (belief.errors * variance > _MOST_ERROR)) | state.has_collapsed
    # With its own steps and no static state, a filter that has collapsed spreads out again.
    was_lost = belief.degenerate & (state.static.any() | (not is_own))
    flags = {"rejuvenated": belief.rejuvenated | applied, "bent": is_bent, "degenerate": was_lost | is_lost}
    errors = jnp.where(step.dt > 0, errors, belief.errors)
    return update, dataclasses.replace(belief, unmoved=unmoved, errors=errors, **flags)


class Diversity(NamedTuple):
    """What a sample of pairs of particles shows about each state.

    Attributes:
        static: the step adds little or no noise to it.
        clumped: it takes too few distinct values, if the particles have just been resampled.
        has_collapsed: a static state that began with a spread has a single value left.
    """

    variance: Float[Array, " dim"]
    static: Bool[Array, " dim"]
    clumped: Bool[Array, " dim"]
    has_collapsed: Bool[Array, ""]


def least_sizes(count: int) -> tuple[float, float]:
    """The effective sizes below which particles are rejuvenated: any, and those with a static state.

    A static state needs more, because its sampling errors do not decay. Both limits grow more slowly than the
    particles, so the filter stays exact in the limit of many.
    """
    return min(0.5 * math.sqrt(count), count / 4), min(8 * math.sqrt(count), count / 4)


def diversity_of(model: Model, particles: Particles, step: Step, unmoved: Bool[Array, " dim"]) -> Diversity:
    """If the model draws its own steps, the static states are those that have been `unmoved` so far."""
    x, count = particles[:, 0], particles.shape[1]
    few, many = least_sizes(count)
    apart, close, variance = _variogram(particles, count / few / 2, count / many / 2, count / 2)
    if draws_own_steps(model):
        is_still = unmoved
    else:
        sources = model.step_normals + model.process_root(x, step).shape[-1]
        moved = jax.vmap(model.transition, (None, None, 0))(x, step, jnp.eye(sources + 1, sources))
        is_still = jnp.sum((moved - moved[-1]) ** 2, axis=0) <= _STATIC_BELOW * variance
    static, varied = is_still & (variance > 0), jnp.diag(model.initial().covariance) > 0
    clumped, has_collapsed = (
        2 * jnp.where(static, close, apart) < variance,
        jnp.any(is_still & varied & (variance == 0)),
    )
    return jax.lax.stop_gradient(Diversity(variance, static, clumped, has_collapsed))


def bends(model: Model, key: PRNGKeyArray, particles: Particles, step: Step) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the step, and whether the reading, is far from linear across the particles, as at a change point.

    The particles then take a shape that a Gaussian kernel would destroy. The test compares the middle of each of a
    sample of pairs with their mean, under common random numbers. A step that draws its own jumps is bent under
    some draws only, so it is tried under several.
    """
    half = particles.shape[1] // 2
    first = np.linspace(0, half - 1, min(half, _PAIRS)).astype(int)
    one, other = particles[:, first], particles[:, first + half]
    other = jnp.where(is_discrete(one)[:, None], one, other)
    points = jax.lax.stop_gradient(jnp.stack([one, other, (one + other) / 2]))

    def outcomes(key: PRNGKeyArray, x: Float[Array, " dim"]) -> tuple[Float[Array, " dim"], Reading]:
        reading = model.expected_reading(x, step, jnp.zeros(model.measure_normals))
        return model.propagate(key, x[:, None], step)[:, 0] - x, reading

    def is_bent(values: Float[Array, "3 n pairs"], negligible: Float[Array, " n"]) -> Bool[Array, ""]:
        curve = jnp.mean((values[0] + values[1] - 2 * values[2]) ** 2, axis=1)
        return jnp.any(curve > _BENT_ABOVE * jnp.mean((values[0] - values[1]) ** 2, axis=1) + negligible)

    spread, noise = jnp.mean((points[0] - points[1]) ** 2, axis=1), model.reading_sd(points[0, :, 0], step)

    def under(key: PRNGKeyArray) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        changes, readings = jax.vmap(jax.vmap(partial(outcomes, key), 1, 1))(points)
        return is_bent(changes, 1e-4 * spread + 1e-12 * points[0, :, 0] ** 2), is_bent(readings, 1e-2 * noise**2)

    in_step, in_reading = jax.vmap(under)(draws.split(key, 6 if draws_own_steps(model) else 1))
    return in_step.all(), in_reading.all()


def has_few_values(model: Model, particles: Particles, fewest: int) -> Bool[Array, ""]:
    """Whether some state that should vary takes, in effect, fewer than `fewest` values; or in fact very few.

    The first test compares a sample of pairs, and so can miss the second case. Copies lie side by side, so that case
    is found by counting the changes from one particle to the next.
    """
    count = particles.shape[1]
    close, variance = _variogram(particles, count / fewest / 8, count / 2)
    is_scarce = jnp.sum(particles[:, 1:] != particles[:, :-1], axis=1) + 1 < min(4 * fewest, count / 4)
    varies = (jnp.diag(model.initial().covariance) > 0) & ~jnp.isnan(variance)
    return jnp.any((8 * close < variance) | ((is_scarce | (variance == 0)) & varies))


def _variogram(particles: Particles, *lags: float) -> Float[Array, "lags dim"]:
    """Half the mean squared difference of particles at each distance in the array; NaN for a discrete state.

    Systematic resampling keeps relatives side by side. With families of n near-equal particles, this is therefore
    about lag / n of the variance.
    """
    half = particles.shape[1] // 2
    first = np.linspace(0, half - 1, min(half, _PAIRS)).astype(int)
    some = particles[:, first + np.minimum(np.ceil([0, *lags]), half).astype(int)[:, None]]
    return jnp.where(is_discrete(some[:, 0]), jnp.nan, jnp.mean((some[:, 1:] - some[:, :1]) ** 2, axis=2).T / 2)
