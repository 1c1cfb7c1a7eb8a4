"""Confidence bounds on the life of new units, from the posterior of a fit."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxprog.core.fitting import Solution, model_and_draws
from jaxprog.core.predicting import ArrayLoad, as_arrays, lifetime
from jaxprog.errors import InputError
from jaxprog.inference.tracking import ParameterDraws
from jaxprog.life.fleet_life import Life
from jaxprog.model.base import Model
from jaxprog.model.law import Number
from jaxprog.model.parameters import assign, parameters
from jaxprog.model.stress import BOLTZMANN, Arrhenius, degree, kelvin
from jaxprog.numerics.draws import Seed, key_words
from jaxprog.numerics.tracing import as_array, call_jitted, fresh

# Bounds on reliability are interpolated from those on the quantiles at these normal scores.
_SCORES = np.linspace(-5, 5, 61)


class Interval(NamedTuple):
    estimate: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]


class Bounds(NamedTuple):
    """The result of `core.life_bounds`. Each array has a row for each load or threshold.

    Attributes:
        life: the age by which each level's share of new units has failed.
        reliability: the share that still works at each age.
    """

    life: Interval
    reliability: Interval


class _NewUnits(NamedTuple):
    model: Model
    draws: ParameterDraws
    threshold: Array
    load: ArrayLoad
    key: PRNGKeyArray


def life_bounds(
    solution: Solution,
    threshold: ArrayLike,
    *,
    load: ArrayLoad = None,
    levels: ArrayLike | Sequence[float] = (0.1, 0.5),
    ages: ArrayLike | Sequence[float] = (),
    confidence: ArrayLike = 0.95,
    one_sided: bool = False,
    key: Seed = None,
) -> Bounds:
    """Confidence bounds on a new unit's life quantiles and reliability. A unit that starts failed has life 0.

    Returns `Bounds` of arrays shaped (rows, levels) and (rows, ages). The logarithm of a quantile is taken as normal
    over the parameter draws. The bounds on reliability are the inverse of those on the quantiles, so the two agree.

    Args:
        solution: from `core.fit` with `uncertainty=`.
        threshold, load: a level of health and the use conditions. A vector of either gives a row for each entry.
        levels, ages, confidence, one_sided, key: as in `jp.life_bounds`.

    Examples:
        >>> readings = fleet.to_readings()  # After the example of jp.life_bounds.
        >>> solution = jp.core.fit(model, readings, uncertainty="laplace")
        >>> jp.core.life_bounds(solution, threshold=10, load=60, levels=0.5).life.estimate.round().item()
        10.0
    """
    points = jnp.atleast_1d(as_array(levels), as_array(ages))
    return call_jitted(_bounds, _new_units(solution, threshold, load, key), *points, _tail(confidence, one_sided))


def thermal_index(
    solution: Solution,
    threshold: ArrayLike,
    *,
    life: ArrayLike = 100_000.0,
    level: ArrayLike = 0.5,
    load: dict[str, ArrayLike] | None = None,
    confidence: ArrayLike = 0.95,
    one_sided: bool = False,
    key: Seed = None,
) -> Interval:
    """The temperature at which a quantile of life equals `life`. Returns an `Interval` of scalars.

    Args:
        solution, threshold: from `core.fit` with `uncertainty=`, and one level of health.
        life, level, load, confidence, one_sided, key: as in `jp.thermal_index`. Arrays have no unit of time, so the
            default `life` suits only hours.

    Examples:
        >>> index = jp.core.thermal_index(solution, 10, life=10)  # After the example of jp.core.life_bounds.
        >>> round(index.estimate.item())
        60
    """
    units = _new_units(solution, threshold, load, key)
    if sum(isinstance(law, Arrhenius) for law in units.model.stress) != 1:
        raise InputError("A thermal index needs one Arrhenius law, as in stress=jp.Arrhenius('temp_c', 'celsius').")
    return call_jitted(_thermal_index, units, as_array(life), as_array(level), _tail(confidence, one_sided))


def ages_at_failure(life: Life, levels: Float[Array, " levels"]) -> Float[Array, "rows levels"]:
    """Quantiles over all new units. Those of `life` leave out the units that start past the threshold."""
    born_failed = life.p_failed[:, None]
    return life.quantile(jnp.maximum(levels - born_failed, 0) / jnp.where(born_failed < 1, 1 - born_failed, 1))


def _new_units(solution: Solution, threshold: ArrayLike, load: ArrayLoad, key: Seed) -> _NewUnits:
    model, draws = model_and_draws(solution)
    if draws is None:
        raise InputError('Confidence bounds need the posterior of a fit. Fit with uncertainty="laplace".')
    return _NewUnits(model, draws, as_array(threshold), as_arrays(load), jnp.asarray(key_words(key)))


def _tail(confidence: ArrayLike, one_sided: bool) -> Number:
    return (1 - as_array(confidence)) / (1 if one_sided else 2)


def _lives(units: _NewUnits) -> tuple[Model, Life]:
    """The estimate and then each draw, along a first axis, and the lifetime under each. They share random numbers."""
    model, draws, threshold, load, key = units
    declared, direction = parameters(model), lifetime(model, threshold, load=load).direction
    values = {name: jnp.concatenate([jnp.asarray(declared[name].value)[None], each]) for name, each in draws.items()}

    def under(values: ParameterDraws) -> tuple[Model, Life]:
        member = assign(model, values)
        return member, lifetime(member, threshold, load=load, direction=direction, key=key)

    return jax.vmap(under)(values)


def _bounds(units: _NewUnits, levels: Array, ages: Array, tail: Number) -> Bounds:
    lives, scores = _lives(units)[1], jnp.asarray(fresh(_SCORES))
    wanted = jnp.concatenate([levels, ndtr(scores)]) if ages.size else levels
    found = _around(jax.vmap(ages_at_failure, (0, None))(lives, wanted), tail)
    quantiles = Interval(*(column[:, : len(levels)] for column in found))
    if not ages.size:
        return Bounds(quantiles, Interval(*[found.estimate[:, :0]] * 3))

    def surviving(curve: Float[Array, " scores"]) -> Float[Array, " ages"]:
        logs = jnp.clip(jnp.log(curve), -80, 80) + 1e-6 * scores
        return ndtr(-jnp.interp(jnp.log(ages), logs, scores))

    earliest = jax.lax.cummin(found.lower[:, len(levels) :], axis=1, reverse=True)
    latest = jax.lax.cummax(found.upper[:, len(levels) :], axis=1)
    best = jax.tree.map(lambda leaf: leaf[0], lives)
    working = (1 - best.p_failed[:, None]) * (1 - best.cdf(ages))
    # Beyond the last of the scores, the estimate itself is the outer bound.
    lower, upper = jax.vmap(surviving)(earliest), jax.vmap(surviving)(latest)
    return Bounds(quantiles, Interval(working, jnp.minimum(lower, working), jnp.maximum(upper, working)))


def _around(lives: Float[Array, "1+draws ..."], tail: Number) -> Interval:
    """Normal bounds on log life. An infinite or zero draw makes one bound so; the other then uses 1/life or life."""
    drawn = lives[1:]
    endless, instant = jnp.isinf(drawn).any(0), (drawn == 0).any(0)
    low, high = jnp.exp(_normal_bounds(jnp.log(drawn), tail))
    lower = jnp.where(instant, 0, jnp.where(endless, 1 / _normal_bounds(1 / drawn, tail)[1], low))
    upper = jnp.where(endless, jnp.inf, jnp.where(instant, _normal_bounds(drawn, tail)[1], high))
    return Interval(lives[0], lower, upper)


def _normal_bounds(drawn: Float[Array, "draws ..."], tail: Number) -> Float[Array, "2 ..."]:
    margin = -ndtri(tail) * drawn.std(0)
    return drawn.mean(0) + jnp.stack([-margin, margin])


def _thermal_index(units: _NewUnits, life: Number, level: Number, tail: Number) -> Interval:
    laws, others = units.model.stress, cast(dict, units.load or {})
    place, law = next((place, law) for place, law in enumerate(laws) if isinstance(law, Arrhenius))
    load: dict = {each.load: each.reference for each in laws} | others | {law.load: law.reference}
    members, lives = _lives(units._replace(load=load))
    ages, energy = jax.vmap(ages_at_failure, (0, None))(lives, level[None])[:, 0, 0], members.stress[place]
    size, energies = degree(law.temperature_unit), getattr(energy, law.coefficient_name)
    offset = kelvin(0.0, law.temperature_unit or "celsius") / size
    coldness = 1 / (law.reference + offset) + size * BOLTZMANN * jnp.log(life / ages) / energies
    found = 1 / jnp.append(coldness[0], jnp.maximum(_normal_bounds(coldness[1:], tail)[::-1], 0)) - offset
    # If heat may not speed ageing up at all, no temperature can be ruled out.
    known = _normal_bounds(energies[1:], tail)[0] > 0
    return Interval(found[0], jnp.where(known, found[1], -offset), jnp.where(known, found[2], jnp.inf))
