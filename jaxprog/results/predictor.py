"""The interface between the verbs on a `Fleet` and any method that predicts life.

A state-space `Model` does not implement it: `Filtered` does that for every model. Write a new `Predictor` for a
method that is not one state-space model, such as a combination of several.
"""

import abc
from collections.abc import Collection
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import numpy as np
from jaxtyping import Float, UInt32

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.errors import InputError, listing
from jaxprog.inference.filters.base import Filter
from jaxprog.life.prediction import PredictionOptions, checked_paths
from jaxprog.model.base import Model
from jaxprog.model.law import Direction
from jaxprog.model.names import describe
from jaxprog.model.schedules import Future, Load, future_of
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.results.remaining import RemainingLife
from jaxprog.results.state import History, State


class Predictor(eqx.Module):
    """Fits, tracks and predicts whole fleets, in the user's units. It is the `model` of its fits and states.

    A subclass must define `fit`, `track`, `update` and `predict`. The other methods are optional.
    """

    name: ClassVar[str]

    @abc.abstractmethod
    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        """Learn from the readings. `options` are the arguments of `jp.fit` that the user changed."""

    @abc.abstractmethod
    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> State:
        """Estimate each unit's state from all its readings, starting at age 0."""

    @abc.abstractmethod
    def update(self, state: Any, fleet: Fleet) -> State:
        """Add new readings to a state from `track`. The cost must not grow with the number of earlier readings."""

    @abc.abstractmethod
    def predict(self, state: Any, options: PredictionOptions) -> RemainingLife:
        """The remaining life of each unit of a state from `track`."""

    @property
    def state_space_model(self) -> Model | None:
        """The one model that explains the readings, if there is one. The screen allows for that model's loads."""
        return None

    def handles_censoring(self, fit: Fit) -> bool:
        """Whether `fit`, its own result, allowed for censored readings or warned of them. If not, `jp.fit` warns."""
        return self.state_space_model is not None

    def learns_from_events(self, fleet: Fleet, threshold: Threshold | None) -> bool:
        """Whether `jp.fit` should call `fit_events` instead of `fit`."""
        return False

    def fit_events(self, fleet: Fleet, key: Key, **options: Any) -> Fit:
        """Learn from the fleet's recorded failures. The readings are not screened first."""
        raise InputError(f"{describe(self)} does not learn from recorded failures.")

    def predict_failure(self, state: Any, horizon: float | None) -> RemainingLife:
        """The remaining life without a threshold, for a predictor that learnt from recorded failures."""
        raise InputError(
            "This fit needs a threshold. To predict without one, fit auto or a JointModel to a fleet with events."
        )

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        """The estimate at every row: from the readings up to that row or, with `smooth`, from all readings."""
        raise InputError(f"{describe(self)} does not estimate health at each reading.")

    def forecast(
        self,
        state: Any,
        ahead: Float[np.ndarray, "units times"],
        levels: Float[np.ndarray, " levels"],
        paths: int,
        key: Key,
        load: Future = None,
    ) -> Float[np.ndarray, "units times levels"]:
        """Quantiles of true health at increasing times after each unit's last reading."""
        raise InputError(f"{describe(self)} predicts life directly, and has no forecast of health.")


class Recipe(Predictor):
    """A method that can only fit. The `model` of its fit is another predictor or a `Model`."""

    def _unfitted(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError(f"{self.name} cannot track or predict until it is fitted. Use the result of jp.fit.")

    track = update = predict = _unfitted


class Learnt(Predictor):
    """A predictor that a `Recipe` has fitted. It cannot be fitted again."""

    @property
    def name(self) -> str:  # type: ignore[override]
        """This is a property, so that a search for the class with this name finds only the recipe."""
        return "auto"

    def fit(self, fleet: Fleet, key: Key, **options: Any) -> Fit:
        raise InputError(f"This model is fitted already. For a new one, use jp.fit({self.name!r}, fleet).")


def check_events(name: str, fleet: Fleet, unused_options: Collection[str]) -> None:
    """Refuse a fit to recorded failures if there are none, or if the method `name` was given options it cannot use."""
    if fleet.events is None:
        raise InputError(f"{name} is fitted to recorded failures. Give them with Fleet.with_events, or --events.")
    if not fleet.events.failed.any():
        raise InputError(
            "No unit has failed, so the events say nothing about life."
            + " Give a threshold instead." * bool(fleet.observed.any())
        )
    if unused_options:
        raise InputError(f"{name} has its own way of fitting events, so {listing(unused_options)} cannot be given.")


def predict_state(
    predictor: Predictor, state: State, threshold: Threshold | None, key: Key, **options: Any
) -> RemainingLife:
    """Check the `options` of `jp.predict`, then predict life to the threshold or, without one, to a failure event."""
    checked = prediction_options(state.record, 0.0 if threshold is None else threshold, key, **options)
    if threshold is not None:
        return predictor.predict(state, checked)
    life = predictor.predict_failure(state, checked.horizon)
    if checked.load is not None or checked.direction is not None:
        raise InputError(
            "Without a threshold, direction= has no meaning, and the future load is taken to be like the past."
        )
    return life


def prediction_options(
    metadata: UnitMetadata,
    threshold: Threshold,
    key: UInt32[np.ndarray, "2"],
    *,
    direction: Direction | None = None,
    horizon: float | None = None,
    simulate: bool = False,
    paths: int = 1000,
    load: Load | None = None,
    may_thin: bool = False,
) -> PredictionOptions:
    if horizon is not None and not 0 < horizon < np.inf:
        raise InputError(f"horizon must be a positive, finite time, not {horizon}.")
    paths = checked_paths(paths)
    future = future_of(load, len(metadata), paths, key)
    levels, signs, relative = limits(threshold, direction, metadata)
    return PredictionOptions(
        levels, signs, horizon and float(horizon), simulate, paths, key, future, relative, may_thin
    )
