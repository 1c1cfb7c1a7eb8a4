"""`auto` with a threshold on the first channel, when the other channels help to predict the crossing."""

import dataclasses
from numbers import Real
from typing import Any

import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.inference.filters.base import Filter
from jaxprog.life.incidence import GivenLog
from jaxprog.life.laws import EitherLaw
from jaxprog.life.prediction import PredictionOptions
from jaxprog.model.schedules import Scenarios
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Learnt, Predictor
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import History, Layered, State
from jaxprog.survival.lives.training import FEWEST_FAILURES
from jaxprog.survival.predictor import SensorState, SurvivalEnsemble
from jaxprog.survival.training import fit_sensors

# The other channels are used if they lower the Brier score on held-out units by this share.
_LEAST_GAIN = 0.2


class EvidenceState(Layered):
    """`sensors` is None if the fleet came without the other channels."""

    model: "WithEvidence"
    first: State
    sensors: SensorState | None

    @property
    def shown(self) -> State:
        return self.first


class WithEvidence(Learnt):
    """Predicts life to `threshold` from all channels. Health, and life to any other level, come from the first."""

    first: Predictor
    sensors: SurvivalEnsemble
    threshold: float

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> EvidenceState:
        sensors = None if self.sensors.columns.absent(fleet) else self.sensors.track(fleet, key)
        return EvidenceState(self, self.first.track(fleet, key, filter=filter), sensors)

    def update(self, state: EvidenceState, fleet: Fleet) -> EvidenceState:
        sensors = None if state.sensors is None else self.sensors.update(state.sensors, fleet)
        return EvidenceState(self, self.first.update(state.first, fleet), sensors)

    def predict(self, state: EvidenceState, options: PredictionOptions) -> RemainingLife:
        life = self.first.predict(state.first, options)
        if state.sensors is None or isinstance(options.load, Scenarios) or np.any(options.threshold != self.threshold):
            return life
        by_all = self.sensors.predict_failure(state.sensors, options.horizon)
        # The survival model learnt from crossings in the usual direction, so it does not apply to the opposite one.
        away = life.direction != self.first.extent.side(life.threshold)  # type: ignore[attr-defined]
        law = EitherLaw(GivenLog(by_all.law, np.zeros(len(life)), life.codes == Status.FAILED), life.law, away)
        life_by_all = remaining_life(
            life.metadata, law, life.health, life.threshold, life.direction, options.horizon, life.codes
        )
        return dataclasses.replace(life_by_all, p_failed=life.p_failed)

    def history(self, fleet: Fleet, key: Key, **options: Any) -> History:
        return self.first.history(fleet, key, **options)

    def forecast(self, state: EvidenceState, *arguments: Any, **options: Any) -> np.ndarray:
        return self.first.forecast(state.first, *arguments, **options)


def with_evidence(fit: Fit, fleet: Fleet, threshold: Threshold | None, key: Key) -> Fit:
    """Add a survival model of all channels to the first channel's `fit`, if it predicts the crossings better.

    That needs one threshold for all units, and enough units that have crossed it.
    """
    names = fleet.labels.channels
    if len(names) == 1 or not isinstance(threshold, Real):
        return fit
    level = float(threshold)
    limited = fleet.with_limits({names[0]: level})
    if limited.events is None or limited.events.failed.sum() < FEWEST_FAILURES:
        return fit
    first_alone = limited.replace(values=np.where(np.arange(len(names)) == 0, fleet.values, np.nan))
    alone, together = (fit_sensors(each, key) for each in (first_alone, limited))
    if not together.model.stacked.score < (1 - _LEAST_GAIN) * alone.model.stacked.score:
        return dataclasses.replace(fit, details=(*fit.details, "The other channels add little, and are not used."))
    heading = f"Life to {level:g} comes from all channels, by these fits to its crossings:"
    combined = WithEvidence(fit.model, together.model, level)
    return dataclasses.replace(fit, model=combined, details=(*fit.details, heading, *together.details))
