"""From time stamps to ages: where each unit's life starts, and which stamps are no real time."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxprog.data.ragged import PerUnit, RaggedArrays
from jaxprog.errors import InputError, listing

Stamps = Float[np.ndarray, " rows"]

RULES = ("auto", "zero", "first")
# Unix time passed this many seconds in 1985.
_UNIX_TIME_FROM = 5e8
_YEAR = 8766  # Hours.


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
