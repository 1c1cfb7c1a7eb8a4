"""What the verbs ask of anything that predicts life.

A state-space `Model` needs none of this: `Filtered` supplies it. A `Predictor` of its own is for a method that is
not one state-space model, such as a combination of several.
"""

import abc
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import Filter
from jaxprog.life.prediction import PredictionOptions
from jaxprog.model.names import describe
from jaxprog.model.schedules import Future
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.results.history import History
from jaxprog.results.options import prediction_options
from jaxprog.results.remaining import RemainingLife
from jaxprog.results.state import State


class Predictor(eqx.Module):
    """Fits, tracks and predicts whole fleets, in the user's units. Its fits and states name it as their `model`."""

    name: ClassVar[str]

    @abc.abstractmethod
    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        """Learn from the fleet. `options` are those of the verb `fit` that the user gave."""

    @abc.abstractmethod
    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> State:
        """Take in a fleet's readings, from age 0."""

    @abc.abstractmethod
    def update(self, state: Any, fleet: Fleet) -> State:
        """Carry one of its own states on, at a cost that does not grow with history."""

    @abc.abstractmethod
    def predict(self, state: Any, options: PredictionOptions) -> RemainingLife:
        """The remaining life of each unit of one of its own states."""

    def predict_failure(self, state: Any, horizon: float | None) -> RemainingLife:
        """The same without a threshold, for a predictor that learnt from recorded failures."""
        raise InputError(
            "This fit needs a threshold. To predict without one, fit auto or a JointModel to a fleet with events."
        )

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        """Estimates at every row, from the readings up to it or from all."""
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
    """A way to fit, whose result is another predictor."""

    def _unfitted(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError(f"{self.name} knows nothing until it is fitted. Use the result of jp.fit.")

    track = update = predict = _unfitted


class Learnt(Predictor):
    """What a `Recipe` fits."""

    @property
    def name(self) -> str:  # type: ignore[override]
        """A property, so that looking the name up finds the recipe."""
        return "auto"

    def fit(self, fleet: Fleet, key: Key, **options: Any) -> Fit:
        raise InputError(f"This model is fitted already. For a new one, use jp.fit({self.name!r}, fleet).")


def predict_state(
    predictor: Predictor, state: State, threshold: Threshold | None, key: Key, **options: Any
) -> RemainingLife:
    """By a threshold, or without one by recorded failures. `options` are those of the verb `predict`."""
    checked = prediction_options(state.record, 0.0 if threshold is None else threshold, key, **options)
    if threshold is not None:
        return predictor.predict(state, checked)
    life = predictor.predict_failure(state, checked.horizon)
    if checked.load is not None or checked.direction is not None:
        raise InputError(
            "Without a threshold, direction= has no meaning, and the future load is taken to be like the past."
        )
    return life
