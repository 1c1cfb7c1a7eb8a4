"""Split each unit's readings into lives at its repairs and jumps, and find the age at which each life begins."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import PerUnit, rebuilt, row_ranges
from jaxprog.model.status import Status
from jaxprog.screening.estimation import Table
from jaxprog.screening.gating import Event
from jaxprog.screening.judging import JudgedRows, first_rows
from jaxprog.screening.records import Lives
from jaxprog.screening.screen import Screen, age_at, wear_at

# An age is inferred from this many readings at most, which limits the size of a state.
READINGS_FOR_AGE = 200


class Beginnings(NamedTuple):
    """For each life, in order: its first row, the `Event` that begins it, and the unit's reading before that row."""

    rows: Int[np.ndarray, " lives"]
    events: Int[np.ndarray, " lives"]
    before: PerUnit

    def only(self, kept: Bool[np.ndarray, " lives"]) -> "Beginnings":
        return Beginnings(*(column[kept] for column in self))


def beginnings(judged: JudgedRows, last: PerUnit) -> Beginnings:
    """`last` is each unit's last reading that was used before these rows."""
    fleet, before = judged.cleaned, np.full(len(judged.begins), np.nan)
    if (steps := judged.events > Event.FIRST).any():
        read, owner = np.flatnonzero(fleet.usable[:, 0]), fleet.owner[judged.begins[steps]]
        previous = np.append(read, -1)[np.searchsorted(read, judged.begins[steps]) - 1]
        before[steps] = np.where(previous >= fleet.offsets[owner], fleet.values[previous, 0], last[owner])
    return Beginnings(judged.begins, judged.events, before)


def lives_of(
    screen: Screen, fleet: Fleet, begun: Beginnings, baseline: PerUnit, has_lost: Bool[np.ndarray, " units"]
) -> Lives:
    """The lives in a fleet's used rows.

    Args:
        baseline: what each unit read when new, as known before these rows. A repair or a jump does not change it.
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
        rows, offsets = row_ranges(begun.rows[inferred], (ends - begun.rows)[inferred])
        stretches = rebuilt(fleet, rows, offsets, units=np.flatnonzero(inferred), start=np.zeros(inferred.sum()))
        time, value = first_rows(stretches.keep(stretches.usable[:, 0]), READINGS_FOR_AGE)
        age[inferred], blur[inferred] = _virtual_age(screen, time / screen.oldest, screen.wear(value))
    # A part that reads as new was installed at most one reading ago, so its age has no error to allow for.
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


def _virtual_age(screen: Screen, time: Table, wear: Table) -> tuple[PerUnit, PerUnit]:
    """The age at the first reading that explains each unit's wear (Kijima 1989), and the relative error of its speed.

    The speed along the typical curve comes from the two halves of the readings, and is shrunk towards the fleet's.
    """
    count, position = np.sum(~np.isnan(wear), axis=1), np.arange(wear.shape[1])
    half, since = (count + 1) // 2, time - time[:, :1]
    points = []
    for chosen in (position < half[:, None], (position >= (count - half)[:, None]) & (position < count[:, None])):
        when, level = (np.sum(table, axis=1, where=chosen) / half for table in (since, wear))
        error = screen.step_sd(level) / np.sqrt(2 * half)
        age, later = age_at(screen.curve, level), age_at(screen.curve, np.maximum(level, 0) + error)
        points.append((when, age, later - age))
    (early, young, young_sd), (late, old, old_sd) = points
    span, variance = late - early, young_sd**2 + old_sd**2
    precision = screen.speed_sd**-2.0 + span**2 / variance
    speed = np.maximum((screen.speed_sd**-2.0 + span * (old - young) / variance) / precision, 0.2)
    return np.maximum(young / speed - early, 0), np.minimum(precision**-0.5 / speed, 1)
