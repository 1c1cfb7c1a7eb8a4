"""The predictor that `auto` fits, on a `Fleet` and in the user's units."""

import dataclasses
import itertools

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata, admit
from jaxprog.data.padding import padded
from jaxprog.data.paths import Extent
from jaxprog.data.ragged import PerUnit
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.tracking import ParameterDraws
from jaxprog.life.load_profile import Pace, UnderLoad
from jaxprog.life.prediction import PredictionOptions
from jaxprog.life.quantile_laws import SCORES
from jaxprog.methods.auto import bands
from jaxprog.methods.auto.columns import LoadColumns
from jaxprog.methods.auto.features.conditions import Conditions
from jaxprog.methods.auto.features.reference import Reference
from jaxprog.methods.auto.features.trends import Snapshot, Trends
from jaxprog.methods.auto.fitted import AutoModel
from jaxprog.methods.auto.future_load import acceleration
from jaxprog.methods.auto.learning import AtLevel, LifeQuantiles, life_quantiles
from jaxprog.methods.auto.messages import warn_if_away, warn_if_far
from jaxprog.methods.auto.network.layers import Weights
from jaxprog.methods.auto.surrogate import curve_process
from jaxprog.methods.auto.tracking import UnitSummary, at_each_row, updated
from jaxprog.model.base import Model
from jaxprog.model.schedules import Future, Scenarios
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.numerics.vectorising import take_units
from jaxprog.results.predictor import Learnt
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import History, State
from jaxprog.results.trend_tracking import health_history, refuse_filter, scale_of, update_trends
from jaxprog.runtime.batching import join_units, map_units
from jaxprog.runtime.compilation import low_optimisation

# The cases at each level are padded to the size of the fleet, up to this many, so that the levels share a program.
_PADDED_CASES = 128
_FORECAST_UNITS = 1024
# Without a threshold, a simulation matches the lives at this share of the most wear that was seen.
_USUAL_LEVEL = 0.78


class PriorFittedState(State):
    """A fleet tracked by recursive least-squares lines. `now` holds the estimates at each unit's last reading."""

    model: "PriorFitted"
    metadata: UnitMetadata
    trends: Trends
    now: Snapshot

    @property
    def health(self) -> PerUnit:
        return self.model.extent.level(np.asarray(self.now.health, np.float64))


