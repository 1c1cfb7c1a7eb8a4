"""A maintenance log: a row for each event, whose columns are found by their headers."""

import numpy as np
import pandas as pd

from jaxprog.data.events import HEADERS, plain
from jaxprog.errors import InputError, listing
from jaxprog.io.reading import headers
from jaxprog.io.reading.dates import times
from jaxprog.io.reading.finding import rows_at
from jaxprog.io.reading.header_row import ROWS_ABOVE
from jaxprog.io.reading.names import unit_names
from jaxprog.io.reading.request import Request
from jaxprog.io.reading.sources import open_grid
from jaxprog.io.reading.table import TEXT, Table, filled_rows


def events_in(request: Request) -> pd.DataFrame:
    """Indexed by the rows' numbers in the file, so that a message can name them."""
    table = _table(request)
    roles = _roles(table.names, request)
    names, owner = unit_names(table, roles["unit"])
    frame = pd.DataFrame({"unit": names[owner]}, table.rows)
    for column, header in enumerate(table.names):
        role = next((role for role, position in roles.items() if position == column), header)
        if role in ("time", "after", "entry") and table.kinds[column] != "empty":
            hours, what = times(table, column)
            frame[role] = pd.to_datetime(np.round(hours * 3.6e6), unit="ms") if what == "dates" else hours
        elif role not in ("", "unit", "time", "after", "entry"):
            frame[role] = table.columns[column].cast(TEXT).to_pylist()
    return frame


def _roles(names: list[str], request: Request) -> dict[str, int]:
    """The column of each role that a header claims."""
    found: dict[str, int] = {}
    asked = {"unit": request.unit, "time": request.time}
    for role, others in HEADERS.items():
        for wanted in [asked[role]] if asked.get(role) else [role, *others]:
            if matches := [column for column, name in enumerate(names) if plain(name) == plain(wanted)]:
                found.setdefault(role, matches[0])
    for role in (role for role in asked if role not in found and not asked[role]):
        ranks = {column: headers.ranked_role(name) for column, name in enumerate(names) if column not in found.values()}
        if able := [column for column, (each, _) in ranks.items() if each == role]:
            found[role] = max(able, key=lambda column: ranks[column][1])
    return found


def _table(request: Request) -> Table:
    """Under the first row that heads both units and times."""
    names, grid = open_grid(request)
    rows = np.arange(len(grid[0]) if grid else 0) + 1
    if names is None:
        top = rows_at(grid, 0, ROWS_ABOVE)
        at = next((at for at, row in enumerate(top) if {"unit", "time"} <= _roles(row, request).keys()), 0)
        names, grid, rows = top[at] if top else [], [column[at + 1 :] for column in grid], rows[at + 1 :]
    if not {"unit", "time"} <= _roles(names, request).keys():
        raise InputError(
            f"A log needs a column of units and one of times, but its headers are {listing(names, 12)}. Call them unit"
            " and time, or name them with unit= and time= in jp.read_events."
        )
    if (filled := filled_rows(grid)) is not None:
        grid, rows = [column.filter(filled) for column in grid], rows[filled]
    if not len(rows):
        raise InputError("There are no events under the header.")
    return Table(names, grid, rows, request)
