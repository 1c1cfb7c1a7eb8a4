"""The predictor that `auto` fits, on a `Fleet` and in the user's units."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.core.filters.base import Filter
from jaxprog.core.numerics.draws import Key
from jaxprog.core.numerics.vectorising import take_units
from jaxprog.core.prediction import PredictionOptions
from jaxprog.core.quantile_laws import SCORES, TabulatedLaw
from jaxprog.core.readings import Rows
from jaxprog.core.scale import Scale
from jaxprog.core.schedules import Future
from jaxprog.core.status import Status
from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata, admit
from jaxprog.data.padding import map_fleet, padded
from jaxprog.data.ragged import Labels, PerUnit
from jaxprog.errors import InputError, listing, warn
from jaxprog.methods.auto.conditions import Conditions
from jaxprog.methods.auto.learning import AtLevel, log_lives, wear_ahead
from jaxprog.methods.auto.messages import refuse_filter, refuse_load, warn_if_far
from jaxprog.methods.auto.network import Weights
from jaxprog.methods.auto.reference import Reference
from jaxprog.methods.auto.trends import Snapshot, Trends, follow, smoothed, snapshot
from jaxprog.methods.paths import Extent
from jaxprog.results.fit import Fit
from jaxprog.results.history import History
from jaxprog.results.predictor import Predictor
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import State
from jaxprog.runtime.batching import join_units, map_units
from jaxprog.runtime.compilation import compiled_hastily

# Batches of cases are padded to at least the first size, and to the second in a large fleet, so as to share programs.
_FEW_CASES, _MANY_CASES = 128, 1024
# A forecast inverts the lives to this many levels, up to this many times the wear that was seen.
_FAN_LEVELS, _FAN_REACH, _FAN_UNITS = 128, 30.0, 1024
# A load that explains this share of the variation between units is missed if it is absent.
_MATTERS = 0.1


class SharedErrorLaw(TabulatedLaw):
    """A table of quantiles from a fit whose error all units have in common.

    Attributes:
        shared: the share of the variance of the unit's normal score that is common, for a one-factor Gaussian copula.
    """

    shared: Float[Array | np.ndarray, "*units"]


class Columns(NamedTuple):
    """The loads that a fit uses, and the codes that it saw of each categorical one; None for a numeric one."""

    names: tuple[str, ...]
    codes: tuple[Float[np.ndarray, " levels"] | None, ...]

    @staticmethod
    def of(fleet: Fleet) -> "Columns":
        labels = fleet.labels
        pairs = zip(labels.loads, fleet.loads.T, strict=True)
        codes = (np.unique(load[np.isfinite(load)]) if name in labels.categorical else None for name, load in pairs)
        return Columns(labels.loads, tuple(codes))

    @property
    def categorical(self) -> Bool[np.ndarray, " loads"]:
        """A fit without loads gets a blank one, since arrays of no size suit few operations."""
        return np.array([codes is not None for codes in self.codes] or [False])

    def aligned(self, fleet: Fleet) -> Fleet:
        """The first channel and these loads, NaN where absent. A category becomes its rank, or -1 if it is new."""
        loads = np.full((len(fleet.time), len(self.categorical)), np.nan)
        for column, (name, codes) in enumerate(zip(*self, strict=True)):
            if name in fleet.labels.loads:
                load = fleet.loads[:, fleet.labels.loads.index(name)]
                if codes is not None:  # Codes may be too large for float32 to tell apart.
                    load = np.where(np.isin(load, codes), np.searchsorted(codes, load), np.where(np.isnan(load), load, -1))
                loads[:, column] = load
        labels = Labels(fleet.labels.unit, fleet.labels.time, fleet.labels.channels[:1], self.names or ("none",))
        return fleet.replace(values=fleet.values[:, :1], loads=loads, labels=labels)


class PriorFittedState(State):
    """A fleet tracked by its recursive trends. `now` holds the estimates that they imply."""

    model: "PriorFitted"
    metadata: UnitMetadata
    trends: Trends
    now: Snapshot

    @property
    def health(self) -> PerUnit:
        return self.model.extent.level(np.asarray(self.now.health, np.float64))


class PriorFitted(Predictor):
    """What `auto` fits: regressions of the time to each of a grid of levels, and the network that reads them.

    Attributes:
        extent: what the training fleet showed, by which wear and age are scaled.
        weights: the network's. They are kept with the fit, so that it predicts the same in later versions.
        levels, learnt: the grid of wear, and what was learnt at each level.
    """

    extent: Extent
    columns: Columns
    weights: Weights = eqx.field(repr=False)
    reference: Reference = eqx.field(repr=False)
    conditions: Conditions = eqx.field(repr=False)
    levels: Float[np.ndarray, " levels"] = eqx.field(repr=False)
    learnt: AtLevel = eqx.field(repr=False)

    @property
    def name(self) -> str:  # type: ignore[override]
        """A property, so that the name finds `Auto`, which fits this."""
        return "auto"

    def fit(self, fleet: Fleet, key: Key, **options: Any) -> Fit:
        raise InputError("This model is fitted already. For a new one, use jp.fit('auto', fleet).")

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> PriorFittedState:
        refuse_filter(filter)
        return self._tracked(fleet, None)

    def update(self, state: PriorFittedState, fleet: Fleet) -> PriorFittedState:
        return self._tracked(fleet, state)

    def predict(self, state: PriorFittedState, options: PredictionOptions) -> RemainingLife:
        from scipy.special import ndtr

        refuse_load(options.load)
        extent, threshold, now = self.extent, options.threshold, self._now(state)
        direction = extent.side(threshold) if options.direction is None else options.direction
        table, shared = self._log_lives(now, extent.wear(threshold))
        away = direction * extent.rise < 0
        table = np.where(away[:, None], np.inf, table + np.log(extent.age))
        failed = ndtr(direction * (state.health - threshold) / (self._sd(now) * abs(extent.rise)))
        law = SharedErrorLaw(table, failed, shared)
        life = remaining_life(state.metadata, law, state.health, threshold, direction, options.horizon, state.codes)
        if (away := away & (life.codes < Status.FAILED)).any():
            warn(
                f"The training fleet's readings {'rise' if extent.rise > 0 else 'fall'}, away from the threshold of unit"
                f" {listing(life.units[away])}, so it is predicted never to fail. Check the threshold and direction=."
            )
        else:
            warn_if_far(extent, life, np.exp(table[:, len(SCORES) // 2]))
        return life

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        refuse_filter(filter)
        used = admit(self.columns.aligned(fleet)).fleet
        items = padded(used, scale_of(self.extent)), self._blank(len(used))
        rows = map_units(_history, (bool(smooth),), items, floats_per_unit=64 * items[0].time.shape[1])
        real = np.arange(max(used.lengths.max(), 1)) < used.lengths[:, None]
        rows = take_units(rows, np.s_[:, : real.shape[1]])
        time = np.full(real.shape, np.nan)
        time[real] = used.time
        health, sd = self.extent.level(rows.health.astype(np.float64)), self._sd(rows) * abs(self.extent.rise)
        health, sd = np.where(real, health, np.nan), np.where(real, sd, np.nan)
        return History(used.units, time, health[..., None], sd[..., None, None] ** 2, health, sd)

    def forecast(
        self,
        state: PriorFittedState,
        ahead: Float[np.ndarray, "units times"],
        levels: Float[np.ndarray, " levels"],
        paths: int,
        key: Key,
        load: Future = None,
    ) -> Float[np.ndarray, "units times levels"]:
        refuse_load(load)
        chances, everyone, bands = levels if self.extent.rise > 0 else 1 - levels, self._now(state), []
        for start in range(0, len(ahead), _FAN_UNITS):
            now, times = take_units((everyone, ahead / self.extent.age), np.s_[start : start + _FAN_UNITS])
            sd = self._sd(now)[:, None]
            fine = np.maximum(sd, 1e-3)
            gaps = fine * np.sinh(np.linspace(np.arcsinh(-4 * sd / fine), np.arcsinh(_FAN_REACH / fine), _FAN_LEVELS)[..., 0].T)
            wear = now.health[:, None] + gaps
            tables = self._log_lives(take_units(now, np.repeat(np.arange(len(sd)), _FAN_LEVELS)), wear.ravel())[0]
            items = wear, gaps / sd, tables.reshape(*wear.shape, -1), times
            bands.append(map_units(wear_ahead, (chances,), items, floats_per_unit=_FAN_LEVELS * times.shape[1] * len(levels)))
        return self.extent.level(join_units(bands).astype(np.float64))

    def _blank(self, units: int) -> Trends:
        return Trends.blank((units,), len(self.columns.categorical))

    def _tracked(self, fleet: Fleet, previous: PriorFittedState | None) -> PriorFittedState:
        # The metadata keep the user's own loads, against which later readings are checked.
        if fleet.values.shape[1] > 1:
            labels = dataclasses.replace(fleet.labels, channels=fleet.labels.channels[:1])
            fleet = fleet.replace(values=fleet.values[:, :1], labels=labels)
        arrivals = admit(fleet, None if previous is None else previous.metadata)
        rows, known = self.columns.aligned(arrivals.fleet), [] if previous is None else [previous.trends]
        before = join_units([*known, self._blank(len(rows) - sum(len(each.age) for each in known))])
        # A unit without new rows is padded with another's loads, which it must not take up.
        items = before, rows.lengths > 0
        trends, now = map_fleet(_latest, (), rows, scale_of(self.extent), items, since=arrivals.since, description="Tracking")
        return PriorFittedState(self, arrivals.metadata, trends, now)

    def _now(self, state: PriorFittedState) -> Snapshot:
        """The units as the network takes them. One without readings may have aged all the same."""
        matters = self.conditions.explained[: len(self.columns.names)] > _MATTERS
        absent = np.isnan(state.now.load[state.now.count > 0, : len(matters)]).any(0) & matters
        if absent.any():
            names = listing(np.array(self.columns.names)[absent])
            warn(f"The fit relies on {names}, which some of these units lack. Their intervals are wider for it.")
        return state.now._replace(age=(state.time / self.extent.age).astype(state.now.age.dtype))

    def _sd(self, units: Snapshot) -> np.ndarray:
        """Of the estimate of wear."""
        noise, start_sd = float(self.reference.noise), float(self.reference.start_sd)
        return np.where(units.count > 0, noise * np.sqrt(units.leverage.astype(np.float64)), np.hypot(noise, start_sd))

    @compiled_hastily()
    def _log_lives(self, units: Snapshot, wear: PerUnit) -> tuple[Float[np.ndarray, "units scores"], PerUnit]:
        """`log_lives` from the two levels of the grid that lie around each unit's, weighted by their nearness."""
        position = np.interp(wear, self.levels, np.arange(len(self.levels))).round(4)
        table, shared = np.zeros((len(wear), len(SCORES))), np.zeros(len(wear))
        for index in np.union1d(np.floor(position), np.ceil(position)).astype(int):
            share = 1 - np.abs(position - index)
            near = np.flatnonzero(share > 0)
            batch = np.resize(near, max(len(near), _FEW_CASES if len(wear) <= _FEW_CASES else _MANY_CASES))
            fitted = self.weights, self.reference, self.conditions, take_units(self.learnt, index)
            items = take_units((units, wear), batch)
            lives, common = map_units(log_lives, fitted, items, floats_per_unit=2000, description="Predicting")
            table[near] += share[near, None] * lives[: len(near)]
            shared[near] += share[near] * common[: len(near)]
        return table, shared


def scale_of(extent: Extent) -> Scale:
    return Scale(extent.start, extent.rise, extent.age)


def _latest(readings: Rows, before: Trends, has_rows: Bool[Array, ""]) -> tuple[Trends, Snapshot]:
    after = follow(before, readings)[0]
    after = after._replace(load=jax.numpy.where(has_rows, after.load, before.load))
    return after, snapshot(after)


def _history(smooth: bool, readings: Rows, blank: Trends) -> Snapshot:
    rows = snapshot(follow(blank, readings)[1])
    if not smooth:
        return rows
    health, leverage = smoothed(rows)
    return rows._replace(health=health, leverage=leverage)
