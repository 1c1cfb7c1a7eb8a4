"""Unit metadata: what is kept of each unit after its readings are tracked, and its update by new readings."""

import dataclasses
from functools import cached_property
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32, UInt64

from jaxprog.data import merge
from jaxprog.data.fleet import Fleet
from jaxprog.data.increments import IncrementStatistics
from jaxprog.data.ragged import Labels, derived, first_and_last, in_blocks, rebuilt, reduced, seeds_of
from jaxprog.data.timeline import up_to_last_reading
from jaxprog.model.readings import JUNK_FROM
from jaxprog.model.status import Status


@dataclasses.dataclass(frozen=True, eq=False)
class UnitMetadata:
    """A record per unit, whose size does not grow with the unit's history.

    Attributes:
        start: the time stamp of age 0.
        time: the age at the last reading.
        first, last: the first and last usable readings of the first channel.
        count, digest: the number of usable readings so far, and a checksum of them.
        junk: whether a reading was infinite or absurdly large.
        load: the loads last known at the last reading.
        seed: a hash of the name, so that a unit's random draws do not depend on the other units.
        tail: the readings at each unit's last time, to detect duplicates; and the loads logged since,
            which wait for the next reading.
        misdated: whether a row was left out for its date, if any unit's was.
        misfit: whether the readings are almost impossible under the model, if any unit's are.
        flags, remarks, shift: from a fit's screen, if there was one: a `Status`, the same in words, and what to add
            to a unit's time to give its age since it was new.
        began: the age at the first reading.
    """

    labels: Labels
    units: Shaped[np.ndarray, " units"]
    start: Float[np.ndarray, " units"]
    time: Float[np.ndarray, " units"]
    first: Float[np.ndarray, " units"]
    last: Float[np.ndarray, " units"]
    count: Int[np.ndarray, " units"]
    digest: UInt64[np.ndarray, " units"]
    junk: Bool[np.ndarray, " units"]
    load: Float[np.ndarray, "units loads"]
    seed: UInt32[np.ndarray, " units"]
    increments: IncrementStatistics
    tail: Fleet
    misdated: Bool[np.ndarray, " units"] | None = None
    misfit: Bool[np.ndarray, " units"] | None = None
    flags: Int[np.ndarray, " units"] | None = None
    remarks: Shaped[np.ndarray, " units"] | None = None
    shift: Float[np.ndarray, " units"] | None = None
    began: Float[np.ndarray, " units"] | None = None

    def __len__(self) -> int:
        return len(self.units)

    def same_as(self, earlier: "UnitMetadata") -> bool:
        """Whether nothing has arrived since an earlier record."""
        pairs = [(getattr(self, name), getattr(earlier, name)) for name in ("time", "count", "junk", "status")]
        pairs += [(getattr(self.tail, name), getattr(earlier.tail, name)) for name in ("offsets", "time", "loads")]
        return all(np.array_equal(one, other, equal_nan=True) for one, other in pairs)

    @cached_property
    def doubtful(self) -> Bool[np.ndarray, " units"]:
        """Whether the readings jump, or drop out, in a way that wear does not explain."""
        return self.increments.doubtful(self.first)

    @cached_property
    def status(self) -> Int[np.ndarray, " units"]:
        troubles = self.junk, _either(self.doubtful, _either(self.misdated, self.misfit)), self.count == 0
        codes = np.select(troubles, [Status.BAD_READING, Status.DOUBTFUL, Status.NO_READINGS], Status.OK)
        return codes if self.flags is None else np.maximum(codes, self.flags)


@dataclasses.dataclass(frozen=True, eq=False)
class Arrivals:
    """Readings lined up with what is already known. Known units come first, in their old order.

    Attributes:
        fleet: the rows to use now, for every unit of `metadata`.
        metadata: the record once they are used.
        since: the age from which each unit carries on; None when all start from 0.
        left_out: how many of each unit's readings were late or repeated. A unit's whole history, sent again just
            as it was, does not count.
    """

    fleet: Fleet
    metadata: UnitMetadata
    since: Float[np.ndarray, " units"] | None
    left_out: Int[np.ndarray, " units"] | None = None


