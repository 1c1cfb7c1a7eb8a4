"""Match a maintenance log to a fleet's readings, and split each unit into its lives."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxprog.data import log_times
from jaxprog.data.frames import stamps_of, time_header
from jaxprog.data.limits import still_working
from jaxprog.data.log_columns import name_in, refuse, standard
from jaxprog.data.log_times import PerRow
from jaxprog.data.outcomes import FAILED, HEADERS, TIMES, WORKING
from jaxprog.data.quantities import time_unit
from jaxprog.data.ragged import AnyFleet, RaggedArrays, offsets_of
from jaxprog.errors import InputError, listing
from jaxprog.model.events import UNKNOWN_CAUSE

_MOST_UNITS = 10_000_000


def logged(fleet: AnyFleet, log: pd.DataFrame, given: Mapping[str, str], until: object = None) -> AnyFleet:
    """See `Fleet.with_events`."""
    if not isinstance(log, pd.DataFrame):
        raise InputError(f"Events are a pandas table, not a {type(log).__name__}. Read a file with jp.read_events.")
    if fleet.events is not None:
        raise InputError("The fleet has events already. Give one log, before any limits.")
    if unknown := set(given) - set(HEADERS):
        raise InputError(
            f"with_events has no option {listing(sorted(unknown))}. Its options are {listing(HEADERS, 9)}."
        )
    log, named, notes = standard(log.dropna(how="all"), given, {"unit": fleet.labels.unit, "time": fleet.labels.time})
    log = _on_clock_of(fleet, log[log["count"] > 0], named, notes)
    fleet, log = _from_last_renewal(fleet, log, notes)
    if until is None:
        is_logged = np.isin(np.arange(len(fleet)), log.owner)
        log_times.warn_if_unwatched(still_working(fleet).working, is_logged, log.age[log.kind == FAILED].to_numpy())
    log = log.iloc[np.lexsort((log.kind, log.age, log.owner))]
    owner, time, after, entry, kind = (log[name].to_numpy() for name in ("owner", "age", "since", "entered", "kind"))
    refuse(log, after > time, "has a last working time that is later than the event")
    refuse(log, (entry > time) | (entry < 0), "has an entry that is not between the unit's start and the event")

    ends = kind != WORKING
    repeats = np.append(False, (np.diff(owner) == 0) & (np.diff(time) == 0) & ends[:-1])[: len(log)]
    refuse(log, repeats & (kind == FAILED), "repeats a failure at the same time. Keep one row")
    ends &= ~repeats  # A replacement that is logged with its failure is the same event.
    lives, life, born = _split(fleet, owner, time, ends)
    if renewed := np.count_nonzero(born):
        notes.append(f"Readings or rows after a failure or a replacement begin a new life. Such lives: {renewed}.")

    events, failed = still_working(lives), kind == FAILED
    events = events._replace(entry=np.where(born > 0, 0, events.entry))
    first = (born[life] == 0) & ~np.isnan(entry)
    events.entry[life[first]] = entry[first]
    np.maximum.at(events.working, life, time - born[life])
    if until is not None:
        is_open = ~np.isin(np.arange(len(lives)), life)
        events.working[is_open] = np.maximum(events.working, _stamp(fleet, until) - lives.start)[is_open]
    events.failed_by[life[failed]] = (time - born[life])[failed]
    since = np.maximum(np.where(np.isnan(after), time, after) - born[life], 0)
    events.working[life[failed]] = since[failed]
    codes, causes = causes_of(log, failed)
    events.cause[life[failed]] = codes[failed]
    refuse(log, failed & (events.failed_by[life] <= 0), "is a failure at age 0, but a life must be longer than 0")
    events = events._replace(entry=np.minimum(events.entry, events.working))
    lives = lives.replace(events=events, causes=causes, notes=(*fleet.notes, *notes))
    counts = np.ones(len(lives), int)
    np.maximum.at(counts, life, log["count"].to_numpy())
    return with_copies(lives, counts)


def causes_of(log: pd.DataFrame, failed: Bool[np.ndarray, " rows"]) -> tuple[Int[np.ndarray, " rows"], tuple[str, ...]]:
    """The number of each row's cause, and the causes' names. Names that differ only in letter case are one cause."""
    named = (log["cause"].map(name_in).where(failed) if "cause" in log else pd.Series([None] * len(log))).astype(object)
    folded = named.map(str.casefold, na_action="ignore")
    codes, causes = pd.factorize(folded.map(dict(zip(folded[::-1], named[::-1], strict=True))), sort=True)
    return np.where(codes < 0, UNKNOWN_CAUSE, codes), tuple(causes)


def with_copies(lives: AnyFleet, counts: Int[np.ndarray, " units"]) -> AnyFleet:
    """With further units, such as "A #2", for each life that stands for several. They have no readings."""
    if (counts == 1).all():
        return lives
    if counts.sum() > _MOST_UNITS:
        raise InputError(f"The counts add up to {counts.sum():,} units, and the limit is {_MOST_UNITS:,}.")
    source = np.repeat(np.arange(len(lives)), counts)
    number, copies = np.arange(len(source)) - offsets_of(counts)[source] + 1, lives.take(source)
    names = [name if at == 1 else f"{name} #{at}" for name, at in zip(copies.units, number.tolist(), strict=True)]
    is_copy = (number > 1)[copies.owner]
    kept = ~is_copy | np.isin(np.arange(len(is_copy)), copies.offsets[1:] - 1)
    note = f"By the column of counts, {np.sum(counts > 1)} rows stand for {counts[counts > 1].sum()} units."
    values = np.where(is_copy[:, None], np.nan, copies.values)
    return copies.replace(units=np.array(names, object), values=values, notes=(*lives.notes, note)).keep(kept)


def _on_clock_of(fleet: RaggedArrays, log: pd.DataFrame, named: Mapping[str, str], notes: list[str]) -> pd.DataFrame:
    """With each row's `owner`, and its three times as that unit's `age`, `since` and `entered`."""
    index = {name_in(name): position for position, name in enumerate(fleet.units.tolist())}
    owner = np.array([index.get(name_in(name), -1) for name in log["unit"].tolist()], int)
    refuse(log, owner < 0, f"names a unit that has no rows among the readings, whose units are {listing(fleet.units)}")
    factor, ages = log_times.factor_for(fleet, log["time"], named["time"]), {}
    for role, name in zip(TIMES, ("age", "since", "entered"), strict=True):
        ages[name] = np.full(len(log), np.nan)
        if role in log and log[role].notna().any():
            own = log_times.factor_for(fleet, log[role], named[role])
            has_unit = time_unit(time_header(log[role], named[role])) is not None
            ages[name] = stamps_of(log[role]) * (own if has_unit else factor) - fleet.start[owner]
    refuse(log, ~np.isfinite(ages["age"]), "has no time")
    if factor != 1:
        notes.append(f"The log's {named['time']!r} were multiplied by {factor:g}, to give {fleet.labels.time!r}.")
    log_times.warn_if_scaled(fleet, owner, ages["age"])
    if period := log_times.resolution_of(log["time"], factor):
        moved = log_times.within_period(fleet, owner, ages["age"], period)
        if count := np.count_nonzero(late := (moved != ages["age"]) & (log.kind != WORKING)):
            ages["age"] = np.where(late, moved, ages["age"])
            notes.append(
                f"The log's times are coarser than the readings'. {count} events were placed later in the same day or"
                " period, where their units' readings stop or pause longest."
            )
    return log.assign(owner=owner, **ages)


def _from_last_renewal(fleet: AnyFleet, log: pd.DataFrame, notes: list[str]) -> tuple[AnyFleet, pd.DataFrame]:
    """A renewal before a unit's first reading gives the age of the part that was read. Earlier lives are left out."""
    early = (log.age < still_working(fleet).entry[log.owner]).to_numpy()
    if not early.any():
        return fleet, log
    if not fleet.labels.dated:
        fault = "comes before the unit's first reading. Do both use the same time scale?"
        refuse(log, early & (log.kind == FAILED).to_numpy(), fault)
    born, renewals = np.full(len(fleet), -np.inf), log[early & (log.kind != WORKING)]
    np.maximum.at(born, renewals.owner, renewals.age)
    # A unit that has a start of its own was installed after any earlier renewal.
    born = np.where(np.isinf(born) | ((born < 0) & (still_working(fleet).entry > 0)), 0, born)
    if born.any():
        notes.append(
            f"The age of unit {listing(fleet.units[born != 0])} counts from a renewal before its first reading."
        )
    fleet = fleet.keep(fleet.time >= born[fleet.owner])
    fleet, log = fleet.replace(time=fleet.time - born[fleet.owner], start=fleet.start + born), log[~early]
    return fleet, log.assign(**{name: log[name] - born[log.owner] for name in ("age", "since", "entered")})


def _stamp(fleet: RaggedArrays, until: object) -> float:
    try:
        column = pd.Series([pd.Timestamp(until) if fleet.labels.dated else float(until)])  # type: ignore[arg-type]
        if fleet.labels.dated and isinstance(until, int | float):
            raise ValueError
    except (TypeError, ValueError):
        kind = "a date" if fleet.labels.dated else "a number"
        raise InputError(f"until must be {kind}, as the readings' times are, not {until!r}.") from None
    return float(stamps_of(column)[0])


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
