"""Match a maintenance log to a fleet's readings, and split each unit into its lives."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxprog.data.frames import stamps_of
from jaxprog.data.limits import still_working
from jaxprog.data.ragged import AnyFleet, RaggedArrays, offsets_of
from jaxprog.errors import InputError, listing
from jaxprog.model.events import UNKNOWN_CAUSE

# The headers that each column goes by, besides its own name and the readings' header for it.
HEADERS = {
    "unit": (),
    "time": (),
    "failed": ("failure", "event", "status", "state", "outcome", "event type", "type"),
    "cause": ("mode", "failure mode", "failure cause", "cause of failure", "reason"),
    "after": ("last ok", "last good", "last working", "last inspection", "last inspected", "previous inspection"),
    "entry": ("entered", "entry time", "entry age"),
}
_WORKING, _FAILED, _REPLACED = range(3)
_WORDS = {
    _WORKING: "0 false no n s ok working running censored suspended suspension survived alive",
    _FAILED: "1 true yes y f failed failure fail broken breakdown dead corrective",
    _REPLACED: "replaced replacement removed removal renewed preventive pm overhaul overhauled",
}
_KINDS = {word: kind for kind, words in _WORDS.items() for word in words.split()}

PerRow = Float[np.ndarray, " rows"]


def plain(header: object) -> str:
    """Lower-case words, without anything in brackets."""
    return " ".join(re.sub(r"[(\[].*?[)\]]|[\W_]", " ", str(header)).casefold().split())


def logged(fleet: AnyFleet, log: pd.DataFrame, given: Mapping[str, str]) -> AnyFleet:
    """See `Fleet.with_events`."""
    if not isinstance(log, pd.DataFrame):
        raise InputError(f"Events are a pandas table, not a {type(log).__name__}. Read a file with jp.read_events.")
    if fleet.events is not None:
        raise InputError("The fleet has events already. Give one log, before any limits.")
    log = _columns(log.dropna(how="all"), given, fleet)
    owner, watched = _owners(log, fleet), still_working(fleet)
    time, after, entry = (
        stamps_of(log[name]) - fleet.start[owner] if name in log else np.full(len(log), np.nan)
        for name in ("time", "after", "entry")
    )
    kind = _kinds(log)
    _refuse(log, ~np.isfinite(time), "has no time")
    _refuse(log, time < watched.entry[owner], "comes before the unit's first reading. Do both use the same time scale?")
    _refuse(log, after > time, "has a last working time that is later than the event")
    _refuse(log, (entry > time) | (entry < 0), "has an entry that is not between the unit's start and the event")

    order = np.lexsort((kind, time, owner))
    log = log.iloc[order]
    owner, time, after, entry, kind = (each[order] for each in (owner, time, after, entry, kind))
    ends = kind != _WORKING
    repeats = np.append(False, (np.diff(owner) == 0) & (np.diff(time) == 0) & ends[:-1])[: len(log)]
    _refuse(log, repeats & (kind == _FAILED), "repeats a failure at the same time. Keep one row")
    ends &= ~repeats  # A replacement that is logged with its failure is the same event.
    lives, life, born = _split(fleet, owner, time, ends)

    events, failed = still_working(lives), kind == _FAILED
    events = events._replace(entry=np.where(born > 0, 0, events.entry))
    first = (born[life] == 0) & ~np.isnan(entry)
    events.entry[life[first]] = entry[first]
    np.maximum.at(events.working, life, time - born[life])
    events.failed_by[life[failed]] = (time - born[life])[failed]
    since = np.maximum(np.where(np.isnan(after), time, after) - born[life], 0)
    events.working[life[failed]] = since[failed]
    named = log["cause"].map(_name).where(failed) if "cause" in log else pd.Series([None] * len(log))
    codes, causes = pd.factorize(named, sort=True)
    events.cause[life[failed]] = np.where(codes < 0, UNKNOWN_CAUSE, codes)[failed]
    _refuse(log, failed & (events.failed_by[life] <= 0), "is a failure at age 0, but a life must be longer than 0")
    notes = () if "failed" in log else ("The log has no column `failed`, so every row is a failure.",)
    events = events._replace(entry=np.minimum(events.entry, events.working))
    return lives.replace(events=events, causes=tuple(causes), notes=fleet.notes + notes)


def _columns(log: pd.DataFrame, given: Mapping[str, str], fleet: RaggedArrays) -> pd.DataFrame:
    """The log's columns under their standard names."""
    if unknown := set(given) - set(HEADERS):
        raise InputError(f"with_events has no option {listing(sorted(unknown))}. Its options are {listing(HEADERS)}.")
    found, own = {}, {"unit": fleet.labels.unit, "time": fleet.labels.time}
    for role, others in HEADERS.items():
        wanted = [given[role]] if role in given else [role, own.get(role, role), *others]
        matches = [header for name in wanted for header in log.columns if plain(header) == plain(name)]
        if matches:
            found[role] = log.iloc[:, list(log.columns).index(matches[0])]
        elif role in given or role in own:
            raise InputError(
                f"The log has no column {wanted[0]!r}; its columns are {listing(log.columns, 12)}. Name the right one"
                f" with {role}=."
            )
    # Read as failures, the rows of working units would shorten every life.
    if "failed" not in found and len(log.columns) > len(found):
        raise InputError(
            f"Which column of the log says whether a unit failed? Its columns are {listing(log.columns, 12)}. Call it"
            " `failed`, with 1 for a failure and 0 otherwise, or name it with failed=."
        )
    return pd.DataFrame({role: column.array for role, column in found.items()}, log.index)


