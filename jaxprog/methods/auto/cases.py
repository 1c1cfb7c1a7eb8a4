"""The regression's cases: a unit at one reading, and a level that it has yet to reach.

The response is log(remaining life + offset). The offset keeps the last moments of a life from dominating.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.methods.auto.conditions import Conditions, conditions_of
from jaxprog.methods.auto.records import KNOTS, Record, interpolated
from jaxprog.methods.auto.reference import LifeTable, Reference, measures
from jaxprog.methods.auto.trends import Snapshot
from jaxprog.methods.paths import Number

LANDMARKS = 8


class Cases(NamedTuple):
    """Times are in typical lives, and no input depends on the units of time or value.

    Attributes:
        inputs: of the network. They begin with the unit's `measures`, standardised among units of its age, and end
            with their correlations with life.
        baselines: the response by the life table; by the curve at the usual pace and at three of the unit's own; and
            by two straight lines.
        spread: the life table's standard deviation of the response.
        loads: the regressors of `Conditions`.
    """

    inputs: Float[Array, "*cases inputs"]
    baselines: Float[Array, "*cases baselines"]
    spread: Float[Array, "*cases"]
    offset: Float[Array, "*cases"]
    loads: Float[Array, "*cases rank"]


class Landmarks(NamedTuple):
    """The training units at their landmarks (van Houwelingen 2007), and then at their last readings.

    Attributes:
        remaining: the time from a landmark to the failure, or to the last reading if the unit is `censored`.
        weights: about 1 in all for a unit of typical life, since its landmarks share one outcome.
    """

    cases: Cases
    remaining: Float[Array, "units landmarks"]
    weights: Float[Array, "units landmarks"]
    censored: Bool[Array, " units"]


def cases_of(reference: Reference, conditions: Conditions, lives: LifeTable, unit: Snapshot, level: Number) -> Cases:
    """Cases for snapshots with any leading axes. `level` may differ from that of `lives`."""
    curve, life, noise = reference.curve, lives.typical, reference.noise
    seen, mean, sd = reference.at(unit.age)
    unread = unit.count == 0
    unit = unit._replace(health=jnp.where(unread, mean[..., 0], unit.health))
    scores = jnp.where(unread[..., None], 0, 3 * jnp.arcsinh((measures(unit) - mean) / sd / 3))
    least = reference.start_sd + noise + 1e-3
    height, fitted_height = jnp.maximum(level, least), jnp.maximum(lives.level, least)
    age, gap, stretch = unit.age / life, reference.gap(unit, level), curve.time(height) / curve.time(fitted_height)
    offset = 0.15 * age + 0.03

    # The median of a log-logistic life, given survival so far.
    shape = 0.6 * lives.spread + 0.02
    by_table = stretch * jnp.exp(shape * jnp.logaddexp(0, jnp.log(age / stretch + 1e-9) / shape + jnp.log(2))) - age
    paces = reference.paces(unit, life)
    by_curve = (reference.to_go(unit, level) / life)[..., None] / jnp.insert(paces, 0, 1, axis=-1)
    slopes = unit.slopes * life / height
    by_lines = (gap / height)[..., None] / jnp.where(unit.count[..., None] < 2, 1, jnp.maximum(slopes[..., 1:3], 0.05))
    remaining = jnp.concatenate([by_table[..., None], by_curve, by_lines], axis=-1)
    baselines = jnp.log(jnp.clip(remaining, 0, 1e6) + offset[..., None])
    spread = jnp.minimum((lives.spread + 0.2 / (lives.count + 1)) * (by_table + age) / (by_table + offset), 1.5)

    loads, novelty = conditions.regressors(unit)
    whole, wear = curve.time(height), unit.health - reference.origin(unit.first)
    of_unit = [
        unread,
        unit.count == 1,
        unit.count == 2,
        jnp.log(jnp.clip(unit.count, 1, 64)) - 2,
        jnp.log(age + 0.03) + 1,
        2 * jnp.minimum(age, 2) - 1,
        _log((unit.age - unit.first_age) / life / jnp.maximum(unit.count - 1, 1), 0.015) + 1,
        jnp.arcsinh(5 * unit.first_age / life),
        jnp.arcsinh(2 * unit.age / reference.ages[-1]) - 1,
        jnp.log(gap / height + 0.01) + 0.5,
        jnp.arcsinh(10 * wear / height) - 1,
        jnp.arcsinh(5 * unit.first / height),
        jnp.arcsinh(wear / noise) / 2 - 1,
        jnp.arcsinh((level - unit.last) / (noise + unit.error)) / 2 - 2,
        jnp.arcsinh(2 * curve.time(wear) / whole),
        _log(unit.error / height, 1e-3) + 2,
        jnp.log(spread) + 1,
        _log(seen, 0.5) - 1,
        jnp.arcsinh(5 * mean[..., 1] / height) - 1,
        jnp.arcsinh(10 * mean[..., 7] / height),
        jnp.sqrt(novelty + 1e-4),
    ]
    of_fleet = [
        jnp.log(jnp.clip(lives.count, 0.5, 200)) / 1.5 - 1.5,
        2 / jnp.maximum(lives.count, 1),
        jnp.log(lives.spread) + 1.5,
        jnp.arcsinh(lives.skew),
        2 * lives.censored,
        _log(lives.extrapolated, 0.02) + 1.5,
        jnp.log(height / curve.top),
        jnp.maximum(jnp.log(height / curve.top), 0),
        3 * jnp.log(height / fitted_height),
        *(4 * (curve.time(share * height) / whole - share) for share in (0.1, 0.3, 0.6, 0.85)),
        jnp.log(curve.slope(26, 32) / curve.slope(16, 26)),
        jnp.log(curve.slope(16, 32) / curve.slope(0, 16)),
        jnp.log(curve.time(fitted_height) / life),
        _log(noise / height, 5e-4) + 2.5,
        _log(reference.start_sd / height, 2e-3) + 2,
        conditions.weights.any(),
        2 * conditions.explained.max(),
        jnp.sum(conditions.weights**2),
    ]
    groups = [
        scores,
        jnp.stack([jnp.broadcast_to(each, age.shape).astype(age.dtype) for each in (*of_unit, *of_fleet)], axis=-1),
        jnp.arcsinh(2 * slopes) - 1,
        jnp.log(paces),
        baselines[..., :1],
        jnp.arcsinh(2 * (baselines[..., 1:] - baselines[..., :1])),
        jnp.arcsinh((baselines[..., 2:5] - baselines[..., :1]) / spread[..., None]),
        _log(sd[..., (0, 1, 4, 6)] / height, 1e-3) + 1.5,
        2 * interpolated(unit.age, reference.ages, lives.correlations),
    ]
    return Cases(jnp.clip(jnp.concatenate(groups, axis=-1), -6, 6), baselines, spread, offset, loads)


def examples_of(
    reference: Reference, conditions: Conditions, lives: LifeTable, records: Record, ends: Float[Array, " units"]
) -> Landmarks:
    """`ends` are the records' lives at the level of `lives`."""
    ages, censored = records.knots.age, jnp.isinf(ends)
    ends = jnp.where(censored, ages[:, -1], ends)
    working = jnp.sum(records.real & ((ages < ends[:, None]) | censored[:, None]), axis=1, keepdims=True)
    # Each unit's landmarks are shifted by a step of the golden ratio, so that together they cover all ages.
    shift = (jnp.arange(len(ages))[:, None] * 79 + 64) % 128
    chosen = (jnp.arange(LANDMARKS) * 128 + shift) * working // (128 * LANDMARKS)
    chosen = jnp.hstack([chosen, jnp.full_like(working, KNOTS - 1)])
    units = jax.tree.map(lambda column: column[jnp.arange(len(ages))[:, None], chosen], records.knots)

    # A landmark stands for the knots around it. Otherwise short lives would be over-represented at every age.
    age, step = units.age[:, :-1], (ages[:, -1:] - ages[:, :1]) / jnp.maximum(records.real.sum(1)[:, None] - 1, 1)
    wait = jnp.take_along_axis(ages, jnp.minimum(chosen[:, :-1] + 1, KNOTS - 1), axis=1) - age
    wait = jnp.minimum(0.5 * (wait + step), 0.5 * lives.typical)
    weights = 1.5 * working / LANDMARKS * wait / (age + lives.typical)
    remaining = jnp.maximum(ends[:, None] - age, 0) / lives.typical
    return Landmarks(cases_of(reference, conditions, lives, units, lives.level), remaining, weights, censored)


def conditions_from(reference: Reference, records: Record, categorical: Bool[Array, " loads"]) -> Conditions:
    """The kernel over loads, weighted by how well each explains the units' paces."""
    last = jax.tree.map(lambda column: column[:, -1], records.knots)
    return conditions_of(categorical, last, records.real[:, 0], jnp.log(reference.paces(last, jnp.ones(()))[:, 0]))


def _log(value: Array, floor: float) -> Array:
    return jnp.log(value + floor) / 2
