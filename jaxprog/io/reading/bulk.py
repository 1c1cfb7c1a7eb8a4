"""A shortcut for large text files: understand the two ends as text, then parse the middle straight into its types.

It gives the table that the long way would, or gives up. Whatever is irregular in the middle, such as a repeated
header or a cell that is no number, is left for the long way to deal with or to name.
"""

import dataclasses
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from jaxprog.data import headers
from jaxprog.errors import InputError
from jaxprog.io.reading.cells import SPELLINGS
from jaxprog.io.reading.finding import find_table
from jaxprog.io.reading.numbers import numbers, usual_mark, without_missing
from jaxprog.io.reading.request import Request, check_size
from jaxprog.io.reading.roles import Roles
from jaxprog.io.reading.table import ROWS_SEARCHED, TEXT, Table, filled_rows, tidy
from jaxprog.io.reading.text import SEPARATORS, text_grid

# Each end must reach past the rows in which titles, summaries and the kinds of the columns are looked for.
_END_ROWS = 3 * ROWS_SEARCHED
_LEAST_BYTES = 1 << 22
_BLOCK_BYTES = 1 << 22
_CODED, _STAMP = pa.dictionary(pa.int32(), pa.string()), pa.timestamp("us")


def bulk_table(path: Path, request: Request) -> Table | None:
    """The table in a large, regular text file; None for any other."""
    size = path.stat().st_size
    if size < _LEAST_BYTES or not path.is_file():
        return None
    head, tail = _ends(path, size)
    if min(head.count(b"\n"), tail.count(b"\n")) < _END_ROWS:
        return None
    trial, quoted = dataclasses.replace(request, found={}, notes=[]), b'"' in head + tail
    try:
        grid = text_grid(head + tail, trial)
        # With a line break inside quotes, lines are not rows.
        if len(grid[0]) != len((head + tail).splitlines()):
            return None
        ends = find_table(grid, dataclasses.replace(trial, notes=[]))
        types = _types(ends)
        with pa.OSFile(str(path)) as file:
            middle = _parsed(file.get_stream(len(head), size - len(head) - len(tail)), ends, types, quoted)
        above = head.count(b"\n")
        numbering = np.arange(len(grid[0])) + 1
        numbering[above:] += len(middle)
        ends = find_table(grid, trial, numbering)
        # The middle must lie among the readings, and not in a summary or among the titles.
        if not ends.rows[0] <= above < ends.rows[-1] or above - ends.rows[ends.rows <= above][-1] > 10:
            return None
        table = _spliced(ends, middle, above, quoted)
    except (InputError, pa.ArrowInvalid):
        return None
    check_size(len(table.names) * len(table.rows), "cells")
    request.found |= trial.found
    request.notes += trial.notes
    return dataclasses.replace(table, request=request)


