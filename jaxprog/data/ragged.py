"""The arrays of a fleet and the operations on their rows, beneath everything that `Fleet` itself calls."""

import dataclasses
import itertools
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jaxprog.errors import InputError, listing
from jaxprog.model.events import Events
from jaxprog.model.readings import JUNK_FROM

_BLOCK_ROWS = 1 << 17
_MOST_LEVELS = 30
# How a censored reading begins.
BELOW, ABOVE = "^[<≤＜]=? *", "^[>≥＞]=? *"

# "auto", "zero" or "first"; or when each unit was installed, as a column's name or by unit name.
Start = str | Mapping[Any, object]
PerUnit = Float[np.ndarray, " units"]


@dataclasses.dataclass(frozen=True)
class Labels:
    """The user's own names for the columns.

    Attributes:
        categories: the name and the levels of each load that was text, such as a lot. Its numbers are only codes.
        dated: whether the times were dates, so that a fleet's `start` is in hours since 1970. None if it is not known.
    """

    unit: str = "unit"
    time: str = "time"
    channels: tuple[str, ...] = ("value",)
    loads: tuple[str, ...] = ()
    categories: tuple[tuple[str, tuple[str, ...]], ...] = ()
    dated: bool | None = dataclasses.field(default=None, compare=False)

    @property
    def categorical(self) -> tuple[str, ...]:
        """The loads whose numbers are codes. A level has the same code in every fleet."""
        return tuple(name for name, _ in self.categories if name in self.loads)

    @property
    def numeric(self) -> tuple[str, ...]:
        """The other loads."""
        return tuple(name for name in self.loads if name not in self.categorical)

    @staticmethod
    def for_channels(count: int) -> tuple[str, ...]:
        """Names for channels that came without any."""
        return ("value",) if count == 1 else tuple(f"value{channel}" for channel in range(count))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RaggedArrays:
    """Ragged, irregular and partly missing readings, in float64.

    Rows are grouped by unit and sorted by time; unit `i` owns rows `offsets[i]:offsets[i + 1]`.

    Attributes:
        units: the names, in order of first appearance.
        time: the unit's age at each row.
        values: the readings; NaN is missing.
        loads: what was in force from the row before up to this one.
        start: what was subtracted from each unit's time stamps to give its age.
        notes: how the input was understood, where that was not obvious.
        misdated: the names of the units that had a row left out for its date.
        events, causes: how each unit's life ended, if that was recorded; and the names of the causes of failure.
        censored: -1 where the first channel's reading is known only to lie below its value, +1 above, and 0 where it
            is exact. None if all are exact.
    """

    units: Shaped[np.ndarray, " units"]
    offsets: Int[np.ndarray, " units+1"]
    time: Float[np.ndarray, " rows"]
    values: Float[np.ndarray, "rows channels"]
    loads: Float[np.ndarray, "rows loads"]
    start: Float[np.ndarray, " units"]
    labels: Labels = Labels()
    notes: tuple[str, ...] = ()
    misdated: tuple[str, ...] = ()
    events: Events | None = None
    causes: tuple[str, ...] = ()
    censored: Int[np.ndarray, " rows"] | None = None

    def __post_init__(self) -> None:
        if self.censored is not None:
            if np.shape(self.censored) != self.time.shape:
                raise InputError(f"censored has shape {np.shape(self.censored)}, but there are {len(self.time)} rows.")
            sides = np.sign(np.nan_to_num(self.censored)).astype(np.int8)
            object.__setattr__(self, "censored", sides if sides.any() else None)
        # Device layouts are cached, so the rows must not change under them.
        for array in (self.time, self.values, self.loads):
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.units)

    @cached_property
    def lengths(self) -> Int[np.ndarray, " units"]:
        """The number of rows of each unit."""
        return np.diff(self.offsets)

    @cached_property
    def owner(self) -> Int[np.ndarray, " rows"]:
        """The position of each row's unit."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def usable(self) -> Bool[np.ndarray, "rows channels"]:
        """Readings that are neither missing nor junk."""
        return (self.values > -JUNK_FROM) & (self.values < JUNK_FROM)

    @cached_property
    def observed(self) -> Bool[np.ndarray, " rows"]:
        """Rows with a usable reading in some channel."""
        return self.usable[:, 0] if self.usable.shape[1] == 1 else np.any(self.usable, axis=1)

    @property
    def sides(self) -> Int[np.ndarray, " rows"]:
        """`censored`, with zeros in place of None."""
        return np.zeros(len(self.time), np.int8) if self.censored is None else self.censored

    def select(self, names: Iterable) -> Self:
        """The named units."""
        return self.take(positions_of(self, [names] if isinstance(names, str) else names))

    def take(self, positions: Int[np.ndarray, " n"] | Sequence[int]) -> Self:
        """The units at the given positions."""
        positions = np.arange(len(self))[np.asarray(positions) if len(positions) else []]
        rows, offsets = row_ranges(self.offsets[positions], self.lengths[positions])
        events = self.events and Events(*(column[positions] for column in self.events))
        return rebuilt(self, rows, offsets, units=self.units[positions], start=self.start[positions], events=events)

    def until(self, time: float | Float[np.ndarray, " units"]) -> Self:
        """What was known at an age, which may differ between units."""
        known = self.keep(self.time <= np.broadcast_to(time, len(self))[self.owner])
        return known if self.events is None else known.replace(events=self.events.until(time))

    def keep(self, rows: Bool[np.ndarray, " rows"]) -> Self:
        """Only the marked rows. Every unit stays, even if it has none left."""
        if np.shape(rows) != self.time.shape:
            raise InputError(f"keep takes a flag for each of the {len(self.time)} rows, not shape {np.shape(rows)}.")
        kept = np.flatnonzero(rows)
        return rebuilt(self, kept, np.searchsorted(kept, self.offsets))

    def replace(self, **changes: Any) -> Self:
        """With the given fields changed, such as `values`. Rows must stay in order."""
        return dataclasses.replace(self, **changes)


AnyFleet = TypeVar("AnyFleet", bound=RaggedArrays)


def derived(fleet: RaggedArrays) -> dict[str, Any]:
    """Things worked out from a fleet's rows, kept with it so that a second run does not pay for them again."""
    return vars(fleet).setdefault("_derived", {})


