"""Merge a log of loads, which has time stamps of its own, into a fleet."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxprog.data.binding import in_units
from jaxprog.data.frames import fleet_from_frame
from jaxprog.data.quantities import time_factor
from jaxprog.data.ragged import AnyFleet, Labels, RaggedArrays, offsets_of
from jaxprog.errors import InputError, check_choice, listing, warn

# A log is short of the readings if it misses them by more than this many of its usual intervals.
_SLACK = 3


def as_log(
    log: pd.DataFrame | RaggedArrays, like: Labels, unit: str | None, time: str | None, loads: Sequence[str] | None
) -> RaggedArrays:
    """A log as a fleet whose channels are the loads. A table without a column of units becomes one unit named ""."""
    if isinstance(log, RaggedArrays):
        if unit or time or loads:
            raise InputError("unit=, time= and loads= name the columns of a table, but this log is a Fleet already.")
        names = log.labels.channels + log.labels.loads
        labels = dataclasses.replace(log.labels, channels=names, loads=())
        return log.replace(values=np.hstack([log.values, log.loads]), loads=log.loads[:, :0], labels=labels)
    if not isinstance(log, pd.DataFrame):
        raise InputError(f"A log is a pandas table or a Fleet, not a {type(log).__name__}. Read it with pandas first.")
    time = time or (like.time if like.time in log else "time")
    unit = unit or next((name for name in (like.unit, "unit") if name in log), None)
    if unit is None:
        if time in log and log[time].duplicated().any():
            raise InputError(f"The log repeats a {time}. If it covers several units, name their column with unit=.")
        log, unit = log.assign(unit=""), "unit"
    if loads is None:
        loads = [name for name in log.select_dtypes(["number", "bool"]) if name not in (unit, time)]
    if not len(loads):
        raise InputError(f"The log has no numeric column of loads; its columns are {listing(log.columns)}.")
    return fleet_from_frame(log, unit, time, value=loads, loads=[], start="first")


def merged(fleet: AnyFleet, log: RaggedArrays, holds: str) -> AnyFleet:
    """See `Fleet.with_loads`."""
    check_choice("holds", holds, ("after", "before"))
    names = log.labels.channels
    if {log.labels.dated, fleet.labels.dated} == {True, False}:
        raise InputError("Of the log and the readings, only one has dates. Give both as dates, or both as ages.")
    log = in_units(log, time_factor(log.labels.time, fleet.labels.time, "the readings"), fleet.labels.time)
    if twice := set(names) & set(fleet.labels.loads):
        raise InputError(f"The fleet has the load {listing(sorted(twice))} already. Rename it in one of the tables.")
    index = {str(name): position for position, name in enumerate(log.units)}
    shared = len(log) == 1 and ("" in index or not index.keys() & set(map(str, fleet.units)))
    if not shared and (absent := [name for name in fleet.units if str(name) not in index]):
        raise InputError(f"The log has no rows for unit {listing(absent)}. A log with no unit column applies to all.")

    parts, short, sides = [], [], fleet.sides
    for position, name in enumerate(fleet.units):
        source = 0 if shared else index[str(name)]
        own, logged = slice(*fleet.offsets[position : position + 2]), slice(*log.offsets[source : source + 2])
        read, stamps = fleet.time[own], log.time[logged] + (log.start[source] - fleet.start[position])
        if not log.usable[logged].any(0).all():
            raise InputError(f"The log has no {listing(np.array(names)[~log.usable[logged].any(0)])} for unit {name}.")
        extra = np.setdiff1d(stamps[stamps > 0], read) if len(read) else read
        order = np.argsort(np.concatenate([read, extra]), kind="stable")
        time = np.concatenate([read, extra])[order]
        # The fleet's own loads were in force up to their row, and so also at the rows put in before it.
        row = np.concatenate([np.arange(len(read)), np.minimum(np.searchsorted(read, extra), len(read) - 1)])[order]
        values = np.where(order[:, None] < len(read), fleet.values[own][row], np.nan)
        columns = zip(log.values[logged].T, log.usable[logged].T, strict=True)
        added = [_in_force(stamps[known], column[known], time, holds) for column, known in columns]
        parts.append(
            (time, values, np.column_stack([fleet.loads[own][row], *added]), sides[own][row] * (order < len(read)))
        )
        if len(read) and _falls_short(stamps, read[-1], holds):
            short.append(name)
    if short:
        warn(f"The log does not cover the whole life of unit {listing(short)}, so the nearest value is used there.")
    time, values, loads, sides = map(np.concatenate, zip(*parts, strict=True))
    labels = dataclasses.replace(fleet.labels, loads=fleet.labels.loads + names)
    offsets = offsets_of(np.array([len(part[0]) for part in parts]))
    return fleet.replace(offsets=offsets, time=time, values=values, loads=loads, labels=labels, censored=sides)


def _in_force(
    stamps: Float[np.ndarray, " n"], column: Float[np.ndarray, " n"], time: Float[np.ndarray, " rows"], holds: str
) -> Float[np.ndarray, " rows"]:
    """The logged value just before each time."""
    return column[np.clip(np.searchsorted(stamps, time) - (holds == "after"), 0, len(stamps) - 1)]


def _falls_short(stamps: Float[np.ndarray, " n"], last_reading: float, holds: str) -> bool:
    """Whether the log starts late or stops early. A few set points that hold from then on cannot stop early."""
    slack = _SLACK * np.median(np.diff(stamps)) if len(stamps) > 1 else np.inf
    regular = holds == "before" or len(stamps) > 10
    return bool(stamps[0] > slack or stamps[0] > last_reading or (regular and stamps[-1] < last_reading - slack))
