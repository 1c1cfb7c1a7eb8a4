"""Any state-space model as a predictor, with its parameters taken as exact or drawn from their posterior."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.filters.base import Filter, filter_for, smoother_for
from jaxprog.inference.filters.sigma_points import UnscentedFilter
from jaxprog.inference.fitting.base import fitter_for
from jaxprog.inference.fitting.posterior import uncertainty_for
from jaxprog.inference.tracking import ParameterDraws, Tracked, UnitState
from jaxprog.life.prediction import PredictionOptions, forecast_health, predict_life
from jaxprog.life.scenarios import load_rules
from jaxprog.methods.state_space.preparation import for_filter, has_skewed_steps
from jaxprog.methods.state_space.tracking import FilterState, UncertainState, fleet_history, track_fleet
from jaxprog.methods.state_space.training import fit_fleet, fit_joint
from jaxprog.model.base import Model
from jaxprog.model.dynamics import prefers_particles
from jaxprog.model.loads import load_order
from jaxprog.model.schedules import Future, Scenarios
from jaxprog.model.status import Status
from jaxprog.models.joint.fleet import as_joint, failure_life
from jaxprog.models.joint.model import JointModel
from jaxprog.models.state_space import health_is_reading
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor, check_events
from jaxprog.results.remaining import RemainingLife
from jaxprog.results.state import History, State
from jaxprog.results.status import with_step_notes
from jaxprog.runtime.batching import map_units


class Filtered(Predictor):
    """Tracks with a filter, and predicts life in closed form or else by simulating first passage."""

    model: Model

    @property
    def state_space_model(self) -> Model:
        return self.model

    def learns_from_events(self, fleet: Fleet, threshold: Threshold | None) -> bool:
        return isinstance(self.model, JointModel)

    def fit_events(self, fleet: Fleet, key: Key, **options: Any) -> Fit:
        check_events("A JointModel", fleet, options.keys() & {"method"})
        return fit_joint(as_joint(self.model), fleet, key, **options)

    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        method = options.pop("method", None)
        filter = filter_for(self.model, getattr(method, "filter", None))
        is_approximated = filter.heavy and not prefers_particles(self.model)
        fleet = for_filter(self.model, UnscentedFilter() if is_approximated else filter, fleet)
        explorer = uncertainty_for(options.get("uncertainty"))
        smooth = explorer is not None and explorer.needs_gradient
        if method is None and not smooth and has_skewed_steps(self.model, fleet):
            method = "iterated-filtering"
        fitter = fitter_for(self.model, method, fleet.censored is not None, smooth)
        return fit_fleet(self.model, fitter, fleet, options.pop("freeze", ()), key, **options)

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> State:
        return track_fleet(self.model, filter_for(self.model, filter), fleet, key)[0]

    def update(self, state: State, fleet: Fleet) -> State:
        assert isinstance(state, FilterState)
        return track_fleet(self.model, state.filter, fleet, state.key, state)[0]

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        return fleet_history(
            self.model, (smoother_for if smooth else filter_for)(self.model, filter), fleet, key, smooth
        )

    def predict(self, state: FilterState | UncertainState, options: PredictionOptions) -> RemainingLife:
        if options.of_first_reading and not health_is_reading(self.model):
            raise InputError(
                "A threshold in % is a share of the first reading, but this model's health is not its reading. Give the"
                " threshold as a level of health."
            )
        life, lost = predict_life(map_units, self._tracked(state), options)
        has_bad_load = self._warn_of_loads(state, options.load)
        # The prediction alone can have raised these codes, so the readings are not their cause.
        is_new = (life.status > state.codes) & ~has_bad_load & self.model.has_users_code
        metadata = with_step_notes(state.metadata, np.where(is_new, life.status, 0))
        if (partly := (lost > 0) & (life.status != Status.DIVERGED)).any():
            warn(f"Some draws of the parameters diverged, and were left out, for unit {listing(state.units[partly])}.")
        shown: tuple = life.direction, life.horizon, life.p_failed, life.p_never, life.status
        return RemainingLife(metadata, life.law, state.health, options.threshold, *shown)

    def predict_failure(self, state: FilterState | UncertainState, horizon: float | None) -> RemainingLife:
        life, model = failure_life(map_units, self._tracked(state), horizon), as_joint(self.model)
        shown: tuple = life.direction, life.direction, life.horizon, life.p_failed, life.p_never, life.status
        return RemainingLife(state.metadata, life.law, state.health, *shown, causes=model.cause_names)  # type: ignore[misc]

    def forecast(
        self,
        state: FilterState | UncertainState,
        ahead: Float[np.ndarray, "units times"],
        levels: Float[np.ndarray, " levels"],
        paths: int,
        key: Key,
        load: Future = None,
    ) -> Float[np.ndarray, "units times levels"]:
        bands = forecast_health(map_units, self._tracked(state), ahead, levels, paths, key, load)
        self._warn_of_loads(state, load)
        return bands

    def _warn_of_loads(self, state: FilterState | UncertainState, future: Future) -> np.ndarray | np.bool_:
        """Name the units whose own future load is impossible, and return which they are."""
        if not isinstance(future, Scenarios):
            return np.False_
        given = future.named(self.model.load_names or load_order(self.model, state.metadata.labels.numeric))
        named = np.zeros(len(future.durations), bool)
        for rule in load_rules(self.model, given):
            wrong = ~rule.accepts(given[rule.name]) & ~named[:, None, None]
            if (units := wrong.any((1, 2))).any():
                fault = rule.fault(given[rule.name][wrong][0])
                warn(f"{fault} in the future for unit {listing(state.units[units])}, whose results are NaN.")
            named |= units
        return named

    def _tracked(self, state: Any) -> Tracked:
        return state.tracked


class Uncertain(Filtered):
    """Tracks and predicts under each draw of the parameters, and mixes the results.

    The draws keep equal weights. The tracked units may be the fit's own, which must not count twice.

    Attributes:
        model: the estimate.
    """

    draws: ParameterDraws

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> State:
        return self._state(*track_fleet(self.model, filter_for(self.model, filter), fleet, key, None, self.draws))

    def update(self, state: State, fleet: Fleet) -> State:
        assert isinstance(state, UncertainState)
        known = state.central
        return self._state(*track_fleet(self.model, known.filter, fleet, known.key, known, self.draws, state.draws))

    def _state(self, central: FilterState, draws: UnitState | None) -> UncertainState:
        assert draws is not None
        return UncertainState(self, central, draws)

    def _tracked(self, state: UncertainState) -> Tracked:
        return dataclasses.replace(state.central.tracked, parameters=self.draws, draws=state.draws)
