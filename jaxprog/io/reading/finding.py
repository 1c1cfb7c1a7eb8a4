"""Find the table in a grid of cells: below any titles and settings, clear of any summary, and without blank rows."""

import re
from itertools import pairwise

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from jaxprog.data import headers
from jaxprog.errors import InputError, listing
from jaxprog.io.reading.cells import kind
from jaxprog.io.reading.header_row import ROWS_ABOVE, Candidate, TopRows
from jaxprog.io.reading.numbers import without_missing
from jaxprog.io.reading.request import NoTableError, Request, check_size
from jaxprog.io.reading.table import ROWS_SEARCHED, Grid, Row, Table, filled_rows
from jaxprog.results.export import revived

Numbering = Int[np.ndarray, " rows"]


def find_table(grid: Grid, request: Request, rows: Numbering | None = None) -> Table:
    """`rows` numbers the grid's rows, if it is not the whole file."""
    if not grid:
        raise NoTableError("The sheet is empty.")
    check_size(len(grid) * len(grid[0]), "cells")
    rows = np.arange(len(grid[0])) + 1 if rows is None else rows
    grid = _without_side_table(grid, request)
    if (filled := filled_rows(grid)) is not None:
        grid, rows = [column.filter(filled) for column in grid], rows[filled]

    top = rows_at(grid, 0, ROWS_ABOVE)
    at, first = _header(TopRows(top, request), rows)
    names = [""] * len(grid) if at is None else [" ".join(revived(name).split()) for name in top[at]]
    request.found["header"] = "none" if at is None else f"row {rows[at]}"
    keep = np.arange(len(rows)) >= first
    if at is not None:
        keep &= ~_same_as(grid, top[at])
        keep &= ~_other_tables(grid, rows, top[at:first], first)
    if len(last := np.flatnonzero(keep)[-ROWS_SEARCHED:]):
        keep[last[len(last) - footer_rows(_taken(grid, last)) :]] = False

    if left_out := [row for row in np.flatnonzero(~keep).tolist() if row != at]:
        quoted = (f"{rows[row]} ({' '.join(filter(None, rows_at(grid, row, 1)[0]))[:30]!r})" for row in left_out[:6])
        more = f" and {len(left_out) - 6} more" * (len(left_out) > 6)
        request.note(f"Rows left out as titles, headers or summaries: {listing(quoted)}{more}.")
    if not keep.any():
        raise NoTableError("There are no readings under the header.")
    count = np.count_nonzero(keep)
    columns = [column[first : first + count] if keep[first:][:count].all() else column.filter(keep) for column in grid]
    return Table(
        names, columns, rows[keep], request, above=[row for row in top[:first] if at is None or row != top[at]]
    )


def rows_at(grid: Grid, start: int, count: int) -> list[Row]:
    columns = (column.slice(start, count).to_pylist() for column in grid)
    return [[cell or "" for cell in row] for row in zip(*columns, strict=True)]


def _taken(grid: Grid, rows: Int[np.ndarray, " some"]) -> list[Row]:
    span = rows_at(grid, rows[0], rows[-1] - rows[0] + 1)
    return [span[row - rows[0]] for row in rows]


def _header(top: TopRows, rows: Numbering) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    candidates, request = top.candidates(), top.request
    if not candidates:
        raise NoTableError("It has no rows of readings: none holds both a time and a number.")
    candidates = [each for each in candidates if not _sums_up(top, each, candidates)]
    best = max(candidates)
    # Among rows of words above the same data, a blank line sets the titles apart.
    rivals = [
        each
        for each in candidates
        if each[:4] == best[:4] and each.at >= best.at and all(top.wordy[best.at : each.at + 1])
    ]
    best = max(rivals, key=lambda each: (rows[each.at + 1] - rows[each.at] == 1, each), default=best)
    # Of two tables of readings the first is taken, so that the second is not lost among the titles.
    times = {name for name, role in zip(top.rows[best.at], top.roles(best.at), strict=True) if role == "time"}
    tables = [each for each in candidates if each.timed and each.area > 3 and times & set(top.rows[each.at])]
    at = min([best.at, *(each.at for each in tables if top.first_data(each.at) < best.at and top.wordy[each.at])])
    if top.wordy[at]:
        return at, top.first_data(at)
    numbered = str(request.time).isdigit() or (request.counts_rows and "text" not in top.kinds[at])
    numbered |= request.counts_rows and str(request.value).isdigit()
    return (None, at) if numbered and not any(map(headers.role, top.rows[at])) else (at, at + 1)


