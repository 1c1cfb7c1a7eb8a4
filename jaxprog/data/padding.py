"""A fleet as compiled code sees it: rectangular arrays in internal units."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxprog.data.ragged import RaggedArrays, derived, in_blocks, schedule_of
from jaxprog.model.readings import Rows, ScheduledRows
from jaxprog.model.scale import LEVEL, TIME, Scale
from jaxprog.numerics.tracing import float_dtype
from jaxprog.numerics.vectorising import bucket, take_units
from jaxprog.runtime.batching import join_units, map_units

# Padding this many rows costs less than compiling another program.
_CHEAP_ROWS = 1 << 18


def gaps(fleet: RaggedArrays, since: Float[np.ndarray, " units"] | None = None) -> Float[np.ndarray, " rows"]:
    """The time from the row before; for a unit's first row, from `since` or from age 0."""
    dt = np.diff(fleet.time, prepend=0.0)
    present = fleet.lengths > 0
    first = fleet.offsets[:-1][present]
    dt[first] = fleet.time[first] - (0 if since is None else since[present])
    return dt


def padded(fleet: RaggedArrays, scale: Scale, since: Float[np.ndarray, " units"] | None = None) -> Rows:
    """Every unit padded to one length, in the floating-point type in force. Junk readings become missing."""
    wanted = (scale, float_dtype())
    if since is None and (kept := derived(fleet).get("padded", (None,)))[0] == wanted:
        return kept[1]

    longest = int(fleet.lengths.max())
    length = bucket(longest, least=4, per_octave=16) if len(fleet.time) > _CHEAP_ROWS else bucket(longest, per_octave=4)
    shared = len(fleet.time) > _CHEAP_ROWS and _share_times(fleet, since) and fleet.censored is None
    time, dt = (_aligned((1 if shared else len(fleet), length)) for _ in range(2))
    value, load = (_aligned((len(fleet), length, column.shape[1])) for column in (fleet.values, fleet.loads))
    has_gaps = not fleet.usable.all()
    # Padding repeats the last time and load, so that a model's functions stay finite there.
    for units, block in in_blocks(fleet):
        internal = scale.to_internal(block.values, LEVEL)
        if has_gaps:
            internal[~block.usable] = np.nan
        _spread(value[units], block, internal, np.nan)
        _spread(load[units], block, block.loads, None, fleet.loads[0] if len(fleet.loads) else 0)
    for units, block in in_blocks(fleet.take([0]) if shared else fleet):
        _spread(time[units], block, scale.to_internal(block.time, TIME), None, 0)
        _spread(dt[units], block, scale.to_internal(gaps(block, None if since is None else since[units]), TIME), 0)
    if shared:
        time, dt = (np.broadcast_to(column, (len(fleet), length)) for column in (time, dt))
    readings = (ScheduledRows if shared and _is_complete(fleet) else Rows)(time, dt, value, load)
    if fleet.censored is not None:
        _spread(sides := _aligned(time.shape), fleet, fleet.censored, 0)
        readings = readings._replace(censored=sides)
    if since is None:
        derived(fleet)["padded"] = (wanted, readings)
    return readings


def filled_up(fleet: RaggedArrays, scale: Scale, units: int, by_schedule: bool) -> Rows:
    """`padded`, with units that have no readings up to a number. `by_schedule` marks a shared schedule as such."""
    readings, count = padded(fleet.replace(), scale), len(fleet)
    by_schedule = by_schedule and _share_times(fleet, None) and _is_complete(fleet)

    def filled(column: np.ndarray) -> np.ndarray:
        table = _aligned((units, *column.shape[1:]))
        table[:count], table[count:] = column, column[0]
        return table

    time, dt, value, *others = jax.tree.map(filled, readings)
    value[count:], dt[count:] = np.nan, dt[0] if by_schedule else 0
    return (ScheduledRows if by_schedule else Rows)(time, dt, value, *others)


def _share_times(fleet: RaggedArrays, since: Float[np.ndarray, " units"] | None) -> bool:
    """Whether all units were read together."""
    return not (since is not None and np.ptp(since)) and schedule_of(fleet) is not None


def _is_complete(fleet: RaggedArrays) -> bool:
    """Whether a fleet that shares its times makes `ScheduledRows`."""
    is_plain = not fleet.loads.size and fleet.censored is None and fleet.usable.all()
    return bool(is_plain and (np.diff(fleet.time[: fleet.lengths[0]]) > 0).all())


def _spread(table: np.ndarray, fleet: RaggedArrays, column: np.ndarray, fill: float | None, spare: Any = None) -> None:
    """Write a row for each unit. After its own entries comes `fill`; or else its last, or `spare` if it has none."""
    lengths = fleet.lengths
    with np.errstate(over="ignore"):
        if fill is None:
            last = np.full((len(fleet), *column.shape[1:]), spare, np.float64)
            last[lengths > 0] = column[fleet.offsets[1:][lengths > 0] - 1]
        table[:, lengths.min() :] = last[:, None] if fill is None else fill
        if not np.ptp(lengths):
            table[:, : lengths[0]] = column.reshape(len(fleet), lengths[0], *column.shape[1:])
        elif column.size:
            real = (np.arange(table.shape[1]) < lengths[:, None]).ravel()
            table.reshape(-1)[np.repeat(real, column[0].size)] = column.ravel()


def _aligned(shape: tuple[int, ...]) -> Any:
    """An empty array that starts on a cache line, which XLA can use on a CPU without a copy."""
    size = math.prod(shape) * float_dtype().itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(float_dtype()).reshape(shape)


def map_fleet(
    function: Callable[..., PyTree],
    shared: tuple,
    fleet: RaggedArrays,
    scale: Scale,
    items: tuple = (),
    *,
    since: Float[np.ndarray, " units"] | None = None,
    floats_per_unit: int = 0,
    **options: Any,
) -> PyTree:
    """`function(*shared, readings, *item)` for each unit, as `map_units` does it.

    Units of very different lengths are padded apart, so the size of a result must not depend on the number of rows.
    """

    def run(part: RaggedArrays, positions: Any) -> PyTree:
        readings = padded(part, scale, None if since is None else since[positions])
        floats = floats_per_unit + 2 * sum(column[0].size for column in readings[:4])
        own = take_units(items, positions)
        if len(part) > 1 and not np.asarray(readings.time).strides[0]:
            common = function, shared, type(readings), readings.time[0], readings.dt[0]
            return map_units(_on_schedule, common, (*readings[2:4], own), floats_per_unit=floats, **options)
        return map_units(function, shared, (readings, *own), floats_per_unit=floats, **options)

    groups = length_groups(fleet.lengths)
    if len(groups) == 1:
        return run(fleet, slice(None))
    results = join_units([run(fleet.take(group), group) for group in groups])
    return take_units(results, np.argsort(np.concatenate(groups)))


def _on_schedule(
    function: Callable[..., PyTree],
    shared: tuple,
    kind: type[Rows],
    time: Array,
    dt: Array,
    value: Array,
    load: Array,
    item: tuple,
) -> PyTree:
    """With the times outside the batch, whatever follows from them alone is worked out once for all units."""
    return function(*shared, kind(time, dt, value, load), *item)


def length_groups(lengths: Int[np.ndarray, " units"]) -> list[Int[np.ndarray, " n"]]:
    """The positions of units that are near enough in length to be padded together."""
    if len(lengths) * lengths.max() <= max(3 * lengths.sum(), _CHEAP_ROWS):
        return [np.arange(len(lengths))]
    size_class = np.log2(np.maximum(lengths, 16)) // 2
    return [np.flatnonzero(size_class == each) for each in np.unique(size_class)]
