"""The life regression: remaining life from the lives of training units with a similar level and slope."""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata, admit
from jaxprog.data.padding import padded
from jaxprog.data.paths import Extent, Path, first_channel, training_units, wear_at_failure
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.life.prediction import PredictionOptions
from jaxprog.life.quantile_laws import TabulatedLaw
from jaxprog.methods.regression.landmarks import Trajectories, log_lives
from jaxprog.methods.regression.local_trend import LocalTrend, SpikeLimit, follow
from jaxprog.model.readings import Rows
from jaxprog.numerics.draws import Key
from jaxprog.numerics.robust import mad_sd
from jaxprog.numerics.special import normal_chances
from jaxprog.numerics.vectorising import bucket, evenly
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import State
from jaxprog.results.trend_tracking import refuse_filter, scale_of, update_trends
from jaxprog.runtime.batching import map_units

_MOST_UNITS, _KNOTS = 128, 64
# A residual is a spike if it exceeds this many times the 95th percentile of the change between readings.
_SPIKE = 4.0


class LifeRegression(Predictor):
    """A regression of log life on a unit's smoothed reading and slope, over the training units.

    Units that have not reached the threshold count as censored. It assumes no shape for the wear curve. At least
    two training units, and at least a tenth of them, must have reached the threshold of a prediction.

    Attributes:
        match: compare with the training units at the same "age", or when they were at the same "level" of wear.
    """

    match: Literal["age", "level"] = eqx.field(default="age", static=True)
    learned: "ReferenceUnits | None" = eqx.field(default=None, repr=False, kw_only=True)

    name: ClassVar[str] = "life-regression"

    def __check_init__(self) -> None:
        check_choice("match", self.match, ("age", "level"))

    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        used, extent = training_units(self.name, fleet, _MOST_UNITS, options)
        learned = ReferenceUnits.of(used.keep(used.usable[:, 0]), extent)
        details = (f"Each unit is compared with the training units at the same {self.match}.",)
        if threshold is not None:
            failures = np.sum(learned.record.reached[:, -1] >= wear_at_failure(threshold, fleet, extent))
            details = (f"{details[0]} {failures} of them reached the threshold, and the rest are censored.",)
        model = dataclasses.replace(self, learned=learned)
        return Fit(model, np.nan, True, 0, (), len(used), int(used.usable.sum()), details=details)

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> "TrendState":
        refuse_filter(self.name, filter)
        return self.update(None, fleet)

    def update(self, state: "TrendState | None", fleet: Fleet) -> "TrendState":
        _, extent, spike_limit, _ = self._fitted()
        metadata, known = (None, None) if state is None else (state.metadata, state.trend)
        arrivals, scale = admit(first_channel(fleet), metadata), scale_of(extent)
        with jax.enable_x64(True):
            trend = update_trends(_updated, (spike_limit,), arrivals.fleet, scale, None, LocalTrend.blank(), known)
        return TrendState(self, arrivals.metadata, trend)

    def predict(self, state: "TrendState", options: PredictionOptions) -> RemainingLife:
        if options.load is not None:
            raise InputError(f"{self.name} has no model of wear, so load= would have no effect.")
        record, extent, _, noise = self._fitted()
        direction = extent.side(options.threshold) if options.direction is None else options.direction
        failed = normal_chances(direction * (state.health - options.threshold) / (noise * abs(extent.rise)))
        with jax.enable_x64(True):
            tables = map_units(
                log_lives,
                (record, np.bool_(self.match == "age")),
                (state.trend, extent.wear(options.threshold)),
                floats_per_unit=8 * record.time.size,
                description="Predicting",
            )
        tables = np.where((direction * extent.rise > 0)[:, None], tables + np.log(extent.age), np.nan)
        law = TabulatedLaw(tables, failed)
        life = remaining_life(
            state.metadata, law, state.health, options.threshold, direction, options.horizon, state.codes
        )
        if (unpredicted := np.isnan(life.p_never)).any():
            cause = (
                f"too few training units reached the threshold after being read at the same {self.match}. Try 'auto'"
            )
            if unpredicted.all():
                raise InputError(f"{self.name} cannot predict: {cause}.")
            warn(f"{self.name} cannot predict unit {listing(life.units[unpredicted])}: {cause}.")
        return life

    def _fitted(self) -> "ReferenceUnits":
        if self.learned is None:
            raise InputError("A life regression cannot be used until it is fitted. Use the result of jp.fit.")
        return self.learned


class ReferenceUnits(NamedTuple):
    """What is kept of the training fleet. `noise` is a reading's standard deviation, as a share of the extent."""

    record: Trajectories
    extent: Extent
    spike_limit: SpikeLimit
    noise: float

    @staticmethod
    def of(fleet: Fleet, extent: Extent) -> "ReferenceUnits":
        paths = extent.paths(fleet)
        waits, steps = (np.concatenate([np.diff(path[column]) for path in paths]) for column in (0, 1))
        usual = np.quantile(np.abs(steps), 0.95, method="lower") or 1.0
        spike_limit = SpikeLimit(_SPIKE * float(usual), float(np.median(waits[waits > 0])))
        bends = np.concatenate([np.diff(path.wear, 2) for path in paths])
        noise = mad_sd(bends) / np.sqrt(6)
        with jax.enable_x64(True):
            trends = map_units(_at_rows, (spike_limit,), (padded(fleet, scale_of(extent)),))
        table = np.zeros((len(Trajectories._fields), bucket(len(fleet)), _KNOTS))
        for unit, path in enumerate(paths):
            table[:, unit] = _knots(path, trends[unit])
        return ReferenceUnits(Trajectories(*table), extent, spike_limit, max(float(noise), 1e-6))


class TrendState(State):
    """A fleet tracked by its local trends."""

    model: LifeRegression
    metadata: UnitMetadata
    trend: LocalTrend

    @property
    def health(self) -> Float[np.ndarray, " units"]:
        return self.model._fitted().extent.level(np.asarray(self.trend.level))


def _knots(path: Path, trends: Float[np.ndarray, "rows 3"]) -> Float[np.ndarray, "5 knots"]:
    rows = evenly(len(path.time), _KNOTS)
    rows = np.pad(rows, (0, _KNOTS - len(rows)), "edge")
    return np.vstack([path.time[rows], trends[rows].T, np.maximum.accumulate(path.despiked().wear)[rows]])


def _at_rows(spike_limit: SpikeLimit, readings: Rows) -> Float[Array, "rows 3"]:
    return follow(spike_limit, readings, LocalTrend.blank())[1]


def _updated(spike_limit: SpikeLimit, readings: Rows, trend: LocalTrend) -> LocalTrend:
    return follow(spike_limit, readings, trend)[0]
