"""Pose a fit: what is free, which readings count, and in which units."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import filled_up
from jaxprog.data.ragged import first_and_last
from jaxprog.data.timeline import up_to_last_reading, within_ranges
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.space import Freeze, frozen, settled
from jaxprog.methods.state_space.preparation import lacks_loads, prepared, readable, scale_of, with_own_loads
from jaxprog.methods.state_space.stress_start import with_stress_started
from jaxprog.model.base import Model
from jaxprog.model.parameters import assign, parameters, to_user
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scale
from jaxprog.numerics.vectorising import bucket

# A reading this many times further out than the bulk of the fleet's would decide the fit on its own.
_WILD = 1e6
# From this many units on, a shared schedule is worth a program of its own.
_SCHEDULED_FROM = 128


class Problem(NamedTuple):
    """A fit ready to run. The model and the fleet are still in the user's units."""

    model: Model
    free: tuple[str, ...]
    fleet: Fleet
    scale: Scale
    notes: tuple[str, ...]

    @property
    def used(self) -> int:
        """The number of readings that count."""
        return int(self.fleet.usable.sum())

    def readings(self, devices: int) -> Rows:
        """The fleet in internal units. Empty units fill it to a common size, so that fits share a program."""
        units = devices * bucket(-(-len(self.fleet) // devices), least=8, per_octave=2)
        return filled_up(self.fleet, self.scale, units, len(self.fleet) >= _SCHEDULED_FROM)

    def to_user(self, fitted: Model) -> Model:
        """A model from internal units, with the frozen parameters exactly as they were given."""
        declared = parameters(self.model).items()
        fixed = {name: each.value for name, each in declared if name not in self.free and each.kind != "setting"}
        return assign(to_user(fitted, self.scale), fixed)


def pose(model: Model, fleet: Fleet, freeze: Freeze = ()) -> Problem:
    """Decide what is free, which readings count, and in which units the fitter works."""
    freeze = freeze if isinstance(freeze, str | Mapping) else list(freeze)
    model, free = frozen(model, freeze)
    fleet, notes = _screened(within_ranges(readable(model, fleet, np.nan), model.load_ranges))
    if model.load_ranges and (lacking := lacks_loads(model, with_own_loads(model, fleet))).any():
        notes += (f"Left out for want of a load: unit {listing(fleet.units[lacking])}.",)
        fleet = fleet.take(np.flatnonzero(~lacking))
    if (once := model.read_once()) and np.bincount(fleet.owner, fleet.usable[:, 0]).max() == 1:
        model, free = settled(model, free, once)
        notes += ("Each unit was read once, so only the intercept varies between units: intercept_sd is the residual.",)
    model = with_stress_started(model, fleet, freeze)
    scale = scale_of(fleet) if model.state_dimensions else Scale()

    at_birth = fleet.usable[:, 0] & (fleet.time == 0)
    levels = np.unique(fleet.values[at_birth, 0])
    pinned = model.pinned(float(levels[0])) if len(levels) == 1 and not fleet.sides[at_birth].any() else {}
    if pinned and "noise_sd" in free:
        # Identical readings with no spread to explain would make the likelihood infinite at zero noise.
        model, free = settled(model, free, pinned)
        fleet = fleet.replace(values=np.where(at_birth[:, None], np.nan, fleet.values))
        notes += (f"The reading at age 0 is always {levels[0]:g}, so it is taken as the start and not as evidence.",)
    if not (is_read := first_and_last(fleet, fleet.observed)[0] >= 0).all():
        fleet = fleet.take(np.flatnonzero(is_read))
    return Problem(model, free, prepared(model, up_to_last_reading(fleet)), scale, notes)


def _screened(fleet: Fleet) -> tuple[Fleet, tuple[str, ...]]:
    """The fleet with wild readings made missing."""
    if (fleet.usable[:, 0] & (fleet.time > 0)).sum() < 2:
        raise InputError("A fit needs at least two readings after age 0. Add readings, or fit to other units.")
    values = np.where(fleet.usable, fleet.values, np.nan)
    low, middle, high = np.nanquantile(np.where(fleet.usable.any(0), values, 0), [0.1, 0.5, 0.9], axis=0)
    wild = (np.abs(values - middle) > _WILD * (high - low)) & (high > low) | (~fleet.usable & ~np.isnan(fleet.values))
    if not wild.any():
        return fleet, ()
    note = (
        f"Wild readings were left out of the fit, in unit {listing(fleet.units[np.unique(fleet.owner[wild.any(1)])])}."
    )
    warn(note)
    return fleet.replace(values=np.where(wild, np.nan, values)), (note,)