def admit(fleet: Fleet, known: UnitMetadata | None = None) -> Arrivals:
    """Line new readings up with the known units.

    A reading from before a unit's last one is left out. One from the same time is used, unless it was used already.
    """
    if known is None:
        if "metadata" not in derived(fleet):
            used = up_to_last_reading(fleet)
            derived(fleet)["metadata"] = _metadata(fleet, used, np.full(len(fleet), np.nan))
        return Arrivals(up_to_last_reading(fleet), derived(fleet)["metadata"], None)
    # The draws of a fit and the members of a blend share one metadata, so the result is cached.
    if derived(fleet).get("admitted", (None,))[0] is not known:
        derived(fleet)["admitted"] = known, _carried_on(merge.aligned(fleet, known.tail, known.time), known)
    return derived(fleet)["admitted"][1]


def overlaid(base: UnitMetadata, top: UnitMetadata, chosen: Bool[np.ndarray, " units"]) -> UnitMetadata:
    """`base` with the records of the chosen units from `top`, which is of the same units."""

    def picked(under: Any, over: Any) -> dict[str, Any]:
        names = [field.name for field in dataclasses.fields(under) if field.name != "units"]
        pairs = {name: (getattr(under, name), getattr(over, name)) for name in names}
        return {
            name: where_units(chosen, b, a)
            for name, (a, b) in pairs.items()
            if isinstance(a, np.ndarray) and b is not None
        }

    tail = merge.joined(base.tail.keep(~chosen[base.tail.owner]), top.tail.keep(chosen[top.tail.owner]))
    increments = IncrementStatistics(**picked(base.increments, top.increments))
    misfit = _either(
        *(None if each.misfit is None else each.misfit & at for each, at in [(base, ~chosen), (top, chosen)])
    )
    return dataclasses.replace(base, **picked(base, top) | {"misfit": misfit}, increments=increments, tail=tail)


