"""Check a maintenance log or a table of lives, and give its columns their standard names."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxprog.data import headers
from jaxprog.data.outcomes import FAILED, REPLACED, WORKING, outcome_in, roles_of
from jaxprog.errors import InputError, listing

# In a column of causes, these are more likely a cause's code than a word for working.
_CODES = ("n", "c", "right")
_CELLS_KEPT = 1000


def standard(
    log: pd.DataFrame, given: Mapping[str, str], own: Mapping[str, str]
) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """The log's columns under the names of their roles, with each row's `kind`; the header of each; and notes.

    Args:
        own: the roles that the log must have, with the readings' header for each.
    """
    read_as = _headers_of(log)
    renamed = {header: name for name, header in read_as.items() if header not in log}
    found = roles_of(list(log.columns), {role: renamed.get(header, header) for role, header in given.items()}, own)
    for role in own:
        if role not in found:
            raise InputError(
                f"The log has no column {role!r}; its columns are {listing(log.columns, 12)}. Name the right one with"
                f" {role}=."
            )
    named = {role: str(read_as.get(log.columns[at], log.columns[at])) for role, at in found.items()}
    may_be_causes = (
        headers.plain(named.get("failed", "")) == "failure" and "failed" not in given and "cause" not in found
    )
    if may_be_causes and (kinds_of(log.iloc[:, found["failed"]]) < 0).mean() > 0.5:
        found["cause"], named["cause"] = found.pop("failed"), named.pop("failed")
    unused = [name for at, name in enumerate(log.columns) if at not in found.values()]
    # Read as failures, the rows of working units would shorten every life.
    doubtful = [name for name in unused if headers.role(str(name)) != "load"]
    if not found.keys() & {"failed", "censored"} and doubtful:
        raise InputError(
            f"Which column of the log says whether a unit failed? Its columns are {listing(log.columns, 12)}. Call it"
            " `failed`, with 1 for a failure and 0 otherwise, or name it with failed=."
        )
    table = pd.DataFrame({role: log.iloc[:, at].array for role, at in found.items()}, log.index)
    kind, notes = _kinds(table, named, given)
    if counts := [name for name in unused if "count" not in found and _may_be_counts(log[name])]:
        notes.append(f"Each row is taken as one unit. If {counts[0]!r} is a count of units, call it `count`.")
    return table.assign(kind=kind, count=_counts(table)), named, notes


def with_headers(log: pd.DataFrame, read_as: Mapping[str, str]) -> pd.DataFrame:
    """Record the file's header for each column that was renamed, with a sample of its cells."""
    cells = {name: tuple(log[name].drop_duplicates()[:_CELLS_KEPT].map(name_in).dropna()) for name in read_as}
    log.attrs["headers"] = {name: (header, cells[name]) for name, header in read_as.items()}
    return log


def _headers_of(log: pd.DataFrame) -> dict[str, str]:
    """A header, and so its unit of time, no longer holds once the user has changed the column."""
    found = {}
    for name, (header, sample) in log.attrs.get("headers", {}).items():
        cells = set(log[name].map(name_in).dropna()) if list(log.columns).count(name) == 1 else set()
        if cells and len(cells & set(sample)) >= 0.9 * min(len(cells), len(sample)):
            found[name] = header
    return found


def name_in(cell: object) -> str | None:
    """7.0 is the name 7, since a gap in a column makes it so."""
    return None if pd.isna(cell) else (f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()) or None


def kinds_of(column: pd.Series) -> Int[np.ndarray, " rows"]:
    """`WORKING`, `FAILED` or `REPLACED` for each cell; -1 if it is blank or says none of them."""
    position, cells = pd.factorize(column)
    return np.array([*(outcome_in(name_in(cell) or "") for cell in cells), -1], int)[position]


def refuse(log: pd.DataFrame, wrong: Bool[np.ndarray, " rows"], fault: str) -> None:
    """Raise an error that names the first wrong row of a standard log, if there is one."""
    if wrong.any():
        row, more = log.iloc[wrong.argmax()], f" More rows with this fault: {wrong.sum() - 1}." * int(wrong.sum() > 1)
        unit, end = f"unit {name_in(row['unit'])} " if "unit" in log else "", "" if fault.endswith("?") else "."
        raise InputError(f"Row {row.name} of the log ({unit}at {row['time']}) {fault}{end}{more}")


def _kinds(log: pd.DataFrame, named: Mapping[str, str], given: Mapping[str, str]) -> tuple[np.ndarray, list[str]]:
    by_cause = np.full(len(log), -1)
    if "cause" in log:
        is_code = log["cause"].astype(str).str.strip().str.casefold().isin(_CODES).to_numpy()
        by_cause = np.where(is_code, -1, kinds_of(log["cause"]))
    if (role := next((role for role in ("failed", "censored") if role in log), None)) is None:
        if not (is_told := np.isin(by_cause, (WORKING, REPLACED))).any():
            return np.full(len(log), FAILED), ["The log has no column `failed`, so every row is a failure."]
        words = listing(dict.fromkeys(map(name_in, log["cause"][is_told])))
        return np.where(is_told, by_cause, FAILED), [f"Rows whose {named['cause']!r} is {words} are not failures."]
    kind, cells, notes = kinds_of(log[role]), log[role].astype(str).str.strip().str.casefold(), []
    cell = log[role].iloc[np.argmax(kind < 0)] if len(log) else None
    refuse(
        log, kind < 0, f"has `{role}` {cell}. Give 1 or 0; or failed, working or replaced. A cause has its own column"
    )
    is_flag = cells.str.fullmatch(r"[01]([.,]0+)?|true|false|yes|no|y|n").to_numpy(bool)
    if role == "censored" and is_flag.any():
        kind = np.where(is_flag, FAILED - kind, kind)
        notes.append(f"A 1 or a yes in {named[role]!r} means that the unit did not fail.")
    elif is_flag.any() and role not in given and headers.plain(named[role]).startswith("censor"):
        raise InputError(
            f"Programs disagree on whether a 1 in {named[role]!r} is a failure. If it is, call the column `failed`."
            " If it marks a unit that did not fail, call it `censored`."
        )
    is_word = log["cause"].astype(str).str.len().to_numpy() > 4 if "cause" in log else False
    refuse(log, (kind == FAILED) & (by_cause == WORKING) & is_word, "is a failure, but its cause says that it is not")
    return kind, notes


def _counts(log: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    if "count" not in log:
        return np.ones(len(log), int)
    counts = pd.to_numeric(log["count"], errors="coerce").where(log["count"].notna(), 1).to_numpy(float)
    refuse(log, ~((counts >= 0) & (counts % 1 == 0)), "has a count of units that is not a whole number")
    return counts.astype(int)


def _may_be_counts(column: pd.Series) -> bool:
    """Most rows of a log stand for one unit, and a few for many."""
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan) if column.ndim == 1 else np.nan
    return bool(np.all((numbers >= 1) & (numbers % 1 == 0)) and np.median(numbers) == 1 and np.max(numbers) > 2)
