"""Simple estimates of remaining life, from which the network starts.

The response is log(remaining life + offset), in typical lives. The offset grows with age, and keeps the last moments
of a life from dominating.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.data.paths import Number
from jaxprog.methods.auto.features.lives import LifeTable
from jaxprog.methods.auto.features.reference import Reference
from jaxprog.methods.auto.features.trends import LONG, SHORT, Snapshot
from jaxprog.methods.auto.processes.models import ProcessPassage

# By the life table; by the curve at the usual pace, and at three of the unit's own; and by two of its straight lines.
BASELINES = 7
BY_TABLE, BY_USUAL_PACE, BY_WHOLE_PACE, BY_LONG_PACE, BY_SHORT_PACE, BY_LONG_LINE, BY_SHORT_LINE = range(BASELINES)

_OFFSET_WHEN_NEW, _OFFSET_PER_LIFE = 0.03, 0.15
# A line is taken to rise by at least this share of the level in a typical life.
_LEAST_SLOPE = 0.05
# A process predicts at most this many typical lives, and a response with at least this standard deviation.
_LONGEST, _LEAST_SD = 100, 3e-4
# How sharply `remaining_of` bends to stay positive.
_BEND = 16


class Baselines(NamedTuple):
    """The response by each estimate, its standard deviation by the life table, and its offset."""

    responses: Float[Array, "*cases baselines"]
    spread: Float[Array, "*cases"]
    offset: Float[Array, "*cases"]


def baselines_of(reference: Reference, lives: LifeTable, unit: Snapshot, level: Number) -> Baselines:
    age, height = unit.age / lives.typical, reference.height(level)
    offset = offset_at(age)

    # The median of a log-logistic life with about the table's spread, given survival so far.
    median = reference.curve.time(height) / reference.curve.time(reference.height(lives.level))
    scale = 0.6 * lives.spread + 0.02
    by_table = median * jnp.exp(scale * jnp.logaddexp(0, jnp.log(age / median + 1e-9) / scale + jnp.log(2))) - age

    paces = jnp.insert(reference.paces(unit, lives.typical), 0, 1, axis=-1)
    by_curve = (reference.time_to_go(unit, level) / lives.typical)[..., None] / paces

    slopes = jnp.maximum(unit.slopes[..., LONG : SHORT + 1] * lives.typical / height, _LEAST_SLOPE)
    by_lines = (reference.gap(unit, level) / height)[..., None] / jnp.where(unit.readings[..., None] < 2, 1, slopes)

    remaining = jnp.concatenate([by_table[..., None], by_curve, by_lines], axis=-1)
    # The spread of log life, widened for a small fleet, and carried over to the response by the delta method.
    spread = (lives.spread + 0.2 / (lives.units + 1)) * (by_table + age) / (by_table + offset)
    return Baselines(jnp.log(jnp.clip(remaining, 0, 1e6) + offset[..., None]), jnp.minimum(spread, 1.5), offset)


def process_responses(
    passage: ProcessPassage, lives: LifeTable, unit: Snapshot
) -> tuple[Float[Array, "*cases processes"], Float[Array, "*cases processes"]]:
    """The response by each hierarchical process, and its standard deviation."""
    age = unit.age[..., None] / lives.typical
    remaining = (jnp.nan_to_num(each / lives.typical - age, nan=_LONGEST) for each in (passage.age, passage.early))
    median, early = (jnp.clip(each, 0, _LONGEST) for each in remaining)
    response = jnp.log(median + offset_at(age))
    return response, jnp.abs(response - jnp.log(early + offset_at(age))) + (median == _LONGEST) + _LEAST_SD


def offset_at(age: Array) -> Array:
    return _OFFSET_PER_LIFE * age + _OFFSET_WHEN_NEW


def remaining_of(response: Array, offset: Array) -> Array:
    """The inverse of the response, bent near zero so that life stays positive."""
    excess = jnp.clip(response - jnp.log(offset), -1, 30)
    return offset * jnp.expm1(jax.nn.softplus(_BEND * excess) / _BEND)
