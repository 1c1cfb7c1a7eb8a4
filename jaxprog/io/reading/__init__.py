"""Read a table of readings from a file as its author saved it.

`sources` opens a path, with `folders`, `text`, `workbook` and `matlab`, and gives grids of cells; `finding` and
`header_row` find the table in a grid; `roles` says which column is which; `numbers` and `dates` read the cells;
`layouts` and `blocks` make rows of readings; and `combining` makes the fleet. `bulk` is a shortcut
for large files. Only `request` is imported with the package, since most of the others load PyArrow.
"""

import os
from collections.abc import Sequence

from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.data.ragged import Start
from jaxprog.io.reading.request import Column, DateOrder, Layout, Request


def read(
    path: str | os.PathLike,
    *,
    unit: Column | None = None,
    time: Column | None = None,
    value: Column | Sequence[Column] | None = None,
    loads: Column | Sequence[Column] | None = None,
    facts: Column | Sequence[Column] | None = None,
    layout: Layout | None = None,
    sheet: str | int | None = None,
    start: Start = "auto",
    dates: DateOrder | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Fleet:
    """Read a `Fleet` from a file. Its `notes` say what was left out or had to be interpreted.

    A table that says of each row whether it is a failure, and has no readings, is read by `read_lives`.

    Args:
        path: a CSV, TSV, text, Excel, Parquet or MATLAB file, a folder of them, or a pattern such as "cells/*.csv".
            No other argument is needed unless an error message names it.
        unit, time, value, loads: columns, by header or by number from 1. Several values are channels, and value="*"
            takes every other column of numbers; by default those are loads. time="row" counts each unit's rows from
            1, and unit="file" or "sheet" reads each file or sheet as one unit. unit="row" makes each row a unit.
        facts: columns that group units, such as lot or maker. By default, unless `loads` is given, every other column
            of text that stays the same for each unit.
        layout: "long" has a row per reading; the others are "column-per-unit" and "row-per-unit".
        sheet: a workbook's sheet or a MATLAB file's variable, by name or by number from 1; or "*" for all.
        start: age counts from time "zero" or from each unit's "first" row. "auto" chooses "first" for dates, which
            become hours, and for Unix time stamps. Or when each unit was installed, on the clock of the times: a
            column's header, or a mapping from unit names.
        dates: "day-first" or "month-first", for dates such as 01/02/2024.
        decimal: "." or ",", for numbers such as 1,234.
        encoding: of a text file, such as "cp1251".

    Examples:
        >>> jp.alloy_a().to_frame().to_csv("cracks.csv", index=False)
        >>> len(jp.read("cracks.csv"))
        21
    """
    return understand(Request(path, unit, time, value, loads, layout, sheet, start, dates, decimal, encoding, facts))


def understand(request: Request) -> Fleet:
    """The fleet in a file. The request's `found` then says how it was read."""
    from jaxprog.io.reading.combining import fleet_of_parts
    from jaxprog.io.reading.sources import open_parts

    with request.blamed():
        return fleet_of_parts(open_parts(request), request)


def read_thresholds(path: str | os.PathLike) -> dict[str, str]:
    """Each unit's threshold, from a table of names and then levels or percentages."""
    from jaxprog.io.reading.thresholds import thresholds_in

    request = Request(path)
    with request.blamed():
        return thresholds_in(request)


def read_events(
    path: str | os.PathLike,
    *,
    unit: str | None = None,
    time: str | None = None,
    sheet: str | int | None = None,
    dates: DateOrder | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> "pd.DataFrame":
    """Read a maintenance log for `Fleet.with_events`. Returns a table with a row per event.

    Args:
        path: a text, Excel or Parquet file.
        unit, time, sheet, dates, decimal, encoding: as in `read`, with columns given by header.

    Examples:
        >>> _ = Path("log.csv").write_text("unit;time;failed\\nA;120,5;1\\nB;300;0")
        >>> jp.read_events("log.csv").time.tolist()
        [120.5, 300.0]
    """
    from jaxprog.io.reading.events import events_in

    request = Request(path, unit, time, sheet=sheet, dates=dates, decimal=decimal, encoding=encoding)
    with request.blamed():
        return events_in(request)


def read_lives(
    path: str | os.PathLike,
    *,
    unit: str | None = None,
    time: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Fleet:
    """Read a table of lives: ages, whether each is a failure, and any counts. Returns a `Fleet` without readings.

    Args:
        path: a text, Excel or Parquet file, with the columns of `Fleet.from_lives`.
        unit, time, sheet, decimal, encoding: as in `read`, with columns given by header.

    Examples:
        >>> _ = Path("fans.csv").write_text("Hours,Event,Count\\n450,Fail,1\\n900,Censored,5")
        >>> len(jp.read_lives("fans.csv"))
        6
    """
    from jaxprog.io.reading.events import lives_in

    request = Request(path, unit, time, sheet=sheet, decimal=decimal, encoding=encoding)
    with request.blamed():
        return lives_in(request)