def schedule_of(fleet: RaggedArrays) -> Float[np.ndarray, " times"] | None:
    """The times of every unit's rows, if they are the same and there are any."""
    if "schedule" not in derived(fleet):
        times = fleet.time.reshape(len(fleet), -1) if len(fleet.time) and not np.ptp(fleet.lengths) else None
        is_shared = times is not None and (times[-1] == times[0]).all() and (times == times[0]).all()
        derived(fleet)["schedule"] = fleet.time[: fleet.lengths[0]] if is_shared else None
    return derived(fleet)["schedule"]


def positions_of(fleet: RaggedArrays, names: Iterable) -> Int[np.ndarray, " n"]:
    """Where the named units stand. Names are compared as text."""
    index = {str(name): position for position, name in enumerate(fleet.units)}
    wanted = [str(name) for name in names]
    if unknown := [name for name in wanted if name not in index]:
        raise InputError(f"There is no unit {listing(unknown)}. The units are {listing(fleet.units)}.")
    return np.array([index[name] for name in wanted], int)


def rebuilt(fleet: AnyFleet, rows: np.ndarray | slice, offsets: Int[np.ndarray, " n"], **changes: Any) -> AnyFleet:
    """A fleet made of the given rows, with any other field changed."""
    columns = {"time": fleet.time[rows], "values": fleet.values[rows], "loads": fleet.loads[rows]}
    sides = None if fleet.censored is None else fleet.censored[rows]
    return fleet.replace(**columns | {"offsets": offsets, "censored": sides} | changes)


