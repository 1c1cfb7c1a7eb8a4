"""The tables in a MATLAB file: a table, vectors of one length, a struct of them, a matrix or a cell array."""

import io
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from jaxprog.data import headers
from jaxprog.errors import InputError, listing
from jaxprog.io.reading.request import NoTableError, Request, chosen_sheets
from jaxprog.io.reading.table import Grid, grid_of
from jaxprog.io.reading.workbook import as_text

_NEEDS_MORE = (
    "MATLAB's tables, dates and strings, and files of version 7.3, need mat-io: pip install 'jaxprog[matlab]'."
)


def tables_in(data: bytes, request: Request) -> dict[str, pa.Table | Grid]:
    """By the name of their variable. Loose vectors make one table together."""
    request.found["format"] = "MATLAB"
    variables = {name: each for name, each in _loaded(data).items() if not name.startswith("__")}
    variables = {name: variables[name] for name in chosen_sheets(list(variables), request)}
    tables: dict[str, pa.Table | Grid] = {}
    for name, value in variables.items():
        tables |= _tables(name, value, request)
    loose = {name: value for name, value in variables.items() if not any(key.split("(")[0] == name for key in tables)}
    if (table := _of_vectors(loose, request)) is not None:
        return tables | {"variables": table}
    matrices = {name: each for name, each in loose.items() if np.ndim(each) == 2 and np.size(each) > 1}
    tables = tables or {name: _grid(each) for name, each in matrices.items() if isinstance(each, np.ndarray)}
    if not tables:
        raise NoTableError(f"None of its variables ({listing(variables)}) is a table, a matrix or a set of vectors.")
    if unused := [name for name in loose if name not in tables]:
        request.note(f"Variables not used: {listing(unused, 12)}.")
    return tables


def _loaded(data: bytes) -> dict[str, Any]:
    """SciPy reads plain arrays, and mat-io also MATLAB's own classes."""
    from scipy.io import loadmat

    # The header gives the place of any objects, and then the version, which is 2 for HDF5.
    is_plain = 2 not in data[124:126] and not data[116:124].strip(b"\0 ")
    if not is_plain and find_spec("matio") is None:
        raise InputError(_NEEDS_MORE)
    try:
        if is_plain:
            return loadmat(io.BytesIO(data))
        from matio import load_from_mat

        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            (path := Path(folder, "copy.mat")).write_bytes(data)
            return load_from_mat(str(path))
    except Exception as error:  # Neither library has an error of its own for a damaged file.
        raise InputError(f"The MATLAB file is damaged ({error}).") from None


def _tables(name: str, value: Any, request: Request) -> dict[str, pa.Table | Grid]:
    """The tables that one variable holds by itself. An array of structs has one for each element."""
    if hasattr(value, "columns"):
        frame = value.reset_index(drop=value.index.name is None and value.index.dtype.kind == "i")
        return {name: pa.table({str(column): _column(frame[column]) for column in frame})}
    if not isinstance(value, np.ndarray):
        return {}
    if value.dtype.names:
        records = [{field: each[field] for field in value.dtype.names} for each in value.ravel()]
        if len(records) > 1 and all(np.size(cell) <= 1 for record in records for cell in record.values()):
            return {name: _grid([value.dtype.names, *(record.values() for record in records)])}
        tables = {}
        for number, record in enumerate(records, 1):
            label = name if len(records) == 1 else f"{name}({number})"
            if (table := _of_vectors(record, request, 1 if len(records) > 1 else 2)) is not None:
                tables[label] = table
            for field, inner in record.items() if table is None else ():
                tables |= {f"{label}.{key}": each for key, each in _tables(field, inner, request).items()}
        return tables
    if value.dtype == object and value.size and all(np.size(cell) <= 1 for cell in value.flat):
        return {name: _grid(value)} if min(value.shape) > 1 else {}
    cells = value.flat if value.dtype == object else ()
    return {
        key: each for at, cell in enumerate(cells, 1) for key, each in _tables(f"{name}({at})", cell, request).items()
    }


def _of_vectors(variables: Mapping[str, object], request: Request, least: int = 2) -> pa.Table | None:
    """Vectors as long as the times are columns, as are single values. A matrix has a column for each unit."""
    arrays = {name: np.squeeze(each) for name, each in variables.items() if isinstance(each, np.ndarray)}
    arrays = {name: each for name, each in arrays.items() if not each.dtype.names}
    lengths = {name: each.size for name, each in arrays.items() if each.ndim <= 1 and each.size >= least}
    timed = [size for name, size in lengths.items() if headers.role(name) == "time" or name == request.time]
    if not lengths:
        return None
    length = max(timed) if timed else Counter(lengths.values()).most_common(1)[0][0]
    columns = {name: _column(arrays[name].ravel()) for name, size in lengths.items() if size == length}
    if matrices := [name for name, each in arrays.items() if each.ndim == 2 and length in each.shape]:
        return _with_matrix(columns, arrays, matrices, length, request)
    if len(columns) < 2 - request.counts_rows:
        return None
    columns |= {name: _column(np.repeat(each, length)) for name, each in arrays.items() if each.size == 1}
    if unused := [name for name in variables if name not in columns]:
        if short := [name for name in unused if name in lengths and headers.role(name) == "value"]:
            raise InputError(f"{short[0]!r} has {lengths[short[0]]} entries, but the times have {length}.")
        request.note(f"Variables not used, since they do not match the times in length: {listing(unused, 12)}.")
    return pa.table(columns)


def _with_matrix(
    columns: dict[str, pa.Array], arrays: dict[str, np.ndarray], matrices: list[str], length: int, request: Request
) -> pa.Table:
    """A row per reading, from a vector of times and matrices with a column, or a row, for each unit."""
    turned = {name: arrays[name] if len(arrays[name]) == length else arrays[name].T for name in matrices}
    count = turned[matrices[0]].shape[1]
    if count == length:
        request.note(f"{matrices[0]!r} is square, so each column was read as one unit.")
    long = {name: column.take(np.tile(np.arange(length), count)) for name, column in columns.items()}
    long |= {name: _column(each.T.ravel()) for name, each in turned.items() if each.shape[1] == count}
    each_unit = {name: each for name, each in arrays.items() if each.shape == (count,) and name not in long}
    long |= {name: _column(np.repeat(each, length)) for name, each in each_unit.items()}
    if not any(headers.role(name) == "unit" for name in each_unit):
        texts = [name for name, each in each_unit.items() if each.dtype.kind in "OUT"]
        long["unit"] = long.pop(texts[0]) if len(texts) == 1 else pa.array(np.repeat(np.arange(count) + 1, length))
    if unused := [name for name in arrays if name not in long and name not in each_unit]:
        request.note(f"Variables not used: {listing(unused, 12)}.")
    return pa.table(long)


def _column(values: Iterable) -> pa.Array:
    array = np.asarray(values)
    if array.dtype.kind in "biufMm":
        return pa.array(array.astype(array.dtype.newbyteorder("=")), from_pandas=True)
    return pa.array([_text(cell) or None for cell in array], pa.large_string())


def _grid(rows: Iterable[Iterable]) -> Grid:
    return grid_of([[_text(cell) for cell in row] for row in rows])


def _text(cell: Any) -> str:
    """MATLAB keeps even a single value as a matrix."""
    value = np.asarray(cell).item() if np.size(cell) == 1 else None
    return "" if value is None else as_text(value)
