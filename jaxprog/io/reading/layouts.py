"""From a table to rows of readings, whether it has a row per reading, a column per unit or a row per unit."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int, Shaped

from jaxprog.data import headers
from jaxprog.data.ragged import Labels, coded
from jaxprog.errors import InputError, listing
from jaxprog.io.reading.blocks import stacked
from jaxprog.io.reading.cells import MISSING, UNCALCULATED, is_clock, is_date, is_number, kind
from jaxprog.io.reading.dates import times
from jaxprog.io.reading.loads import facts_in_columns, loads_above, loads_in_columns
from jaxprog.io.reading.names import unit_names
from jaxprog.io.reading.numbers import numbers, readings
from jaxprog.io.reading.request import Layout, NoTableError, check_size, option
from jaxprog.io.reading.roles import Roles
from jaxprog.io.reading.table import TEXT, Table


class Rows(NamedTuple):
    """A row per reading. `source` is the table's row for each, and `clock` is as `times` gives it.

    `named` is false if the table is of one unit and does not name it. `installed` is when each row's unit was new.
    `censored` is as in a fleet.
    """

    units: Shaped[np.ndarray, " units"]
    owner: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    clock: str
    values: Float[np.ndarray, "rows channels"]
    source: Int[np.ndarray, " rows"] | slice
    labels: Labels
    named: bool = True
    loads: Mapping[str, Float[np.ndarray, " rows"]] = {}
    installed: Float[np.ndarray, " rows"] | None = None
    censored: Int[np.ndarray, " rows"] | None = None


def rows_of(table: Table) -> Rows:
    if table.request.layout is None and table.request.unit is None:
        table = stacked(table) or table
    request, roles = table.request, Roles(table)
    if not len(table.rows):
        raise NoTableError("There are no readings under the header.")
    if UNCALCULATED in table.names:
        raise InputError(
            f"The header of column {table.names.index(UNCALCULATED) + 1} is a formula with no stored value."
            " Open the workbook and save it."
        )
    layout = request.found["layout"] = request.layout or _layout(table, roles)
    rows = {"long": _long, "column-per-unit": _column_per_unit, "row-per-unit": _row_per_unit}[layout](table, roles)
    blank = np.isnan(rows.values).all(1)
    if not (timed := np.isfinite(rows.time)).all() and (lost := ~timed & ~blank).any():
        raise InputError(
            f"Row {table.rows[rows.source][lost.argmax()]} has a reading but no {rows.labels.time}. Fill it in or"
            " remove the row."
        )
    loads = {**rows.loads, **loads_in_columns(table, roles, rows.owner, rows.source)}
    facts = facts_in_columns(table, roles, rows.owner, rows.source, rows.time)
    loads |= {name: coded(*each) for name, each in facts.items()}
    labels = dataclasses.replace(rows.labels, categories=tuple((name, each[0]) for name, each in facts.items()))
    if unused := [table.label(column) for column in roles.free if table.kinds[column] != "empty"]:
        request.note(f"Columns not used: {listing(unused, 12)}.")
    if empty := np.count_nonzero(blank):
        request.note(f"Rows with no reading: {empty}.")
    return rows._replace(loads=loads, labels=labels, installed=_installed(table, roles, rows))


def _installed(table: Table, roles: Roles, rows: Rows) -> Float[np.ndarray, " rows"] | None:
    for column in roles.given["start"]:
        stamps, clock = times(table, column)
        if clock != rows.clock:
            raise InputError(f"{table.label(column)!r} holds {clock}, but the times are {rows.clock}. Use one kind.")
        return stamps[rows.source]
    return None


def _layout(table: Table, roles: Roles) -> Layout:
    if roles.given["value"] or "unit" in roles.implicit:
        return "long"
    timed, time = _timed_columns(table, roles), roles.times()
    counted = "time" in roles.implicit
    if len(timed) > 1 and not counted and not any(table.kinds[column] != "text" for column in set(time) - set(timed)):
        _check_times_on_top(table, roles, timed)
        return "row-per-unit"
    others = [column for column in roles.of_kind("number") if column not in time]
    others = [column for column in others if headers.role(table.names[column]) != "load"]
    if roles.units() or (len(time) != 1 and not counted) or len(others) < 2:
        return "long"
    quantities = {headers.quantity(table.names[column]) for column in others}
    stamps = pa.array(table.rows) if counted else table.columns[time[0]].drop_null()
    for column in others if len(quantities) > 1 else ():
        table.check_calculated(column)
    if len(quantities) > 1 or 2 * len(stamps.unique()) <= len(stamps):
        names = [table.names[column] for column in others]
        raise InputError(
            f"No column names the units. If {listing(names)} are units, give {option('layout', 'column-per-unit')}."
            f" Otherwise name the readings, as in {option('value', names[-1])}, and any column of units with --unit."
        )
    return "column-per-unit"


def _timed_columns(table: Table, roles: Roles) -> list[int]:
    """The columns whose headers are times."""
    stamps = {column: headers.time_in(table.names[column]) for column in roles.free}
    return [column for column, stamp in stamps.items() if is_number(stamp) or is_date(stamp)]


def _check_times_on_top(table: Table, roles: Roles, timed: list[int]) -> None:
    """A first row of numbers could be times, or just the first readings of a table without a header."""
    others = [name for column, name in enumerate(table.names) if column not in set(timed)]
    if roles.given["unit"] or any(headers.role(name) in ("unit", "time") for name in others):
        return
    if len(timed) > 2 and len(table.rows) == (len(table.columns[0].unique()) if any(others) else len(table.rows)):
        top, clock = _times_on_top(table, timed)
        steps = np.diff(top)
        rounder = (top % 1 == 0).all() and (numbers(table, timed[-1]) % 1 > 0).any() and len(timed) > 3
        if (steps > 0).all() and (clock != "numbers" or rounder or np.allclose(steps, steps[0])):
            table.request.note("The first row was read as the times, and each row below it as a unit.")
            return
    raise InputError(
        f"The first row ({listing(table.names)}) is not clearly a header. If it holds the times and each other row is"
        f" a unit, give {option('layout', 'row-per-unit')}. If there is no header, give the columns by number, as in"
        " unit=1, time=2, value=3 (--unit 1 --time 2 --value 3)."
    )


def _times_on_top(table: Table, timed: list[int]) -> tuple[Float[np.ndarray, " times"], str]:
    stamps = pa.chunked_array([[headers.time_in(table.names[column]) for column in timed]], TEXT)
    top = Table(["header"], [stamps], np.full(len(timed), table.rows[0] - 1), table.request)
    vars(top)["marks"] = table.marks
    return times(top, 0)


def _long(table: Table, roles: Roles) -> Rows:
    check_size(len(table.rows), "readings")
    time, clock, time_label = _time_column(table, roles)
    repeats = table.request.layout is None and "unit" not in roles.implicit
    if candidates := roles.units():
        column = roles.one("unit", candidates, "the unit names")
        (units, owner), unit_label = unit_names(table, column), table.label(column)
    elif (repeats := repeats and 2 * len(np.unique(time)) <= len(time)) or table.request.unit == "row":
        if repeats and not _are_specimens(table, roles, time):
            raise InputError(
                f"Times repeat, but no column names the units. Give it, as in {option('unit', 1)}; or, if all rows"
                f" are of one unit, {option('layout', 'long')}. If each row is a specimen of a destructive test, give"
                f" {option('unit', 'row')}."
            )
        table.request.note("Each row was read as a specimen of a destructive test, and is named by its row's number.")
        units, owner, unit_label = table.rows.astype(str).astype(object), np.arange(len(time)), "row"
    else:
        units, owner, unit_label = np.array(["1"], object), np.zeros(len(time), int), "unit"
        if not (table.request.part or "unit" in roles.implicit):
            table.request.note(f"No column names units, so all rows are of one. If one does, give {option('unit', 1)}.")
    if "time" in roles.implicit:
        order = np.argsort(owner, kind="stable")
        time[order] = time - np.searchsorted(owner[order], owner[order])
    channels = roles.values(owner)
    _check_no_overflow(table, roles)
    first, sides = readings(table, channels[0])
    columns = [first, *(numbers(table, column) for column in channels[1:])]
    values = np.stack(columns, axis=1) if len(columns) > 1 else columns[0][:, None]
    labels = Labels(unit_label, time_label, tuple(map(table.label, channels)))
    return Rows(units, owner, time, clock, values, slice(None), labels, bool(candidates), censored=sides)


def _are_specimens(table: Table, roles: Roles, time: Float[np.ndarray, " rows"]) -> bool:
    """A destructive test lists its replicates together, and has no column besides its conditions and one reading."""
    others = [column for column in roles.free if table.kinds[column] != "empty"]
    conditions = [column for column in others if headers.role(table.names[column]) == "load"]
    return (
        bool(conditions)
        and len(others) - len(conditions) == (not roles.given["value"])
        and np.mean(np.diff(time) == 0) >= 0.4
    )


def _column_per_unit(table: Table, roles: Roles) -> Rows:
    time, clock, time_label = _time_column(table, roles)
    columns = [column for column in roles.of_kind("number", "empty") if headers.role(table.names[column]) != "load"]
    columns = [column for column in columns if not re.fullmatch("(?i)min(imum)?|max(imum)?|sd", table.names[column])]
    unknown = [column for column in columns if UNCALCULATED in table.samples[column]]
    columns = [each for each in columns if not (each in unknown and headers.is_average(table.names[each]))]
    columns = roles.take(roles.given["value"] or columns)
    _check_no_overflow(table, roles)
    units = np.array([table.label(column) for column in columns], object)
    _check_distinct(units, "column")
    values, sides = _block(_without_remarks(table, columns), columns)
    seen = ~np.isnan(values)
    # Rows without a reading matter only for the loads that they log.
    has_loads = roles.given["loads"] or any(
        headers.role(table.names[each]) == "load" for each in roles.of_kind("number")
    )
    owner, row = np.nonzero(np.maximum.accumulate(seen, axis=1) if has_loads else seen)
    loads = {name: load[owner] for name, load in loads_above(table, columns).items()}
    rows = Rows(units, owner, time[row], clock, values[owner, row, None], row, Labels(time=time_label), loads=loads)
    return rows._replace(censored=None if sides is None else sides[owner, row])


def _row_per_unit(table: Table, roles: Roles) -> Rows:
    timed = roles.take(_timed_columns(table, roles))
    if not timed:
        raise InputError(f"With a row per unit the headers are times, but they are {listing(table.names)}.")
    # Next to the times, a mistyped header would turn readings into a load.
    beside = {timed[0] - 1, timed[-1] + 1} & set(roles.free) - {0} if table.request.loads is None else set()
    unknown = {at: table.names[at] for at in beside if not headers.role(table.names[at])}
    slips = [at for at, name in unknown.items() if name.casefold() in MISSING - {""} or re.search(r" \d[\d.,]*$", name)]
    stray = [column for column in roles.free if timed[0] < column < timed[-1] or column in slips]
    if stray := [column for column in stray if table.kinds[column] == "number"]:
        raise InputError(f"Column {stray[0] + 1} is among the times, but has the header {table.names[stray[0]]!r}.")
    _check_no_overflow(table, roles)
    time, clock = _times_on_top(table, timed)
    labels, units = Labels(), (np.arange(len(table.rows)) + 1).astype(str).astype(object)
    corner = [column for column in roles.free if column < timed[0] and table.kinds[column] != "empty"]
    if candidates := roles.units() or [each for each in corner if headers.role(table.names[each]) != "load"][:1]:
        column = roles.one("unit", candidates, "the unit names")
        names, position = unit_names(table, column)
        is_time = headers.role(table.names[column]) == "time"
        labels = Labels(time=table.label(column)) if is_time else Labels(unit=table.names[column] or "unit")
        units = names[position]
        _check_distinct(units, "row")
    values, sides = _block(table, timed)
    row, at = np.nonzero(~np.isnan(values.T))
    rows = Rows(units, row, time[at], clock, values[at, row, None], row, labels)
    return rows._replace(censored=None if sides is None else sides[at, row])


def _time_column(table: Table, roles: Roles) -> tuple[Float[np.ndarray, " rows"], str, str]:
    if "time" in roles.implicit:
        return np.arange(1.0, len(table.rows) + 1), "numbers", "row"
    column = roles.one("time", roles.times(), "the times")
    time, clock = times(table, column)
    of_day = [each for each in roles.of_kind("date") if is_clock(table.samples[each][0])]
    if clock == "dates" and len(of_day := roles.headed("time", of_day)) == 1 and not (time % 24 > 0).any():
        table.request.note(f"The time of day in {table.label(of_day[0])!r} was added to each date.")
        time = time + np.nan_to_num(times(table, roles.take(of_day)[0])[0])
    return time, clock, table.label(column)


def _without_remarks(table: Table, columns: list[int]) -> Table:
    """Words under a column's last number, such as "585 cycles" or "failed", are no reading."""
    cleared = list(table.columns)
    remarks: list[str] = []
    for column in (column for column in columns if table.columns[column].type == TEXT):
        cells, end = table.columns[column], len(table.rows)
        for row in np.flatnonzero(np.asarray(cells.is_valid()))[:-4:-1].tolist():
            if kind(cell := cells[row].as_py()) != "text" or not re.search(r"[^\W\d_]{3}", cell):
                break
            end, remarks = row, [*remarks, f"{cell[:30]!r} under {table.label(column)}"]
        if end < len(table.rows):
            cleared[column] = pa.chunked_array([*cells[:end].chunks, pa.nulls(len(table.rows) - end, TEXT)])
    if not remarks:
        return table
    table.request.note(f"Remarks were left out: {listing(remarks)}.")
    return dataclasses.replace(table, columns=cleared, written=None)


