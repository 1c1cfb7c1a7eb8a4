"""Predict from a fitted distribution of life, and each unit's age."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.data.metadata import UnitMetadata, admit
from jaxprog.data.ragged import PerUnit
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import Filter
from jaxprog.life.prediction import PredictionOptions
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import Result
from jaxprog.results.predictor import Learnt
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import History, State
from jaxprog.results.trend_tracking import health_history, refuse_filter
from jaxprog.runtime.compilation import call_compiled, low_optimisation, repeated_calls
from jaxprog.survival.lives import distributions
from jaxprog.survival.lives.distributions import CountedEvents, DistributionEstimate, DistributionForm, DistributionLaw

# A unit is doubtful at this many times the oldest age in training.
TOO_OLD = 1.5
SENSOR_COLUMNS = ("weight", "monotonicity", "trendability", "prognosability")
_BLOCK = 2


class AgeState(State):
    """A fleet of which only each unit's age is used."""

    model: "FittedDistribution"
    metadata: UnitMetadata

    @property
    def health(self) -> PerUnit:
        return np.full(len(self.metadata), np.nan)

    @property
    def codes(self) -> Int[np.ndarray, " units"]:
        return np.where(self.metadata.status == Status.NO_READINGS, Status.OK, self.metadata.status)


class FittedDistribution(Learnt):
    """The best candidate, with draws from all of them in proportion to their weights.

    Attributes:
        typical, oldest: a typical life, and the greatest age that training saw.
        lives: the training events in typical lives, which confidence bounds need.
        doubt: why its predictions may be wrong, if there is a reason.
    """

    description: str
    parameters: dict[str, float | np.ndarray]
    causes: tuple[str, ...]
    channels: tuple[str, ...]
    typical: float
    oldest: float
    doubt: str
    best: DistributionEstimate = eqx.field(repr=False)
    draws: DistributionForm = eqx.field(repr=False)
    lives: CountedEvents = eqx.field(repr=False)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "life-table"

    def sensors(self) -> "pd.DataFrame":
        """As for a `SurvivalEnsemble`. No sensor is used."""
        numbers = dict.fromkeys(SENSOR_COLUMNS, np.nan)
        return pd.DataFrame({"sensor": self.channels, "use": "not used", **numbers})

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> AgeState:
        refuse_filter(self.name, filter)
        return self.update(None, fleet)

    def update(self, state: AgeState | None, fleet: Fleet) -> AgeState:
        metadata = admit(fleet, None if state is None else state.metadata).metadata
        is_old = metadata.time > TOO_OLD * self.oldest
        remarks = np.where(is_old, "It is far older than any training unit.", self.doubt).astype(object)
        flags, steps = (remarks != "") * int(Status.DOUBTFUL), metadata.increments
        unjudged = type(steps)(*map(np.zeros_like, vars(steps).values()))
        return AgeState(self, dataclasses.replace(metadata, flags=flags, remarks=remarks, increments=unjudged))

    def predict(self, state: AgeState, options: PredictionOptions) -> RemainingLife:
        raise InputError("This fit predicts recorded failures, so it takes no threshold. Leave the threshold out.")

    def predict_failure(self, state: AgeState, horizon: float | None) -> RemainingLife:
        none = state.health
        draws = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(none), *leaf.shape)), self.draws)
        law = DistributionLaw(draws, state.time, np.full(len(none), self.typical))
        return dataclasses.replace(
            remaining_life(state.metadata, law, none, none, none, horizon, state.codes), causes=self.causes
        )

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        rows = admit(fleet).fleet
        return health_history(rows, *np.full((2, len(rows), max(rows.lengths.max(), 1)), np.nan))

    def bounds(self, levels: np.ndarray, ages: np.ndarray, score: float) -> Float[np.ndarray, "3 levels+ages"]:
        """The estimates, lower and upper bounds of quantiles and then of reliabilities, for the best candidate."""
        points, is_age = np.append(levels, ages / self.typical), np.arange(len(levels) + len(ages)) >= len(levels)
        # Blocks of one size share a program.
        blocks = (np.arange(start, start + _BLOCK).clip(max=len(points) - 1) for start in range(0, len(points), _BLOCK))
        found = [computed(distributions.bounds, self.best, self.lives, points[at], is_age[at], score) for at in blocks]
        return np.hstack([np.zeros((3, 0)), *found])[:, : len(points)] * np.where(is_age, 1, self.typical)


def computed(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """In float64, as NumPy arrays. These programs are loops, which NumPy would run slowly."""
    with jax.enable_x64(True), low_optimisation(), repeated_calls():
        return jax.device_get(call_compiled(function, *arguments))
