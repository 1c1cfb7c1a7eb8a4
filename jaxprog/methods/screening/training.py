"""Learn the screen from a training fleet, and clean that fleet with it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxprog.core.model import Model, Step
from jaxprog.core.screening.gating import Event, scatters, unlike_training
from jaxprog.core.screening.learning import learn_screen
from jaxprog.core.screening.screen import Screen
from jaxprog.core.status import Status
from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.errors import listing
from jaxprog.methods.paths import evenly, read_twice
from jaxprog.methods.screening.lives import beginnings, lives_of
from jaxprog.methods.screening.sifting import sift, tables
from jaxprog.results.screening import Screens

# The screen is learned from at most so many units and readings.
_MOST_UNITS, _MOST_READINGS = 500, 500_000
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


def learn_screens(fleet: Fleet, model: object) -> Screens | None:
    """None if the first channel shows no change from which to learn."""
    first, *others = (_learned(fleet, channel) for channel in range(fleet.values.shape[1]))
    if first is None:
        return None
    if not isinstance(model := getattr(model, "physics", model), Model):
        return Screens(first, tuple(others), True)
    if model.load_names or (model.has_users_code and fleet.labels.numeric):
        moves = _readings_follow_loads(model, fleet)
        first, others = first.under_loads(moves), [each and each.under_loads(moves) for each in others]
    return Screens(first, tuple(others), model.health_is_reading)


def screened_training(screens: Screens, fleet: Fleet) -> Training:
    """Without incredible readings, split at renewals, and aged. A jump towards failure is wear, so it stays."""
    screen, sifted = screens.first, sift(screens, fleet)
    begun = beginnings(sifted, np.zeros(len(fleet)))
    aside = sifted.aside.copy()
    aside[:, 0] |= sifted.held & fleet.usable[:, 0]
    start = np.zeros(len(fleet), int)
    replaced = begun.rows[begun.events == Event.REPLACED]
    start[fleet.owner[replaced]] = replaced
    aside[:, 0] |= fleet.usable[:, 0] & (np.arange(len(aside)) < start[fleet.owner])
    jumped = np.isin(fleet.owner, fleet.owner[begun.rows[begun.events == Event.JUMPED]])
    aside[:, 0] |= jumped & fleet.usable[:, 0] & (screen.wear(fleet.values[:, 0]) > _FURTHEST)
    sifted = sifted._replace(aside=aside)
    cleaned, named = sifted.cleaned, sifted.set_aside

    begun = begun.only((begun.events != Event.JUMPED) & cleaned.usable[begun.rows, 0])
    lives = lives_of(screen, cleaned, begun, np.zeros(len(fleet)), np.zeros(len(fleet), bool))
    owner, renewed = fleet.owner[begun.rows], lives.status == Status.RENEWED
    shift = np.zeros(len(fleet))
    shift[owner] = lives.shift
    gate = sifted.gates[0]
    assert gate is not None
    unlike = unlike_training(screen, gate, shift / screen.oldest, _FASTEST) > 0

    def listed(units: np.ndarray, *columns: np.ndarray, form: str = "") -> str:
        return listing(
            f"{name}{form.format(*rest, time=fleet.labels.time)}" for name, *rest in zip(units, *columns, strict=True)
        )

    not_new, value = lives.status == Status.NOT_NEW, np.nanmax(named.values, axis=1, initial=-np.inf)
    found = {
        "Wild readings were left out of the fit, in unit {}.": listed(
            named.units[named.owner], value, named.time, form=" ({:.6g} at {time} {:.6g})"
        ),
        "Renewed or repaired, and fitted as another unit from then on: unit {}.": listed(
            fleet.units[owner[renewed]], lives.began[renewed], form=" (at {time} {:.6g})"
        ),
        "Not new at the first reading, and fitted at the age that it suggests: unit {}.": listed(
            fleet.units[owner[not_new]], (lives.began + lives.shift)[not_new], form=" ({:.3g})"
        ),
        "Left out of the fit, for wearing far faster than the others: unit {}.": listed(fleet.units[unlike]),
        "The readings zigzag or repeat their times, as when two units share a name, in unit {}.": listed(
            fleet.units[scatters(screen, gate)]
        ),
    }
    notes = tuple(sentence.format(units) for sentence, units in found.items() if units)
    if not (renewed.any() or not_new.any() or unlike.any()):
        return Training(cleaned, np.arange(len(fleet)), notes)

    shifts = np.zeros(len(fleet))
    shifts[owner[not_new]] = lives.shift[not_new]
    starts, origin = (
        np.append(fleet.offsets[:-1], begun.rows[renewed]),
        np.append(np.arange(len(fleet)), owner[renewed]),
    )
    again = zip(fleet.units[owner[renewed]], lives.began[renewed], begun.rows[renewed], strict=True)
    names = np.array(
        [*fleet.units, *(f"{name} (from row {row - fleet.offsets[fleet.owner[row]] + 1})" for name, _, row in again)],
        object,
    )
    order = np.lexsort((starts, origin))
    offsets, shifts = np.append(starts[order], len(fleet.time)), np.append(shifts, lives.shift[renewed])[order]
    time = np.maximum(fleet.time + np.repeat(shifts, np.diff(offsets)), 0)
    split = cleaned.replace(units=names[order], offsets=offsets, time=time, start=fleet.start[origin[order]] - shifts)
    kept = np.flatnonzero(~unlike[origin[order]])
    return Training(split.take(kept), origin[order][kept], notes)


def _learned(fleet: Fleet, channel: int) -> Screen | None:
    one = fleet.replace(values=fleet.values[:, channel, None])
    sample = read_twice(one, _MOST_UNITS)
    if not len(sample):
        return None
    sample = sample.keep(sample.usable[:, 0])
    typical = int(np.quantile(sample.lengths, 0.9, method="higher"))
    sample = sample.take(evenly(len(sample), max(_MOST_READINGS // typical, 10)))
    with np.errstate(all="ignore"):
        screen = learn_screen(*tables(sample, 2 * typical))
    return screen if screen.rise != 0 and all(np.isfinite(each).all() for each in screen) else None


def _readings_follow_loads(model: Model, fleet: Fleet) -> bool:
    """Whether the model's reading of one state differs between two loads."""
    count = len(model.load_order(fleet.labels.numeric))
    load = model.derived_loads(jnp.array([[20.0] * count, [30.0] * count]))
    state, normals = model.initial().mean + 1, jnp.zeros(model.measure_normals)
    one, other = (model.expected_reading(state, Step(jnp.ones(()), jnp.zeros(()), row), normals) for row in load)
    return not np.array_equal(one, other)
