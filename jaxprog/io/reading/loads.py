"""Loads: in columns of their own, or in a row above a column per unit. A merged cell holds for all that it spans."""

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int

from jaxprog.data import headers
from jaxprog.data.ragged import is_fact
from jaxprog.errors import InputError
from jaxprog.io.reading.cells import is_number
from jaxprog.io.reading.numbers import numbers
from jaxprog.io.reading.roles import Roles
from jaxprog.io.reading.table import TEXT, Table

Load = Float[np.ndarray, " rows"]


def loads_in_columns(
    table: Table, roles: Roles, owner: Int[np.ndarray, " rows"], source: Int[np.ndarray, " rows"] | slice
) -> dict[str, Load]:
    """The columns that were named as loads, or else all that are left and hold numbers."""
    loads = {table.label(column): numbers(table, column) for column in roles.given["loads"]}
    for column in roles.of_kind("number") if table.request.loads is None else ():
        if table.names[column] not in loads and not headers.is_summary(table.names[column]):
            try:
                loads[table.names[column]] = numbers(table, column)
                roles.take([column])
            except InputError as error:
                table.request.note(f"{error} The column was not used as a load.")
    return {name: _unmerged(table, name, load[source], owner) for name, load in loads.items()}


def facts_in_columns(
    table: Table, roles: Roles, owner: Int[np.ndarray, " rows"], source: Int[np.ndarray, " rows"] | slice, time: Load
) -> dict[str, tuple[tuple[str, ...], Int[np.ndarray, " rows"]]]:
    """The levels, and each row's position among them, of the columns that are named as facts or group units."""
    by_default = table.request.facts is None and table.request.loads is None
    facts = {}
    for column in filter(roles.is_label, roles.of_kind("text")) if by_default else roles.given["facts"]:
        cells = table.columns[column].cast(TEXT).dictionary_encode().combine_chunks()
        position = np.asarray(cells.indices.fill_null(-1))[source]
        if not by_default or is_fact(position, owner, time):
            facts[table.label(column)] = tuple(cells.dictionary.to_pylist()), position
            roles.take([column])
    return facts


def loads_above(table: Table, columns: list[int]) -> dict[str, Float[np.ndarray, " units"]]:
    """Rows above the readings that are labelled as a test condition, and give it for the units' columns."""
    loads = {}
    for row in table.above if table.request.loads is None else ():
        label, cells = next(filter(None, row[: columns[0]]), ""), [row[column] or None for column in columns]
        given = list(filter(None, cells))
        if headers.role(label) == "load" and cells[0] and len(given) > 1 and all(map(is_number, given)):
            line = Table([label], [pa.chunked_array([cells], TEXT)], np.array(columns) + 1, table.request)
            vars(line)["marks"] = table.marks
            loads[label] = _unmerged(table, label, numbers(line, 0), np.arange(len(columns)))
            table.request.note(f"The row {label!r} above the readings was taken as a load of each unit.")
    return loads


def _unmerged(table: Table, name: str, load: Load, owner: Int[np.ndarray, " rows"]) -> Load:
    """Saved as text, a cell that was merged across units is left on the first row of the first of them."""
    known = ~np.isnan(load)
    if known.all() or not known[0] or (np.diff(owner) < 0).any():
        return load
    opens = np.diff(owner, prepend=-1) > 0
    entries = load[known]
    # A few gaps among entries for single units are just missing.
    if (known & ~opens).any() or 3 * len(entries) > 2 * opens.sum() or (np.diff(entries) == 0).all() * len(entries) > 1:
        return load
    table.request.note(f"{name!r} is given once for several units, so each entry was applied until the next one.")
    return entries[known.cumsum() - 1]
