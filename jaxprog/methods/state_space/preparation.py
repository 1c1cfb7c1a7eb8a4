"""From a fleet to the rows that a model's filter steps through. The rules are those of `model.preparation`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import gaps
from jaxprog.data.ragged import first_and_last
from jaxprog.data.timeline import only_loads, subdivided, within_ranges
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.filters.base import Filter, scale_for
from jaxprog.model.base import Model, Step
from jaxprog.model.checks import check_functions
from jaxprog.model.dynamics import prefers_particles
from jaxprog.model.loads import AveragesLoads, load_order
from jaxprog.model.preparation import mean_per_age
from jaxprog.model.scale import Scale, data_scale
from jaxprog.numerics.tracing import is_traced
from jaxprog.runtime.compilation import call_compiled

Held = Float[np.ndarray, "units columns"]


def prepared(
    model: Model, fleet: Fleet, since: Float[np.ndarray, " units"] | None = None, held: Held | None = None
) -> Fleet:
    """The rows from age 0, or from the ages in `since` at which the loads were `held`.

    Ragged rows can be added and merged, which saves work later.
    """
    if model.averages_repeats and not (is_new_age := gaps(fleet, np.full(len(fleet), -np.inf)) > 0).all():
        means = mean_per_age(np.where(fleet.usable[:, 0], fleet.values[:, 0], np.nan), is_new_age)
        fleet = fleet.replace(values=np.where(fleet.usable, means[:, None], fleet.values))
    fleet = with_own_loads(model, fleet, held)
    if isinstance(model, AveragesLoads):
        ends = fleet.observed.copy()
        ends[fleet.offsets[1:][fleet.lengths > 0] - 1] = True
        loads = model.merged_loads(model.derived_loads(fleet.loads), gaps(fleet, since), ends)
        fleet = fleet.keep(ends).replace(loads=loads)
    if model.longest_step is None or not model.splits_gaps:
        return fleet
    known = model.stress and not is_traced(model.stress) and all(law.reference is not None for law in model.stress)
    return subdivided(fleet, float(model.longest_step), since, model.speed(fleet.loads) if known else 1.0)


def with_own_loads(model: Model, fleet: Fleet, held: Held | None = None) -> Fleet:
    """The fleet with its loads in the model's order, checked and filled in."""
    order = load_order(model, fleet.labels.numeric, bool(model.load_ranges and fleet.observed.any()))
    ranges = [each for each in model.load_ranges if each.name in order]
    return only_loads(within_ranges(fleet, ranges, whole=held is None), order, held)


def readable(model: Model, fleet: Fleet, instead: float = np.inf) -> Fleet:
    """The fleet with `instead` for readings that the model rules out. An infinite one gives its unit a status."""
    if (rule := model.reading_range) is None or not (wrong := fleet.usable & ~rule.accepts(fleet.values)).any():
        return fleet
    units = listing(fleet.units[np.unique(fleet.owner[wrong.any(1)])])
    fault = f"{rule.fault(fleet.values[wrong][0])} for unit {units}."
    if np.isnan(instead) and 2 * wrong.sum() > fleet.usable.sum():
        raise InputError(f"{fault} That rules out most of the readings, so choose another model.")
    warn(f"{fault} Such readings are treated as missing.")
    return fleet.replace(values=np.where(wrong, instead, fleet.values))


def for_filter(model: Model, filter: Filter, fleet: Fleet) -> Fleet:
    """The fleet with its censored readings at their limits, if the filter can do no better."""
    if fleet.censored is None or filter.takes_censoring(model):
        return fleet
    warn_of_limits(fleet, f"The {filter.name} filter")
    return fleet.replace(censored=None)


def warn_of_limits(fleet: Fleet, what: str) -> None:
    warn(
        f"{what} takes censored readings at their limits, which biases it, in unit"
        f" {listing(fleet.units[np.unique(fleet.owner[fleet.sides != 0])])}. The wiener, gamma and path models do not."
    )


def exact_counts(fleet: Fleet) -> Int[np.ndarray, " units"]:
    """Each unit's readings that are not censored."""
    exact = fleet.usable.sum(1) - (fleet.usable[:, 0] & (fleet.sides != 0))
    return np.bincount(fleet.owner, exact, len(fleet)).astype(int)


def lacks_loads(model: Model, rows: Fleet) -> Bool[np.ndarray, " units"]:
    """Which units of `with_own_loads` or `prepared` have rows, but no value of a load that the model needs."""
    if not (needed := len({each.name for each in model.load_ranges})):
        return np.zeros(len(rows), bool)
    return np.bincount(rows.owner, np.isnan(rows.loads[:, :needed]).any(1), len(rows)) > 0


def scale_of(fleet: Fleet) -> Scale:
    """The `data_scale` of a fleet's first channel."""
    seen = fleet.usable[:, 0]
    if not seen.any():
        return Scale()
    first = first_and_last(fleet, seen)[0]
    return data_scale(fleet.time[fleet.observed], fleet.values[seen, 0], fleet.values[first[first >= 0], 0])


def host_scale(model: Model, fleet: Fleet) -> Scale:
    """The model's internal units. Readings are scaled on the host, so a traced model takes the fleet's instead."""
    return scale_for(model, scale_of(fleet) if is_traced(model) else None)


def has_skewed_steps(model: Model, fleet: Fleet) -> bool:
    """Whether a user's `advance` turns its normal draws into a step that is far from Gaussian, at the usual gap.

    That depends on the values of the parameters, so only the shell can choose a fitter by it.
    """
    if (
        not (model.has_users_code and model.step_normals)
        or prefers_particles(model)
        or model.stress
        or is_traced(model)
    ):
        return False
    rows = prepared(model, fleet)
    if not (is_step := gaps(rows) > 0).any():
        return False
    dt = np.median(gaps(rows)[is_step])
    step = Step(dt, dt, np.median(rows.loads, axis=0))  # type: ignore[arg-type]
    skewness, kurtosis, noise = map(np.asarray, call_compiled(_step_shape, model, step))
    return bool((noise > 0).all() and ((np.abs(skewness) > 0.7) | (np.abs(kurtosis - 3) > 1.5)).any())


def _step_shape(model: Model, step: Step) -> tuple[Array, Array, Array]:
    """The skewness and kurtosis of each state after a step from the mean at birth, and the reading's noise."""
    check_functions(model, step)
    start = model.initial().mean
    changes = model.propagate(jnp.zeros(2, jnp.uint32), jnp.tile(start[:, None], 4096), step)
    changes -= changes[:, :1]  # A state without noise becomes exactly 0, and then NaN, which is no fault.
    scores = (changes - changes.mean(1, keepdims=True)) / changes.std(1, keepdims=True)
    return jnp.mean(scores**3, axis=1), jnp.mean(scores**4, axis=1), model.reading_sd(start, step)