def _sums_up(top: TopRows, later: Candidate, candidates: list[Candidate]) -> bool:
    """Whether it heads statistics, under a table that is large enough to be their source."""
    names = list(filter(None, top.rows[later.at])) or [""]
    is_titled = later.at > 0 and headers.titles_summary(" ".join(top.rows[later.at - 1]))
    share = 1 if is_titled else sum(map(headers.names_statistic, names)) / len(names)
    above = [each for each in candidates if each.at < later.at and each.plain and (each.timed or top.wordy[each.at])]
    if _are_statistics(top.rows[later.at + 1 : later.at + 4]):
        return any(each.area >= 4 for each in above)
    least = max(4, later.area / 3 if share >= 0.5 else later.area + 1)
    return share > 0 and any(each.area >= least for each in above)


def _other_tables(grid: Grid, rows: Numbering, heading: list[Row], first: int) -> Bool[np.ndarray, " rows"]:
    """The rows of summary tables, each of which runs to the end or to where the readings' header is repeated."""
    left_out = np.zeros(len(rows), bool)
    sample = [list(map(kind, column[first:][:20].fill_null("").to_pylist())) for column in grid[:12]]
    numeric = [
        at
        for at, kinds in enumerate(sample)
        if kinds.count("number") > kinds.count("text") or kinds[:2] == ["number"] * 2
    ]
    if not numeric:
        return left_out
    # A table opens after a blank row, or with words or nothing where numbers belong.
    words = [pc.match_substring_regex(without_missing(grid[at]), r"^[\pL#]") for at in numeric]
    odd = np.any([np.asarray(each.fill_null(False)) for each in words], 0)
    odd |= np.all([np.asarray(grid[at].is_null()) for at in numeric], 0)
    gaps = np.flatnonzero(np.diff(rows) > 1)[-ROWS_SEARCHED:] + 1
    start, openers = None, np.union1d(np.flatnonzero(odd)[-5000:], gaps)
    for at in openers[openers > first].tolist():
        row = rows_at(grid, at, 1)[0]
        if start is None and _heads_statistics(grid, heading[0], at):
            start = at
        elif any(headers.alike(row, each) for each in heading):
            left_out[at] = True
            if start is not None and at > start + 1 and headers.alike(row, heading[0]):
                left_out[start:at], start = True, None
        elif start is None and _opens_summary(grid, rows, heading[0], at, numeric):
            has_title = rows[at - 1] - rows[at - 2] > 1 and sum(map(bool, rows_at(grid, at - 1, 1)[0])) == 1
            start = at - has_title
    left_out[len(rows) if start is None else start :] = True
    return left_out


def _heads_statistics(grid: Grid, header: Row, at: int) -> bool:
    """Whether the row repeats some of the header, over rows that are labelled Mean, Max and so on."""
    return set(rows_at(grid, at, 1)[0]) <= {"", *header} and _are_statistics(rows_at(grid, at + 1, 3))


def _are_statistics(rows: list[Row]) -> bool:
    labels = [next(filter(None, row), "") for row in rows]
    known = list(map(headers.is_summary, labels))
    return len(set(labels)) == len(labels) and known[:2] == [True, True]


