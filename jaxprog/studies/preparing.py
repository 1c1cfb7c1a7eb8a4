"""From a design in the user's terms to a job that compiles."""

import equinox as eqx
import jax
import numpy as np

from jaxprog import core
from jaxprog.core.methods import ArrayMethod
from jaxprog.data.fleet import Fleet
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import filter_for
from jaxprog.inference.fitting.base import fitter_for
from jaxprog.inference.fitting.posterior import uncertainty_for
from jaxprog.inference.fitting.space import frozen
from jaxprog.methods.state_space.preparation import with_own_loads
from jaxprog.methods.state_space.problem import pose_fleet
from jaxprog.methods.state_space.simulation import SimulatedFleet, simulate_fleet
from jaxprog.model.base import Model
from jaxprog.model.names import by_name
from jaxprog.model.readings import Readings
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Key, as_key
from jaxprog.studies.design import Design
from jaxprog.studies.replication import Job

# A pilot fleet settles what all replications share: what is free, where stress laws start, and the horizon.
_PILOT_UNITS = 128
_LIVES_SCORED = 3


def prepare(design: Design, key: Key) -> Job:
    """Check a design, and lay it out in float64."""
    truth, schedule = design.model, _schedule(design)
    chosen = truth if isinstance(design.fit, bool) else by_name("fit", design.fit, Model, ArrayMethod)
    model, by_events = chosen if isinstance(chosen, Model) else truth, isinstance(truth, JointModel)
    if by_events and (design.threshold is not None or not isinstance(chosen, JointModel)):
        raise InputError("The units of a JointModel fail by its hazards. Fit a JointModel, and give no threshold.")
    if chosen is not model and design.threshold is None:
        raise InputError(f"{chosen.name} predicts the time to a threshold, so the study needs one.")
    at = schedule.time.max() / 2 if design.at is None else design.at
    early = schedule.until(at)
    if not early.lengths.all():
        raise InputError(f"Test units have no reading by the age at={at:g}. Give a later one.")

    free: tuple[str, ...] = ()
    fitter, uncertainty = None, uncertainty_for(design.uncertainty)
    learner, filter = None, design.filter
    if design.fit is not False and (by_events or chosen is not model):
        options = {name: value for name in ("freeze", "method", "uncertainty") if (value := getattr(design, name))}
        learner, free = (chosen, options), frozen(model, design.freeze)[1] if by_events else ()
    elif design.fit is not False:
        sample, freeze = pilot(truth, design), design.freeze or ()
        problem = pose_fleet(model, sample, freeze)
        model, free, fitter = (
            problem.model,
            problem.free,
            fitter_for(model, design.method, smooth=uncertainty is not None and uncertainty.needs_gradient),
        )  # type: ignore[assignment]
        if not problem.fleet.observed[problem.fleet.time == 0].any():  # A fixed start is not evidence.
            schedule = schedule.keep(schedule.time > 0)
    elif uncertainty is not None:
        raise InputError("With fit=False the parameters are exact, so uncertainty= would have no effect.")
    for each in (truth, model):
        with_own_loads(each, schedule)  # Refuses a load that is absent or impossible.
    with jax.enable_x64(True):
        training = jax.device_get(_dealt(schedule, design.units).to_readings())
        test = jax.device_get(_dealt(early, design.test_units).to_readings())
    horizon = design.horizon if design.threshold is not None or by_events else None
    if horizon is None and (design.threshold is not None or by_events):
        horizon = _LIVES_SCORED * _median_end(truth, early) if by_events else _usual_horizon(design, early)
    return Job(
        truth=truth,
        model=model,
        fitter=fitter,
        free=free,
        uncertainty=uncertainty,
        filter=filter_for(model, filter) if chosen is model else filter,  # type: ignore[arg-type]
        training=training,
        test=_up_to(test, horizon) if by_events and horizon else test,
        threshold=None if design.threshold is None else float(design.threshold),
        horizon=horizon and float(horizon),
        coverage=float(design.coverage),
        paths=int(design.paths),
        key=key,
        learner=learner,
    )


def _up_to(test: Readings, horizon: float) -> Readings:
    """With one more reading, at the horizon."""
    times, values, loads = (
        np.pad(each, [(0, int(axis == 1)) for axis in range(each.ndim)], constant_values=np.nan)
        for each in (test.times, test.values, test.loads)
    )
    times[:, -1], values[:, -1] = np.nanmax(times, axis=1) + horizon, 0
    return eqx.tree_at(lambda each: (each.times, each.values, each.loads), test, (times, values, loads))


def _median_end(model: JointModel, early: Fleet) -> float:
    """The median age at failure of a new unit under the first loads."""
    with jax.enable_x64(True):
        loads = dict(zip(early.labels.loads, early.loads[0], strict=True))
        return float(core.predict(model, Readings(0.0, [[np.nan]], loads=loads)).quantile(0.5)[0])


def pilot(model: Model, design: Design, schedule: Fleet | None = None) -> SimulatedFleet:
    """A fleet from the model, which is the same for every key of the study."""
    with jax.enable_x64(True):
        return simulate_fleet(model, _dealt(schedule or _schedule(design), _PILOT_UNITS), design.threshold, as_key(0))


def _schedule(design: Design) -> Fleet:
    """A unit for each row of the times and the loads."""
    try:
        shape = np.broadcast_shapes((1, 1), *map(np.shape, [design.times, *(design.loads or {}).values()]))
    except (ValueError, AttributeError):
        shape = ()
    if len(shape) != 2 or not shape[1]:
        raise InputError("times and each named load must be a vector of readings, or rows of the same length.")
    return Fleet.from_arrays(design.times, np.zeros(shape), loads=design.loads, start="zero")


def _dealt(schedule: Fleet, units: int) -> Fleet:
    """Units that take the schedule's rows in turn."""
    return schedule.take(np.arange(units) % len(schedule)).replace(units=np.arange(units))


def _usual_horizon(design: Design, early: Fleet) -> float:
    """Three times the median age at failure of the units that work when they are predicted."""
    lives = np.asarray(pilot(design.model, design, early).remaining_life)
    if not lives.any():
        raise InputError(f"Units are past the threshold of {design.threshold:g} before they are predicted. Lower `at`.")
    horizon = _LIVES_SCORED * (early.time.max() + np.median(lives[lives > 0]))
    if np.isinf(horizon):
        raise InputError(f"Most units never reach the threshold of {design.threshold:g}. Change it, or give a horizon.")
    return float(horizon)
