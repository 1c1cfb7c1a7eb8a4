"""A case is a unit at one reading, and a level that it has yet to reach. This describes it to the network.

No input depends on the units of time or value. The shifts and factors only bring each to about zero mean and unit
spread over the simulated fleets; `arcsinh` is a logarithm that also takes zero and negative numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.methods.auto.features.baselines import (
    BY_SHORT_PACE,
    BY_WHOLE_PACE,
    Baselines,
    baselines_of,
    process_responses,
)
from jaxprog.methods.auto.features.conditions import Conditions
from jaxprog.methods.auto.features.lives import LifeTable
from jaxprog.methods.auto.features.reference import EARLY, END, LATE, MIDDLE, Measures, Peers, Reference
from jaxprog.methods.auto.features.trends import Snapshot
from jaxprog.methods.auto.processes.models import passage
from jaxprog.numerics.interpolation import interpolated

MEASURES = len(Measures._fields)
_LARGEST_INPUT = 6


class UnitInputs(NamedTuple):
    """What is known of the unit, and of the training units at its age."""

    unread: Array
    read_once: Array
    read_twice: Array
    readings: Array
    log_age: Array
    age: Array
    interval: Array
    first_age: Array
    age_over_oldest: Array
    gap: Array
    wear: Array
    first: Array
    wear_over_noise: Array
    gap_over_noise: Array
    progress: Array
    error: Array
    spread: Array
    peers: Array
    peers_change: Array
    peers_bend: Array
    novelty: Array


# The inputs by which cases are placed near each other before any training.
_PLACING = np.array(
    [Measures._fields.index(name) for name in ("level", "change", "first", "long_rise", "short_rise")]
    + [MEASURES + UnitInputs._fields.index(name) for name in ("log_age", "age", "gap")]
)


class Cases(NamedTuple):
    """Any number of cases.

    Attributes:
        baselines, spread, offset: the fields of `Baselines`. The processes' responses follow the other baselines.
        loads: the regressors of `Conditions`.
        widths: the standard deviations of the processes' responses.
    """

    inputs: Float[Array, "*cases inputs"]
    baselines: Float[Array, "*cases baselines"]
    spread: Float[Array, "*cases"]
    offset: Float[Array, "*cases"]
    loads: Float[Array, "*cases rank"]
    widths: Float[Array, "*cases processes"]

    @property
    def scores(self) -> Float[Array, "*cases measures"]:
        """The unit's `Measures`, standardised among the training units of its age."""
        return self.inputs[..., :MEASURES]

    @property
    def correlations(self) -> Float[Array, "*cases measures"]:
        """Twice the correlation of each score with log life."""
        return self.inputs[..., -MEASURES:]

    @property
    def is_read(self) -> Bool[Array, "*cases"]:
        return self.inputs[..., MEASURES + UnitInputs._fields.index("unread")] == 0

    @property
    def novelty(self) -> Float[Array, "*cases"]:
        """The variance of the loads' effect that the training units say nothing of."""
        return self.inputs[..., MEASURES + UnitInputs._fields.index("novelty")] ** 2

    @property
    def position(self) -> Float[Array, "*cases coordinates"]:
        return self.inputs[..., _PLACING.copy()]


def cases_of(reference: Reference, conditions: Conditions, lives: LifeTable, unit: Snapshot, level: Number) -> Cases:
    """Cases for snapshots with any leading axes. `level` may differ a little from that of `lives`."""
    peers, unread, height = reference.peers_at(unit.age), unit.readings == 0, reference.height(level)
    unit = unit._replace(health=jnp.where(unread, Measures.unstacked(peers.mean).level, unit.health))
    scores = (Measures.of(unit).stacked() - peers.mean) / peers.sd
    baselines, (loads, novelty) = baselines_of(reference, lives, unit, level), conditions.regressors(unit)
    by_table, others = jnp.split(baselines.responses, [1], axis=-1)
    by_own_pace = baselines.responses[..., BY_WHOLE_PACE : BY_SHORT_PACE + 1]
    sd, (responses, widths, of_processes) = Measures.unstacked(peers.sd), _processes(reference, lives, unit, level)

    def stacked(*columns: Array) -> Array:
        return jnp.stack([jnp.broadcast_to(each, unit.age.shape).astype(unit.age.dtype) for each in columns], axis=-1)

    groups = [
        jnp.where(unread[..., None], 0, softened(scores)),
        stacked(*_unit_inputs(reference, lives, peers, baselines, novelty, unit, level)),
        stacked(*_fleet_inputs(reference, conditions, lives, height)),
        jnp.arcsinh(2 * unit.slopes * lives.typical / height) - 1,
        jnp.log(reference.paces(unit, lives.typical)),
        by_table,
        jnp.arcsinh(2 * (others - by_table)),
        jnp.arcsinh((by_own_pace - by_table) / baselines.spread[..., None]),
        _half_log(stacked(sd.level, sd.change, sd.long_rise, sd.latest_rise) / height, 1e-3) + 1.5,
        jnp.arcsinh(2 * (responses - by_table)),
        jnp.arcsinh((responses - baselines.responses[..., BY_WHOLE_PACE, None]) / widths) / 2,
        of_processes,
        2 * interpolated(unit.age, reference.ages, lives.correlations),
    ]
    inputs = jnp.clip(jnp.concatenate(groups, axis=-1), -_LARGEST_INPUT, _LARGEST_INPUT)
    responses = jnp.concatenate([baselines.responses, responses], axis=-1)
    return Cases(inputs, responses, baselines.spread, baselines.offset, loads, widths)


