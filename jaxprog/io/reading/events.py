"""A maintenance log or a table of lives: a row for each event, whose columns are found by their headers."""

from contextlib import suppress

import numpy as np
import pandas as pd

from jaxprog.data import headers
from jaxprog.data.fleet import Fleet
from jaxprog.data.lives import is_table_of_lives
from jaxprog.data.log_columns import with_headers
from jaxprog.data.outcomes import TIMES, roles_of
from jaxprog.errors import InputError, listing
from jaxprog.io.reading.cells import kind
from jaxprog.io.reading.dates import times
from jaxprog.io.reading.finding import footer_rows, rows_at
from jaxprog.io.reading.header_row import ROWS_ABOVE
from jaxprog.io.reading.names import unit_names
from jaxprog.io.reading.numbers import numbers
from jaxprog.io.reading.request import Request
from jaxprog.io.reading.sources import open_grid
from jaxprog.io.reading.table import TEXT, Table, filled_rows


def events_in(request: Request) -> pd.DataFrame:
    return _frame(_table(request, {"unit", "time"}))


def lives_in(request: Request, table: Table | None = None) -> Fleet:
    fleet = Fleet.from_lives(_frame(table or _table(request, {"time"})))
    return fleet.replace(notes=(*request.notes, *fleet.notes))


def holds_lives(table: Table) -> bool:
    """Whether a table that was given as readings is one of lives."""
    request = table.request
    if request.value or request.layout or request.unit in ("file", "sheet", "row") or request.time == "row":
        return False
    with suppress(InputError):
        has_readings = any(headers.ranked_role(name) in [("value", 2), ("value", 3)] for name in table.names)
        return not has_readings and "time" in _roles(table.names, request) and is_table_of_lives(_frame(table))
    return False


def _frame(table: Table) -> pd.DataFrame:
    """Indexed by the rows' numbers in the file, so that a message can name them.

    A column takes the name of its role, and the table keeps a record of its header.
    """
    roles = _roles(table.names, table.request)
    role_of = {column: role for role, column in roles.items() if role not in ("count", "censored")}
    frame, kept = pd.DataFrame(index=table.rows), {}
    for column, header in enumerate(table.names):
        name = role_of.get(column, header)
        if column == roles.get("unit"):
            names, owner = unit_names(table, column)
            frame[name] = names[owner]
        elif column in role_of and name in TIMES and table.kinds[column] != "empty":
            hours, what = times(table, column)
            frame[name] = pd.to_datetime(np.round(hours * 3.6e6), unit="ms") if what == "dates" else hours
            kept[name] = "hours" if what == "durations" else header
        elif name not in ("", "unit", *TIMES):
            frame[name], kept[name] = table.columns[column].cast(TEXT).to_pylist(), header
            if column not in role_of and table.kinds[column] == "number":
                with suppress(InputError):
                    frame[name] = numbers(table, column)
    return with_headers(frame, {name: header for name, header in kept.items() if name != header})


def _roles(names: list[str], request: Request) -> dict[str, int]:
    asked = {"unit": request.unit, "time": request.time}
    return roles_of(names, {role: str(header) for role, header in asked.items() if header}, {})


def _table(request: Request, needed: set[str]) -> Table:
    """Under the first row that heads the `needed` roles, and has times below it."""

    def is_header(row: list[str], below: list[list[str]]) -> bool:
        try:
            roles = _roles(row, request)
        except InputError:
            return False
        return needed <= roles.keys() and (
            len(needed) > 1 or any(kind(each[roles["time"]]) == "number" for each in below)
        )

    names, grid = open_grid(request)
    rows = np.arange(len(grid[0]) if grid else 0) + 1
    if names is None:
        top = rows_at(grid, 0, ROWS_ABOVE)
        found = [at for at, row in enumerate(top) if is_header(row, top[at + 1 : at + 3])]
        # A title may name a time too, but it has fewer cells than the header under it.
        at = max(found[:3], key=lambda at: sum(kind(cell) == "text" for cell in top[at]), default=0)
        names, grid, rows = top[at] if top else [], [column[at + 1 :] for column in grid], rows[at + 1 :]
    if not needed <= _roles(names, request).keys():
        columns = "a column of units and one of times" if "unit" in needed else "a column of times"
        raise InputError(
            f"A log needs {columns}, but its headers are {listing(names, 12)}. Call them unit and time, or name them"
            " with unit= and time=."
        )
    if (filled := filled_rows(grid)) is not None:
        grid, rows = [column.filter(filled) for column in grid], rows[filled]
    is_text = all(column.type == TEXT for column in grid)
    if count := is_text and footer_rows(rows_at(grid, max(len(rows) - ROWS_ABOVE, 0), ROWS_ABOVE)):
        request.note(f"Rows left out as summaries or remarks: {listing(rows[-count:])}.")
        grid, rows = [column[: len(rows) - count] for column in grid], rows[:-count]
    if not len(rows):
        raise InputError("There are no events under the header.")
    return Table(names, grid, rows, request)