def _name(cell: object) -> str | None:
    """7.0 is the name 7, since a gap in a column makes it so."""
    return None if pd.isna(cell) else (f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()) or None


def _owners(log: pd.DataFrame, fleet: RaggedArrays) -> Int[np.ndarray, " rows"]:
    index = {_name(name): position for position, name in enumerate(fleet.units.tolist())}
    owner = np.array([index.get(_name(name), -1) for name in log["unit"].tolist()], int)
    _refuse(log, owner < 0, f"names a unit that has no rows among the readings, whose units are {listing(fleet.units)}")
    return owner


def _kinds(log: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    if "failed" not in log:
        return np.full(len(log), _FAILED)
    kind = np.array([_KINDS.get(str(_name(cell)).casefold(), -1) for cell in log["failed"].tolist()], int)
    cell = log["failed"].iloc[np.argmax(kind < 0)] if len(log) else None
    _refuse(
        log, kind < 0, f"has `failed` {cell}. Give 1 or 0; or failed, working or replaced. A cause has its own column"
    )
    return kind


def _refuse(log: pd.DataFrame, wrong: Bool[np.ndarray, " rows"], fault: str) -> None:
    if wrong.any():
        row, more = log.iloc[wrong.argmax()], f" More rows with this fault: {wrong.sum() - 1}." * int(wrong.sum() > 1)
        end = "" if fault.endswith("?") else "."
        raise InputError(f"Row {row.name} of the log (unit {_name(row['unit'])} at {row['time']}) {fault}{end}{more}")


def _split(
    fleet: AnyFleet, owner: Int[np.ndarray, " rows"], time: PerRow, ends: Bool[np.ndarray, " rows"]
) -> tuple[AnyFleet, Int[np.ndarray, " rows"], Float[np.ndarray, " lives"]]:
    """A unit for each life; the life of each of the log's sorted rows; and the unit's age when each life began."""
    stamps = owner[ends] + 1j * time[ends]  # Complex numbers sort by unit, and then by time.
    of_reading, of_row = (
        who + np.searchsorted(stamps, who + 1j * when) for who, when in [(fleet.owner, fleet.time), (owner, time)]
    )
    counts = 1 + np.bincount(owner[ends], minlength=len(fleet))
    unit, born = np.repeat(np.arange(len(fleet)), counts), np.zeros(counts.sum())
    born[of_row[ends] + 1] = time[ends]
    # The life after a unit's last event exists only if something is known of it.
    exists = np.isin(
        np.arange(len(unit)), np.concatenate([offsets_of(counts)[:-1], of_reading[fleet.observed], of_row])
    )
    number = np.arange(len(unit)) - offsets_of(counts)[unit] + 1
    unit, number, position, kept = unit[exists], number[exists], np.cumsum(exists) - 1, exists[of_reading]
    names, earlier = fleet.units[unit], np.append(np.diff(unit) == 0, False)
    if earlier.any():
        names = names.astype(object)
        names[earlier] = [f"{name} (life {life})" for name, life in zip(names[earlier], number[earlier], strict=True)]
    lives = fleet.keep(kept).replace(
        units=names,
        offsets=offsets_of(np.bincount(position[of_reading[kept]], minlength=len(unit))),
        time=(fleet.time - born[of_reading])[kept],
        start=fleet.start[unit] + born[exists],
    )
    return lives, position[of_row], born[exists]
