"""Learn a screen for each channel of a training fleet, and clean that fleet with it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.paths import read_twice
from jaxprog.data.ragged import PerUnit
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.errors import listing
from jaxprog.model.base import Model, Step
from jaxprog.model.dynamics import prefers_particles
from jaxprog.model.loads import derived_loads, load_order
from jaxprog.model.status import Status
from jaxprog.models.state_space import health_is_reading
from jaxprog.numerics.vectorising import evenly
from jaxprog.screening.estimation import estimate_screen
from jaxprog.screening.findings import named_readings
from jaxprog.screening.gating import Event, is_erratic, unlike_training
from jaxprog.screening.judging import JudgedRows, first_rows, judge_rows
from jaxprog.screening.lives import beginnings, lives_of
from jaxprog.screening.records import Screens
from jaxprog.screening.screen import Screen

# A jump to more than this much wear, or this many times the most plausible speed, would dominate the fit.
_FURTHEST, _FASTEST = 2.0, 2.0
# The screen is learned from at most so many units and readings.
_MOST_UNITS, _MOST_READINGS = 500, 500_000
_MOST_CENSORED = 0.05


class Training(NamedTuple):
    """The fleet to fit, with a unit for each life; the original unit of each life; and notes on the changes."""

    fleet: Fleet
    owner: Int[np.ndarray, " lives"]
    notes: tuple[str, ...]

    def threshold(self, given: Threshold | None, original: Fleet) -> Threshold | None:
        """Convert thresholds for the units of the original fleet into thresholds for the lives."""
        if given is None or np.array_equal(self.owner, np.arange(len(original))):
            return given
        if hasattr(given, "items") or np.ndim(given):  # type: ignore[arg-type]
            return limits(given, None, admit(original).metadata)[0][self.owner]
        return given


def screened_training(screens: Screens, fleet: Fleet) -> Training:
    """Drop implausible readings, split units at renewals, and correct ages. A jump towards failure is kept as wear."""
    screen, judged, nothing = screens.first, judge_rows(screens, fleet), np.zeros(len(fleet))
    begun = beginnings(judged, nothing)
    judged, too_far = _settled(screen, judged)
    cleaned, aside, gate = judged.cleaned, judged.set_aside, judged.gates[0]
    assert gate is not None
    begun = begun.only((begun.events != Event.JUMPED) & cleaned.usable[begun.rows, 0])
    lives, owner = lives_of(screen, cleaned, begun, nothing, nothing > 0), fleet.owner[begun.rows]
    renewed, not_new, last_shift = lives.status == Status.RENEWED, lives.status == Status.NOT_NEW, nothing.copy()
    last_shift[owner] = lives.shift
    unlike = unlike_training(screen, gate, last_shift / screen.oldest, _FASTEST) > 0
    # A unit that starts worn and then jumps far beyond all others is measured on another scale.
    unlike[owner[not_new]] |= too_far[owner[not_new]]

    erratic, names, time, counts = is_erratic(screen, gate), fleet.units, fleet.labels.time, aside.lengths
    found = {
        "Implausible readings were left out of the fit, in unit": [
            f"{names[unit]} ({named_readings(aside, unit, counts[unit])})" for unit in np.flatnonzero(counts)
        ],
        "Renewed or repaired, and fitted as another unit from then on: unit": [
            f"{names[owner[life]]} (at {time} {lives.began[life]:.6g})" for life in np.flatnonzero(renewed)
        ],
        "Not new at the first reading, and fitted from the age that its wear suggests: unit": [
            f"{names[owner[life]]} ({lives.began[life] + lives.shift[life]:.4g})" for life in np.flatnonzero(not_new)
        ],
        "Left out of the fit, because it wears far faster than the others: unit": names[unlike],
        "The readings zigzag or repeat their times, as when two units share a name, in unit": names[erratic],
    }
    notes = tuple(f"{sentence} {listing(units)}." for sentence, units in found.items() if len(units))
    origin = np.arange(len(fleet))
    if renewed.any() or not_new.any():
        first_shift = np.bincount(owner[not_new], lives.shift[not_new], len(fleet))
        cleaned, origin = _split(cleaned, begun.rows[renewed], np.append(first_shift, lives.shift[renewed]))
    kept = np.flatnonzero(~unlike[origin])
    return Training(cleaned.take(kept) if unlike.any() else cleaned, origin[kept], notes)


def _settled(screen: Screen, judged: JudgedRows) -> tuple[JudgedRows, Bool[np.ndarray, " units"]]:
    """Set aside the readings that are held, replaced, or beyond `_FURTHEST` after a jump. No more readings will come.

    Also returns which units made such a jump.
    """
    fleet, aside, start = judged.fleet, judged.aside.copy(), np.zeros(len(judged.fleet), int)
    replaced, jumps = (judged.begins[judged.events == event] for event in (Event.REPLACED, Event.JUMPED))
    start[fleet.owner[replaced]] = replaced
    too_far = np.isin(fleet.owner, fleet.owner[jumps]) & (screen.wear(fleet.values[:, 0]) > _FURTHEST)
    aside[:, 0] |= fleet.usable[:, 0] & (judged.held | too_far | (np.arange(len(aside)) < start[fleet.owner]))
    return judged._replace(aside=aside), np.bincount(fleet.owner, too_far, len(fleet)) > 0


def _split(fleet: Fleet, rows: Int[np.ndarray, " n"], shifts: PerUnit) -> tuple[Fleet, Int[np.ndarray, " lives"]]:
    """Start a new unit at each of `rows`. `shifts` are added to the times: first of the old units, then of the new."""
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


def learn_screens(fleet: Fleet, model: Model | None) -> Screens | None:
    """None if the first channel never changes, or if too many of its readings are censored.

    None also for a model with a distribution of its own, under which a jump or a far reading may be no fault.
    """
    if model is not None and prefers_particles(model):
        return None
    if fleet.censored is not None and np.mean(fleet.censored != 0) > _MOST_CENSORED:
        return None
    first, *others = (_learned(fleet, channel) for channel in range(fleet.values.shape[1]))
    if first is None:
        return None
    if model is None:
        return Screens(first, tuple(others), True)
    if model.load_names or (model.has_users_code and fleet.labels.numeric):
        moves = _readings_follow_loads(model, fleet)
        first, others = first.under_loads(moves), [each and each.under_loads(moves) for each in others]
    return Screens(first, tuple(others), health_is_reading(model))


def _learned(fleet: Fleet, channel: int) -> Screen | None:
    one = fleet.replace(values=fleet.values[:, channel, None])
    sample = read_twice(one, _MOST_UNITS)
    if not len(sample):
        return None
    sample = sample.keep(sample.usable[:, 0])
    typical = int(np.quantile(sample.lengths, 0.9, method="higher"))
    sample = sample.take(evenly(len(sample), max(_MOST_READINGS // typical, 10)))
    with np.errstate(all="ignore"):
        screen = estimate_screen(*first_rows(sample, 2 * typical))
    return screen if screen.rise != 0 and all(np.isfinite(each).all() for each in screen) else None


def _readings_follow_loads(model: Model, fleet: Fleet) -> bool:
    """Whether the model's expected reading depends on the load when the state is the same."""
    count = len(load_order(model, fleet.labels.numeric))
    load = derived_loads(model, jnp.array([[20.0] * count, [30.0] * count]))
    state, normals = model.initial().mean + 1, jnp.zeros(model.measure_normals)
    one, other = (model.expected_reading(state, Step(jnp.ones(()), jnp.zeros(()), row), normals) for row in load)
    return not np.array_equal(one, other)
