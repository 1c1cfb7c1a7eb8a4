"""Tables in which each unit has its own columns, such as a pair for its times and its readings."""

import dataclasses
from itertools import pairwise

import numpy as np
import pyarrow as pa

from jaxprog.data import headers
from jaxprog.data.quantities import time_unit
from jaxprog.io.reading.table import TEXT, Table, filled_rows


def stacked(table: Table) -> Table | None:
    """The units' blocks one under the other, with a column of their names. None if the table has no such blocks."""
    used = [at for at, name in enumerate(table.names) if name and table.kinds[at] != "empty"]
    if len(used) < 4 or any(table.columns[at].type != TEXT for at in used) or not (blocks := _blocks(table, used)):
        return None
    names, own = [table.names[at] for at in blocks[0]], [[table.names[at] for at in block] for block in blocks]
    units = _names_above(table, blocks)
    if not all(headers.alike(names[1:], each[1:]) for each in own):
        units, names[1] = units or [each[1] for each in own], "value"
    units = units or [str(number + 1) for number in range(len(blocks))]
    if headers.role(names[0]) != "time" and table.request.time is None:
        table = dataclasses.replace(table, request=dataclasses.replace(table.request, time=names[0]))
    table.request.note(f"Each unit has its own {len(names)} columns, side by side. Their times are {names[0]!r}.")
    columns = [
        pa.chunked_array([chunk for at in place for chunk in table.columns[at].chunks])
        for place in zip(*blocks, strict=True)
    ]
    filled = filled_rows(columns)
    columns.insert(0, pa.chunked_array([pa.array(np.repeat(units, len(table.rows)), TEXT)]))
    rows = np.tile(table.rows, len(blocks))
    if filled is not None:
        columns, rows = [column.filter(filled) for column in columns], rows[filled]
    return dataclasses.replace(table, names=["unit", *names], columns=columns, rows=rows, written=None, above=())


def _blocks(table: Table, used: list[int]) -> list[list[int]]:
    """Runs of one length that each start with the same header, or with headers of times in the same unit."""
    first = table.names[used[0]]

    def starts_block(name: str) -> bool:
        are_times = headers.role(name) == headers.role(first) == "time" and time_unit(name) == time_unit(first)
        return headers.alike([name], [first]) or are_times

    starts = [place for place, at in enumerate(used) if starts_block(table.names[at])]
    blocks = [used[start:end] for start, end in pairwise([*starts, len(used)])]
    if len(blocks) < 2 or len(blocks[0]) < 2 or any(len(block) != len(blocks[0]) for block in blocks):
        return []
    rest = [[table.names[at] for at in block[1:]] for block in blocks]
    is_regular = len(blocks[0]) == 2 or all(headers.alike(rest[0], each) for each in rest)
    are_numbers = all(table.kinds[at] != "text" for block in blocks for at in block[:2])
    return blocks if is_regular and are_numbers and headers.role(first) != "unit" else []


def _names_above(table: Table, blocks: list[list[int]]) -> list[str] | None:
    """The nearest row above the readings that has a different name over each block."""
    for row in reversed(table.above):
        names = [next((row[at] for at in block if at < len(row) and row[at]), "") for block in blocks]
        if all(names) and len(set(names)) == len(names):
            return names
    return None
