"""The life regression: remaining life from the training units' lives, given a like level and slope."""

import dataclasses
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata, admit, extended
from jaxprog.data.padding import map_fleet, padded
from jaxprog.data.paths import Extent, Line, Path, first_channel, training_units, wear_at_failure
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.life.prediction import PredictionOptions
from jaxprog.life.quantile_laws import TabulatedLaw
from jaxprog.methods.regression.landmarks import Trajectories, log_lives
from jaxprog.methods.regression.local_trend import LocalTrend, SpikeLimit, follow
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scale
from jaxprog.numerics.draws import Key
from jaxprog.numerics.robust import mad_sd
from jaxprog.numerics.vectorising import bucket, evenly
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import State
from jaxprog.runtime.batching import map_units

_MOST_UNITS, _KNOTS = 128, 64
# A spike is this many times the step between readings that one in twenty exceeds.
_SPIKE = 4.0


class LifeRegression(Predictor):
    """A regression of log life on a unit's smoothed reading and slope, over the training units.

    Units that have not reached the threshold count as censored. It needs no shape of wear, but at least two training
    units, and a tenth of them, must have reached whichever threshold is asked for.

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
        if filter is not None:
            raise InputError(f"{self.name} uses no filter, so filter= would have no effect.")
        return self._tracked(fleet, None)

    def update(self, state: "TrendState", fleet: Fleet) -> "TrendState":
        return self._tracked(fleet, state)

    def predict(self, state: "TrendState", options: PredictionOptions) -> RemainingLife:
        from scipy.special import ndtr

        if options.load is not None:
            raise InputError(f"{self.name} has no model of wear, so load= would have no effect.")
        record, extent, _, noise = self._fitted()
        direction = extent.side(options.threshold) if options.direction is None else options.direction
        failed = ndtr(direction * (state.health - options.threshold) / (noise * abs(extent.rise)))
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
            cause = f"too few training units were seen to go on to the threshold from the same {self.match}. Try 'auto'"
            if unpredicted.all():
                raise InputError(f"{self.name} cannot predict: {cause}.")
            warn(f"{self.name} cannot predict unit {listing(life.units[unpredicted])}: {cause}.")
        return life

    def _fitted(self) -> "ReferenceUnits":
        if self.learned is None:
            raise InputError("A life regression knows no lives until it is fitted. Use the result of jp.fit.")
        return self.learned

    def _tracked(self, fleet: Fleet, previous: "TrendState | None") -> "TrendState":
        _, extent, spike_limit, _ = self._fitted()
        arrivals = admit(first_channel(fleet), None if previous is None else previous.metadata)
        before = _blank(0) if previous is None else previous.trend
        before = jax.tree.map(lambda column: extended(column, len(arrivals.metadata), 0), before)
        with jax.enable_x64(True):
            trend = map_fleet(
                _latest, (spike_limit,), arrivals.fleet, _scale(extent), (before,), description="Tracking"
            )
        return TrendState(self, arrivals.metadata, trend)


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
            trends = map_units(follow, (spike_limit,), (padded(fleet, _scale(extent)), _blank(len(fleet))))[1]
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
        extent = self.model._fitted().extent
        return extent.start + extent.rise * np.asarray(self.trend.level)


def _knots(path: Path, trends: Float[np.ndarray, "rows 3"]) -> Float[np.ndarray, "5 knots"]:
    rows = evenly(len(path.time), _KNOTS)
    rows = np.pad(rows, (0, _KNOTS - len(rows)), "edge")
    return np.vstack([path.time[rows], trends[rows].T, np.maximum.accumulate(path.despiked().wear)[rows]])


def _scale(extent: Extent) -> Scale:
    return Scale(extent.start, extent.rise, extent.age)


def _blank(units: int) -> LocalTrend:
    zeros: Any = np.zeros(units)
    line = Line(*[zeros] * len(Line._fields))
    return LocalTrend(line, line, zeros, zeros, zeros, zeros, zeros)


def _latest(spike_limit: SpikeLimit, readings: Rows, trend: LocalTrend) -> LocalTrend:
    return follow(spike_limit, readings, trend)[0]
