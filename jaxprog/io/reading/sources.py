"""Open a file by what it holds, whatever its name. A folder, a pattern or a workbook may give several tables."""

import dataclasses
import gzip
import io
import re
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from jaxprog.data.lazy import pd
from jaxprog.errors import InputError, listing
from jaxprog.io.reading import folders
from jaxprog.io.reading.bulk import bulk_table
from jaxprog.io.reading.finding import find_table
from jaxprog.io.reading.matlab import tables_in
from jaxprog.io.reading.request import Request, check_size, option
from jaxprog.io.reading.roles import Roles
from jaxprog.io.reading.table import TEXT, Grid, Table, typed_table
from jaxprog.io.reading.text import text_grid
from jaxprog.io.reading.workbook import sheets_in

_PARQUET, _GZIP, _WORKBOOK = b"PAR1", b"\x1f\x8b", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# The writers of a Parquet data set cut it into files at any row, and name them so.
_SHARD = re.compile(r"(part|data|chunk)[-_.]?\d|[0-9a-f]{32}|\d+_\d+")

Opener = Callable[[Request], Table]


class Part(NamedTuple):
    """A table that is yet to be read.

    Attributes:
        name: for its unit, if no column names one.
        label: for messages; empty if the table is all that was asked for.
    """

    name: str
    label: str
    open: Opener
    is_sheet: bool = False


def open_parts(request: Request) -> list[Part]:
    path = Path(request.path).expanduser()
    if not (files := folders.files_at(path, request)):
        sheets = _sheets(path, request)
        if len(sheets) == 1:
            name, opener = sheets.popitem()
            return [Part(name if request.unit == "sheet" and name else folders.stem(path), "", opener)]
        return [Part(name, f"sheet {name!r}", opener, True) for name, opener in sheets.items()]
    check_size(sum(file.path.stat().st_size for file in files), "bytes")
    if table := _data_set(files, request):
        return [Part(path.name, "", lambda _: table)]
    return [Part(file.name, file.label, partial(only_table, file)) for file in files]


def open_grid(request: Request) -> tuple[list[str] | None, Grid]:
    """A small file's headers, if it keeps them apart; and its columns of cells, with any other header among them."""
    data = _contents(Path(request.path).expanduser())
    if data.startswith(_PARQUET):
        table = typed_table(_parquet(data, request), request)
        return table.names, table.columns
    if not data.startswith(_WORKBOOK):
        return None, text_grid(data, request)
    if len(sheets := sheets_in(data, request)) > 1:
        raise InputError(f"Several sheets hold data: {listing(sheets, 20)}. Keep one.")
    return None, sheets.popitem()[1]


def _sheets(path: Path, request: Request) -> dict[str, Opener]:
    """A workbook's sheets or a MATLAB file's tables, by name. Any other file has one table, with no name."""
    check_size(path.stat().st_size, "bytes")
    if request.sheet is None and (table := bulk_table(path, request)):
        return {"": lambda _: table}
    data = _contents(path)
    if data.startswith(_WORKBOOK):
        return {name: partial(find_table, grid) for name, grid in sheets_in(data, request).items()}
    if data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI"):
        return {
            name: partial(typed_table, each) if isinstance(each, pa.Table) else partial(find_table, each)
            for name, each in tables_in(data, request).items()
        }
    if request.sheet is not None:
        raise InputError(f"It is not a workbook, so leave out {option('sheet', request.sheet)}.")
    if data.startswith(_PARQUET):
        return {"": partial(typed_table, _parquet(data, request))}
    return {"": partial(find_table, text_grid(data, request))}


def only_table(file: folders.File, request: Request) -> Table:
    sheets = _sheets(file.path, request)
    if len(sheets) > 1:
        raise InputError(f"Several sheets hold data. Choose one for all files, as in {option('sheet', min(sheets))}.")
    table = sheets.popitem()[1](request)
    keys = {name: value for name, value in file.keys.items() if name not in table.names}
    columns = [pa.chunked_array([_constant(value, len(table.rows))]) for value in keys.values()]
    written = table.written and [*table.written, *([value] if value else [] for value in keys.values())]
    return dataclasses.replace(table, names=[*table.names, *keys], columns=[*table.columns, *columns], written=written)


def _data_set(files: list[folders.File], request: Request) -> Table | None:
    """The one table of a partitioned Parquet data set; None for other files."""
    tables = []
    for file in files:
        if not (file.keys or _SHARD.match(file.path.name)) or not (data := _contents(file.path)).startswith(_PARQUET):
            return None
        try:
            stored = _parquet(data, request)
        except InputError as error:
            raise InputError(f"{file.label}: {error}") from None
        # Keys stay text, so that a unit keeps the name 007.
        for name in (name for name in file.keys if name not in stored.column_names):
            stored = stored.append_column(name, _constant(file.keys[name], len(stored)))
        tables.append(stored)
        check_size(sum(map(len, tables)), "readings")
    try:
        table = typed_table(pa.concat_tables(tables, promote_options="permissive"), request)
    except pa.ArrowException as error:
        raise InputError(f"The Parquet files differ in the types of their columns ({error}).") from None
    request.found["format"] = f"Parquet, {len(files)} files"
    roles = Roles(table)
    # Without a column of units, times that repeat show that each file is a unit.
    is_one = any(len(table.columns[column].unique()) == len(table.rows) for column in roles.times())
    return table if roles.units() or (is_one and all(_SHARD.match(file.path.name) for file in files)) else None


def _constant(value: str | None, count: int) -> pa.Array:
    return pa.repeat(pa.scalar(value, TEXT), count)


def _contents(path: Path) -> bytes:
    with path.open("rb") as file:
        data = _bounded(file)
    if data.startswith(_GZIP):
        try:
            data = _bounded(gzip.GzipFile(fileobj=io.BytesIO(data)))
        except (EOFError, zlib.error) as error:
            raise InputError(f"The compressed file is damaged ({error}).") from None
    return data


def _bounded(stream: io.BufferedIOBase) -> bytes:
    """Neither a pipe nor a compressed file tells its size beforehand."""
    contents = io.BytesIO()
    while block := stream.read(1 << 24):
        contents.write(block)
        check_size(contents.tell(), "bytes")
    return contents.getvalue()


def _parquet(data: bytes, request: Request) -> pa.Table:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_size(file.metadata.num_rows, "readings")
        check_size(file.metadata.num_rows * file.metadata.num_columns, "cells")
        stored = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file is damaged ({error}).") from None
    request.found["format"] = "Parquet"
    # pandas stores a period as a count of days, months or the like.
    for column in (stored.schema.pandas_metadata or {}).get("columns", ()):
        if str(column["numpy_type"]).startswith("period[") and (name := column["field_name"]) in stored.column_names:
            counts = pa.chunked_array([getattr(chunk, "storage", chunk) for chunk in stored[name].chunks], pa.int64())
            periods = pd.arrays.PeriodArray(counts.fill_null(pd.NaT.value).to_numpy(), dtype=column["numpy_type"])
            stored = stored.set_column(stored.column_names.index(name), name, pa.array(periods.to_timestamp()))
    return stored