def _block(table: Table, columns: list[int]) -> tuple[Float[np.ndarray, "columns rows"], np.ndarray | None]:
    """The readings, and their sides if any is censored."""
    if not columns:
        raise InputError("No column besides the times holds numbers.")
    check_size(len(columns) * len(table.rows), "readings")
    values, sides = zip(*(readings(table, column) for column in columns), strict=True)
    if all(each is None for each in sides):
        return np.array(values), None
    return np.array(values), np.array([np.zeros(len(table.rows)) if each is None else each for each in sides])


def _check_distinct(units: Shaped[np.ndarray, " units"], each: str) -> None:
    if repeated := [name for name, count in Counter(units).items() if count > 1]:
        raise InputError(f"Each {each} is a unit, but several are called {listing(repeated)}. Give each its own name.")


def _check_no_overflow(table: Table, roles: Roles) -> None:
    """A number beyond the last header is often the second half of one that a comma has split."""
    if table.request.found.get("separator") not in ("commas", "spaces"):
        return
    last = max((column for column, name in enumerate(table.names) if name), default=len(table.names))
    for column in roles.free:
        if column > last and table.kinds[column] == "number":
            row = np.asarray(table.columns[column].is_valid()).argmax()
            raise InputError(
                f"{table.place(column, row)}, beyond the last header. Give the column a header or, if a comma has"
                " split a number, put the number in quotes."
            )