class PriorFitted(Learnt):
    """The model that `auto` fits: regressions of the time to reach each level of a grid, and a network that turns
    their results into quantiles.

    Attributes:
        extent: the range of wear and age in the training fleet, by which both are scaled.
        weights: the network's weights. The fit keeps a copy, so that a release with new weights does not change it.
        levels, learnt: the grid of wear levels, and the regressions at each level.
        blind: `conditions` and `learnt` fitted without loads, for units that lack an important load. It is None if no
            load is important.
    """

    extent: Extent
    columns: LoadColumns
    weights: Weights = eqx.field(repr=False)
    reference: Reference = eqx.field(repr=False)
    conditions: Conditions = eqx.field(repr=False)
    levels: Float[np.ndarray, " levels"] = eqx.field(repr=False)
    learnt: AtLevel = eqx.field(repr=False)
    blind: tuple[Conditions, AtLevel] | None = eqx.field(repr=False)

    @property
    def pure(self) -> AutoModel:
        fitted = self.weights, self.reference, self.conditions, self.levels, self.learnt
        return AutoModel(self.extent, self.columns.names, *fitted)

    def on_arrays(self) -> AutoModel:
        """The same fit, for the verbs of the core."""
        if self.conditions.categorical.any():
            raise InputError("Readings hold no categories, so a fit of auto that uses some cannot run on arrays.")
        return self.pure

    def surrogate(self, threshold: float | None) -> tuple[Model, ParameterDraws]:
        """A model that can be simulated in its place, with draws of that model's parameters."""
        level = _USUAL_LEVEL if threshold is None else max(self.extent.wear(threshold), 1e-3)
        new = self.update(None, Fleet.from_arrays(0.0, np.full((1, 1), np.nan))).now
        return curve_process(self.pure, level, take_units(self._quantiles(new, np.full(1, level)), 0))

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> PriorFittedState:
        refuse_filter(self.name, filter)
        return self.update(None, fleet)

    def update(self, state: PriorFittedState | None, fleet: Fleet) -> PriorFittedState:
        # The metadata keep the user's own loads, against which later readings are checked.
        if fleet.values.shape[1] > 1:
            labels = dataclasses.replace(fleet.labels, channels=fleet.labels.channels[:1])
            fleet = fleet.replace(values=fleet.values[:, :1], labels=labels)
        known = state and UnitSummary(state.trends, state.now.filters)
        arrivals = admit(fleet, state.metadata if state else None)
        blank = UnitSummary.blank(self.reference, len(self.columns.categorical))
        rows, shared = self.columns.aligned(arrivals.fleet), (self.reference,)
        trends, now = update_trends(updated, shared, rows, scale_of(self.extent), arrivals.since, blank, known)
        return PriorFittedState(self, arrivals.metadata, trends, now)

    def predict(self, state: PriorFittedState, options: PredictionOptions) -> RemainingLife:
        extent, threshold, now = self.extent, options.threshold, self._now(state)
        direction = extent.side(threshold) if options.direction is None else options.direction
        found = self._quantiles(now, level := extent.wear(threshold))
        table, doubt = self.pure.law(now, found, threshold, direction)
        law, codes = table, np.maximum(state.codes, doubt)
        if isinstance(options.load, Scenarios):
            change = acceleration(self.pure, now, float(np.nanmedian(level)), options.load)
            law = UnderLoad(change.widened(table), change.pace)  # type: ignore[assignment]
            codes = np.maximum(codes, Status.DOUBTFUL * change.untested)
        life = remaining_life(state.metadata, law, state.health, threshold, direction, options.horizon, codes)
        if not warn_if_away(extent, life, direction * extent.rise < 0):
            warn_if_far(extent, life, np.exp(table.log_lives[:, len(SCORES) // 2]))
        return life

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        refuse_filter(self.name, filter)
        used = admit(self.columns.aligned(fleet)).fleet
        readings = padded(used, scale_of(self.extent))
        rows = map_units(at_each_row, (bool(smooth),), (readings,), floats_per_unit=64 * readings.time.shape[1])
        health = self.extent.level(rows.health.astype(np.float64))
        return health_history(used, health, self.pure.sd(rows) * abs(self.extent.rise))

    def forecast(
        self,
        state: PriorFittedState,
        ahead: Float[np.ndarray, "units times"],
        levels: Float[np.ndarray, " levels"],
        paths: int,
        key: Key,
        load: Future = None,
    ) -> Float[np.ndarray, "units times levels"]:
        now = self._now(state)
        if isinstance(load, Scenarios):
            if load.durations.shape[1] > 1:
                raise InputError("auto forecasts health under one future load or Schedule, and not under a sampler.")
            pace = take_units(acceleration(self.pure, now, 1.0, load).pace, np.s_[:, 0])
            ahead = map_units(_effective_times, (), (pace, ahead), precise=True)
        chances, items = levels if self.extent.rise > 0 else 1 - levels, (now, ahead / self.extent.age)
        blocks = (np.s_[start : start + _FORECAST_UNITS] for start in range(0, len(ahead), _FORECAST_UNITS))
        wear = join_units([self._wear_ahead(chances, *take_units(items, block)) for block in blocks])
        return self.extent.level(wear.astype(np.float64))

    def _wear_ahead(
        self, chances: Float[np.ndarray, " chances"], now: Snapshot, ahead: Float[np.ndarray, "units times"]
    ) -> Float[np.ndarray, "units times chances"]:
        sd = self.pure.sd(now)
        gaps = bands.gaps_to_levels(sd)
        levels = np.asarray(now.health)[:, None] + gaps
        copies = take_units(now, np.repeat(np.arange(len(sd)), bands.STEPS))
        log_lives = self._quantiles(copies, levels.ravel()).log_lives.reshape(*levels.shape, -1)
        items, floats = (levels, gaps / sd[:, None], log_lives, ahead), bands.STEPS * ahead.shape[1] * len(chances)
        return map_units(bands.wear_ahead, (chances,), items, floats_per_unit=floats)

    def _now(self, state: PriorFittedState) -> Snapshot:
        """The units as inputs to the network. The age of a unit without readings comes from its metadata."""
        if (lacking := self.pure.lacking(state.now)[state.now.readings > 0].any(0)).any():
            names = listing(np.array(self.columns.names)[lacking])
            warn(
                f"The fit relies on {names}, but some units have no value for it, or a category that was not in the"
                " training data. Those units are predicted without any loads, like a random training unit."
            )
        # The metadata's time is the age since new, which a screen may have inferred. The state's is the user's own.
        return state.now._replace(age=(state.metadata.time / self.extent.age).astype(state.now.age.dtype))

    @low_optimisation()
    def _quantiles(self, units: Snapshot, level: PerUnit) -> LifeQuantiles:
        """`life_quantiles` from the two levels of the grid that lie around each unit's, weighted by their nearness."""
        position = np.interp(level, self.levels, np.arange(len(self.levels))).round(4)
        log_lives, shared = np.zeros((len(level), len(SCORES))), np.zeros(len(level))
        indices, lacks = np.union1d(np.floor(position), np.ceil(position)).astype(int), self.pure.lacking(units).any(1)
        for index, is_blind in itertools.product(indices, (False, True)):
            nearness = 1 - np.abs(position - index)
            if not (near := np.flatnonzero((nearness > 0) & (lacks == is_blind))).size:
                continue
            conditions, learnt = self.blind if is_blind and self.blind else (self.conditions, self.learnt)
            batch = np.resize(near, max(len(near), min(len(level), _PADDED_CASES)))
            fitted = self.weights, self.reference, conditions, take_units(learnt, index)
            items = take_units((units, level), batch)
            found = map_units(life_quantiles, fitted, items, floats_per_unit=2000, description="Predicting")
            log_lives[near] += nearness[near, None] * found.log_lives[: len(near)]
            shared[near] += nearness[near] * found.shared[: len(near)]
        return LifeQuantiles(log_lives, shared)


def _effective_times(pace: Pace, times: Float[Array, " times"]) -> Float[Array, " times"]:
    return jax.vmap(pace.elapsed)(times)
