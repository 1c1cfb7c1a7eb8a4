"""Split records at their lasting steps, and give each stretch its age."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import PerUnit, offsets_of, rebuilt
from jaxprog.model.status import Status
from jaxprog.screening.ages import virtual_age
from jaxprog.screening.gating import Event
from jaxprog.screening.records import Lives
from jaxprog.screening.screen import Screen, wear_at
from jaxprog.screening.sifting import Sifted, tables

# An age is inferred from this many readings at most, so that a state need keep no more.
AGE_FROM = 200


class Beginnings(NamedTuple):
    """The first reading of each life in a fleet's rows, in order; why it begins; and the unit's reading before it."""

    rows: Int[np.ndarray, " lives"]
    events: Int[np.ndarray, " lives"]
    before: PerUnit

    def only(self, kept: Bool[np.ndarray, " lives"]) -> "Beginnings":
        return Beginnings(*(column[kept] for column in self))


def beginnings(sifted: Sifted, last: PerUnit) -> Beginnings:
    """`last` is each unit's last reading that was used before these rows."""
    fleet, before = sifted.cleaned, np.full(len(sifted.begins), np.nan)
    if (steps := sifted.events > Event.FIRST).any():
        read, owner = np.flatnonzero(fleet.usable[:, 0]), fleet.owner[sifted.begins[steps]]
        previous = np.append(read, -1)[np.searchsorted(read, sifted.begins[steps]) - 1]
        before[steps] = np.where(previous >= fleet.offsets[owner], fleet.values[previous, 0], last[owner])
    return Beginnings(sifted.begins, sifted.events, before)


def lives_of(
    screen: Screen, fleet: Fleet, begun: Beginnings, baseline: PerUnit, has_lost: Bool[np.ndarray, " units"]
) -> Lives:
    """The lives in a fleet's used rows.

    Args:
        baseline: each unit's from before these rows, which a repair or a jump leaves as it is.
        has_lost: whether each unit had a reading set aside before its first.
    """
    owner, began, reading = fleet.owner[begun.rows], fleet.time[begun.rows], fleet.values[begun.rows, 0]
    wear, age = screen.wear(reading), began / screen.oldest
    is_first = begun.events <= Event.REPLACED
    not_new = is_first & screen.is_worn(wear, age)
    inferred = not_new | ~is_first
    shift, blur = np.zeros((2, len(owner)))
    if inferred.any():
        ends = np.minimum(np.append(begun.rows[1:], len(fleet.time)), fleet.offsets[owner + 1])
        stretches = _stretches(fleet, begun.rows[inferred], ends[inferred])
        time, value = tables(stretches.keep(stretches.usable[:, 0]), AGE_FROM)
        age[inferred], blur[inferred] = virtual_age(screen, time / screen.oldest, screen.wear(value))
    # A part that reads as new was fitted at most one reading ago, and its own speed will show in its readings.
    as_new = (begun.events == Event.RECOVERED) & (wear <= screen.new_within)
    age, blur = np.where(as_new, np.minimum(age, screen.interval), age), np.where(as_new, 0, blur)
    shift[inferred] = (age * screen.oldest - began)[inferred]

    worn = screen.rise * wear_at(screen.curve, age) * (as_new | has_lost[owner] | (begun.events == Event.REPLACED))
    own = np.where(not_new, screen.start, reading - worn)
    source = np.maximum.accumulate(np.where(is_first | as_new, np.arange(len(owner)), -1))
    baselines = np.where((source >= 0) & (owner[source] == owner), own[source], baseline[owner])
    kinds = not_new, begun.events == Event.RECOVERED, begun.events == Event.JUMPED
    status = np.select(kinds, [Status.NOT_NEW, Status.RENEWED, Status.JUMPED], Status.OK)
    return Lives(begun.events, status, began, begun.before, reading, shift, blur, baselines)


def _stretches(fleet: Fleet, starts: Int[np.ndarray, " n"], ends: Int[np.ndarray, " n"]) -> Fleet:
    """A unit for each range of rows."""
    offsets = offsets_of(ends - starts)
    rows = np.repeat(starts - offsets[:-1], ends - starts) + np.arange(offsets[-1])
    return rebuilt(fleet, rows, offsets, units=np.arange(len(starts)), start=np.zeros(len(starts)))
