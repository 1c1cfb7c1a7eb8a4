"""Edits to a fleet's rows that make it ready for a model."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxprog.data.padding import gaps
from jaxprog.data.ragged import AnyFleet, derived, first_and_last, offsets_of, rebuilt
from jaxprog.errors import InputError, listing, warn
from jaxprog.model.preparation import filled
from jaxprog.model.stress import LoadRange
from jaxprog.model.substeps import substep_count

_MOST_ROWS = 200_000_000


def subdivided(
    fleet: AnyFleet,
    longest: float,
    since: Float[np.ndarray, " units"] | None = None,
    speed: Float[np.ndarray, " rows"] | float = 1.0,
) -> AnyFleet:
    """Split each gap that ages a unit by more than `longest` into equal steps, by rows that have no reading.

    The core crosses the same steps in a loop, since a traced array cannot gain rows.
    """
    dt = gaps(fleet, since)
    pieces = substep_count(fleet.time * speed, dt * speed, longest)
    if (pieces == 1).all():
        return fleet
    if pieces.sum() > _MOST_ROWS:
        raise InputError(f"max_step={longest:g} would cut these readings into {pieces.sum():.3g} steps. Raise it.")
    ends = offsets_of(pieces.astype(int))
    rows = np.repeat(np.arange(len(dt)), np.diff(ends))
    to_go = ends[1:][rows] - 1 - np.arange(len(rows))
    time = fleet.time[rows] - to_go * (dt / pieces)[rows]
    values = np.where(to_go[:, None] == 0, fleet.values[rows], np.nan)
    return rebuilt(fleet, rows, ends[fleet.offsets], time=time, values=values)


def only_loads(fleet: AnyFleet, names: Sequence[str], held: Float[np.ndarray, "units loads"] | None = None) -> AnyFleet:
    """The fleet with just these loads, in this order. A missing entry takes the unit's last known one, or its first.

    `held` has the last known ones from before these rows.
    """
    if absent := [name for name in names if name not in fleet.labels.loads]:
        raise InputError(
            f"The model needs the load {listing(absent)}, but the fleet has {listing(fleet.labels.loads) or 'none'}."
        )
    if tuple(names) == fleet.labels.loads and not np.isnan(fleet.loads).any():
        return fleet
    loads = fleet.loads[:, [fleet.labels.loads.index(name) for name in names]]
    first, end = fleet.offsets[:-1][fleet.owner], fleet.offsets[1:][fleet.owner]
    for position in np.flatnonzero(np.isnan(loads).any(0)):
        loads[:, position] = filled(
            loads[:, position], first, end, np.nan if held is None else held[fleet.owner, position]
        )
    return fleet.replace(loads=loads, labels=dataclasses.replace(fleet.labels, loads=tuple(names)))


def within_ranges(fleet: AnyFleet, ranges: Iterable[LoadRange], whole: bool = True) -> AnyFleet:
    """The fleet with impossible loads made missing.

    In a `whole` record, unlike a batch of later rows, a load without any possible value is the wrong column or in the
    wrong units, and is refused.
    """
    for each in (each for each in ranges if each.name in fleet.labels.loads):
        position = fleet.labels.loads.index(each.name)
        column = fleet.loads[:, position]
        sound = each.accepts(column)
        lacking = np.bincount(fleet.owner, sound, len(fleet)) == 0
        if not (faulty := ~sound & (lacking[fleet.owner] | ~np.isnan(column))).any():
            continue
        units = listing(fleet.units[np.unique(fleet.owner[faulty])])
        fault = f"{each.fault(column[faulty.argmax()])} for unit {units}."
        if whole and not sound.any():
            raise InputError(fault)
        warn(f"{fault} The unit's last possible value stands in; a unit without one is not fitted or predicted.")
        loads = fleet.loads.copy()
        loads[faulty, position] = np.nan
        fleet = fleet.replace(loads=loads)
    return fleet


def up_to_last_reading(fleet: AnyFleet) -> AnyFleet:
    """Without the rows after each unit's last reading. A unit that has no reading keeps all its rows."""
    if fleet.observed.all():
        return fleet
    if "tracked" not in derived(fleet):
        last = first_and_last(fleet, fleet.observed)[1][fleet.owner]
        wanted = (last < 0) | (np.arange(len(last)) <= last)
        derived(fleet)["tracked"] = None if wanted.all() else fleet.keep(wanted)
    return derived(fleet)["tracked"] or fleet
