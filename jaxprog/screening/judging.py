"""Run the gates over a fleet, and sort its rows: used, set aside, or held for later."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import extended
from jaxprog.data.padding import length_groups, padded
from jaxprog.data.ragged import first_and_last, row_ranges
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scale
from jaxprog.numerics.tracing import float_dtype
from jaxprog.numerics.vectorising import take_units
from jaxprog.runtime.batching import join_units, map_units
from jaxprog.runtime.compilation import repeated_calls
from jaxprog.screening.gating import PLAUSIBLE, Event, Gate, Verdicts, gate_unit
from jaxprog.screening.records import Screens
from jaxprog.screening.screen import Screen

Marks = Bool[np.ndarray, " rows"]

# Wear is clipped to this size, so that its square is finite in float32.
_LARGEST = 1e9
_TILE_UNITS, _TILE_ROWS, _TILED_UP_TO = 64, 16, 512


class JudgedRows(NamedTuple):
    """A fleet's rows, and what the gates decided about them.

    Attributes:
        gates: the gate of each channel after these rows.
        aside: the readings that are implausible.
        held: the rows from the first reading of a run that is still unconfirmed.
        begins, events: the first reading of each life that begins in these rows, and why it does.
    """

    fleet: Fleet
    gates: tuple[Gate | None, ...]
    aside: Bool[np.ndarray, "rows channels"]
    held: Marks
    begins: Int[np.ndarray, " lives"]
    events: Int[np.ndarray, " lives"]

    @property
    def cleaned(self) -> Fleet:
        """The fleet with NaN for the implausible readings."""
        if not self.aside.any():
            return self.fleet
        return self.fleet.replace(values=np.where(self.aside, np.nan, self.fleet.values))

    @property
    def set_aside(self) -> Fleet:
        """The implausible readings alone."""
        rows = np.asarray(self.aside.any(1))
        return self.fleet.keep(rows).replace(values=np.where(self.aside[rows], self.fleet.values[rows], np.nan))


def judge_rows(
    screens: Screens, fleet: Fleet, gates: tuple[Gate | None, ...] | None = None, recent: Fleet | None = None
) -> JudgedRows:
    """Judge new rows, continuing from `gates` if given. In the result they follow the `recent` rows of a state."""
    used = (screens.first, *screens.others)[: fleet.values.shape[1]]
    judged = [
        None if screen is None else _gated(screen, fleet, channel, gates[channel] if gates else None)
        for channel, screen in enumerate(used)
    ]
    aside = np.zeros(fleet.values.shape, bool)
    for channel, each in enumerate(judged[1:], 1):
        aside[:, channel] = each is not None and (each[1].run != PLAUSIBLE) & (each[1].event == Event.NONE)
    assert judged[0] is not None
    gate, (run, event) = judged[0]

    if recent is not None and len(recent.time):
        assert gates is not None and gates[0] is not None
        was_held = recent.usable[:, 0] & (readings_after(recent, recent.usable[:, 0]) < gates[0].held[recent.owner])
        order = np.argsort(np.concatenate([recent.owner, fleet.owner]), kind="stable")

        def both(old: np.ndarray | None, new: np.ndarray) -> np.ndarray:
            old = np.zeros((len(recent.time), *new.shape[1:]), new.dtype) if old is None else old
            return np.concatenate([old, new])[order]

        columns = {name: both(getattr(recent, name), getattr(fleet, name)) for name in ("time", "values", "loads")}
        offsets = fleet.offsets + extended(recent.offsets, len(fleet) + 1, len(recent.time))
        fleet = fleet.replace(offsets=offsets, censored=both(recent.sides, fleet.sides), **columns)
        run, event, aside = both(was_held, run), both(None, event), both(None, aside)

    confirmed = np.flatnonzero(event)
    begins, held = confirmed, np.zeros(len(run), bool)
    if run.any():
        # In a large fleet, few units have an implausible reading.
        units = np.unique(np.searchsorted(fleet.offsets, np.flatnonzero(run), "right") - 1)
        rows = row_ranges(fleet.offsets[units], fleet.lengths[units])[0]
        firsts, held[rows], aside[rows, 0] = _runs(fleet.take(units), run[rows], event[rows], gate.held[units])
        begins = confirmed.copy()
        begins[np.searchsorted(confirmed, rows[event[rows] != 0])] = rows[firsts]
    after = tuple(each and each[0] for each in judged)
    return JudgedRows(fleet, after, aside, held, begins, event[confirmed].astype(int))


def _runs(fleet: Fleet, run: np.ndarray, event: np.ndarray, waiting: np.ndarray) -> tuple[np.ndarray, Marks, Marks]:
    """The first row of each run that an event confirms, the rows that are still held, and those that are set aside."""
    read, confirmed = fleet.usable[:, 0], np.flatnonzero(event)
    rows, rank = np.flatnonzero(read), np.cumsum(read) - 1
    begins = rows[rank[confirmed] - np.maximum(run[confirmed], 1) + 1]
    edges = np.bincount(begins, minlength=len(run) + 1) - np.bincount(confirmed + 1, minlength=len(run) + 1)
    first_held = first_and_last(fleet, read & (readings_after(fleet, read) < waiting[fleet.owner]))[0]
    held = (first_held >= 0)[fleet.owner] & (np.arange(len(run)) >= first_held[fleet.owner])
    return begins, held, (run != PLAUSIBLE) & (np.cumsum(edges)[:-1] == 0) & ~held


def readings_after(fleet: Fleet, marked: Marks) -> Int[np.ndarray, " rows"]:
    """How many marked rows of its unit come after each row."""
    so_far = np.concatenate([[0], np.cumsum(marked)])
    return so_far[fleet.offsets[1:]][fleet.owner] - so_far[1:]


def first_rows(fleet: Fleet, most: int) -> tuple[Float[np.ndarray, "units readings"], ...]:
    """The times and values of each unit's first rows, up to `most`, padded with NaN."""
    position = np.arange(min(fleet.lengths.max(), most))
    real, rows = position < fleet.lengths[:, None], np.minimum(fleet.offsets[:-1, None] + position, len(fleet.time) - 1)
    return np.where(real, fleet.time[rows], np.nan), np.where(real, fleet.values[rows, 0], np.nan)


