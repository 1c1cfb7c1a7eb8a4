"""Numbers as people write them: with either decimal mark, groups of thousands, or a word for missing."""

import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from jaxprog.data.ragged import ABOVE, BELOW
from jaxprog.errors import InputError
from jaxprog.io.reading.cells import COMMA, INFINITE, POINT, SPELLINGS
from jaxprog.io.reading.request import option
from jaxprog.io.reading.table import TEXT, Table, matches, normal

# The only form that the two marks read differently.
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


def without_missing(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """With each word for missing as a null."""
    missing = pc.is_in(cells, pa.array(SPELLINGS, cells.type))
    # Given a single null, Arrow before version 24 garbles the text of a slice.
    return pc.if_else(missing, pa.nulls(len(cells), cells.type), cells) if pc.any(missing).as_py() else cells


def usual_mark(table: Table) -> str:
    """The decimal mark of the cells that have no groups of thousands."""
    marks = {table.request.decimal} if table.request.decimal else table.marks
    if len(marks) > 1:
        raise InputError("Both decimal marks are in use.")
    return next(iter(marks), "," if table.request.found.get("separator") == "semicolons" else ".")


def numbers(table: Table, column: int) -> Float[np.ndarray, " rows"]:
    """A column's numbers, with NaN where they are missing."""
    cells = table.columns[column]
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return _floats(cells)
    cells = without_missing(cells.cast(pa.large_string()))
    marks = {table.request.decimal} if table.request.decimal else table.marks
    try:
        if "," not in marks and (marks or table.request.found.get("separator") != "semicolons"):
            return _floats(cells)
        if marks == {","} and not pc.any(pc.match_substring(cells, ".")).as_py():
            table.request.found["decimal mark"] = "comma"
            return _floats(pc.replace_substring(cells, ",", "."))
    except pa.ArrowInvalid:
        pass
    values = cell_by_cell(table, column)
    _check_percentages(table, column, values, matches(cells, "[%％]$"))
    return values


def readings(table: Table, column: int) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"] | None]:
    """`numbers` of a column that may hold limits such as <0.5; and, if it does, the side of each."""
    cells = table.columns[column]
    if cells.type != TEXT:
        return numbers(table, column), None
    known = without_missing(cells)
    sides = matches(known, ABOVE + ".").astype(np.int8) - matches(known, BELOW + ".")
    if not sides.any():
        return numbers(table, column), None
    plain = pc.replace_substring_regex(known, f"{ABOVE}|{BELOW}", "")
    columns = [*table.columns[:column], plain, *table.columns[column + 1 :]]
    return numbers(dataclasses.replace(table, columns=columns, written=None), column), sides


def cell_by_cell(table: Table, column: int) -> Float[np.ndarray, " rows"]:
    """`numbers`, for cells in any form. The forms of the others settle a cell such as 1,234."""
    table.check_calculated(column)
    cells = normal(without_missing(table.columns[column].cast(pa.large_string())))
    point, comma = matches(cells, POINT) | matches(cells, INFINITE), matches(cells, COMMA)
    if (unreadable := ~(point | comma) & np.asarray(cells.is_valid())).any():
        raise InputError(
            f"{table.place(column, unreadable.argmax())}, which is not a number. Correct it, or leave the cell empty."
        )
    by_comma = comma & ~point
    if (doubtful := matches(cells, _EITHER)).any():
        own = {mark for mark, needed in {".": point & ~comma, ",": by_comma}.items() if needed.any()}
        row = int(doubtful.argmax())
        # A column that groups its thousands by spaces has no other use for a point or a comma.
        if not own and matches(cells, r"\d[ '’]\d").any():
            own = {cell[-4] for cell in cells.filter(doubtful).to_pylist()}
        by_comma |= doubtful & (_mark(table, own or table.marks, cells[row].as_py(), table.place(column, row)) == ",")
    if by_comma.any():
        table.request.found["decimal mark"] = "comma"
    commas = pc.replace_substring(pc.replace_substring_regex(cells, "[. '’]", ""), ",", ".")
    return _floats(pc.if_else(by_comma, commas, pc.replace_substring_regex(cells, "[, '’]", "")))


def _mark(table: Table, shown: set[str], cell: str, place: str) -> str:
    """The decimal mark for a cell such as 1,234."""
    request, own = table.request, cell[-4]
    if request.decimal:
        return request.decimal
    if len(shown) == 1:
        if own not in shown:
            request.note(f"{place}, read as {cell.replace(own, '')} since other cells have the other decimal mark.")
        return next(iter(shown))
    if not shown and (own == "." or request.found.get("separator") == "semicolons"):
        if own == ".":
            request.note(f"{place}, read as a decimal. If the point groups thousands, give {option('decimal', ',')}.")
        return own
    raise InputError(
        f"{place}, which could be {cell.replace(',', '.')} or {cell.replace(own, '')}. Name the decimal mark with"
        f" {option('decimal', ',')} or {option('decimal', '.')}."
    )


def _check_percentages(
    table: Table, column: int, values: Float[np.ndarray, " rows"], signed: Bool[np.ndarray, " rows"]
) -> None:
    """Among percentages, 94 is one that lacks its sign, but 0.94 is on another scale."""
    sizes = np.abs(values)
    if (known := signed & (sizes > 0)).any():
        small = ~signed & (sizes > 0) & (sizes < sizes[known].min() / 10)
        if small.any():
            raise InputError(
                f"{table.place(column, small.argmax())}, but r{table.place(column, known.argmax())[1:]}. Write the"
                " whole column as percentages or as fractions."
            )


def _floats(cells: pa.ChunkedArray) -> Float[np.ndarray, " rows"]:
    return np.asarray(cells.cast(pa.float64(), safe=False))
