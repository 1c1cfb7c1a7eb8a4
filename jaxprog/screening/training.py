"""Clean a training fleet with the screen that it taught."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.ragged import PerUnit
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.errors import listing
from jaxprog.model.status import Status
from jaxprog.screening.findings import named_readings
from jaxprog.screening.gating import Event, scatters, unlike_training
from jaxprog.screening.lives import beginnings, lives_of
from jaxprog.screening.records import Screens
from jaxprog.screening.screen import Screen
from jaxprog.screening.sifting import Sifted, sift

# A jump to more than this much wear, or this many times the most credible speed, would decide the fit on its own.
_FURTHEST, _FASTEST = 2.0, 2.0


class Training(NamedTuple):
    """The fleet to fit, with a unit for each life; each one's original unit; and what was done."""

    fleet: Fleet
    owner: Int[np.ndarray, " lives"]
    notes: tuple[str, ...]

    def threshold(self, given: Threshold | None, original: Fleet) -> Threshold | None:
        """A threshold for each unit of the original fleet, as one for each life."""
        if given is None or np.array_equal(self.owner, np.arange(len(original))):
            return given
        if hasattr(given, "items") or np.ndim(given):  # type: ignore[arg-type]
            return limits(given, None, admit(original).metadata)[0][self.owner]
        return given


def screened_training(screens: Screens, fleet: Fleet) -> Training:
    """Without incredible readings, split at renewals, and aged. A jump towards failure is wear, so it stays."""
    screen, sifted, nothing = screens.first, sift(screens, fleet), np.zeros(len(fleet))
    begun = beginnings(sifted, nothing)
    sifted, too_far = _settled(screen, sifted)
    cleaned, aside, gate = sifted.cleaned, sifted.set_aside, sifted.gates[0]
    assert gate is not None
    begun = begun.only((begun.events != Event.JUMPED) & cleaned.usable[begun.rows, 0])
    lives, owner = lives_of(screen, cleaned, begun, nothing, nothing > 0), fleet.owner[begun.rows]
    renewed, not_new, last_shift = lives.status == Status.RENEWED, lives.status == Status.NOT_NEW, nothing.copy()
    last_shift[owner] = lives.shift
    unlike = unlike_training(screen, gate, last_shift / screen.oldest, _FASTEST) > 0
    # Odd from its first reading and then far beyond every other unit, it is on another scale.
    unlike[owner[not_new]] |= too_far[owner[not_new]]

    names, time, counts = fleet.units, fleet.labels.time, aside.lengths
    found = {
        "Wild readings were left out of the fit, in unit": [
            f"{names[unit]} ({named_readings(aside, unit, counts[unit])})" for unit in np.flatnonzero(counts)
        ],
        "Renewed or repaired, and fitted as another unit from then on: unit": [
            f"{names[owner[life]]} (at {time} {lives.began[life]:.6g})" for life in np.flatnonzero(renewed)
        ],
        "Not new at the first reading, and fitted from the age that it suggests: unit": [
            f"{names[owner[life]]} ({lives.began[life] + lives.shift[life]:.4g})" for life in np.flatnonzero(not_new)
        ],
        "Left out of the fit, for wearing far faster than the others: unit": names[unlike],
        "The readings zigzag or repeat their times, as when two units share a name, in unit": names[
            scatters(screen, gate)
        ],
    }
    notes = tuple(f"{sentence} {listing(units)}." for sentence, units in found.items() if len(units))
    origin = np.arange(len(fleet))
    if renewed.any() or not_new.any():
        first_shift = np.bincount(owner[not_new], lives.shift[not_new], len(fleet))
        cleaned, origin = _split(cleaned, begun.rows[renewed], np.append(first_shift, lives.shift[renewed]))
    kept = np.flatnonzero(~unlike[origin])
    return Training(cleaned.take(kept) if unlike.any() else cleaned, origin[kept], notes)


def _settled(screen: Screen, sifted: Sifted) -> tuple[Sifted, Bool[np.ndarray, " units"]]:
    """With more set aside, since no later readings will come, and the units that made a vast jump.

    Readings are set aside if they are held or replaced, or follow such a jump.
    """
    fleet, aside, start = sifted.fleet, sifted.aside.copy(), np.zeros(len(sifted.fleet), int)
    replaced, jumps = (sifted.begins[sifted.events == event] for event in (Event.REPLACED, Event.JUMPED))
    start[fleet.owner[replaced]] = replaced
    too_far = np.isin(fleet.owner, fleet.owner[jumps]) & (screen.wear(fleet.values[:, 0]) > _FURTHEST)
    aside[:, 0] |= fleet.usable[:, 0] & (sifted.held | too_far | (np.arange(len(aside)) < start[fleet.owner]))
    return sifted._replace(aside=aside), np.bincount(fleet.owner, too_far, len(fleet)) > 0


def _split(fleet: Fleet, rows: Int[np.ndarray, " n"], shifts: PerUnit) -> tuple[Fleet, Int[np.ndarray, " lives"]]:
    """With a further unit from each of `rows` on, and each one's original. `shifts` age the units, then those."""
    owner = fleet.owner[rows]
    further = [
        f"{fleet.units[unit]} (from row {row - fleet.offsets[unit] + 1})" for unit, row in zip(owner, rows, strict=True)
    ]
    starts, origin = np.append(fleet.offsets[:-1], rows), np.append(np.arange(len(fleet)), owner)
    order = np.lexsort((starts, origin))
    names, offsets = np.array([*fleet.units, *further], object)[order], np.append(starts[order], len(fleet.time))
    time = np.maximum(fleet.time + np.repeat(shifts[order], np.diff(offsets)), 0)
    start = (fleet.start[origin] - shifts)[order]
    return fleet.replace(units=names, offsets=offsets, time=time, start=start), origin[order]
