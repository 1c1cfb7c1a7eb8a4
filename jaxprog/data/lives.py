"""A table of lives as a fleet that has events and no readings."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxprog.data import headers
from jaxprog.data.events import causes_of, with_copies
from jaxprog.data.frames import fleet_from_frame, holds_dates, stamps_of, time_header
from jaxprog.data.log_columns import name_in, refuse, standard
from jaxprog.data.outcomes import FAILED, HEADERS, TIMES
from jaxprog.data.quantities import time_factor
from jaxprog.data.ragged import RaggedArrays
from jaxprog.errors import InputError, listing
from jaxprog.model.events import Events
from jaxprog.numerics.tracing import unmasked


def fleet_from_lives(lives: Any, given: Mapping[str, Any]) -> RaggedArrays:
    """See `Fleet.from_lives`. Each unit has one row, without a reading, at the last age at which it worked."""
    if unknown := set(given) - set(HEADERS):
        raise InputError(f"from_lives has no option {listing(sorted(unknown))}. Its options are {listing(HEADERS, 9)}.")
    table, given = (lives.dropna(how="all"), given) if isinstance(lives, pd.DataFrame) else (_table(lives, given), {})
    log, named, notes = standard(table, given, {"time": "time"})
    if holds_dates(log["time"]):
        raise InputError(
            f"{named['time']!r} holds dates, but a life is an age. Subtract each unit's date of first use."
        )
    table, log, label = table[log["count"] > 0], log[log["count"] > 0], time_header(log["time"], named["time"])
    time, after, entry = (
        stamps_of(log[role]) * time_factor(time_header(log[role], named[role]), label, "the lives")
        if role in log
        else np.full(len(log), np.nan)
        for role in TIMES
    )
    failed = (log.kind == FAILED).to_numpy()
    working, entry = np.where(failed & ~np.isnan(after), after, time), np.nan_to_num(entry)
    refuse(log, ~np.isfinite(time), "has no time")
    refuse(log, (working < 0) | (failed & (time <= 0)), "has a life that is not longer than 0")
    refuse(log, working > time, "has a last working time that is later than the event")
    refuse(log, (entry > working) | (entry < 0), "has an entry that is not between 0 and its last working time")

    others = table[[name for name in table.columns if name not in {*named, *named.values()}]]
    rows = others.assign(**{named.get("unit", "unit"): _names(log), label: working, "value": np.nan})
    fleet = fleet_from_frame(rows, named.get("unit", "unit"), label, "value", None, "zero", None)
    codes, causes = causes_of(log, failed)
    events = Events(working, np.where(failed, time, np.inf), codes, entry)
    fleet = fleet.replace(events=events, causes=causes, notes=(*notes, *fleet.notes))
    return with_copies(fleet, log["count"].to_numpy())


def is_table_of_lives(table: pd.DataFrame) -> bool:
    """Whether a table says of each row whether it is a failure, names no unit twice, and has no column of readings."""
    try:
        log, named, _ = standard(table, {}, {"time": "time"})
    except InputError:
        return False
    others = [name for name in table.columns if name not in {*named, *named.values()}]
    numeric = [name for name in others if pd.api.types.is_numeric_dtype(table[name])]
    is_told = (log.kind == FAILED).any() and bool({"failed", "censored"} & named.keys() or (log.kind != FAILED).any())
    # A test condition has few levels, whatever it is called.
    has_readings = any(headers.role(str(name)) != "load" and 3 * table[name].nunique() > len(table) for name in numeric)
    return is_told and not has_readings and ("unit" not in log or log["unit"].is_unique)


def _table(ages: Any, columns: Mapping[str, Any]) -> pd.DataFrame:
    arrays = {name: np.asarray(unmasked(column)) for name, column in {"time": ages, **columns}.items()}
    shape = arrays["time"].shape
    if wrong := [name for name, column in arrays.items() if len(shape) != 1 or column.shape not in (shape, ())]:
        raise InputError(
            f"The lives and their columns are vectors of one length, but {wrong[0]} is {arrays[wrong[0]].shape}."
        )
    table = pd.DataFrame({name: np.broadcast_to(column, shape) for name, column in arrays.items()})
    return table if columns.keys() & {"failed", "censored", "cause"} else table.assign(failed=1)


def _names(log: pd.DataFrame) -> list[str]:
    """A name that repeats is a position in which several parts served, one after the other."""
    numbers = pd.Series(np.arange(len(log)) + 1, log.index).astype(str)
    names = log["unit"].map(name_in).fillna("row " + numbers) if "unit" in log else numbers
    life = names.groupby(names.to_numpy()).cumcount() + 1
    return names.where(~names.duplicated(keep=False), names + " (life " + life.astype(str) + ")").tolist()
