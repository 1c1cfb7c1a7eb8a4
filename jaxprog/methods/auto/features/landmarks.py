"""The regressions' training examples: each unit at several ages while it still worked (van Houwelingen 2007)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxprog.methods.auto.features.cases import Cases, cases_of
from jaxprog.methods.auto.features.conditions import Conditions
from jaxprog.methods.auto.features.lives import LifeTable
from jaxprog.methods.auto.features.records import KNOTS, Record
from jaxprog.methods.auto.features.reference import Reference
from jaxprog.methods.auto.processes.models import MOST_COUNTED
from jaxprog.numerics.vectorising import take_units

# A unit has this many landmarks, but fewer in a large fleet, whose regressions need no more than this many in all.
_MOST_EACH, _FEWEST_EACH, _ENOUGH = 8, 2, 2048
# The golden ratio's fractional part, as a fraction of integers so that no rounding can move a landmark.
_GOLDEN, _TURN = 79, 128


class Landmarks(NamedTuple):
    """A fleet's examples at one level. Times are in typical lives.

    Attributes:
        cases: each unit at its landmarks, and then at its last reading.
        remaining: the time from a landmark to the failure, or to the last reading if the unit is `censored`.
        weights: about 1 in all for a unit of typical life, since its landmarks share one outcome.
    """

    cases: Cases
    remaining: Float[Array, "units landmarks"]
    weights: Float[Array, "units landmarks"]
    censored: Bool[Array, " units"]


def landmarks_of(
    reference: Reference, conditions: Conditions, lives: LifeTable, records: Record, ends: Float[Array, " units"]
) -> Landmarks:
    """`ends` are the records' lives at the level of `lives`."""
    ages, censored, life = records.knots.age, jnp.isinf(ends), lives.typical
    working = jnp.sum(records.real & (ages < ends[:, None]), axis=1, keepdims=True)
    count = min(max(_ENOUGH // len(ages), _FEWEST_EACH), _MOST_EACH)
    unit, chosen = jnp.arange(len(ages))[:, None], _spread_over(working, count)
    snapshots = take_units(records.knots, (unit, jnp.hstack([chosen, jnp.full_like(working, KNOTS - 1)])))

    # Weight a landmark by the time that it covers. Otherwise short lives would be over-represented at every age.
    age = ages[unit, chosen]
    usual_wait = (ages[:, -1:] - ages[:, :1]) / jnp.maximum(records.real.sum(1, keepdims=True) - 1, 1)
    wait = 0.5 * jnp.minimum(ages[unit, jnp.minimum(chosen + 1, KNOTS - 1)] - age + usual_wait, life)
    # Over one typical life, 1 / (age + life) integrates to log 2, or about 1 / 1.5.
    weights = 1.5 * working / count * wait / (age + life)
    # Imputed lives share their error, so very many of them say no more than the network's largest fleets did.
    weights *= MOST_COUNTED / jnp.maximum(jnp.sum(censored & records.present), MOST_COUNTED)
    remaining = jnp.maximum(jnp.where(censored, ages[:, -1], ends)[:, None] - age, 0) / life
    return Landmarks(cases_of(reference, conditions, lives, snapshots, lives.level), remaining, weights, censored)


def _spread_over(knots: Int[Array, "units 1"], count: int) -> Int[Array, "units landmarks"]:
    """Evenly spaced knots among each unit's first. Units are staggered, so that together they cover all ages."""
    stagger = (jnp.arange(len(knots))[:, None] * _GOLDEN + _TURN // 2) % _TURN
    return (jnp.arange(count) * _TURN + stagger) * knots // (_TURN * count)
