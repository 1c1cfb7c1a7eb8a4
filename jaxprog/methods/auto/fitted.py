"""What `auto` has learnt, and its verbs on arrays. The predictor on a `Fleet` calls the same functions in chunks."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.core.fitting import Solution
from jaxprog.core.methods import FittedMethod, MethodState
from jaxprog.data.paths import Extent, Number, PathSummary
from jaxprog.errors import InputError
from jaxprog.life.fleet_life import Life, outcome
from jaxprog.life.quantile_laws import SharedErrorLaw
from jaxprog.methods.auto.columns import NEW_CATEGORY, LoadColumns
from jaxprog.methods.auto.features.conditions import Conditions
from jaxprog.methods.auto.features.records import record
from jaxprog.methods.auto.features.reference import Reference
from jaxprog.methods.auto.features.trends import Snapshot
from jaxprog.methods.auto.learning import FURTHEST_LEVEL, LEVELS, AtLevel, LifeQuantiles, learn, life_quantiles
from jaxprog.methods.auto.network.layers import Weights, shipped_weights
from jaxprog.methods.auto.network.regressions import FOLDS
from jaxprog.methods.auto.tracking import UnitSummary, updated
from jaxprog.model.preparation import prepare_plain
from jaxprog.model.readings import Readings, Rows, broadcast
from jaxprog.model.scale import Quantity
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.numerics.platforms import by_strategy
from jaxprog.numerics.special import normal_cdf, normal_chances
from jaxprog.numerics.tracing import is_traced, library
from jaxprog.numerics.vectorising import each_unit, take_units
from jaxprog.results.trend_tracking import refuse_filter, scale_of

# The network has not learnt to extrapolate to a load this many standard deviations from the training units' mean.
_FAR_LOAD = 4.0
# Beyond this many times the wear that was seen, the answer rests on the prior's shapes more than on the data.
_FAR_LEVEL = 10.0
# A fit at one level answers for thresholds within this factor of it, as the network was trained to.
_NEAR_LEVEL = 1.35


class AutoModel(FittedMethod):
    """The fields are those of `PriorFitted`."""

    extent: Extent
    load_names: tuple[str, ...] = eqx.field(static=True)
    weights: Weights = eqx.field(repr=False)
    reference: Reference = eqx.field(repr=False)
    conditions: Conditions = eqx.field(repr=False)
    levels: Quantity = eqx.field(repr=False)
    learnt: AtLevel = eqx.field(repr=False)

    def sd(self, units: Snapshot) -> Quantity:
        """The standard deviation of the estimate of wear."""
        xp, noise, start_sd = library(self, units), self.reference.noise, self.reference.start_sd
        leverage = xp.asarray(units.leverage, float)
        return xp.where(units.readings > 0, noise * xp.sqrt(leverage), xp.hypot(noise, start_sd))

    def lacking(self, units: Snapshot) -> Bool[Array | np.ndarray, "units loads"]:
        """The important loads for which a unit has no value, or has a category that the fit did not see."""
        is_new = self.conditions.categorical & (units.load == NEW_CATEGORY)
        return self.conditions.matters & (library(self, units).isnan(units.load) | is_new)

    def law(
        self, units: Snapshot, found: LifeQuantiles, threshold: Quantity, direction: Quantity
    ) -> tuple[SharedErrorLaw, Quantity]:
        """The distribution of life in the user's time; and `DOUBTFUL` for the units that are too far from the fit."""
        xp, extent, conditions = library(self, units, threshold), self.extent, self.conditions
        away, level = direction * extent.rise < 0, extent.wear(threshold)
        beyond = xp.sign(direction * extent.rise) * (xp.asarray(units.health, float) - level) / self.sd(units)
        failed = normal_cdf(beyond) if xp is jnp else normal_chances(beyond)
        log_lives = xp.where(away[:, None], np.inf, found.log_lives + xp.log(extent.age))

        watched = conditions.matters & ~conditions.categorical
        far = (watched & (xp.abs(units.mean_load - conditions.mean) > _FAR_LOAD * conditions.sd)).any(1)
        height = xp.maximum(level, self.reference.start_sd + self.reference.noise)
        if len(self.levels) == 1:
            far |= (level > _NEAR_LEVEL * self.levels[0]) | (height * _NEAR_LEVEL < self.levels[0])
        far |= (level > _FAR_LEVEL) | (height < self.levels[0] / 2)
        return SharedErrorLaw(log_lives, failed, found.shared), int(Status.DOUBTFUL) * (far & ~away)

    def track_arrays(self, readings: Readings, before: MethodState | None, filter: Any, key: Key) -> MethodState:
        refuse_filter("auto", filter)
        if before is None:
            blank = UnitSummary.blank(self.reference, len(self.conditions.categorical))
            known = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (readings.seeds.size, *leaf.shape)), blank)
        else:
            known = UnitSummary(before.kept[0], before.kept[1].filters)
        rows, status, seeds, _ = prepare_plain(readings, self.load_names, before.time if before else None)
        trends, now = each_unit(updated, (self.reference,), (_scaled(rows, self.extent), known))
        if before is not None:
            status = jnp.maximum(status, jnp.where(before.status == Status.NO_READINGS, 0, before.status))
        status = jnp.maximum(status, (now.readings == 0) * int(Status.NO_READINGS))
        health = jnp.where(status < Status.DIVERGED, self.extent.level(now.health), jnp.nan)
        return MethodState(self, rows.time[:, -1], health, status, before.seeds if before else seeds, (trends, now))

    def predict_arrays(self, state: MethodState, request: Any) -> Life:
        if not isinstance(request.load, str | None):
            raise InputError("On arrays, auto takes future loads to be like past ones. For load=, use jp.predict.")
        shape, now = state.time.shape, state.kept[1]._replace(age=state.time / self.extent.age)
        threshold = broadcast("threshold", request.threshold, shape)
        direction = self.extent.side(threshold) if request.direction is None else jnp.sign(request.direction)
        direction, found = jnp.broadcast_to(direction, shape), self.quantiles(now, self.extent.wear(threshold))
        law, doubt = self.law(now, found, threshold, direction)
        horizon = jnp.full(shape, jnp.inf if request.horizon is None else request.horizon, float)
        lost = jnp.isnan(found.log_lives).any(1) | ~jnp.isfinite(threshold) | ~(horizon > 0)
        troubles = doubt, self.lacking(now).any(1) * int(Status.DOUBTFUL), lost * int(Status.DIVERGED)
        status = jnp.stack([state.status, *troubles]).max(0)
        p_failed, p_never, status = each_unit(outcome, (), (law, horizon, status))
        return Life(law, horizon, p_failed, p_never, direction, status, state.seeds)

    def quantiles(self, units: Snapshot, level: Float[Array, " units"]) -> LifeQuantiles:
        """From the two levels of the grid that lie around each unit's, weighted by their nearness."""
        shared, count = (self.weights, self.reference, self.conditions), len(self.levels)
        position = jnp.interp(level, self.levels, jnp.arange(count, dtype=float))

        def add(total: LifeQuantiles, index: Array) -> tuple[LifeQuantiles, None]:
            nearness = jnp.maximum(1 - jnp.abs(position - index), 0)

            def added() -> LifeQuantiles:
                found = each_unit(life_quantiles, (*shared, take_units(self.learnt, index)), (units, level))
                return jax.tree.map(lambda old, new: old + jnp.where(nearness > 0, nearness * new.T, 0).T, total, found)

            return jax.lax.cond(nearness.any(), added, lambda: total), None

        if count == 1:
            return each_unit(life_quantiles, (*shared, take_units(self.learnt, 0)), (units, level))
        start = LifeQuantiles(jnp.zeros((len(level), self.learnt.scores.shape[-1])), jnp.zeros(len(level)))
        return jax.lax.scan(add, start, jnp.arange(count))[0]


