"""Make a fleet from loose rows: check them, convert their time stamps to ages, and sort them."""

import dataclasses
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, Shaped

from jaxprog.data.ragged import Labels, PerUnit, RaggedArrays, Start, offsets_of
from jaxprog.errors import InputError, check_choice, listing
from jaxprog.numerics.tracing import unmasked
from jaxprog.runtime.batching import cores

_BLOCK = 1 << 15

Numbers = ArrayLike | Sequence
# Rows by unit and time, and which of them may not be in order with the next.
RoughOrder = tuple[Int[np.ndarray, " rows"], Bool[np.ndarray, " rows-1"]]
Stamps = Float[np.ndarray, " rows"]

RULES = ("auto", "zero", "first")
# Unix time passed this many seconds in 1985.
_UNIX_TIME_FROM = 5e8
_YEAR = 8766  # Hours.


def assemble(
    units: Shaped[np.ndarray, " units"],
    owner: Int[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
    values: Float[np.ndarray, "rows channels"],
    loads: Float[np.ndarray, "rows loads"],
    labels: Labels,
    start: str | PerUnit,
    notes: tuple[str, ...] = (),
    are_dates: bool = False,
    censored: Int[np.ndarray, " rows"] | None = None,
) -> RaggedArrays:
    """A fleet from rows in any order; `owner` is each row's position in `units`. The fleet may keep the arrays.

    Args:
        start: one of `RULES`, or the stamp at which each unit was new.
        are_dates: the times are hours since 1970.
    """
    rule, installed = (start, None) if isinstance(start, str) else ("auto", start)
    check_choice("start", rule, RULES)
    if not len(units):
        raise InputError("There are no units: the table is empty.")
    if len({str(name) for name in units}) < len(units):
        raise InputError(f"Unit names must differ as text, but some of these are equal: {listing(units)}.")
    if censored is not None:  # It follows its rows as a further load.
        loads = np.column_stack([loads, censored])
    if (timeless := ~np.isfinite(time)).any():
        if (lost := timeless & ~np.isnan(values).all(1)).any():
            raise InputError(
                f"Unit {units[owner[lost.argmax()]]} has a reading ({values[lost.argmax(), 0]:g}) without a finite"
                f" {labels.time}. Fill it in or remove the row."
            )
        owner, time, values, loads = (column[~timeless] for column in (owner, time, values, loads))
    misdated: tuple[str, ...] = ()
    if (are_dates or rule != "zero") and (unset := placeholders(time, are_dates)) is not None:
        misdated = tuple(map(str, units[np.unique(owner[unset])]))
        notes += (f"Rows whose date is a placeholder such as 1970 were left out, in unit {listing(misdated)}.",)
        owner, time, values, loads = (column[~unset] for column in (owner, time, values, loads))

    if _in_order(owner, time):
        offsets = np.searchsorted(owner, np.arange(len(units) + 1, dtype=owner.dtype))
    else:
        with ThreadPoolExecutor(cores()) as pool:
            lengths = pool.submit(np.bincount, owner, minlength=len(units))
            order = sorted_order(owner, time, values[:, 0], loads)
            time, values, loads = pool.map(
                lambda column: column.take(order, 0, mode="clip") if column.size else column, (time, values, loads)
            )
        offsets = offsets_of(lengths.result())
    if censored is not None:
        loads, censored = loads[:, :-1], loads[:, -1] * ~np.isnan(values[:, 0])
        notes += (f"Censored readings, known only to lie beyond a limit: {np.count_nonzero(censored)}.",)
    columns = units, offsets, time, values, loads, np.zeros(len(units))
    fleet = RaggedArrays(*columns, dataclasses.replace(labels, dated=are_dates), notes, misdated, censored=censored)
    return aged(fleet, "first" if are_dates and rule == "auto" else rule, installed)


def _in_order(owner: Int[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]) -> bool:
    return bool((owner[1:] >= owner[:-1]).all() and ((time[1:] > time[:-1]) | (owner[1:] != owner[:-1])).all())


def sorted_order(
    owner: Int[np.ndarray, " rows"],
    time: Float[np.ndarray, " rows"],
    value: Float[np.ndarray, " rows"],
    loads: Float[np.ndarray, "rows loads"],
) -> Int[np.ndarray, " rows"]:
    """Rows by unit, then time, then value, so that no result depends on the order in which they came.

    Readings at one age under different loads do keep their order, since they may lie before and after a repair.
    """
    if not len(owner):
        return np.zeros(0, int)
    order, same = (_counted if (time[1:] >= time[:-1]).all() else _packed)(owner, time)
    if same.any():
        among = np.append(same, False) | np.insert(same, 0, False)
        rows = order[among]
        is_first, read = ~np.insert(same, 0, False)[among], np.where(np.isnan(value[rows, None]), np.nan, loads[rows])
        starts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        differ = (np.fmax.reduceat(read, starts) > np.fmin.reduceat(read, starts)).any(1)
        order[among] = rows[np.lexsort((rows, np.where(differ[group], 0, value[rows]), time[rows], owner[rows]))]
    return order


def _counted(owner: Int[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]) -> RoughOrder:
    """A log that is in order of time needs only a counting sort by unit, which a sparse transpose does."""
    from scipy.sparse import csc_array

    columns = np.arange(len(owner) + 1, dtype=np.int32 if len(owner) < 2**31 - 1 else np.int64)
    by_unit = csc_array((time, owner, columns)).tocsr()
    return by_unit.indices, by_unit.data[1:] == by_unit.data[:-1]


def _packed(owner: Int[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]) -> RoughOrder:
    """Plain integers sort fastest. Each holds a row's unit, its time as finely as the bits allow, and its position."""
    row_bits, (earliest, latest) = len(owner).bit_length(), (time.min(), time.max())
    time_bits = min(63 - row_bits - int(owner.max()).bit_length(), 32)
    keys, same = np.empty(len(owner), np.int64), np.empty(len(owner) - 1, bool)
    # Blocks stay in the cache.
    blocks = [slice(start, min(start + _BLOCK, len(owner))) for start in range(0, len(owner), _BLOCK)]
    for block in blocks:
        ticks = ((time[block] / 2 - earliest / 2) / (latest / 2 - earliest / 2 or 1) * (2**time_bits - 1)).astype(int)
        keys[block] = (owner[block].astype(int) << time_bits | ticks) << row_bits | np.arange(block.start, block.stop)
    keys.sort()
    for block in blocks:
        coarse = keys[block.start : block.stop + 1] >> row_bits
        same[block] = coarse[1:] == coarse[:-1]
    return np.bitwise_and(keys, (1 << row_bits) - 1, out=keys), same


def fleet_from_arrays(
    times: Numbers,
    values: Numbers,
    loads: Mapping[str, Numbers],
    units: Sequence | None,
    start: Start,
    censored: Numbers | None = None,
) -> RaggedArrays:
    """See `Fleet.from_arrays`."""
    readings = _numbers("values", values)
    if not 1 <= readings.ndim <= 3:
        raise InputError(f"values must be shaped (units, readings[, channels]), not {readings.shape}.")
    readings = np.atleast_3d(readings)
    count, length, channels = readings.shape
    names = np.arange(count) if units is None else np.array(list(units), object)
    if len(names) != count:
        raise InputError(f"There are {len(names)} unit names for {count} rows of values.")
    if not isinstance(loads, Mapping):
        raise InputError("loads must map each load's name to its values, as in loads={'temp_c': temperatures}.")

    def column(name: str, array: Numbers) -> Float[np.ndarray, " rows"]:
        numbers = _numbers(name, array)
        try:
            return np.broadcast_to(numbers, (count, length)).ravel()
        except ValueError:
            raise InputError(
                f"{name} has shape {numbers.shape}, which does not broadcast to (units, readings) = {(count, length)}."
            ) from None

    load_table = np.array([column(name, load) for name, load in loads.items()]).reshape(len(loads), count * length).T
    times, clock = _in_hours(times)
    labels = Labels("unit", "hours" if clock else "time", Labels.for_channels(channels), tuple(loads), dated=False)
    origin = start if isinstance(start, str) else _numbers("start", _in_hours(in_order_of(names, start))[0])
    stamps, rows = _numbers("times", times), (column("times", times), readings.reshape(-1, channels), load_table)
    if censored is not None or clock == "M":
        sides = None if censored is None else np.nan_to_num(column("censored", censored))
        return assemble(names, np.repeat(np.arange(count), length), *rows, labels, origin, (), clock == "M", sides)
    if units is None and readings.size and isinstance(origin, str) and stamps.shape == (length,) and _is_plain(stamps):
        # One vector of times settles the order of all rows, so none need be checked.
        check_choice("start", origin, RULES)
        return aged(RaggedArrays(names, length * np.arange(count + 1), *rows, np.zeros(count), labels), origin, None)
    return assemble(names, np.repeat(np.arange(count), length), *rows, labels, origin)


def _in_hours(times: Numbers) -> tuple[Numbers, str]:
    """NumPy's dates ("M") and durations ("m") as hours, with that letter. Any other times stay as they are."""
    first = times[0] if isinstance(times, list | tuple) and times else times
    if (kind := getattr(getattr(first, "dtype", None), "kind", "")) not in ("M", "m"):
        return times, ""
    stamps = np.asarray(times, f"{kind}8[us]")
    return (stamps - np.zeros((), stamps.dtype)) / np.timedelta64(1, "h"), kind


def _is_plain(stamps: Float[np.ndarray, " times"]) -> bool:
    return bool(np.isfinite(stamps).all() and (np.diff(stamps) > 0).all() and placeholders(stamps, False) is None)


def _numbers(name: str, array: Numbers) -> Float[np.ndarray, "..."]:
    try:
        return np.array(unmasked(array), np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers; pad with NaN. ({error})") from None


def placeholders(time: Stamps, are_dates: bool) -> Bool[np.ndarray, " rows"] | None:
    """The stamps that a clock gives before it is set, such as 1970, if there are any among real ones.

    Args:
        are_dates: the stamps are hours since 1970. Other numbers count only if the rest look like Unix time.
    """
    earliest, latest = time.min(initial=np.inf), time.max(initial=-np.inf)
    if are_dates and latest - earliest > 10 * _YEAR:
        day = np.floor(time / 24).astype("datetime64[D]")
        suspect = (time < _YEAR) | (day == day.astype("datetime64[Y]"))
        found = suspect & (time < time[~suspect].min(initial=np.inf) - 10 * _YEAR)
    elif not are_dates and latest > _UNIX_TIME_FROM and (found := time < latest / 50).any():
        found &= time[~found].min() > max(_UNIX_TIME_FROM, 3 * np.ptp(time[~found])) and 2 * found.sum() < len(time)
    else:
        return None
    return found if found.any() and not found.all() else None


def in_order_of(units: Shaped[np.ndarray, " units"], by_name: Mapping) -> list:
    """A mapping's entry for each unit, or None. Names are compared as text."""
    if not hasattr(by_name, "items"):
        raise InputError(f"start cannot be {by_name!r}. Give one of {listing(RULES)}, or a mapping from unit names.")
    entries = {str(name): entry for name, entry in by_name.items()}
    if not any(str(name) in entries for name in units):
        raise InputError(f"start names none of the units. They are {listing(units)}.")
    return [entries.get(str(name)) for name in units]


def aged(fleet: RaggedArrays, rule: str, installed: PerUnit | None) -> RaggedArrays:
    """With ages counted from each unit's stamp in `installed` or, where that is missing, by one of `RULES`."""
    present = fleet.lengths > 0
    if not present.any():
        return fleet
    first, last = fleet.time[fleet.offsets[:-1][present]], fleet.time[fleet.offsets[1:][present] - 1]
    notes, origin, label = fleet.notes, np.zeros(len(fleet)), fleet.labels.time
    if rule == "auto" and first.min() > max(_UNIX_TIME_FROM, 3 * (last - first).max()):
        rule = "first"
        notes += (f"{label} looks like Unix time, so age counts from each unit's first row.",) * (installed is None)
    if rule == "first":
        origin[present] = first
    if installed is not None:
        origin = np.where(np.isfinite(installed), installed, origin)
        if (unknown := present & ~np.isfinite(installed)).any():
            since = "its first row" if rule == "first" else f"{label} 0"
            notes += (f"Unit {listing(fleet.units[unknown])} has no start, so its age counts from {since}.",)
    if (early := first - origin[present]).min() < 0:
        unit = fleet.units[present][early.argmin()]
        if installed is not None:
            raise InputError(f"Unit {unit} has a row {-early.min():g} {label} before its start. Correct one of them.")
        raise InputError(
            f"Unit {unit} has a negative {label} ({early.min():g}). Give ages, or start='first' (--start first) to"
            " count from each unit's first row."
        )
    time = fleet.time - np.repeat(origin, fleet.lengths) if origin.any() else fleet.time
    return fleet.replace(time=time, start=origin, notes=notes)
