"""Carry the screen's part of a state through new rows, and say which of them a predictor is to have."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxprog.core.numerics.draws import Key
from jaxprog.core.screening.gating import Event
from jaxprog.core.status import Status
from jaxprog.data import merge
from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit, extended
from jaxprog.data.ragged import first_and_last, offsets_of
from jaxprog.methods.screening.lives import AGE_FROM, Beginnings, beginnings, lives_of
from jaxprog.methods.screening.sifting import Sifted, readings_after, sift
from jaxprog.results.screening import Lives, Screening, Screens

# How many of a unit's incredible readings are kept, to be named.
_NAMED = 3


class Passage(NamedTuple):
    """Rows that have passed the screen, at their units' ages. Those of a `restarted` unit are all of its life."""

    screening: Screening
    fleet: Fleet
    restarted: Bool[np.ndarray, " units"]


def screen_rows(screens: Screens, fleet: Fleet, key: Key, known: Screening | None = None) -> Passage:
    arrivals = admit(fleet, None if known is None else known.metadata)
    rows, units = arrivals.fleet, len(arrivals.fleet)
    sifted = sift(screens, rows) if known is None else sift(screens, rows, known.gates, known.recent)
    empty = rows.keep(np.zeros(len(rows.time), bool))
    known = known or Screening(
        screens, key, arrivals.metadata, (), _no_lives(), np.zeros(0), empty, empty, np.zeros(0, int)
    )
    lives = Lives(*(extended(column, units, 0) for column in known.lives))
    last = extended(known.last, units, np.nan)
    begun = _with_unsettled(beginnings(sifted, last), sifted, known, lives)

    aside = merge.joined(known.aside, sifted.set_aside)
    aside_count = extended(known.aside_count, units, 0) + sifted.set_aside.lengths
    cleaned, owner = sifted.cleaned, sifted.fleet.owner[begun.rows]
    used = (
        cleaned.replace(values=np.where(sifted.held[:, None], np.nan, cleaned.values)) if sifted.held.any() else cleaned
    )
    last_row = first_and_last(used, used.usable[:, 0])[1]
    last[last_row >= 0] = used.values[last_row[last_row >= 0], 0]
    lost_at = np.append(aside.time, np.inf)[first_and_last(aside, aside.usable[:, 0])[0]]
    has_lost = np.zeros(units, bool)
    has_lost[owner[::-1]] = (lost_at[owner] < used.time[begun.rows])[::-1]
    for column, new in zip(lives, lives_of(screens.first, used, begun, lives.baseline, has_lost), strict=True):
        column[owner] = new  # Of a unit's several lives, the last is written last.

    start, restarted = sifted.fleet.offsets[:-1].copy(), np.zeros(units, bool)
    is_plain = (lives.event == Event.FIRST) & (lives.status == Status.OK)
    restarted[owner] = ~is_plain[owner]
    start[owner] = np.where(lives.event[owner] == Event.FIRST, start[owner], begun.rows)
    passed, recent = rows, empty
    if cleaned is not rows or restarted.any() or sifted.held.any() or lives.shift.any():
        in_life = np.arange(len(cleaned.time)) >= start[cleaned.owner]
        passed = cleaned.keep(in_life & ~sifted.held)
        passed = passed.replace(time=np.maximum(passed.time + lives.shift[passed.owner], 0))
        unsettled = restarted & (lives.status != Status.OK)
        unsettled &= np.bincount(passed.owner, passed.usable[:, 0], units) < AGE_FROM
        recent = cleaned.keep(sifted.held | (in_life & unsettled[cleaned.owner]))

    # What befell a part that has been replaced says nothing of the new one.
    if (past := (lives.status == Status.RENEWED)[aside.owner] & (aside.time < lives.began[aside.owner])).any():
        aside, emptied = aside.keep(~past), aside.owner[past]
        aside_count[emptied] = aside.lengths[emptied]
    aside = aside.keep(readings_after(aside, np.ones(len(aside.time), bool)) < _NAMED)
    metadata = dataclasses.replace(
        arrivals.metadata, first=np.where(lives.event > 0, lives.baseline, np.nan), shift=lives.shift
    )
    screening = Screening(screens, key, metadata, sifted.gates, lives, last, recent, aside, aside_count)
    return Passage(screening, passed, restarted)


def _no_lives() -> Lives:
    return Lives(*np.zeros((2, 0), int), *np.zeros((len(Lives._fields) - 2, 0)))


def _with_unsettled(begun: Beginnings, sifted: Sifted, known: Screening, lives: Lives) -> Beginnings:
    """With the lives that began before, but whose rows were kept so that their ages can be inferred again."""
    recent, gate = known.recent, known.gates and known.gates[0]
    if not gate or not len(recent.time):
        return begun
    units = np.flatnonzero(np.diff(offsets_of(recent.usable[:, 0])[recent.offsets]) > gate.held)
    rows = first_and_last(sifted.fleet, sifted.fleet.usable[:, 0])[0][units]
    columns = [
        np.concatenate(pair) for pair in zip((rows, lives.event[units], lives.before[units]), begun, strict=True)
    ]
    return Beginnings(*(column[np.argsort(columns[0])] for column in columns))
