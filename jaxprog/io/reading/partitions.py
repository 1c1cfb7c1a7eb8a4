"""Read some of the units of a data set that is too large to read whole."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.errors import InputError
from jaxprog.io.reading.combining import fleet_of_rows, joined
from jaxprog.io.reading.folders import File
from jaxprog.io.reading.layouts import Rows, rows_of
from jaxprog.io.reading.request import NoTableError, Request
from jaxprog.io.reading.sources import Part, only_table


def units_in(request: Request, file: File) -> list[str]:
    """The names of a file's units, in order of first appearance."""
    rows = _rows(request, file)
    return [] if rows is None else rows.units.tolist()


def fleet_in(request: Request, files: Sequence[File], names: Sequence[str]) -> Fleet:
    """The named units, with their rows from all of the files."""
    wanted, tables = set(names), ((file, _rows(request, file)) for file in files)
    found = {
        Part(file.name, file.label, partial(only_table, file)): _only(rows, wanted) for file, rows in tables if rows
    }
    own = dataclasses.replace(request, found={}, notes=[])
    with own.blamed():
        return fleet_of_rows(joined(found, own), own)


def _rows(request: Request, file: File) -> Rows | None:
    own = dataclasses.replace(request, path=file.path, found={}, notes=[], part=file.name)
    with own.blamed():
        try:
            rows = rows_of(only_table(file, own))
        except NoTableError:  # The writers of data sets leave empty partitions.
            return None
        if not rows.named:
            raise InputError("No column names the units, which a partition needs. Give it, as in unit='serial'.")
        return rows


def _only(rows: Rows, names: set[str]) -> Rows:
    if (chosen := np.array([name in names for name in rows.units])).all():
        return rows
    kept = chosen[rows.owner]
    return rows._replace(
        units=rows.units[chosen],
        owner=(np.cumsum(chosen) - 1)[rows.owner[kept]],
        time=rows.time[kept],
        values=rows.values[kept],
        loads={name: load[kept] for name, load in rows.loads.items()},
        censored=None if rows.censored is None else rows.censored[kept],
        installed=None if rows.installed is None else rows.installed[kept],
    )
