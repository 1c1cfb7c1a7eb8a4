"""From the bytes of a text file to a grid of cells: the encoding, the separator, and rows of any length."""

import codecs
import csv
import io
import re
from collections import Counter
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from jaxprog.errors import InputError
from jaxprog.io.reading.cells import is_number
from jaxprog.io.reading.header_row import ROWS_ABOVE, TopRows
from jaxprog.io.reading.request import NoTableError, Request, check_size, option
from jaxprog.io.reading.table import TEXT, Grid, grid_of, tidy

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950", "cp1250"]
_SAMPLE_BYTES = 1 << 20
_WRAPPED = re.compile(rb'"(?<![^\r\n]")((?:[^"\r\n]|"")*+)"([,;\t]*)(?![^\r\n])')


def text_grid(data: bytes, request: Request) -> Grid:
    """Columns of text, with an entry for every row of the file."""
    data = _as_utf8(data, request).rstrip(b"\x1a")
    if not data or data.isspace():
        raise NoTableError("The file is empty.")
    if b"\0" in data:
        raise InputError("It is not a text file, a workbook, or a Parquet or MATLAB file; or it is damaged.")
    if data.lstrip()[:1] in b"<{":
        raise InputError("It looks like HTML, XML or JSON. Save the table as CSV, Excel or Parquet.")
    try:
        if b'"' in data and _WRAPPED.search(data):
            data = _WRAPPED.sub(partial(_unwrapped, request=request), data)
        separator = _separator(_first_lines(data), request)
        request.found["separator"] = SEPARATORS[separator]
        if separator == " ":
            data = _single_spaced(data)
        elif separator == "\t" and _aligns_by_tabs(_first_lines(data)):
            data = re.sub(rb"\t+", b"\t", re.sub(rb"(?m)^\t+", b"", data))
        grid = _split(data, separator)
    except (csv.Error, pa.ArrowInvalid) as error:
        raise InputError(f"It cannot be split into cells; look for a quote that is not closed. ({error})") from None
    if b'"' in data:
        _check_quotes(grid, separator)
    return grid


def _as_utf8(data: bytes, request: Request) -> bytes:
    encoding = request.encoding or _encoding(data, request)
    request.found["format"] = f"text, {encoding}"
    try:
        utf8 = data if encoding == "utf-8" and data.isascii() else data.decode(encoding).encode()
    except (UnicodeError, LookupError) as error:
        raise InputError(f"It is not {encoding} text ({error}). Name its {option('encoding', 'cp1252')}.") from None
    return utf8.removeprefix(codecs.BOM_UTF8)


