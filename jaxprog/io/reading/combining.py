"""From one table, or from the tables of many files or sheets, to a fleet."""

import dataclasses
from itertools import pairwise

import numpy as np

from jaxprog.data import headers
from jaxprog.data.assembly import assemble, in_order_of
from jaxprog.data.fleet import Fleet, plain_fleet
from jaxprog.data.outcomes import roles_of
from jaxprog.data.ragged import PerUnit
from jaxprog.errors import InputError, listing
from jaxprog.io.reading.layouts import Rows, rows_of
from jaxprog.io.reading.names import as_seen
from jaxprog.io.reading.request import NoTableError, NoTimesError, Request, check_size, option
from jaxprog.io.reading.sources import Part


def fleet_of_parts(parts: list[Part], request: Request) -> Fleet:
    """A fleet of readings; or of lives, if that is what the one table holds."""
    if len(parts) == 1 and not parts[0].label:
        try:
            table = parts[0].open(request)
        except NoTableError as error:
            raise NoTableError(f"{error} For a table of lives, use jp.read_lives or jaxprog lifetime.") from None
        if roles_of(table.names, {}, {}).keys() & {"failed", "censored", "cause"}:
            from jaxprog.io.reading.events import holds_lives, lives_in  # pandas is slow to import.

            if holds_lives(table):
                request.note("It has failures and no readings, so it was read as a table of lives.")
                return lives_in(request, table)
        parts = [parts[0]._replace(open=lambda _: table)]
    return fleet_of_rows(gathered(parts, request), request)


def fleet_of_rows(rows: Rows, request: Request) -> Fleet:
    labels, start = dataclasses.replace(rows.labels, loads=tuple(rows.loads)), _start(rows, request)
    if rows.clock != "numbers":
        from_first = isinstance(start, str) and start in ("first", "auto" * (rows.clock == "dates"))
        since = " since each unit's first row" * from_first
        request.note(f"The {rows.clock} in {labels.time!r} were turned into hours{since}.")
        labels = dataclasses.replace(labels, time="hours")
    loads = np.array(list(rows.loads.values())).reshape(len(rows.loads), len(rows.time)).T
    columns = rows.units, rows.owner, rows.time, rows.values, loads
    fleet = plain_fleet(assemble(*columns, labels, start, are_dates=rows.clock == "dates", censored=rows.censored))
    if (averages := np.array([len(name) < 20 and headers.is_average(name) for name in fleet.units])).any():
        request.note(f"Left out as summaries, not units: {listing(fleet.units[averages])}.")
        fleet = fleet.take(np.flatnonzero(~averages))
    if not len(fleet):
        raise InputError("It holds only summaries. Give the units names other than these.")
    return fleet.replace(notes=(*request.notes, *fleet.notes))


def _start(rows: Rows, request: Request) -> str | PerUnit:
    """The rule by which ages count, or the stamp at which each unit was new."""
    if rows.installed is not None:
        earliest = np.full(len(rows.units), np.nan)
        np.fmin.at(earliest, rows.owner, rows.installed)
        return earliest
    if isinstance(request.start, str):
        return request.start
    from jaxprog.data.frames import origins  # pandas is slow to import.

    return origins(in_order_of(rows.units, request.start), rows.clock == "dates")


def gathered(parts: list[Part], request: Request) -> Rows:
    if len(parts) == 1 and not parts[0].label:
        rows = rows_of(parts[0].open(request))
        return _renamed(rows, parts[0].name) if request.unit in ("file", "sheet") and not rows.named else rows
    found, skipped = {}, {}
    notes: dict[str, list[str]] = {}
    for part in parts:
        own = dataclasses.replace(request, found={}, notes=[], part=part.name)
        try:
            found[part] = rows_of(part.open(own))
        except InputError as error:
            # A workbook often has a sheet of settings, but a file without times is more likely a unit's.
            if not isinstance(error, NoTableError) and not (part.is_sheet and isinstance(error, NoTimesError)):
                raise InputError(f"{part.label}: {error}") from None
            skipped[part.label] = error
            continue
        request.found |= own.found
        for note in own.notes:
            notes.setdefault(note, []).append(part.label)
    if not found:
        raise InputError("{}: {}".format(*next(iter(skipped.items()))))
    if skipped:
        request.note(f"Left out, with no table of times and readings: {listing(skipped)}.")
    for note, labels in list(notes.items())[:10]:
        request.note(note if len(labels) == len(found) else f"{listing(labels, 3)}: {note}")
    if len(notes) > 10:
        request.note(f"There are {len(notes) - 10} more such notes. Read a file or a sheet alone to see its own.")
    if len(found) > 1:
        request.found["parts"] = f"{len(found)}: {listing(part.label for part in found)}"
    return joined(_named(found, request), request)


