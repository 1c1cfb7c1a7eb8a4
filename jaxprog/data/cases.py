"""The cases of a back-test: when each unit really failed, and copies of it that stop at earlier readings."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.limits import crossing_ages
from jaxprog.data.ragged import PerUnit, rebuilt, row_ranges

Cuts = Int[np.ndarray, " cases"]

# Cut copies repeat their units' rows, so long histories are copied a block at a time.
_ROWS_PER_BLOCK = 2_000_000
_CUTS_PER_TYPICAL_UNIT = 100


class Ends(NamedTuple):
    """The age at which each unit failed, or else up to which it is known to have worked."""

    age: PerUnit
    failed: Bool[np.ndarray, " units"]


def first_crossings(fleet: Fleet, threshold: PerUnit, direction: PerUnit) -> Ends:
    """Where the first channel's readings, joined by straight lines, first meet the threshold."""
    seen = fleet.keep(fleet.usable[:, 0])
    gap = direction[seen.owner] * (threshold[seen.owner] - seen.values[:, 0])
    # Readings taken at one time have no order, so their mean stands for them.
    visit = np.cumsum((np.diff(seen.time, prepend=0) != 0) | (np.diff(seen.owner, prepend=0) != 0))
    gap = np.bincount(visit, gap)[visit] / np.bincount(visit)[visit]
    crossed, last = crossing_ages(seen, gap), np.zeros(len(fleet))
    np.maximum.at(last, seen.owner, seen.time)
    return Ends(np.where(np.isinf(crossed), last, crossed), ~np.isinf(crossed))


def usual_stride(fleet: Fleet) -> int:
    """The step between cuts that gives a typical unit at most a hundred."""
    readings = np.bincount(fleet.owner, fleet.observed, len(fleet))
    return max(int(np.ceil(np.median(readings) / _CUTS_PER_TYPICAL_UNIT)), 1)


def cut_rows(fleet: Fleet, end: PerUnit, at: Float[np.ndarray, " ages"] | None = None, every: int = 1) -> Cuts:
    """The last row of each case: every so many readings before a unit's end, or its last one by each age of `at`."""
    rows = np.flatnonzero(fleet.observed)
    owner, time = fleet.owner[rows], fleet.time[rows]
    following = np.where(np.diff(owner, append=-1) == 0, np.roll(time, -1), np.inf)
    wanted = (following > time) & (time < end[owner])  # Readings taken at one time arrive together.
    if at is not None:
        ages = np.sort(at)
        return rows[wanted & (np.searchsorted(ages, time) < np.searchsorted(ages, following))]
    rows, owner = rows[wanted], owner[wanted]
    return rows[(np.arange(len(rows)) - np.searchsorted(owner, owner)) % every == 0]


def cut_copies(fleet: Fleet, rows: Cuts) -> Fleet:
    """One fleet with a unit for each case, which holds its original's rows up to that one and none after."""
    owner = fleet.owner[rows]
    first = fleet.offsets[owner]
    lengths = rows - first + 1
    # Random draws follow from a unit's name, so a copy's name must not depend on later rows or on other units.
    names = np.array(
        [f"{name} (row {length})" for name, length in zip(fleet.units[owner], lengths, strict=True)], object
    )
    return rebuilt(fleet, *row_ranges(first, lengths), units=names, start=fleet.start[owner])


def in_blocks(fleet: Fleet, rows: Cuts) -> Iterator[Cuts]:
    """The cases, in order, in groups whose copies fit in memory."""
    block = np.cumsum(rows - fleet.offsets[fleet.owner[rows]] + 1) // _ROWS_PER_BLOCK
    return (rows[block == each] for each in np.unique(block))