def _encoding(data: bytes, request: Request) -> str:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    even, odd = data[:1000:2].count(0), data[1:1000:2].count(0)
    if abs(even - odd) > len(data[:1000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    mostly = data[:_SAMPLE_BYTES].decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", mostly)) > 3 * mostly.count("\ufffd"):
        return "utf-8"  # But damaged, as decoding it will say.
    guess = "cp1252" if _decodes(data, "cp1252") else "latin-1"
    # A stray degree sign is too little for statistics. Whole words outside ASCII are another script.
    if words := re.findall(rb"[\x80-\xff][\x40-\xff][\x80-\xff][\x40-\xff]*", data[:_SAMPLE_BYTES]):
        from charset_normalizer import from_bytes

        if guess == "latin-1" or re.search(rb"[\x80-\xff]{3}", b" ".join(words)):
            best = from_bytes(b" ".join(dict.fromkeys(words)), cp_isolation=_CODE_PAGES).best()
            guess = best.encoding if best and _decodes(data, best.encoding) else guess
    request.note(f"The text was read as {guess}. If names look wrong, give another {option('encoding', 'cp1250')}.")
    return guess


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _first_lines(data: bytes) -> list[str]:
    return [line.decode(errors="ignore") for line in data[:_SAMPLE_BYTES].splitlines()[:ROWS_ABOVE]]


def _unwrapped(line: re.Match[bytes], request: Request) -> bytes:
    """A spreadsheet that expects another separator takes each line for one cell, and saves it in quotes."""
    inner, padding = line[1].replace(b'""', b'"'), line[2]
    is_row = any(inner.count(mark) > padding.count(mark) for mark in b",;\t|")
    return inner if is_row and not (request.counts_rows and is_number(inner.decode())) else line[0]


def _single_spaced(data: bytes) -> bytes:
    """Without the spaces that only align columns, or that stand between a header and its unit in brackets."""
    return re.sub(rb"[ \t]+", b" ", re.sub(rb"(?m)^[ \t]+|(?<![ \t])[ \t]+(?=[(\[\r\n])", b"", data))


def _aligns_by_tabs(lines: list[str]) -> bool:
    """Whether every row has as many filled cells as the header, but short cells are followed by further tabs."""
    rows = [cells for line in lines if len(cells := line.strip().split("\t")) > 1]
    return len(set(map(len, rows))) > 1 and len({sum(map(bool, cells)) for cells in rows}) == 1


def _separator(lines: list[str], request: Request) -> str:
    """The one that a `sep=` line names; or else the one that sets most numbers apart, under a header if any does."""
    if (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)) and declared[1] in SEPARATORS:
        return declared[1]
    # A single column of numbers has no separator, whatever their decimal mark.
    words = [line for line in lines if line and not is_number(line.strip('"'))] if request.counts_rows else lines
    if len(words) <= len(lines) / 2 and not any("," in line for line in words):
        return "\t"

    def merit(separator: str) -> tuple[bool, float, bool]:
        split = (line for line in lines if separator in line or (separator == " " and "\t" in line))
        split = (_single_spaced(line.encode()).decode() if separator == " " else line for line in split)
        rows = [row for line in split for row in csv.reader([line], delimiter=separator) if len(row) > 1]
        filled = [[cell.strip() for cell in row[:100]] for row in rows if any(map(str.strip, row))]
        areas = [each.area for each in TopRows(filled, request).candidates() if each.timed]
        numbers = max(areas) if areas else sum(is_number(cell) for row in rows for cell in row[:50])
        # Names and dates hold spaces, so spaces must win by far.
        return bool(areas), numbers / (2.5 if separator == " " else 1), bool(rows)

    return max(SEPARATORS, key=merit)


def _split(data: bytes, separator: str) -> Grid:
    """Arrow splits the rows of the usual width, and Python the few others."""
    lines = _first_lines(data)
    widths = Counter(
        len(row) for line in lines[len(lines) // 2 :] for row in csv.reader([line], delimiter=separator) if row
    )
    names = [str(position) for position in range(max(widths, key=widths.__getitem__, default=1))]
    odd: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        odd[row.number - 1] = row.text
        return "skip"

    regular = arrow_csv.read_csv(
        pa.BufferReader(data),
        # Rows are numbered only when one thread reads them.
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
        arrow_csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=b'"' in data,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, TEXT), check_utf8=False),
    )
    columns = [tidy(column) for column in regular.columns]
    if not odd:
        return columns
    rows = [next(csv.reader(io.StringIO(text, newline=""), delimiter=separator), []) for text in odd.values()]
    total, width = len(regular) + len(odd), max(len(names), *map(len, rows))
    check_size(total * width, "cells")
    is_odd = np.zeros(total, bool)
    is_odd[list(odd)] = True
    order = np.where(is_odd, len(regular) + is_odd.cumsum(), (~is_odd).cumsum()) - 1
    columns += [pa.chunked_array([pa.nulls(len(regular), TEXT)])] * (width - len(names))
    pairs = zip(columns, grid_of(rows, width), strict=True)
    return [pa.chunked_array(usual.chunks + unusual.chunks, TEXT).take(order) for usual, unusual in pairs]


def _check_quotes(grid: Grid, separator: str) -> None:
    """A quote that is never closed swallows the rows after it."""
    for column in grid:
        swallowed = pc.match_substring_regex(column, rf"[\r\n].*{re.escape(separator)} *[+-]?\d[\d.,]*([^\pL ]|$)")
        if (row := pc.index(swallowed, True).as_py()) >= 0:
            raise InputError(f"Row {row + 1} opens a quote that is not closed on that row. Close or remove it.")
