"""The sheets of a workbook as grids of text, with each cell as a CSV file would hold it."""

import datetime
import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree.ElementTree import ParseError

import pyarrow.compute as pc

from jaxprog.errors import InputError, listing
from jaxprog.io.reading import headers
from jaxprog.io.reading.cells import UNCALCULATED
from jaxprog.io.reading.formats import Formats, formats_of
from jaxprog.io.reading.request import Request, check_size, chosen_sheets
from jaxprog.io.reading.table import Grid, Row, grid_of
from jaxprog.io.reading.text import text_grid


def sheets_in(data: bytes, request: Request) -> dict[str, Grid]:
    """The sheet that was asked for, or else the visible ones that hold numbers and are no summary."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if data.startswith(b"PK"):
            check_size(sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist()), "bytes")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = chosen_sheets(book.sheet_names, request)
        charts = [each.name for each in book.sheets_metadata if each.typ != SheetTypeEnum.WorkSheet]
        hidden = [each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible]
        names = [name for name in names if name not in charts] or names
        formats, sheets = formats_of(data, names, request), {}
        for name in names:
            sheet = book.get_sheet_by_name(name)
            formats[name].merged.extend(sheet.merged_cell_ranges or ())
            sheets[name] = _as_rows(sheet.to_python(skip_empty_area=False), formats[name])
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, ParseError, LookupError) as error:
        if "limit exceeded" in str(error):
            raise InputError(
                f"A sheet spans too many cells ({error}). Delete any stray cell far from the table, or save it as CSV."
            ) from None
        raise InputError(f"It is not a workbook that can be opened ({error}). Save it again, or as CSV.") from None

    shown = {name: rows for name, rows in sheets.items() if rows and name not in hidden}
    tables = _with_data({name: rows for name, rows in shown.items() if not _is_summary(name)}) or _with_data(shown)
    tables = tables or list(shown) or names[:1]
    if others := [name for name, rows in sheets.items() if rows and name not in tables]:
        request.note(f"Sheets that are hidden, or hold a summary or no table, were left out: {listing(others)}.")
    request.found["format"] = f"workbook, sheet {listing(map(repr, tables))}"
    return {name: _grid(sheets[name], request) for name in tables}


def as_text(cell: Any) -> str:
    """A cell of any type, in a form that is read back exactly."""
    if isinstance(cell, datetime.timedelta):
        size, sign = abs(cell), "-" * (cell < datetime.timedelta())
        hours = size // datetime.timedelta(hours=1)
        return f"{sign}{hours}:{size.seconds // 60 % 60:02}:{size.seconds % 60:02}.{size.microseconds:06}"
    if not isinstance(cell, float):
        return str(cell)
    # A cell that is a number must not look like 1.234, which could be over a thousand.
    return f"{cell:.0f}" if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))


def _as_rows(cells: list[list[Any]], formats: Formats) -> list[Row]:
    rows = [[as_text(cell) for cell in row] for row in cells]
    for row, column in formats.percentages:
        if row < len(cells) and column < len(cells[row]) and type(cell := cells[row][column]) in (int, float):
            rows[row][column] = as_text(float(f"{100 * cell:.15g}")) + "%"
    for row, column in formats.uncalculated:
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = UNCALCULATED
    # A cell that is merged downwards holds for each of its rows. One that is merged across is mostly a title.
    for (top, left), (bottom, _) in formats.merged:
        for below in rows[top + 1 : bottom + 1]:
            if left < min(len(below), len(rows[top])) and any(below):
                below[left] = rows[top][left]
    return rows


def _grid(rows: list[Row], request: Request) -> Grid:
    """A CSV file that was opened with the wrong separator has its whole lines in one column."""
    grid = grid_of(rows)
    used = [column for column in grid if column.null_count < len(column)]
    if len(used) != 1 or not pc.any(pc.match_substring_regex(used[0], r"\pL.*[,;\t|]")).as_py():
        return grid
    lines, facts = "\n".join(used[0].fill_null("").to_pylist()), dict(request.found)
    grid = text_grid(lines.encode(request.encoding or "utf-8", "replace"), request)
    request.found |= facts
    return grid


def _is_summary(name: str) -> bool:
    return (len(name) > 1 and headers.is_summary(name)) or headers.titles_summary(name)


def _with_data(sheets: dict[str, list[Row]]) -> list[str]:
    """The sheets with two rows of numbers, and those that start as they do: a new unit has only one."""
    tops = [rows[0] for rows in sheets.values() if sum(map(_has_data, rows[:1000])) > 1]
    return [name for name, rows in sheets.items() if rows[0] in tops]


def _has_data(row: Row) -> bool:
    return sum(map(bool, row)) > 1 and any(re.match(rf"\s*[+-]?\d|{UNCALCULATED}", cell) for cell in row)