def where_units(chosen: Bool[np.ndarray, " units"], one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`np.where` along the first axis."""
    return np.where(chosen.reshape(-1, *[1] * (one.ndim - 1)), one, other)


def extended(column: np.ndarray, units: int, fill: float) -> np.ndarray:
    """A per-unit array with entries added for new units."""
    return np.concatenate([column, np.full((units - len(column), *column.shape[1:]), fill, column.dtype)])


def _carried_on(fleet: Fleet, known: UnitMetadata) -> Arrivals:
    units, tail = len(fleet), known.tail
    since, count, digest = (extended(column, units, 0) for column in (known.time, known.count, known.digest))
    first, last, load = (extended(column, units, np.nan) for column in (known.first, known.last, known.load))
    at_last = fleet.time == since[fleet.owner]
    is_stale = (fleet.time < since[fleet.owner]) | merge.repeats(fleet, tail, at_last)
    stale = fleet.keep(is_stale & fleet.observed)
    sent_again = (_count(stale) == count) & (_digest(stale) == digest)

    rows = merge.joined(tail.keep(~tail.observed), fleet.keep(~is_stale))
    # Rows wait for a reading, except that a unit that has never had one ages through them, as it does in one batch.
    end = first_and_last(rows, rows.observed)[1]
    is_used = (np.arange(len(rows.time)) <= end[rows.owner]) | ((count == 0) & (end < 0))[rows.owner]
    used = merge.with_loads_carried(rows.keep(is_used), load)
    new = _metadata(rows, used, last, since)
    metadata = dataclasses.replace(
        new,
        first=np.where(np.isnan(first), new.first, first),
        last=np.where(np.isnan(new.last), last, new.last),
        began=None
        if known.began is None
        else np.fmin(extended(known.began, units, np.nan), cast(np.ndarray, new.began)),
        count=count + new.count,
        digest=digest + new.digest,
        junk=extended(known.junk, units, False) | new.junk,
        load=np.where(np.isnan(new.load), load, new.load),
        increments=new.increments.after(known.increments),
        misdated=_either(new.misdated, None if known.misdated is None else extended(known.misdated, units, False)),
        tail=merge.joined(tail.keep(tail.observed & (tail.time == new.time[tail.owner])), new.tail),
    )
    return Arrivals(used, metadata, since, np.where(sent_again, 0, stale.lengths))


def _metadata(
    fleet: Fleet, used: Fleet, before: Float[np.ndarray, " units"], since: Float[np.ndarray, " units"] | float = 0.0
) -> UnitMetadata:
    """The record of the rows that are used, out of a fleet's. `before` is the reading that came before them."""
    first, last = first_and_last(used, used.usable[:, 0])
    time = np.maximum(_at(used.time, np.where(used.lengths > 0, used.offsets[1:] - 1, -1), 0), since)
    loads = [_at(load, first_and_last(used, ~np.isnan(load))[1]) for load in used.loads.T]
    junk = np.flatnonzero(np.abs(fleet.values) >= JUNK_FROM) // fleet.values.shape[1] if not fleet.usable.all() else []
    if len(fleet.time) and fleet.observed.all() and (rows := _last_rows(fleet, time)) is not None:
        tail = rebuilt(fleet, rows, np.arange(len(fleet) + 1))
    else:
        tail = fleet.keep(np.concatenate([_in_tail(block, time[units]) for units, block in in_blocks(fleet)]))
    return UnitMetadata(
        labels=fleet.labels,
        units=fleet.units,
        start=fleet.start,
        time=time,
        first=_at(used.values[:, 0], first),
        last=_at(used.values[:, 0], last),
        began=_at(used.time, first),
        count=_count(used),
        digest=_digest(used),
        junk=np.diff(np.searchsorted(junk, fleet.offsets)) > 0,
        load=np.array(loads).reshape(len(loads), len(fleet)).T,
        seed=seeds_of(fleet),
        increments=IncrementStatistics.of(used, before),
        tail=tail.replace(notes=(), misdated=()),
        misdated=np.isin(fleet.units.astype(str), fleet.misdated) if fleet.misdated else None,
    )


def _either(one: np.ndarray | None, other: np.ndarray | None) -> Any:
    return other if one is None else one if other is None else one | other


def _last_rows(fleet: Fleet, time: Float[np.ndarray, " units"]) -> Int[np.ndarray, " units"] | None:
    """Each unit's last row, if every unit has just that one at `time`."""
    rows = fleet.offsets[1:] - 1
    is_alone = fleet.lengths.min() > 1 and (fleet.time[rows] == time).all() and (fleet.time[rows - 1] < time).all()
    return rows if is_alone else None


def _in_tail(fleet: Fleet, time: Float[np.ndarray, " units"]) -> Bool[np.ndarray, " rows"]:
    ends = np.repeat(time, fleet.lengths)
    waits = (fleet.time > ends) & np.any(~np.isnan(fleet.loads), axis=1) if fleet.loads.size else False
    return ((fleet.time == ends) & fleet.observed) | waits


def _at(column: Float[np.ndarray, " rows"], rows: Int[np.ndarray, " units"], none: float = np.nan) -> np.ndarray:
    return np.where(rows < 0, none, column[rows] if len(column) else none)


def _count(fleet: Fleet) -> Int[np.ndarray, " units"]:
    if fleet.usable.all():
        return fleet.lengths * fleet.values.shape[1]
    return reduced(np.add, fleet.usable, fleet.offsets, 0).sum(1)


def _digest(fleet: Fleet) -> UInt64[np.ndarray, " units"]:
    """The readings' bits, added up with overflow, which neither order nor batches can change."""
    values = fleet.values if fleet.usable.all() else np.where(fleet.usable, fleet.values, np.float64(0))
    return reduced(np.add, values.view(np.uint64), fleet.offsets, 0).sum(1)
