"""A file of thresholds: a column of unit names, then a column of levels or percentages."""

import numpy as np

from jaxprog.errors import InputError
from jaxprog.io.reading.cells import is_number
from jaxprog.io.reading.names import unit_names
from jaxprog.io.reading.numbers import cell_by_cell, numbers
from jaxprog.io.reading.request import Request
from jaxprog.io.reading.sources import open_grid
from jaxprog.io.reading.table import TEXT, Table


def thresholds_in(request: Request) -> dict[str, str]:
    grid = [column for column in open_grid(request)[1] if column.null_count < len(column)]
    if len(grid) != 2:
        raise InputError(f"A file of thresholds has two columns, the unit and its threshold, not {len(grid)}.")
    cells = [str(cell) for cell in grid[1].to_pylist()]
    first = next((row for row, cell in enumerate(cells) if is_number(cell)), None)
    if first is None:
        raise InputError("Its second column holds no thresholds.")
    rows = first + np.flatnonzero(np.asarray(grid[1][first:].is_valid()))
    table = Table(["unit", "threshold"], [column.take(rows) for column in grid], rows + 1, request)
    units, owner = unit_names(table, 0)
    if len(units) < len(rows):
        raise InputError(f"Unit {units[np.bincount(owner).argmax()]} has several thresholds. Keep one.")
    levels = (cell_by_cell if grid[1].type == TEXT else numbers)(table, 1)
    return {
        unit: f"{level:{'+' * cells[row].startswith('+')}}{'%' * cells[row].endswith('%')}"
        for unit, level, row in zip(units, levels, rows, strict=True)
    }
