"""Update the screen's part of a state with new rows, and select the rows that the predictor gets."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxprog.data import merge
from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit, extended
from jaxprog.data.ragged import PerUnit, first_and_last, offsets_of
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.screening.gating import Event
from jaxprog.screening.judging import JudgedRows, judge_rows, readings_after
from jaxprog.screening.lives import READINGS_FOR_AGE, Beginnings, beginnings, lives_of
from jaxprog.screening.records import Lives, Screening, Screens

# How many of a unit's implausible readings are kept, so that its note can name them.
_NAMED = 3


class PassedRows(NamedTuple):
    """Rows that have passed the screen, at their units' ages.

    Attributes:
        restarted: the units that must be tracked again from the start. Their rows cover their whole present life.
        untouched: whether the screen changed nothing.
    """

    screening: Screening
    fleet: Fleet
    restarted: Bool[np.ndarray, " units"]
    untouched: bool


def screen_rows(screens: Screens, fleet: Fleet, key: Key, known: Screening | None = None) -> PassedRows:
    """Screen a fleet's rows, continuing from `known` if given."""
    arrivals = admit(fleet, None if known is None else known.metadata)
    rows, units = arrivals.fleet, len(arrivals.fleet)
    judged = judge_rows(screens, rows) if known is None else judge_rows(screens, rows, known.gates, known.recent)
    empty, none = rows.keep(np.zeros(len(rows.time), bool)), np.zeros(0, int)
    no_lives = Lives(none, none, *np.zeros((len(Lives._fields) - 2, 0)))
    known = known or Screening(screens, key, arrivals.metadata, (), no_lives, np.zeros(0), empty, empty, none)
    aside = merge.joined(known.aside, judged.set_aside)
    lives, last, begun = _lives(judged, known, aside)

    owner, start, restarted = judged.fleet.owner[begun.rows], judged.fleet.offsets[:-1].copy(), np.zeros(units, bool)
    restarted[owner] = ((lives.event != Event.FIRST) | (lives.status != Status.OK))[owner]
    start[owner] = np.where(lives.event[owner] == Event.FIRST, start[owner], begun.rows)
    untouched = judged.cleaned is rows and not (restarted.any() or judged.held.any() or lives.shift.any())
    passed, recent = (rows, empty) if untouched else _passed_and_recent(judged, lives, start, restarted)

    aside, count = _to_name(aside, extended(known.aside_count, units, 0) + judged.set_aside.lengths, lives)
    first = np.where(lives.event > 0, lives.baseline, np.nan)
    metadata = dataclasses.replace(arrivals.metadata, first=first, shift=lives.shift)
    screening = Screening(screens, key, metadata, judged.gates, lives, last, recent, aside, count)
    return PassedRows(screening, passed, restarted, untouched)


def _lives(judged: JudgedRows, known: Screening, aside: Fleet) -> tuple[Lives, PerUnit, Beginnings]:
    """Each unit's present life and last reading that was used, and where lives begin among the judged rows."""
    used, units = judged.cleaned, len(judged.fleet)
    lives, last = Lives(*(extended(column, units, 0) for column in known.lives)), extended(known.last, units, np.nan)
    begun = _with_unsettled(beginnings(judged, last), judged, known, lives)
    if judged.held.any():
        used = used.replace(values=np.where(judged.held[:, None], np.nan, used.values))
    last_row, owner = first_and_last(used, used.usable[:, 0])[1], used.owner[begun.rows]
    last[last_row >= 0] = used.values[last_row[last_row >= 0], 0]
    lost_at = np.append(aside.time, np.inf)[first_and_last(aside, aside.usable[:, 0])[0]]
    has_lost = np.zeros(units, bool)
    has_lost[owner[::-1]] = (lost_at[owner] < used.time[begun.rows])[::-1]
    for column, new in zip(lives, lives_of(known.screens.first, used, begun, lives.baseline, has_lost), strict=True):
        column[owner] = new  # Of a unit's several lives, the last is written last.
    return lives, last, begun


def _passed_and_recent(
    judged: JudgedRows, lives: Lives, start: Int[np.ndarray, " units"], restarted: Bool[np.ndarray, " units"]
) -> tuple[Fleet, Fleet]:
    """The rows from `start` on that the predictor gets, with ages as times; and the rows that the state must keep."""
    cleaned = judged.cleaned
    in_life = np.arange(len(cleaned.time)) >= start[cleaned.owner]
    passed = cleaned.keep(in_life & ~judged.held)
    passed = passed.replace(time=np.maximum(passed.time + lives.shift[passed.owner], 0))
    unsettled = restarted & (lives.status != Status.OK)
    unsettled &= np.bincount(passed.owner, passed.usable[:, 0], len(passed)) < READINGS_FOR_AGE
    return passed, cleaned.keep(judged.held | (in_life & unsettled[cleaned.owner]))


def _to_name(aside: Fleet, count: Int[np.ndarray, " units"], lives: Lives) -> tuple[Fleet, Int[np.ndarray, " units"]]:
    """The last few readings that were set aside, and their number. Those from before a renewal are dropped."""
    if (past := (lives.status == Status.RENEWED)[aside.owner] & (aside.time < lives.began[aside.owner])).any():
        aside, emptied = aside.keep(~past), aside.owner[past]
        count[emptied] = aside.lengths[emptied]
    return aside.keep(readings_after(aside, np.ones(len(aside.time), bool)) < _NAMED), count


def _with_unsettled(begun: Beginnings, judged: JudgedRows, known: Screening, lives: Lives) -> Beginnings:
    """Add the lives that began earlier, and whose rows were kept so that their ages can be inferred again."""
    recent, gate = known.recent, known.gates and known.gates[0]
    if not gate or not len(recent.time):
        return begun
    units = np.flatnonzero(np.diff(offsets_of(recent.usable[:, 0])[recent.offsets]) > gate.held)
    rows = first_and_last(judged.fleet, judged.fleet.usable[:, 0])[0][units]
    columns = [
        np.concatenate(pair) for pair in zip((rows, lives.event[units], lives.before[units]), begun, strict=True)
    ]
    return Beginnings(*(column[np.argsort(columns[0])] for column in columns))
