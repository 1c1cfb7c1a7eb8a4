"""The predictor that `auto` fits to recorded failures."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata, admit, extended
from jaxprog.data.padding import padded
from jaxprog.data.ragged import PerUnit, reduced
from jaxprog.errors import InputError, listing
from jaxprog.inference.filters.base import Filter
from jaxprog.life.prediction import PredictionOptions
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scale
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.results.predictor import Learnt
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import History, State
from jaxprog.results.status import SET_ASIDE, add_sentence
from jaxprog.results.trend_tracking import health_history, refuse_filter, update_trends
from jaxprog.runtime.batching import map_units
from jaxprog.survival import trends
from jaxprog.survival.columns import SensorColumns
from jaxprog.survival.ensemble import Stacked
from jaxprog.survival.following import Follower, SensorMemory, features_at
from jaxprog.survival.lives.predictor import SENSOR_COLUMNS, TOO_OLD

if TYPE_CHECKING:
    import pandas as pd


class SensorState(State):
    """A fleet tracked by its sensors' trends.

    Attributes:
        indicator: the first health indicator, which rises towards failure.
        strayed: whether a load was ever far outside the range of the training fleet.
    """

    model: "SurvivalEnsemble"
    metadata: UnitMetadata
    memory: SensorMemory
    indicator: PerUnit
    strayed: Bool[np.ndarray, " units"]

    @property
    def health(self) -> PerUnit:
        return self.indicator


class SurvivalEnsemble(Learnt):
    """Stacked survival models on health indicators.

    Attributes:
        typical, oldest: a typical life, and the greatest age that training saw.
        indicator, suitability: each channel's weight in the first health indicator, and its three measures.
    """

    columns: SensorColumns
    causes: tuple[str, ...]
    typical: float
    oldest: float
    follower: Follower = eqx.field(repr=False)
    stacked: Stacked = eqx.field(repr=False)
    indicator: Float[np.ndarray, " channels"] = eqx.field(repr=False)
    suitability: Float[np.ndarray, "channels 3"] = eqx.field(repr=False)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "life-table" if self.stacked.folds is None else "auto"

    def sensors(self) -> "pd.DataFrame":
        """A row per channel: its use, its weight in the health indicator, and its suitability."""
        import pandas as pd

        learnt = self.follower.sensors
        use = np.select(
            [~learnt.varies, self.indicator == 0, learnt.knee > 0], ["constant", "noise", "logarithm"], "as is"
        )
        numbers = np.where((self.indicator != 0)[:, None], np.column_stack([self.indicator, self.suitability]), np.nan)
        return pd.DataFrame(
            {"sensor": self.columns.channels, "use": use, **dict(zip(SENSOR_COLUMNS, numbers.T, strict=True))}
        )

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> SensorState:
        refuse_filter(self.name, filter)
        self._check_columns(fleet)
        return self.update(None, fleet)

    def update(self, state: SensorState | None, fleet: Fleet) -> SensorState:
        metadata, known = (None, None) if state is None else (state.metadata, state.memory)
        arrivals, shared = admit(fleet, metadata), (self.follower, self.indicator)
        rows, scale, blank = self.columns.aligned(arrivals.fleet), Scale(time=self.typical), self.follower.blank()
        with jax.enable_x64(True):
            memory, indicator = update_trends(_updated, shared, rows, scale, arrivals.since, blank, known)
        strayed = np.asarray(reduced(np.logical_or, self.columns.outside(arrivals.fleet), rows.offsets, False).any(1))
        strayed |= False if state is None else extended(state.strayed, len(rows), False)
        return SensorState(self, self._flagged(arrivals.metadata, memory, strayed), memory, indicator, strayed)

    def predict(self, state: SensorState, options: PredictionOptions) -> RemainingLife:
        raise InputError("This fit predicts recorded failures, so it takes no threshold. Leave the threshold out.")

    def predict_failure(self, state: SensorState, horizon: float | None) -> RemainingLife:
        floats = 5_000 if self.follower.joints is None else 200_000
        items = state.memory, state.time / self.typical
        law = map_units(Stacked.law, (self.stacked, self.typical), items, floats_per_unit=floats, precise=True)
        none = np.full(len(state.units), np.nan)
        life = remaining_life(state.metadata, law, state.health, none, none, horizon, state.codes)
        return dataclasses.replace(life, causes=self.causes)

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        """The health indicator at each row, from the readings up to it. It comes without a standard deviation."""
        rows = self.columns.aligned(admit(fleet).fleet)
        with jax.enable_x64(True):
            readings = padded(rows, Scale(time=self.typical))
            shared, floats = (self.follower._replace(joints=None), self.indicator), 16 * readings.value[0].size
            health = map_units(_indicator_at_rows, shared, (readings,), floats_per_unit=floats)
        return health_history(rows, health, np.nan * health)

    def _check_columns(self, fleet: Fleet) -> None:
        if self.stacked.folds is None or not fleet.observed.any():
            return
        unused = np.array(self.columns.channels)[self.indicator == 0]
        if lacking := [name for name in self.columns.absent(fleet) if name not in unused]:
            raise InputError(
                f"The fit uses {listing(lacking, 12)}, which the fleet lacks. Read the same columns as for training."
            )

    def _flagged(
        self, metadata: UnitMetadata, memory: SensorMemory, strayed: Bool[np.ndarray, " units"]
    ) -> UnitMetadata:
        """Flag doubtful units and bad readings. The usual check for jumps is off, since sensors jump with the loads."""
        flags, remarks = np.zeros(len(metadata), int), np.full(len(metadata), "", object)
        is_used = self.stacked.folds is not None
        unread = (memory.trends.weight[:, 0] == 0) & (memory.rows > 0)[:, None]
        doubts = {
            "It is far older than any training unit.": metadata.time > TOO_OLD * self.oldest,
            "A load is far outside the range of the training units.": strayed & is_used,
            "The most important sensors have no readings.": is_used
            & (unread @ self.indicator**2 > 0.5 * np.sum(self.indicator**2)),
        }
        for sentence, units in doubts.items():
            flags[units] = Status.DOUBTFUL
            add_sentence(remarks, units, sentence)
        for unit in np.flatnonzero(memory.wild[:, 0] * is_used):
            count, time, channel, value = memory.wild[unit]
            reading = (
                f"{self.columns.channels[int(channel)]} {value:.6g} at {metadata.labels.time} {time * self.typical:.6g}"
            )
            more = f", and {count - 1:.0f} earlier" * int(count > 1)
            flags[unit] = Status.BAD_READING
            add_sentence(remarks, [unit], SET_ASIDE.format(aside=reading + more))
        steps = jax.tree.map(np.zeros_like, dataclasses.astuple(metadata.increments))
        return dataclasses.replace(metadata, flags=flags, remarks=remarks, increments=type(metadata.increments)(*steps))


def _updated(follower: Follower, indicator: Array, readings: Rows, before: SensorMemory) -> tuple[SensorMemory, Array]:
    after = jax.lax.scan(lambda memory, row: (follower.step(memory, row), None), before, readings)[0]
    return after, after.trends.features()[trends.LEVELS[2]] @ indicator


def _indicator_at_rows(follower: Follower, indicator: Array, readings: Rows) -> Float[Array, " rows"]:
    features = features_at(follower, readings, jax.numpy.arange(len(readings.time)))[0]
    return features.sensors[:, trends.LEVELS[2]] @ indicator