def _named(found: dict[Part, Rows], request: Request) -> dict[Part, Rows]:
    """A table that does not tell its unit from the others' takes the name of its file or sheet."""
    single, clash = all(len(rows.units) == 1 for rows in found.values()), _clash(found)
    if all(part.is_sheet for part in found) and len(found) > 1 and not single and request.sheet != "*":
        raise InputError(
            f"Several sheets hold data: {listing((part.name for part in found), 20)}. Choose with"
            f" {option('sheet', next(iter(found)).name)}, or read them all with {option('sheet', '*')}."
        )
    if clash and not single:
        raise InputError(
            f"{clash} Give each unit its own name and each reading once. If each file holds one unit, give"
            f" {option('unit', 'file')}."
        )
    if renamed := {part: _renamed(rows, part.name) for part, rows in found.items() if clash or not rows.named}:
        request.note(f"Each of these was read as one unit, named after it: {listing(p.label for p in renamed)}.")
    if renamed and (clash := _clash(found | renamed)):
        raise InputError(f"{clash} Give each unit its own name and each reading once.")
    return found | renamed


def _renamed(rows: Rows, name: str) -> Rows:
    return rows._replace(units=np.array([as_seen(name)], object), named=True)


def _clash(found: dict[Part, Rows]) -> str:
    """A unit may go on from one table to the next. If it is in two at one time, two units share a name."""
    spans: dict[str, list[tuple[float, float, str]]] = {}
    for part, rows in found.items():
        read = ~np.isnan(rows.values).all(1)
        first, last = np.full(len(rows.units), np.inf), np.full(len(rows.units), -np.inf)
        np.minimum.at(first, rows.owner[read], rows.time[read])
        np.maximum.at(last, rows.owner[read], rows.time[read])
        for name, start, end in zip(rows.units, first, last, strict=True) if rows.named else ():
            spans.setdefault(name, []).append((start, end, part.label))
    for name, each in spans.items():
        each.sort()
        for before, after in pairwise(each):
            # One table may end on the time at which the next begins.
            if after[0] < before[1] or after[0] == before[0] < np.inf:
                return f"Unit {name} has readings over the same times in {before[2]} and in {after[2]}."
    return ""


def joined(found: dict[Part, Rows], request: Request) -> Rows:
    (first, model), tables = next(iter(found.items())), list(found.values())
    for part, rows in found.items():
        # Headers carry the units of measurement. Columns that are chosen by number may be called anything.
        ours, theirs = (
            [each.labels.time] * (not str(request.time).isdigit())
            + list(each.labels.channels) * (not str(request.value).isdigit())
            + [each.clock] * (rows.clock != model.clock)
            for each in (model, rows)
        )
        if not headers.alike(ours, theirs):
            choice = f"choose with {option('sheet', first.name)}" if first.is_sheet else "read them separately"
            raise InputError(
                f"{first.label} holds {listing(ours)}, but {part.label} holds {listing(theirs)}. If these are the"
                f" same, give them the same headers, or the columns by number. Otherwise {choice}."
            )
    check_size(sum(len(rows.time) for rows in tables), "readings")
    position = {name: at for at, name in enumerate(dict.fromkeys(name for rows in tables for name in rows.units))}
    check_size(len(position), "units")
    loads = {
        name: np.concatenate([rows.loads.get(name, np.full(len(rows.time), np.nan)) for rows in tables])
        for name in dict.fromkeys(name for rows in tables for name in rows.loads)
    }
    levels: dict[str, dict[str, None]] = {}
    for name, own in (each for rows in tables for each in rows.labels.categories):
        levels.setdefault(name, {}).update(dict.fromkeys(own))
    sides = [np.zeros(len(rows.time), np.int8) if rows.censored is None else rows.censored for rows in tables]
    categories = tuple((name, tuple(each)) for name, each in levels.items())
    return model._replace(
        censored=np.concatenate(sides) if any(rows.censored is not None for rows in tables) else None,
        labels=dataclasses.replace(model.labels, categories=categories),
        installed=None if model.installed is None else np.concatenate([np.asarray(rows.installed) for rows in tables]),
        units=np.array(list(position), object),
        owner=np.concatenate([np.array([position[name] for name in rows.units])[rows.owner] for rows in tables]),
        time=np.concatenate([rows.time for rows in tables]),
        values=np.concatenate([rows.values for rows in tables]),
        loads=loads,
    )