def _ends(path: Path, size: int) -> tuple[bytes, bytes]:
    """Whole lines from the top and from the bottom."""
    reach = min(size // 4, 1 << 20)
    with path.open("rb") as file:
        head = file.read(reach).split(b"\n", _END_ROWS)[:-1]
        file.seek(size - reach)
        tail = file.read(reach).rsplit(b"\n", _END_ROWS + 1)[1:]
    return b"\n".join([*head, b""]), b"\n".join(tail)


def _types(ends: Table) -> list[pa.DataType]:
    """Names stay text even where they look like numbers, and so do numbers that may be dates."""
    facts, roles = ends.request.found, Roles(ends)
    if facts["separator"] == "spaces" or "utf-16" in facts["format"] or "utf-32" in facts["format"]:
        raise InputError("The middle cannot be split as it is.")
    if "empty" in ends.kinds[: len(ends.names) - (not ends.names[-1])] or not any(ends.names):
        raise InputError("The ends do not show what every column holds.")
    # With a row per unit, any column before the times may hold the names.
    corner = next((at for at, name in enumerate(ends.names) if headers.time_in(name)[:1].isdigit()), 0)

    def of(column: int) -> pa.DataType:
        name, kind = ends.names[column], ends.kinds[column]
        if kind == "date":
            return _STAMP if _casts(without_missing(ends.columns[column]), _STAMP) else TEXT
        may_name = column in roles.given["unit"] or headers.role(name) == "unit" or column < corner
        if kind != "number" or may_name:
            return _CODED
        return TEXT if headers.names_dates(name) else pa.float64()

    types = [of(column) for column in range(len(ends.names))]
    if not any(kind == pa.float64() and name[:1].isalpha() for kind, name in zip(types, ends.names, strict=True)):
        raise InputError("A repeated header would pass for a row.")
    return types


def _casts(cells: pa.ChunkedArray, kind: pa.DataType) -> bool:
    try:
        cells.cast(kind)
    except pa.ArrowInvalid:
        return False
    return True


def _parsed(stream: pa.NativeFile, ends: Table, types: list[pa.DataType], quoted: bool) -> pa.Table:
    """Following quotes is slower, so it is done only for a file whose ends have some."""
    names = list(map(str, range(len(types))))
    separator = next(mark for mark, name in SEPARATORS.items() if name == ends.request.found["separator"])
    return arrow_csv.read_csv(
        stream,
        arrow_csv.ReadOptions(column_names=names, block_size=_BLOCK_BYTES),
        arrow_csv.ParseOptions(
            delimiter=separator, quote_char=quoted and '"', newlines_in_values=quoted, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(
            column_types=dict(zip(names, types, strict=True)), null_values=SPELLINGS, decimal_point=usual_mark(ends)
        ),
    )


def _spliced(ends: Table, middle: pa.Table, above: int, quoted: bool) -> Table:
    """The middle's rows between those of the ends, less any that are blank."""
    cut, columns = int(np.searchsorted(ends.rows, above, side="right")), []
    # The middle was split on trust, and taken for UTF-8.
    suspect = r"[\r\n\x00]" + '|"' * (not quoted) + r"|[^\x00-\x7f]" * ("utf-8" not in ends.request.found["format"])
    for position, inner in enumerate(middle.columns):
        outer = ends.columns[position]
        if inner.type == pa.float64():
            outer = pa.chunked_array([numbers(ends, position)])
        elif inner.type == _STAMP:
            outer = without_missing(outer).cast(_STAMP)
        elif inner.type == TEXT:
            inner = _tidied(inner, suspect)
        parts = outer[:cut], outer[cut:]
        if inner.type == _CODED:
            parts = parts[0].cast(pa.string()).dictionary_encode(), parts[1].cast(pa.string()).dictionary_encode()
        column = pa.chunked_array([*parts[0].chunks, *inner.chunks, *parts[1].chunks], inner.type)
        columns.append(_tidied_codes(column, suspect) if inner.type == _CODED else column)

    rows = np.arange(above + 1 - cut, above + 1 + len(middle) + len(ends.rows) - cut, dtype=np.int32)
    rows[:cut], rows[cut + len(middle) :] = ends.rows[:cut], ends.rows[cut:]
    if (filled := filled_rows(columns)) is not None:
        columns, rows = [column.filter(filled) for column in columns], rows[filled]
    return Table(ends.names, columns, rows, ends.request, ends.samples, ends.above)


def _tidied_codes(column: pa.ChunkedArray, suspect: str) -> pa.ChunkedArray:
    """`_tidied`, worked on each distinct text once."""
    coded = column.combine_chunks()
    distinct = _tidied(pa.chunked_array([coded.dictionary.cast(TEXT)]), suspect).combine_chunks().dictionary_encode()
    codes = coded.indices if len(distinct.dictionary) == len(distinct) else distinct.indices.take(coded.indices)
    return pa.chunked_array([pa.DictionaryArray.from_arrays(codes, distinct.dictionary, safe=False)])


def _tidied(cells: pa.ChunkedArray, suspect: str) -> pa.ChunkedArray:
    if pc.any(pc.match_substring_regex(cells, suspect)).as_py():
        raise InputError("A quote is open, or the text needs decoding.")
    return tidy(cells)