def in_blocks(fleet: AnyFleet) -> Iterator[tuple[slice, AnyFleet]]:
    """Runs of units and where they stand, as views so small that passes over their rows stay in the cache."""
    cuts = np.searchsorted(fleet.offsets[:-1], np.arange(_BLOCK_ROWS, len(fleet.time), _BLOCK_ROWS))
    for first, end in itertools.pairwise([0, *np.unique(cuts[cuts < len(fleet)]), len(fleet)]):
        units, offsets = slice(first, end), fleet.offsets[first : end + 1]
        rows = slice(offsets[0], offsets[-1])
        yield units, rebuilt(fleet, rows, offsets - offsets[0], units=fleet.units[units], start=fleet.start[units])


def first_and_last(fleet: RaggedArrays, rows: Bool[np.ndarray, " rows"]) -> tuple[Int[np.ndarray, " units"], ...]:
    """Each unit's first and last marked row, or -1 where it has none."""
    if rows.all():
        return tuple(np.where(fleet.lengths > 0, end, -1) for end in (fleet.offsets[:-1], fleet.offsets[1:] - 1))
    marked = np.append(np.flatnonzero(rows), -1)
    bounds = np.searchsorted(marked[:-1], fleet.offsets)
    some = np.diff(bounds) > 0
    return np.where(some, marked[bounds[:-1]], -1), np.where(some, marked[bounds[1:] - 1], -1)


def offsets_of(lengths: Int[np.ndarray, " units"]) -> Int[np.ndarray, " units+1"]:
    return np.concatenate([[0], np.cumsum(lengths)])


def row_ranges(firsts: Int[np.ndarray, " n"], lengths: Int[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the offsets of a fleet that has one unit for each range of rows."""
    offsets = offsets_of(lengths)
    return np.repeat(firsts - offsets[:-1], lengths) + np.arange(offsets[-1]), offsets


def reduced(operation: np.ufunc, column: np.ndarray, offsets: Int[np.ndarray, " n"], empty: float = 0.0) -> np.ndarray:
    """`operation` over each unit's rows, or `empty` where it has none, in the common type of the two."""
    present = np.diff(offsets) > 0
    result = np.full((len(present), *column.shape[1:]), empty, np.result_type(column, empty))
    result[present] = operation.reduceat(column, offsets[:-1][present], dtype=result.dtype)
    return result


def seeds_of(fleet: RaggedArrays) -> UInt32[np.ndarray, " units"]:
    """A hash of each unit's name, so that its random draws do not depend on its company."""
    names = map(str, fleet.units.tolist())
    encoded = map(str.encode, names) if fleet.units.dtype.kind in "iu" else (n.encode(errors="replace") for n in names)
    return np.fromiter(map(zlib.crc32, encoded), np.uint32, len(fleet))


def coded(levels: Sequence[str], position: Int[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """A category as a load. A code follows from its level's text, and is exact in float32. Position -1 is missing."""
    return np.array([*(zlib.crc32(level.encode(errors="replace")) >> 8 for level in levels), np.nan])[position]


def is_fact(
    position: Int[np.ndarray, " rows"], owner: Int[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]
) -> bool:
    """Whether a column of text groups units rather than naming them, or tells apart a unit's parallel series.

    A batch that is stored under two conditions has such series: most of its times that repeat differ in the column.
    """
    known, levels = position >= 0, np.full(owner.max(initial=0) + 1, -1)
    if not known.any() or position.max() >= max(_MOST_LEVELS, len(levels) // 2):
        return False
    levels[owner[known]] = position[known]
    if (levels[owner[known]] == position[known]).all():
        return True
    rows = np.column_stack([owner, time, position])[:_BLOCK_ROWS]
    return bool(known.all()) and len(np.unique(rows, axis=0)) > 1.1 * len(np.unique(rows[:, :2], axis=0))
