"""Read times: ages as numbers, and dates and durations as hours, with any time zone and order of day and month."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from jaxprog.data import headers
from jaxprog.data.lazy import pd
from jaxprog.errors import InputError
from jaxprog.io.reading.cells import CLOCK, IN_WORDS, YEAR_FIRST, YEAR_LAST, is_clock
from jaxprog.io.reading.numbers import numbers, without_missing
from jaxprog.io.reading.request import option
from jaxprog.io.reading.table import Table, matches

Hours = Float[np.ndarray, " rows"]

# The day numbers of 1970. Only those for the years 1982 to 2119 are taken for dates.
_EPOCHS, _DAYS = {"a spreadsheet's": 25_569, "MATLAB's": 719_529}, (4431, 54_431)

_ZONED = r"(?i)^(?P<local>.*?\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]\.?m\b\.?)?)\s*(?P<zone>.*?)(?P<year> \d{4})?$"
_OFFSET = re.compile(r"(?:GMT|UTC|UT)? ?([+-])([01]?\d)(?::?([0-5]\d))?(?: [A-Z]{2,5})?")
_HOURS_AHEAD = {
    name: hours
    for hours, names in {
        0: "Z UT UTC GMT WET",
        1: "BST WEST CET MEZ",
        2: "CEST MESZ EET",
        3: "EEST MSK",
        9: "JST KST",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
        -4: "EDT",
        -5: "EST CDT",
        -6: "CST MDT",
        -7: "MST PDT",
        -8: "PST",
    }.items()
    for name in names.split()
}


def times(table: Table, column: int) -> tuple[Hours, str]:
    """The column's times, and what they are: "numbers", "durations" in hours, or "dates" in hours since 1970."""
    cells = table.columns[column]
    if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
        return _hours(cells), "dates" if pa.types.is_timestamp(cells.type) else "durations"
    if table.kinds[column] != "date":
        return _from_numbers(table, column)
    cells = without_missing(cells)
    if is_clock(table.samples[column][0]):
        return _durations(table, column, cells), "durations"
    return _dates(table, column, cells), "dates"


