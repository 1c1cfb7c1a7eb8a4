"""Set up the fit of a model to a `Fleet`: run the same `pose` as the core does, and choose the clock."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import filled_up, padded
from jaxprog.data.ragged import first_and_last
from jaxprog.data.timeline import only_loads, up_to_last_reading, within_ranges
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.clock_choice import CLOCKS, clock_scores
from jaxprog.inference.fitting.likelihood import MaximumLikelihood
from jaxprog.inference.fitting.problem import pose
from jaxprog.inference.fitting.space import Freeze, Space, frozen
from jaxprog.methods.state_space.preparation import lacks_loads, prepared, readable, with_own_loads
from jaxprog.model.base import Model
from jaxprog.model.clocks import LinearClock
from jaxprog.model.parameters import assign, parameters, to_internal, to_user
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scale
from jaxprog.numerics.draws import Key
from jaxprog.numerics.vectorising import bucket
from jaxprog.runtime.compilation import call_compiled, low_optimisation

# From this many units on, a shared schedule is worth a program of its own.
_SCHEDULED_FROM = 128
# Curvature that this many units do not show is too slight to matter.
_MOST_UNITS = 192
# Two ages fix a line, and any curved clock can fit a third exactly.
_LEAST_AGES = 4
# A gradient of the whole log-likelihood that is far too small to change the choice.
_CLOSE_ENOUGH = 0.05


class FleetProblem(NamedTuple):
    """A fit ready to run. The model and the fleet are still in the user's units."""

    model: Model
    free: tuple[str, ...]
    fleet: Fleet
    scale: Scale
    notes: tuple[str, ...]
    unused: tuple[str, ...]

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


def pose_fleet(model: Model, fleet: Fleet, freeze: Freeze = ()) -> FleetProblem:
    """Run `pose` on a fleet, and say in notes what it decided."""
    space = Space(*frozen(model, freeze if isinstance(freeze, str | Mapping) else list(freeze)))
    fleet = within_ranges(readable(model, fleet, np.nan), model.load_ranges)
    if (fleet.usable[:, 0] & (fleet.time > 0)).sum() < 2:
        raise InputError("A fit needs at least two readings after age 0. Add readings, or fit to other units.")
    notes: tuple[str, ...] = ()
    if model.load_ranges and (lacking := lacks_loads(model, with_own_loads(model, fleet))).any():
        notes += (f"Left out because a load is missing: unit {listing(fleet.units[lacking])}.",)
        fleet = fleet.take(np.flatnonzero(~lacking))

    rows = user_rows(model, fleet)
    problem = pose(space, rows)
    has_junk = np.bincount(fleet.owner, (~fleet.usable & ~np.isnan(fleet.values)).any(1), len(fleet)) > 0
    if (wild := problem.has_wild | has_junk).any():
        notes += (f"Wild readings were left out of the fit, in unit {listing(fleet.units[wild])}.",)
        warn(notes[-1])
    if problem.unused:
        notes += (f"Not estimated, because the likelihood does not depend on it: {listing(problem.unused, 30)}.",)
        warn(notes[-1])
    if problem.is_read_once:
        notes += ("Each unit was read once, so only the intercept varies between units: intercept_sd is the residual.",)
    if not np.isnan(problem.start):
        notes += (
            f"The reading at age 0 is always {problem.start:g}, so it is taken as the start and not as evidence.",
        )
    if wild.any() or not np.isnan(problem.start):
        values = np.full_like(fleet.values, np.nan)
        values[fleet.usable.any(1)] = problem.rows.value[~np.isnan(rows.value).all(-1)]
        fleet = fleet.replace(values=values)
    if not (is_read := first_and_last(fleet, fleet.observed)[0] >= 0).all():
        fleet = fleet.take(np.flatnonzero(is_read))
    model, free = problem.space.start, problem.space.free
    return FleetProblem(model, free, prepared(model, up_to_last_reading(fleet)), problem.scale, notes, problem.unused)


def user_rows(model: Model, fleet: Fleet) -> Rows:
    """The fleet as `pose` takes it: padded, in float64 and in the user's units. Few models need their loads there."""
    has_loads = model.stress or model.has_users_code
    rows = with_own_loads(model, up_to_last_reading(fleet)) if has_loads else only_loads(fleet, ())
    with jax.enable_x64(True):
        return padded(rows.replace() if model.stress or rows.observed.all() else rows.keep(rows.observed), Scale())


def with_clock_chosen(problem: FleetProblem, key: Key) -> tuple[FleetProblem, tuple[str, ...]]:
    """The problem on the clock that its readings favour, and a sentence that says how clearly."""
    model, fleet = problem.model.replace(clock=LinearClock()), problem.fleet
    fixed = (each for name, each in parameters(model).items() if name not in problem.free)
    # A rate that the user has fixed is one in calendar time.
    if any(each.dimension.time and np.any(each.value) for each in fixed):
        return problem._replace(model=model), ()
    if len(np.unique(fleet.time[fleet.observed])) < _LEAST_AGES:
        return problem._replace(model=model), ()

    sample = fleet.take(np.sort(np.random.default_rng(0).permutation(len(fleet))[:_MOST_UNITS]))
    readings = problem._replace(fleet=sample).readings(1)
    # A monotone process is compared by its Gaussian approximation, since its own likelihood costs far more.
    filter = "kalman" if model.monotone else None
    fitter = MaximumLikelihood(filter, tolerance=_CLOSE_ENOUGH / float(sample.usable.sum()))
    with jax.enable_x64(True), low_optimisation():
        given = fitter, to_internal(model, problem.scale), problem.free, readings, key
        scores = np.asarray(call_compiled(clock_scores, *given))
    model = model.replace(clock=CLOCKS[scores.argmax()]())
    free = tuple(
        name
        for name, each in parameters(model).items()
        if name in problem.free or (name.startswith("clock.") and each.kind != "setting")
    )
    with np.errstate(invalid="ignore"):
        gaps = 2 * (scores.max() - scores)
    behind = ", ".join(f"{kind.name} {gap:.1f}" for kind, gap in zip(CLOCKS, gaps, strict=True))
    return problem._replace(model=model, free=free), (f"BIC of each clock, above the lowest: {behind}.",)