def _processes(reference: Reference, lives: LifeTable, unit: Snapshot, level: Number) -> tuple[Array, Array, Array]:
    """Each process's response and its standard deviation, and the inputs that say how far to trust them."""
    if reference.processes is None or unit.filters is None:
        return (jnp.zeros((*unit.age.shape, 0), unit.age.dtype),) * 3
    found = passage(reference.processes, unit.filters, unit.readings, level)
    responses, widths = process_responses(found, lives, unit)
    apart = (responses - jnp.roll(responses, 1, axis=-1)) / widths
    of_fleet = jnp.append(reference.processes.evidence, 2 * reference.told)  # type: ignore[operator]
    of_fleet = jnp.broadcast_to(of_fleet, (*unit.age.shape, len(of_fleet)))
    inputs = jnp.concatenate([jnp.log(widths) / 1.5 + 1.5, jnp.arcsinh(apart), found.inputs, of_fleet], axis=-1)
    return responses, widths, jnp.nan_to_num(inputs)


def _unit_inputs(
    reference: Reference,
    lives: LifeTable,
    peers: Peers,
    baselines: Baselines,
    novelty: Number,
    unit: Snapshot,
    level: Number,
) -> UnitInputs:
    life, height, usual = lives.typical, reference.height(level), Measures.unstacked(peers.mean)
    age, wear = unit.age / life, unit.health - reference.origin(unit)
    return UnitInputs(
        unread=unit.readings == 0,
        read_once=unit.readings == 1,
        read_twice=unit.readings == 2,
        readings=jnp.log(jnp.clip(unit.readings, 1, 64)) - 2,
        log_age=jnp.log(age + 0.03) + 1,
        age=2 * jnp.minimum(age, 2) - 1,
        interval=_half_log((unit.age - unit.first_age) / life / jnp.maximum(unit.readings - 1, 1), 0.015) + 1,
        first_age=jnp.arcsinh(5 * unit.first_age / life),
        age_over_oldest=jnp.arcsinh(2 * unit.age / reference.ages[-1]) - 1,
        gap=jnp.log(reference.gap(unit, level) / height + 0.01) + 0.5,
        wear=jnp.arcsinh(10 * wear / height) - 1,
        first=jnp.arcsinh(5 * unit.first / height),
        wear_over_noise=jnp.arcsinh(wear / reference.noise) / 2 - 1,
        gap_over_noise=jnp.arcsinh((level - unit.last) / (reference.noise + unit.error)) / 2 - 2,
        progress=jnp.arcsinh(2 * reference.curve.time(wear) / reference.curve.time(height)),
        error=_half_log(unit.error / height, 1e-3) + 2,
        spread=jnp.log(baselines.spread) + 1,
        peers=_half_log(peers.units, 0.5) - 1,
        peers_change=jnp.arcsinh(5 * usual.change / height) - 1,
        peers_bend=jnp.arcsinh(10 * usual.bend / height),
        novelty=jnp.sqrt(novelty + 1e-4),
    )


def _fleet_inputs(reference: Reference, conditions: Conditions, lives: LifeTable, height: Number) -> list[Array]:
    curve, fitted_height = reference.curve, reference.height(lives.level)
    size = [jnp.log(jnp.clip(lives.units, 0.5, 200)) / 1.5 - 1.5, 2 / jnp.maximum(lives.units, 1)]
    life = [jnp.log(lives.spread) + 1.5, jnp.arcsinh(lives.skew)]
    censoring = [2 * lives.censored, _half_log(lives.extrapolated, 0.02) + 1.5]
    beyond_data = jnp.log(height / curve.top)
    reach = [beyond_data, jnp.maximum(beyond_data, 0), 3 * jnp.log(height / fitted_height)]
    shape = [
        *(4 * (curve.time(share * height) / curve.time(height) - share) for share in (0.1, 0.3, 0.6, 0.85)),
        jnp.log(curve.slowness(END) / curve.slowness(MIDDLE)),
        jnp.log(curve.slowness(LATE) / curve.slowness(EARLY)),
        jnp.log(curve.time(fitted_height) / lives.typical),
    ]
    scatter = [_half_log(reference.noise / height, 5e-4) + 2.5, _half_log(reference.start_sd / height, 2e-3) + 2]
    loads = [conditions.weights.any(), 2 * conditions.explained.max(), jnp.sum(conditions.weights**2)]
    return [*size, *life, *censoring, *reach, *shape, *scatter, *loads]


def softened(scores: Array) -> Array:
    """Compress large scores, and leave small ones almost unchanged."""
    return 3 * jnp.arcsinh(scores / 3)


def _half_log(value: Array, floor: float) -> Array:
    return jnp.log(value + floor) / 2