def _gated(screen: Screen, fleet: Fleet, channel: int, before: Gate | None) -> tuple[Gate, Verdicts]:
    """One channel's gates after the fleet's rows, and the verdict on each row."""
    wear = np.clip(screen.wear(fleet.values[:, channel, None]), -_LARGEST, _LARGEST)
    wear[~fleet.usable[:, channel]] = np.nan
    loads = np.nansum(fleet.loads, 1, keepdims=True) if screen.forward_by_load else fleet.loads[:, :0]
    scaled = fleet.replace(values=wear, loads=loads, censored=None)
    before = before or Gate(*np.zeros((len(Gate._fields), 0)))
    before = Gate(*(extended(column, len(fleet), 0).astype(float_dtype()) for column in before))
    groups, gates, verdicts = length_groups(fleet.lengths), [], np.zeros((2, len(fleet.time)), np.int8)
    for group in groups:
        part = scaled if len(groups) == 1 else scaled.take(group)
        readings = padded(part, Scale(time=float(screen.oldest)))
        length = readings.time.shape[1]
        run = _in_tiles if max(len(part), length) <= _TILED_UP_TO else _at_once
        with repeated_calls(max(len(part), length) > _TILE_UNITS):
            gate, found = run(screen, readings, take_units(before, group))
        rows = slice(None) if len(groups) == 1 else np.isin(fleet.owner, group)
        verdicts[:, rows] = [table[np.arange(length) < part.lengths[:, None]] for table in found]
        gates.append(gate)
    return take_units(join_units(gates), np.argsort(np.concatenate(groups))), Verdicts(*verdicts)


def _at_once(screen: Screen, readings: Rows, gate: Gate) -> tuple[Gate, Verdicts]:
    floats = 6 * readings.time.shape[1]
    return map_units(gate_unit, (screen,), (readings, gate), floats_per_unit=floats, description="Screening")


def _in_tiles(screen: Screen, readings: Rows, gate: Gate) -> tuple[Gate, Verdicts]:
    """Run in padded tiles of one size. The gate is slow to compile, and so all small fleets share one program."""
    (units, length), results = readings.time.shape, []
    rows = np.minimum(np.arange(length + -length % _TILE_ROWS), length - 1)
    readings = take_units(readings, np.s_[:, rows])
    np.asarray(readings.value)[:, length:] = np.nan
    for first in range(0, units, _TILE_UNITS):
        own, carried = take_units((readings, gate), np.minimum(first + np.arange(_TILE_UNITS), units - 1))
        found = []
        for start in range(0, length, _TILE_ROWS):
            carried, verdicts = _at_once(screen, take_units(own, np.s_[:, start : start + _TILE_ROWS]), carried)
            found.append(verdicts)
        results.append((carried, Verdicts(*np.concatenate(found, axis=-1)[..., :length])))
    return take_units(join_units(results), np.s_[:units])