def _opens_summary(grid: Grid, rows: Numbering, header: Row, at: int, numeric: list[int]) -> bool:
    """Whether the row is a summary's title or header. A second table of readings is refused."""
    row = rows_at(grid, at, 1)[0]
    cells, after_gap = [cell for cell in row if cell], rows[at] - rows[at - 1] > 1
    kinds, corner = list(map(kind, cells)), row.index(cells[0])
    is_header = kinds.count("text") > 1 and not {"number", "date"} & set(kinds)
    if headers.titles_summary(cells[0]) and (after_gap or is_header or len(cells) == 1):
        return True
    if not (is_header or after_gap):
        return False
    below = rows_at(grid, at + 1, 50)
    if not is_header:
        # Labelled statistics, where the table has its times.
        return (
            _names_times(header[corner])
            and corner in numeric
            and all(kind(each[corner]) == "text" for each in (row, *below))
        )
    below = [each for each in below if {"number", "date"} & set(map(kind, each))]
    # A remark among the readings is narrower than the rows under it.
    if not below or sum(map(bool, below[0])) > len(cells) + (not row[0]):
        return False
    has_times = any(map(_names_times, cells))
    old = set(map(headers.plain, header))
    new = [cell for cell in cells if headers.plain(cell) not in old]
    same_times = any(_names_times(cell) for cell in cells if cell not in new)
    if sum(map(headers.names_statistic, new)) >= (len(new) / 2 if same_times else 1) and new:
        return True
    labels = [next(filter(None, each)) for each in below]
    seen = {cell for column in grid[:12] for cell in column[:at].unique().to_pylist()}
    a_row_each = len(set(labels)) == len(labels) and all(each in seen or kind(each) == "text" for each in labels)
    if a_row_each and not same_times and not _names_times(cells[0]):
        return True
    if has_times:
        raise InputError(
            f"Row {rows[at]} starts a second table ({listing(cells)}). Give it the header of the first, or move it"
            " to a file or sheet of its own."
        )
    return False


def _names_times(header: str) -> bool:
    return headers.role(header) == "time" or headers.names_usage(header)


def _without_side_table(grid: Grid, request: Request) -> Grid:
    """Statistics to the right of the readings, beyond an empty column."""
    used = [at for at, column in enumerate(grid) if column.null_count < len(column)]
    for at in (at for before, at in pairwise(used[1:]) if at - before > 1):
        tops = [cell for column in grid[at:] for cell in column.drop_null()[:2].to_pylist() if kind(cell) == "text"]
        labels = [cell for cell in grid[at].drop_null()[:20].to_pylist() if kind(cell) == "text"]
        length = max(len(column) - column.null_count for column in grid[at:])
        is_short = 2 * length <= max(len(column) - column.null_count for column in grid[:at])
        if is_short and any(headers.is_summary(cell) or headers.titles_summary(cell) for cell in tops + labels):
            request.note(f"The summary beside the table, from column {at + 1} on, was left out.")
            return grid[: used[used.index(at) - 1] + 1]
    return grid


def footer_rows(bottom: list[Row]) -> int:
    """How many of the last rows are summaries or remarks."""
    labels = [next((cell for cell in row if kind(cell) == "text"), "") for row in bottom]
    for count, (row, label) in enumerate(zip(reversed(bottom), reversed(labels), strict=True)):
        cells = [cell for cell in row if cell]
        is_remark = cells == [label] and (bool(re.search(r" |^\W", label)) or headers.is_summary(label))
        # A unit may be called Max, but it then has many rows.
        is_summary = headers.is_summary(label) and labels.count(label) == 1 and label in cells[:2]
        if not (is_remark or is_summary):
            return count
    return len(bottom)


def _same_as(grid: Grid, header: Row) -> Bool[np.ndarray, " rows"]:
    """Files that were joined end to end repeat their header."""
    same = np.ones(len(grid[0]), bool)
    if all(kind(name) != "text" for name in header):
        return ~same
    for column, name in zip(grid, header, strict=True):
        if name and same.sum() > 1:
            same &= np.asarray(pc.equal(column, name).fill_null(False))
    return same