def fit_readings(readings: Readings, threshold: Number | None, told: Float[np.ndarray, " shapes"]) -> Solution:
    """With a threshold, only that level is learnt. Without two readings of some unit that show wear, all is NaN."""
    names = readings.load_names or tuple(f"load {place}" for place in range(readings.loads.shape[-1]))
    rows, status, *_ = prepare_plain(readings, names)
    summary = PathSummary.of(rows.time, rows.value[..., 0])
    extent, used = summary.extent(), summary.last_age > summary.first_age
    levels = jnp.asarray(LEVELS.copy())
    if threshold is not None:
        extent = towards(threshold, extent, summary)
        levels = jnp.clip(extent.wear(threshold), 1e-3, FURTHEST_LEVEL)[None]
    is_sound = used.any() & (extent.rise != 0)

    # The units that are used come first, and copies that are marked as padding make up a multiple of the folds.
    position = jnp.arange(-(-len(used) // FOLDS) * FOLDS)
    order = jnp.argsort(~used, stable=True)[jnp.minimum(position, used.sum() - 1)]
    records = take_units(each_unit(record, (levels,), (_scaled(rows, extent),)), order)
    records = records._replace(real=records.real & (position < used.sum())[:, None])
    weights, categorical = (
        jax.tree.map(jnp.asarray, shipped_weights()),
        LoadColumns(names, (None,) * len(names)).categorical,
    )
    given = weights, records, jnp.asarray(categorical), jnp.asarray(told, float), levels
    found = (
        learn(*given, None) if len(levels) == 1 else by_strategy(lambda: learn(*given, 1), lambda: learn(*given, None))
    )
    extent = extent._replace(age=jnp.where(is_sound, extent.age, jnp.nan))  # type: ignore[arg-type]
    model = AutoModel(extent, names, weights, *found[:2], levels, found[2])
    status = jnp.maximum(status, (rows.counts == 0) * int(Status.NO_READINGS))
    return Solution(model, jnp.full((), jnp.nan), is_sound, jnp.zeros((), int), status)  # type: ignore[arg-type]


def towards(threshold: Quantity, extent: Extent, summary: PathSummary) -> Extent:
    """A slight drift away from the threshold, as when an LED brightens at first, does not set the direction of wear."""
    xp, distance = library(threshold, extent), threshold - extent.start
    is_kept = (distance * extent.rise >= 0) | (abs(extent.rise) > abs(distance) / 2)
    furthest = xp.where(distance > 0, xp.nanmax(summary.highest), xp.nanmin(summary.lowest)) - extent.start
    share = xp.clip(furthest / xp.where(is_kept, 1, distance), 1.01 / FURTHEST_LEVEL, 1)
    rise = xp.where(is_kept, extent.rise, distance * share)
    return extent._replace(rise=rise if is_traced(rise) else float(rise))


def _scaled(rows: Rows, extent: Extent) -> Rows:
    """The first channel. A fit without loads has a blank one."""
    load = rows.load if rows.load.size else jnp.full((*rows.time.shape, 1), jnp.nan)
    return Rows(rows.time, rows.dt, rows.value[..., :1], load).to_internal(scale_of(extent))
