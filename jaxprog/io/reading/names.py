"""Unit names, kept as text."""

import re
import unicodedata
from collections import Counter

import numpy as np
import pyarrow as pa
from jaxtyping import Int, Shaped

from jaxprog.errors import InputError, listing
from jaxprog.io.reading.request import check_size
from jaxprog.io.reading.table import TEXT, Table
from jaxprog.results.export import revived


def unit_names(table: Table, column: int) -> tuple[Shaped[np.ndarray, " units"], Int[np.ndarray, " rows"]]:
    """The names in order of first appearance, and each row's position among them."""
    table.check_calculated(column)
    coded = table.columns[column].dictionary_encode()
    coded = coded.chunk(0) if coded.num_chunks == 1 else coded.combine_chunks()
    check_size(len(coded.dictionary), "units")
    names = [as_seen(name) for name in coded.dictionary.cast(TEXT).to_pylist()]
    if coded.null_count:
        owner = np.asarray(coded.indices.fill_null(pa.scalar(-1, coded.indices.type)))
        owner = _filled_down(table, column, owner, len(names))
    else:
        owner = np.asarray(coded.indices)
    # A program that writes every cell as a decimal turns 101 into 101.0000.
    if all(re.fullmatch(r"\d+[.,]0+", name) for name in names):
        names = [re.split("[.,]", name)[0] for name in names]
    if len(positions := {name: at for at, name in enumerate(dict.fromkeys(names))}) < len(names):
        names, owner = list(positions), np.array([positions[name] for name in names])[owner]
    folded = Counter(name.casefold() for name in names)
    if len(folded) < len(names):
        alike = listing(name for name in names if folded[name.casefold()] > 1)
        table.request.note(f"These names differ only in letter case, and were kept as separate units: {alike}.")
    return np.array(names, object), owner


def as_seen(name: str) -> str:
    """Names that look the same are the same, however their accents and spaces are coded."""
    return revived(name if name.isascii() else unicodedata.normalize("NFC", name).replace("\xa0", " "))


def _filled_down(table: Table, column: int, owner: Int[np.ndarray, " rows"], count: int) -> Int[np.ndarray, " rows"]:
    """Merged cells name each unit once, at the top of its rows."""
    if owner[0] < 0 or (owner >= 0).sum() > count:
        raise InputError(
            f"Row {table.rows[(owner < 0).argmax()]} has no name in column {table.label(column)!r}. Fill it in or"
            " remove the row."
        )
    table.request.note(f"Each name in {table.label(column)!r} appears once, and was applied to the rows below it.")
    return np.maximum.accumulate(owner)
