"""Run a filter over a whole fleet, from the start or from where it left off."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata, admit, extended
from jaxprog.data.padding import gaps, map_fleet, padded
from jaxprog.data.ragged import reduced
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.tracking import (
    ParameterDraws,
    Tracked,
    UnitState,
    bound,
    draw_count,
    track_unit,
    unit_history,
    working_floats,
)
from jaxprog.methods.state_space.preparation import (
    exact_counts,
    for_filter,
    host_scale,
    lacks_loads,
    prepared,
    readable,
)
from jaxprog.model.base import Model, Step
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.loads import PastLoads
from jaxprog.model.parameters import to_internal
from jaxprog.model.scale import LEVEL, Scale
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import is_traced
from jaxprog.results.predictor import Predictor
from jaxprog.results.state import History, Layered, State
from jaxprog.results.status import warn_of
from jaxprog.runtime.batching import map_units


class FilterState(State):
    """A fleet tracked by a filter.

    Attributes:
        log_likelihood: of each unit's readings so far.
        belief, moments, now, internal_health: each unit's, at its last reading, in the internal units of `scale`.
        past: a summary of the loads so far.
    """

    model: Model
    metadata: UnitMetadata
    filter: Filter
    scale: Scale
    key: UInt32[np.ndarray, "2"]
    belief: Belief
    moments: Gaussian
    now: Step
    internal_health: Float[np.ndarray, " units"]
    log_likelihood: Float[np.ndarray, " units"]
    past: PastLoads

    @property
    def mean(self) -> Float[np.ndarray, "units dim"]:
        """The estimated state at each unit's last reading."""
        return self.scale.states_to_user(self.moments.mean, self.model.state_dimensions)

    @property
    def covariance(self) -> Float[np.ndarray, "units dim dim"]:
        return self.scale.covariances_to_user(self.moments.covariance, self.model.state_dimensions)

    @property
    def health(self) -> Float[np.ndarray, " units"]:
        return self.scale.to_user(np.asarray(self.internal_health, np.float64), LEVEL)

    @property
    def codes(self) -> Int[np.ndarray, " units"]:
        return np.maximum(self.estimate.status(self.metadata.count), self.metadata.status)

    @property
    def estimate(self) -> UnitState:
        return UnitState(self.belief, self.moments, self.now, self.internal_health, self.log_likelihood)

    @property
    def tracked(self) -> Tracked:
        """The state as the core predicts from it."""
        known = self.metadata
        units = known.seed, known.time, known.count, known.status
        return Tracked(self.model, self.scale, self.estimate, *units, self.past, known.labels.numeric)


class UncertainState(Layered):
    """A fleet tracked under the estimate, which gives everything that is shown, and under each draw of the parameters.

    Attributes:
        model: the `Uncertain` predictor.
        draws: with the axes (units, draws), in the internal units of `central`.
    """

    model: Predictor
    central: FilterState
    draws: UnitState

    @property
    def shown(self) -> FilterState:
        return self.central


def track_fleet(
    model: Model,
    filter: Filter,
    fleet: Fleet,
    key: Key,
    previous: FilterState | None = None,
    parameters: ParameterDraws | None = None,
    previous_draws: UnitState | None = None,
) -> tuple[FilterState, UnitState | None]:
    """Filter every unit under the model, and under any draws of its parameters; on from `previous` if there is one."""
    arrivals = admit(readable(model, for_filter(model, filter, fleet)), None if previous is None else previous.metadata)
    metadata, units = arrivals.metadata, len(arrivals.metadata)
    scale = host_scale(model, arrivals.fleet) if previous is None else previous.scale
    held = None if previous is None else extended(np.asarray(previous.now.load), units, np.nan)
    rows, counted, flags = prepared(model, arrivals.fleet, arrivals.since, held), np.zeros(units, np.int32), None
    if previous is not None:
        counted = extended(previous.metadata.count, units, 0).astype(np.int32)
        flags = np.arange(units) < len(previous.metadata), rows.lengths > 0
    # A unit that lacks a load has no likelihood, which marks it as diverged.
    densities = metadata.count - counted if rows.censored is None else exact_counts(rows)
    new_readings = np.where(lacks_loads(model, rows), np.nan, densities)

    def run(draws: ParameterDraws | None, before: UnitState | None) -> UnitState:
        function, shared = bound(track_unit, model, draws, scale, key, filter.heavy)
        before = jax.tree.map(lambda column: extended(column, units, 0), before)
        state = map_fleet(
            function,
            (*shared, filter.for_rows(model, len(rows.time) * draw_count(draws))),
            rows,
            scale,
            (metadata.seed, counted, flags, before and (before.belief, before.now)),
            since=arrivals.since,
            heavy=filter.heavy,
            floats_per_unit=working_floats(model, filter) * draw_count(draws),
            description="Tracking",
        )
        return state.added_to(0.0 if before is None else before.log_likelihood, new_readings, scale)

    estimate = run(None, None if previous is None else previous.estimate)
    if not is_traced(estimate) and (misfit := estimate.is_misfit(metadata.count, scale)).any():
        metadata = dataclasses.replace(metadata, misfit=misfit)
    past = PastLoads(np.zeros((units, 4, rows.loads.shape[1])))
    if rows.loads.size:
        past = PastLoads.of(gaps(rows, arrivals.since), rows.loads, lambda term: reduced(np.add, term, rows.offsets))
    if previous is not None:
        past = PastLoads(past.sums + extended(previous.past.sums, units, 0))
    state = FilterState(model, metadata, filter, scale, key, *estimate, past)
    return state, None if parameters is None else run(parameters, previous_draws)


def fleet_history(model: Model, filter: Filter, fleet: Fleet, key: Key, smooth: bool) -> History:
    """Each row's estimate from the readings up to it or, if `smooth`, from all of them."""
    arrivals, scale = admit(readable(model, for_filter(model, filter, fleet))), host_scale(model, fleet)
    rows = prepared(model, arrivals.fleet)
    readings = padded(rows, scale)
    moments, health, health_sd, codes = map_units(
        unit_history,
        (to_internal(model, scale), filter, key, smooth),
        (readings, arrivals.metadata.seed),
        heavy=filter.heavy,
        floats_per_unit=4 * readings.time.shape[1] * filter.floats(model.dim),
        description="Smoothing" if smooth else "Tracking",
    )
    if smooth:  # A filtered history comes with a state, which carries the status.
        warn_of(arrivals.metadata, codes)
    real = np.arange(rows.lengths.max()) < rows.lengths[:, None]
    time = np.full(real.shape, np.nan)
    time[real] = rows.time

    def trimmed(array: np.ndarray) -> np.ndarray:
        array = np.array(array[:, : real.shape[1]], np.float64)
        array[~real] = np.nan
        return array

    mean = scale.states_to_user(trimmed(moments.mean), model.state_dimensions)
    covariance = scale.covariances_to_user(trimmed(moments.covariance), model.state_dimensions)
    health = scale.to_user(trimmed(health), LEVEL)
    return History(rows.units, time, mean, covariance, health, trimmed(health_sd) * scale.value)