def _from_numbers(table: Table, column: int) -> tuple[Hours, str]:
    values = numbers(table, column)
    if headers.names_dates(table.names[column]) and len(known := values[~np.isnan(values)]):
        for whose, epoch in _EPOCHS.items() if "stamp" not in table.names[column].lower() else ():
            if _DAYS[0] < known.min() - epoch and known.max() - epoch < _DAYS[1]:
                table.request.note(f"The numbers in {table.label(column)!r} were read as {whose} dates.")
                return np.round((values - epoch) * 86400, 3) / 3600, "dates"
        if all(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", cell) for cell in table.samples[column]):
            digits = without_missing(table.columns[column].cast(pa.large_string()))
            return _dates(table, column, pc.replace_substring_regex(digits, r"^(....)(..)", r"\1-\2-")), "dates"
    return values, "numbers"


def _durations(table: Table, column: int, cells: pa.ChunkedArray) -> Hours:
    parts = pc.extract_regex(cells, CLOCK)
    _check(table, column, np.asarray(parts.is_null()) & np.asarray(cells.is_valid()), "a duration such as 12:30:00")
    fields = (pc.replace_substring(pc.utf8_lpad(pc.struct_field(parts, name), 1, "0"), ",", ".") for name in "dhms")
    days, hours, minutes, seconds = (np.asarray(field.cast(pa.float64())) for field in fields)
    morning, afternoon = (matches(pc.struct_field(parts, "half"), f"(?i){half}") for half in "ap")
    hours = np.where(morning | afternoon, hours % 12 + 12 * afternoon, hours)
    return 24 * days + hours + minutes / 60 + seconds / 3600


def _dates(table: Table, column: int, cells: pa.ChunkedArray) -> Hours:
    if (hours := _from_iso(cells)) is not None:
        return hours
    coded = cells.combine_chunks().dictionary_encode(null_encoding="encode")
    (distinct, ahead), position = _without_zones(coded.dictionary), np.asarray(coded.indices)
    if (unknown := np.isnan(ahead)[position]).any():
        raise InputError(
            f"{table.place(column, unknown.argmax())}, whose time zone is not recognised. End every date with an"
            " offset such as +01:00, or remove all the zones."
        )
    year_first = r"\3-\1-\2" if _month_first(table, column, distinct, position) else r"\3-\2-\1"
    for pattern, replacement in {
        YEAR_LAST: year_first,
        r"^([0-6]\d-\d\d?-)": r"20\1",
        r"^(\d\d-\d\d?-)": r"19\1",
        YEAR_FIRST: r"\1-\2-\3",
        r"([- ])(\d)\b": r"\10\2",
    }.items():
        distinct = pc.replace_substring_regex(distinct, pattern, replacement)
    if (hours := _from_iso(distinct)) is None:
        hours = _leniently(distinct)
    _check(table, column, np.isnan(hours)[position] & np.asarray(cells.is_valid()), "a date")
    return (hours - ahead)[position]


def _from_iso(cells: pa.Array) -> Hours | None:
    for zone in (None, "UTC"):
        try:
            cells.drop_null()[:1].cast(pa.timestamp("us", zone))  # Failing on every cell is slow.
            return _hours(cells.cast(pa.timestamp("us", zone)))
        except pa.ArrowInvalid:
            continue
    return None


def _leniently(cells: pa.Array) -> Hours:
    """Month names, AM and PM and the like. NaN where that fails."""
    # The lenient parser would fill gaps from today's date, and take a 13th month for a day.
    whole = rf"^\d{{4}}-(0\d|1[0-2])-\d\d|{IN_WORDS}"
    texts = pc.if_else(pc.match_substring_regex(cells, whole), cells, None).to_pylist()
    return _hours(pa.array(pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")))


def _month_first(table: Table, column: int, distinct: pa.Array, position: np.ndarray) -> bool:
    parts = pc.extract_regex(distinct, YEAR_LAST.replace(r"(\d{4}", r"(?:\d{4}"))
    first, second = (np.asarray(pc.struct_field(parts, name).cast(pa.float64()))[position] for name in "ab")
    if table.request.dates or not (differ := np.abs(first - second) > 0).any():
        return table.request.dates == "month-first"
    settle = f"{option('dates', 'day-first')} or {option('dates', 'month-first')}"
    days, months = (first > 12).any(), (second > 12).any()
    if days and months:
        raise InputError(
            f"{table.place(column, (first > 12).argmax())}, with the day first. But"
            f" r{table.place(column, (second > 12).argmax())[1:]}, with the month first. Write all dates one way."
        )
    if not (days or months):
        raise InputError(f"{table.place(column, differ.argmax())}, where day or month may be first. Give {settle}.")
    table.request.note(f"Dates were read with the {'month' if months else 'day'} first; some allow no other order.")
    return bool(months)


def _check(table: Table, column: int, unreadable: np.ndarray, what: str) -> None:
    if unreadable.any():
        order = f" when read {table.request.dates}" if table.request.dates else ""
        raise InputError(f"{table.place(column, unreadable.argmax())}, which is not {what}{order}. Correct it.")


def _hours(cells: pa.Array) -> Hours:
    per_second = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[cells.type.unit]
    return np.asarray(cells.cast(pa.int64()).cast(pa.float64(), safe=False)) / (3600 * per_second)


def _without_zones(stamps: pa.Array) -> tuple[pa.Array, Float[np.ndarray, " stamps"]]:
    """Local times, and the hours that each is ahead of UTC, or NaN. Date parsers disagree on the sign of GMT+1."""
    stamps = pc.replace_substring(pc.utf8_normalize(stamps, "NFKC"), "−", "-")
    stamps = pc.replace_substring_regex(stamps, r"(:\d\d),(\d)", r"\1.\2")
    stamps = pc.replace_substring_regex(stamps, r"(?i)^([^:]*\d) ?\(?((?:GMT|UTC)[^)]*)\)?", r"\1 00:00 \2")
    zone = pc.struct_field(pc.extract_regex(stamps, _ZONED), "zone").fill_null("")
    zones = pc.if_else(stamps.is_valid(), zone, None).dictionary_encode()
    names = zones.dictionary.to_pylist()
    ahead = [_ahead(name) for name in names]
    # With no zone at all, or one unknown abbreviation throughout, the intervals are right as they stand.
    if len(names) == 1 and np.isnan(ahead[0]) and re.fullmatch("[A-Za-z]{0,5}", names[0]):
        ahead = [0.0]
    local = pc.replace_substring_regex(stamps, _ZONED, r"\1\3")
    return local, np.array([*ahead, 0.0])[np.asarray(zones.indices.fill_null(-1))]


def _ahead(zone: str) -> float:
    name = re.sub(r"(?<=\w) ?[(\[].*", "", zone.upper()).strip("()")
    if offset := _OFFSET.fullmatch(name):
        return (int(offset[2]) + int(offset[3] or 0) / 60) * (-1 if offset[1] == "-" else 1)
    return _HOURS_AHEAD.get(name, np.nan)
