"""Put the times of a log on the clock of the readings."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxprog.data.frames import holds_dates, stamps_of, time_header
from jaxprog.data.quantities import time_factor
from jaxprog.data.ragged import RaggedArrays, first_and_last
from jaxprog.errors import InputError, warn

PerRow = Float[np.ndarray, " rows"]

_DAY, _LONGEST_MONTH = 24.0, 31 * 24.0
# Fewer units than this show no pattern.
_FEWEST_UNITS = 5


def factor_for(fleet: RaggedArrays, column: pd.Series, header: str) -> float:
    """What converts a log's column of times to the readings' unit. Dates and ages cannot be converted."""
    labels, are_dates = fleet.labels, holds_dates(column)
    are_ages = (
        not are_dates and np.nanmax(stamps_of(column), initial=-np.inf) < fleet.start.min() and column.notna().any()
    )
    if (are_dates and labels.dated is False) or (are_ages and labels.dated):
        kinds = ("dates", f"ages ({labels.time!r})") if are_dates else ("ages", "dates")
        raise InputError(
            f"The log's {header!r} holds {kinds[0]}, but the readings have {kinds[1]}. These are different clocks. Give"
            " both as dates, or both as ages."
        )
    return 1.0 if are_dates or labels.dated else time_factor(time_header(column, header), labels.time, "the readings")


def resolution_of(column: pd.Series, factor: float) -> float:
    """The period that each time stands for, if the log gives only the month, the day or a whole number; or else 0."""
    stamps = stamps_of(column)
    if not holds_dates(column):
        return factor if (stamps % 1 == 0).all() and (factor > 1 or len(stamps) >= _FEWEST_UNITS) else 0.0
    dates = pd.to_datetime(column.astype(object))
    if not (dates == dates.dt.normalize()).all():
        return 0.0
    return _LONGEST_MONTH if (dates.dt.day == 1).all() and dates.nunique() >= _FEWEST_UNITS else _DAY


def within_period(fleet: RaggedArrays, owner: Int[np.ndarray, " rows"], time: PerRow, period: float) -> PerRow:
    """Each event at the start of the longest pause in its unit's readings during the period that its time stands for.

    A unit that is not read again has stopped at its last reading.
    """
    read, moved = fleet.keep(fleet.observed), time.copy()
    stamps = read.owner + 1j * read.time  # Complex numbers sort by unit, and then by time.
    first, end = (
        np.searchsorted(stamps, owner + 1j * time, "right"),
        np.searchsorted(stamps, owner + 1j * (time + period)),
    )
    for row in np.flatnonzero(end > first):
        following = read.time[end[row]] if end[row] < read.offsets[owner[row] + 1] else np.inf
        starts = np.append(time[row], read.time[first[row] : end[row]])
        pauses = np.diff(starts, append=following)
        if first[row] > read.offsets[owner[row]]:
            pauses[0] += time[row] - read.time[first[row] - 1]
        moved[row] = starts[np.argmax(pauses >= 0.99 * pauses.max())]
    return moved


def warn_if_scaled(fleet: RaggedArrays, owner: Int[np.ndarray, " rows"], time: PerRow) -> None:
    """A log in another unit, which no header states, has times that are a multiple of the last readings'."""
    last = np.append(fleet.time, 0)[first_and_last(fleet, fleet.observed)[1]]
    logged = np.zeros(len(fleet))
    np.maximum.at(logged, owner, time)
    if (both := (logged > 0) & (last > 0)).sum() < _FEWEST_UNITS or fleet.labels.dated:
        return
    logs, gaps = np.log(logged[both]), np.log(logged[both] / last[both])
    ratio = float(np.exp(np.median(gaps)))
    is_multiple = np.median(np.abs(gaps - np.median(gaps))) < 0.3 * np.median(np.abs(logs - np.median(logs)))
    if (is_multiple and not 1 / 3 < ratio < 3) or logged.max() < np.median(last[both]) / 5:
        warn(
            f"The log's times are about {ratio:.3g} times those of the same units' last readings. If it is on another"
            " clock, state the units in both headers, as in `hours` and `days`, and the log will be converted."
        )


def warn_if_unwatched(
    last: Float[np.ndarray, " units"], is_logged: Bool[np.ndarray, " units"], failures: PerRow
) -> None:
    """Units without a row count as lost from view at their `last` readings, which may be long before any failure."""
    if is_logged.all() or not len(failures):
        return
    is_unread = np.median(last[is_logged]) < np.median(failures) / 2
    if is_unread and np.mean(failures > last[~is_logged].max()) > 0.5:
        warn(
            f"{np.sum(~is_logged)} units have no row in the log, and were last read before most of the failures. They"
            " count as watched only until that reading, so lives will be far too short if they ran on. When did"
            " watching end? Give each a row with that time and `failed` 0, or give until=."
        )
