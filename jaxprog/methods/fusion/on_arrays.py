"""Fusion on `Readings`, under `jit` and `vmap`. It shares its steps with the verbs on a `Fleet`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog import core
from jaxprog.core.fitting import Solution
from jaxprog.core.methods import FittedMethod, MethodState
from jaxprog.errors import InputError
from jaxprog.life.fleet_life import Life, outcome
from jaxprog.life.prediction import PredictionOptions
from jaxprog.life.quantile_laws import SampledLaw
from jaxprog.methods.fusion import back_test
from jaxprog.methods.fusion.back_test import PinballLoss
from jaxprog.methods.fusion.bands import steps_ahead
from jaxprog.methods.fusion.ensemble import Ensemble, Frame, Tuned, forecast_fleet, tune_unit
from jaxprog.methods.fusion.learned import Learned
from jaxprog.methods.fusion.modes import CalibratedFusion, Mode, Parts
from jaxprog.methods.fusion.training import examples_of, grid_scale, on_grid, train_members
from jaxprog.model.parameters import to_internal
from jaxprog.model.preparation import prepare_plain
from jaxprog.model.readings import Readings, Rows, broadcast
from jaxprog.model.scale import LEVEL, Quantity
from jaxprog.model.status import Status
from jaxprog.numerics import draws
from jaxprog.numerics.draws import Key
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.robust import WILD
from jaxprog.numerics.tracing import Packed
from jaxprog.numerics.vectorising import each_heavy_unit, each_unit, take_units


class FusedModel(FittedMethod):
    """A fitted `Fusion`. `physics` is its model, with any draws of the parameters."""

    physics: Solution
    learned: Learned
    mode: Mode

    def __check_init__(self) -> None:
        if not isinstance(self.mode, CalibratedFusion):
            raise InputError('On arrays, fusion has only its mode "calibrated". For the paper\'s, use jp.predict.')

    def track_arrays(self, readings: Readings, before: MethodState | None, filter: Any, key: Key) -> MethodState:
        frame = self.learned.frame
        if before is None:
            filtered, carried = core.track(self.physics, readings, filter=filter, key=key), None  # type: ignore[arg-type]
        else:
            filtered = core.update(before.kept[0], readings)
            carried = before.kept[1], jnp.ones(len(before.time), bool)
        rows = _standardised(frame, prepare_plain(readings, frame.loads, before.time if before else None).rows)
        tuned = each_heavy_unit(tune_unit, (self.learned.ensemble,), (rows, carried))
        is_old = jnp.zeros(len(rows.time), bool) if before is None else rows.counts == 0
        held = jnp.where(is_old[:, None], 0 if before is None else before.kept[2], rows.load[:, -1])
        shown = filtered.time, filtered.health, filtered.status, filtered.tracked.seeds
        return MethodState(self, *shown, (filtered, tuned, held))

    def predict_arrays(self, state: MethodState, request: Any) -> Life:
        if not isinstance(request.load, str | None):
            raise InputError('On arrays, fusion takes only load="past" or "last". For others, use jp.predict.')
        (filtered, tuned, held), learned = state.kept, self.learned
        options = {name: getattr(request, name) for name in ("load", "direction", "simulate", "paths", "key")}
        alone = core.predict(self.physics, filtered, request.threshold, **options)
        as_before = request.load == "past" or (request.load is None and bool(self.physics.model.load_names))
        path = _paths(learned.ensemble, tuned, held, as_before, learned.reach).mean(1)
        threshold = broadcast("threshold", request.threshold, state.time.shape)
        asked = PredictionOptions(threshold, alone.direction, None, False, request.paths, request.key)
        lives = self.mode.lives(Parts(learned, state, path), alone, asked)  # type: ignore[arg-type]
        reach = steps_ahead(learned.reach)[-1] * learned.scale.time
        horizon = jnp.full(state.time.shape, reach if request.horizon is None else jnp.minimum(request.horizon, reach))
        law = SampledLaw(lives, alone.p_failed)
        status = jnp.maximum(alone.status, jnp.isnan(lives).any(1) * int(Status.DIVERGED))
        p_failed, p_never, status = each_unit(outcome, (), (law, horizon, status))
        return Life(law, horizon, p_failed, p_never, alone.direction, status, state.seeds)


def fit_readings(fusion: Any, readings: Readings, key: PRNGKeyArray, options: dict[str, Any]) -> Solution:
    """`fusion` is the `Fusion` to fit. The forecaster takes every load, whether it varies or not."""
    names = readings.load_names or tuple(f"load {place}" for place in range(readings.loads.shape[-1]))
    rows = prepare_plain(readings, names).rows
    rows, units = rows._replace(value=rows.value[..., :1]), len(rows.time)
    known = jnp.isfinite(rows.load) & (rows.dt > 0)[..., None]
    mean = mean_of(rows.load, known, (0, 1))
    sd = jnp.sqrt(mean_of((rows.load - mean) ** 2, known, (0, 1)))
    scale = grid_scale(rows.time, rows.value[..., 0], fusion.steps)
    frame = Frame(scale, names, mean, jnp.where(sd > 1e-5 * jnp.abs(mean), sd, jnp.inf))  # type: ignore[arg-type]
    own, reach = _standardised(frame, rows), back_test.LIVES_AHEAD * fusion.steps

    held_out, order_key = back_test.held_out_units(units, fusion.members), draws.split(key)[0]
    grid, is_near = each_unit(on_grid, (reach,), (own,))
    ranks = jnp.argsort(draws.uniform(order_key, held_out.shape), axis=1)
    # A step is no shorter than the usual gap, so there are seldom more steps than readings. Any more are left out.
    length = int((~held_out).sum(1).max()) * min(rows.time.shape[1], 2 * fusion.steps)
    coding, examples = examples_of(grid, is_near, held_out, ranks, length)
    learners = train_members(fusion.forecaster, examples, fusion.epochs, fusion.optimizer, key)
    ensemble = Ensemble(fusion.forecaster, coding, learners)

    owner, cases, cut, ahead, truth = _cases(readings, own, reach)
    # The first fit is to all units. With few units, there is also one without each fold.
    refits = held_out[: min(units, fusion.members)] if 1 < units < back_test.REFIT_BELOW else held_out[:0]

    def fitted(left_out: Bool[Array, " units"]) -> tuple[Solution, Array, tuple]:
        found = core.fit(fusion.model, _masked(readings, ~left_out[:, None]), guess=True, key=key, **options)
        state = core.track(found, cases, key=key)
        bands = core.forecast(found, state, ahead * scale.time, levels=back_test.LEVELS, paths=back_test.PATHS, key=key)
        tracked = state.tracked
        items = tracked.estimate.moments.mean, tracked.estimate.now
        pairs = each_unit(back_test.reading_and_health, (to_internal(found.model, tracked.scale),), items)
        return found, bands, tracked.scale.to_user(jnp.stack(pairs), LEVEL)

    arrays, rest = _by_fold(fitted, np.vstack([np.zeros(units, bool), refits]))
    physics, _, (reading, health) = rest(take_units(arrays, 0))
    fold = 1 + refits[:, owner].argmax(0) if len(refits) else 0 * owner
    bands = rest(arrays)[1][fold, np.arange(len(owner))]

    linked = back_test.linked_scale(reading, health, scale)
    tuned = each_heavy_unit(tune_unit, (ensemble,), (cut, None))
    paths = _paths(ensemble, tuned, cut.load[:, -1], bool(fusion.model.load_names), reach)
    loss = PinballLoss.of_members(paths, held_out[:, owner], ahead, truth)
    errors = loss.errors()
    weight = loss.weight(loss.of_filter(linked.to_internal(bands, LEVEL)), loss.band(errors))
    model = FusedModel(physics, Learned(frame, ensemble, linked, reach, errors, weight, units), fusion.mode)
    is_sound = physics.converged & (examples.real.sum() > 1)
    return Solution(model, physics.log_likelihood, is_sound, physics.iterations, physics.status)  # type: ignore[arg-type]


def _by_fold(function: Any, masks: np.ndarray) -> tuple[list, Any]:
    """`lax.map` for results that hold more than arrays: their stacked arrays, and a function that restores them."""
    forms = []

    def arrays_of(mask: Array) -> list:
        forms.append(Packed.of(function(mask)))
        return forms[-1].numbers

    stacked = jax.lax.map(arrays_of, jnp.asarray(masks))
    return stacked, lambda numbers: dataclasses.replace(forms[-1], numbers=numbers).unpack()


def _cases(readings: Readings, own: Rows, reach: int) -> tuple[np.ndarray, Readings, Rows, Array, Array]:
    """Each case's unit, its readings and its rows up to its cut, the horizons, and the levels that were read there."""
    sound = jnp.abs(own.value[..., 0]) < WILD
    first, last = jnp.where(sound, own.time, jnp.inf).min(1), jnp.where(sound, own.time, 0).max(1)
    first = jnp.minimum(first, last)
    owner, ages, ahead = back_test.cut_ages(first, last - first, 1.0, reach)
    rows = take_units(own, owner)
    now = jnp.where(sound[owner] & (rows.time <= ages[:, None]), rows.time, first[owner, None]).max(1, keepdims=True)
    known = rows.time <= now
    held = jnp.take_along_axis(rows.load, known.sum(1)[:, None, None].clip(1) - 1, axis=1)
    cut = Rows(
        jnp.minimum(rows.time, now),
        rows.dt * known,
        jnp.where(known[..., None], rows.value, jnp.nan),
        jnp.where(known[..., None], rows.load, held),
    )

    def levels_at(times: Array, time: Array, level: Array, sound: Array) -> Array:
        order = jnp.argsort(~sound, stable=True)[jnp.minimum(jnp.arange(len(time)), sound.sum() - 1)]
        return jnp.interp(times, time[order], level[order], right=jnp.nan)

    truth = jax.vmap(levels_at)(now + ahead * (1 - 1e-6), rows.time, rows.value[..., 0], sound[owner])
    cases = _masked(take_units(readings, owner), known)
    return (
        owner,
        eqx.tree_at(lambda each: each.seeds, cases, jnp.arange(len(owner), dtype=jnp.uint32)),
        cut,
        ahead,
        truth,
    )


def _masked(readings: Readings, kept: Bool[Array, "units #rows"]) -> Readings:
    return eqx.tree_at(lambda each: each.values, readings, jnp.where(kept[..., None], readings.values, jnp.nan))


def _standardised(frame: Frame, rows: Rows) -> Rows:
    return Rows(rows.time, rows.dt, rows.value[..., :1], frame.standardised(rows.load)).to_internal(frame.scale)  # type: ignore[arg-type]


def _paths(
    ensemble: Ensemble, tuned: Tuned, last: Quantity, as_before: bool, reach: int
) -> Float[Array, "units members steps"]:
    """Each member's forecast, under the last loads or under their means so far."""
    loads = tuned.mean_loads(last) if as_before else last
    return forecast_fleet(ensemble, tuned, jnp.repeat(loads[:, None], reach, axis=1))  # type: ignore[arg-type, return-value]
