"""Train the forecasters, and estimate their error and the filter's weight by cross-validation."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import first_and_last
from jaxprog.methods.cross_validation import CrossValidation, Positions, unit_folds
from jaxprog.methods.fusion.back_test import (
    LEVELS,
    LIVES_AHEAD,
    PATHS,
    REFIT_BELOW,
    PinballLoss,
    cut_ages,
    held_out_units,
    linked_scale,
    reading_and_health,
)
from jaxprog.methods.fusion.ensemble import forecast_fleet, tune_fleet
from jaxprog.methods.fusion.forecasters import Forecaster
from jaxprog.methods.fusion.learned import Learned, central, loads_ahead, split_load
from jaxprog.methods.fusion.training import frame_of, train_ensemble
from jaxprog.methods.state_space.tracking import FilterState
from jaxprog.model.names import describe
from jaxprog.model.parameters import to_internal
from jaxprog.model.scale import LEVEL, Scale
from jaxprog.numerics.draws import Key
from jaxprog.numerics.lazy import optax
from jaxprog.numerics.robust import WILD
from jaxprog.results.predictor import Predictor
from jaxprog.results.state import State
from jaxprog.results.summaries import SummaryTable
from jaxprog.runtime.batching import map_units


def learn_from(
    fleet: Fleet,
    physics: Predictor,
    refit: Callable[[Fleet], Predictor],
    forecaster: Forecaster,
    members: int,
    steps: int,
    epochs: int,
    optimizer: "optax.GradientTransformation | None",
    key: Key,
) -> tuple[Learned, SummaryTable]:
    """Train the forecasters and back-test them. `refit` fits the model to fewer units. The table holds the scores."""
    frame, reach, folds = frame_of(fleet, steps), LIVES_AHEAD * steps, min(len(fleet), members)
    fold_of_unit, held_out = np.arange(len(fleet)) % folds, held_out_units(len(fleet), members)
    ensemble = train_ensemble(forecaster, frame, fleet, held_out, reach, epochs, optimizer, key)

    validation, ahead, truth = cut_cases(fleet, fold_of_unit, frame.scale, reach)
    copies = validation.copies(every_case := np.arange(len(truth)))
    state = physics.track(copies, key)
    scale = health_scale(central(state), frame.scale)

    def filter_bands(predictor: Predictor, state: State, cases: Positions) -> Float[np.ndarray, "n horizons levels"]:
        times = np.tile(ahead * scale.time, (len(cases), 1))
        return scale.to_internal(predictor.forecast(state, times, LEVELS, PATHS, key), LEVEL)

    if 1 < len(fleet) < REFIT_BELOW:
        filtered = validation.run(lambda fold: refit(validation.training(fold)), filter_bands, key)
    else:
        filtered = filter_bands(physics, state, every_case)

    tuned, (_, future) = tune_fleet(ensemble, frame, copies), split_load(None, central(state), frame)
    paths = forecast_fleet(ensemble, tuned, loads_ahead(frame, state.metadata, tuned, reach, future))
    loss = PinballLoss.of_members(paths, held_out[:, fleet.owner[validation.rows]], ahead, truth)
    errors, filtered = loss.errors(), loss.of_filter(filtered)
    band = loss.band(errors)
    weight = loss.weight(filtered, band)
    bands = {"filter": filtered, describe(forecaster): band, "fused": band + weight * (filtered - band)}
    scores = np.array([loss.score(each) for each in bands.values()])
    columns = {"back-test": bands, "weight": (weight, 1 - weight, ""), "loss": scores.round(3)}
    return Learned(frame, ensemble, scale, reach, errors, weight, len(fleet)), SummaryTable.of(columns)


def cut_cases(
    fleet: Fleet, fold_of_unit: Int[np.ndarray, " units"], scale: Scale, reach: int
) -> tuple[CrossValidation, Float[np.ndarray, " horizons"], Float[np.ndarray, "cases horizons"]]:
    """Cut each unit at ages spread over its history, staggered between units.

    Returns the cases and folds, the horizons in steps after a case's last reading, and the levels read there in the
    forecaster's units: NaN where the unit was no longer read.
    """
    sound = np.abs(scale.to_internal(fleet.values[:, 0], LEVEL)) < WILD
    first, last = first_and_last(fleet, sound)
    owner, ages, ahead = cut_ages(fleet.time[first], fleet.time[last] - fleet.time[first], scale.time, reach)
    known = fleet.take(owner).until(ages)
    rows = fleet.offsets[owner] + np.maximum(first_and_last(known, known.observed)[1] - known.offsets[:-1], 0)

    truth = np.full((len(owner), len(ahead)), np.nan)
    for unit in np.flatnonzero(first >= 0):
        read = sound & (fleet.owner == unit)
        times = fleet.time[rows[owner == unit], None] + ahead * scale.time * (1 - 1e-9)
        truth[owner == unit] = np.interp(times, fleet.time[read], fleet.values[read, 0], right=np.nan)
    validation = CrossValidation(fleet, rows, unit_folds(fold_of_unit, owner), names=np.arange(len(rows)))
    return validation, ahead, scale.to_internal(truth, LEVEL)


def health_scale(state: FilterState, scale: Scale) -> Scale:
    """The forecaster's units, seen as the health of a tracked fleet."""
    shared, items = (to_internal(state.model, state.scale),), (state.moments.mean, state.now)
    pairs = np.array(map_units(reading_and_health, shared, items), np.float64)
    reading, health = state.scale.to_user(pairs, LEVEL)
    return linked_scale(reading, health, scale)
