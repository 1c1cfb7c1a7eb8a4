"""The sheets of a workbook as grids of text, with each cell as a CSV file would hold it.

calamine reads the values. It does not report number formats or uncalculated formulas, so those are read here.
"""

import datetime
import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, ParseError

import pyarrow.compute as pc

from jaxprog.data import headers
from jaxprog.errors import InputError, listing
from jaxprog.io.reading.cells import UNCALCULATED
from jaxprog.io.reading.request import Request, check_size, chosen_sheets
from jaxprog.io.reading.table import Grid, Row, grid_of
from jaxprog.io.reading.text import text_grid

# A row and a column, from 0.
Place = tuple[int, int]

_UNKNOWN = "The workbook's number formats cannot be read, so a cell that shows 90% is 0.9. Save it as .xlsx to get 90."


class Formats(NamedTuple):
    """The cells that show a percentage, the formulas with no stored value, and the corners of merged ranges."""

    percentages: list[Place]
    uncalculated: list[Place]
    merged: list[tuple[Place, Place]]


def sheets_in(data: bytes, request: Request) -> dict[str, Grid]:
    """The sheet that was asked for, or else the visible ones that hold numbers and are no summary."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        entries = zipfile.ZipFile(io.BytesIO(data)).infolist() if data.startswith(b"PK") else []
        check_size(sum(entry.file_size for entry in entries), "bytes")
        is_open_document = any(entry.filename == "content.xml" for entry in entries)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = chosen_sheets(book.sheet_names, request)
        charts = [each.name for each in book.sheets_metadata if each.typ != SheetTypeEnum.WorkSheet]
        hidden = [each.name for each in book.sheets_metadata if each.visible != SheetVisibleEnum.Visible]
        names = [name for name in names if name not in charts] or names
        formats, sheets = _formats_of(data, names, request), {}
        for name in names:
            sheet = book.get_sheet_by_name(name, load_merged_cells=not is_open_document)
            formats[name].merged.extend(() if is_open_document else sheet.merged_cell_ranges or ())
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


def as_text(cell: object) -> str:
    """A cell of any type, in a form that is read back exactly."""
    if isinstance(cell, datetime.timedelta):
        size, sign = abs(cell), "-" * (cell < datetime.timedelta())
        hours = size // datetime.timedelta(hours=1)
        return f"{sign}{hours}:{size.seconds // 60 % 60:02}:{size.seconds % 60:02}.{size.microseconds:06}"
    if not isinstance(cell, float):
        return str(cell)
    # A cell that is a number must not look like 1.234, which could be over a thousand.
    return f"{cell:.0f}" if cell.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))


def _as_rows(cells: list[list], formats: Formats) -> list[Row]:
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


def _formats_of(data: bytes, names: list[str], request: Request) -> dict[str, Formats]:
    found = {name: Formats([], [], []) for name in names}
    if not data.startswith(b"PK"):
        _from_xls(data, found, request)
        return found
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" in archive.namelist():
        _from_xlsx(archive, found)
    elif "content.xml" in archive.namelist():
        _from_ods(archive, found)
    else:
        request.note(_UNKNOWN)
    return found


def _is_percentage(code: str) -> bool:
    """A sign that is quoted or escaped is only a label."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", code)


def _from_xlsx(archive: zipfile.ZipFile, found: dict[str, Formats]) -> None:
    parts = {name.casefold(): name for name in archive.namelist()}

    def tree(name: str) -> Element:
        return ElementTree.fromstring(archive.read(parts[name]) if name in parts else "<none/>")

    styles, book = tree("xl/styles.xml"), tree("xl/workbook.xml")
    codes = {"9": "0%", "10": "0.00%"}  # Built in.
    codes |= {each.attrib["numFmtId"]: each.get("formatCode", "") for each in styles.iterfind("{*}numFmts/*")}
    used = [codes.get(each.get("numFmtId", ""), "") for each in styles.iterfind("{*}cellXfs/*")]
    percent = {str(style) for style, code in enumerate(used) if _is_percentage(code)}
    targets = {each.get("Id"): each.attrib["Target"] for each in tree("xl/_rels/workbook.xml.rels")}
    is_stale = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    for sheet in (each for each in book.iterfind("{*}sheets/*") if each.get("name") in found):
        target = posixpath.normpath(posixpath.join("/xl", targets[_attributes(sheet)["id"]]))
        xml, formats = archive.read(parts[target[1:].casefold()]), found[sheet.attrib["name"]]
        if not (percent or re.search(rb"[<:]f[ >/]", xml)):
            continue
        stored = {}
        for place, cell in _xlsx_cells(xml):
            if cell.get("s", "0") in percent:
                formats.percentages.append(place)
            if cell.find("{*}f") is not None:
                value = cell.findtext("{*}v")
                stored[place] = value if cell.get("t") in ("str", "inlineStr") else value or None
        # Libraries that write formulas store no value, or 0 for each and a request to calculate them.
        placeholder = "0" if is_stale and set(stored.values()) <= {"0", None} else None
        formats.uncalculated.extend(place for place, value in stored.items() if value in (None, placeholder))


def _xlsx_cells(xml: bytes) -> Iterator[tuple[Place, Element]]:
    """A row or a cell that gives no address follows the one before."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            row, column = int(element.get("r", row + 1)), 0
            for cell in element:
                letters = reversed(cell.get("r", "").rstrip("0123456789").upper())
                column = sum((ord(letter) - 64) * 26**at for at, letter in enumerate(letters)) or column + 1
                yield (row - 1, column - 1), cell
            element.clear()


def _from_ods(archive: zipfile.ZipFile, found: dict[str, Formats]) -> None:
    for table in ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}table"):
        if (formats := found.get(_attributes(table).get("name", ""))) is None:
            continue
        top = 0
        for row in table.iterfind(".//{*}table-row"):
            height, left = int(_attributes(row).get("number-rows-repeated", 1)), 0
            for cell in map(_attributes, row):
                width = int(cell.get("number-columns-repeated", 1))
                places = ((top + down, left + across) for down in range(height) for across in range(width))
                if cell.get("value-type") == "percentage":
                    formats.percentages.extend(places)
                elif "formula" in cell and "value-type" not in cell and "style-name" not in cell:
                    formats.uncalculated.extend(places)
                if (span := int(cell.get("number-rows-spanned", 1))) > 1:
                    formats.merged.append(((top, left), (top + span - 1, left)))
                left += width
            top += height


def _from_xls(data: bytes, found: dict[str, Formats], request: Request) -> None:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=data, formatting_info=True, logfile=io.StringIO())
    except Exception:  # It fails in many ways on files that calamine can read.
        request.note(_UNKNOWN)
        return
    codes = {key: each.format_str or "" for key, each in book.format_map.items()}
    percent = {at for at, style in enumerate(book.xf_list) if _is_percentage(codes.get(style.format_key, ""))}
    for sheet in (each for each in book.sheets() if percent and each.name in found):
        places = ((row, column) for row in range(sheet.nrows) for column in range(sheet.ncols))
        found[sheet.name].percentages.extend(place for place in places if sheet.cell_xf_index(*place) in percent)


def _attributes(element: Element) -> dict[str, str]:
    """By their names without the namespace."""
    return {name.rpartition("}")[2]: value for name, value in element.items()}
