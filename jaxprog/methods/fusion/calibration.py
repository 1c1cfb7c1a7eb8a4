"""Train the forecasters, and estimate their error and the filter's weight by cross-validation."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import first_and_last
from jaxprog.methods.cross_validation import CrossValidation, Positions, unit_folds
from jaxprog.methods.fusion.bands import Errors, along
from jaxprog.methods.fusion.ensemble import forecast_fleet, tune_fleet
from jaxprog.methods.fusion.forecasters import Forecaster
from jaxprog.methods.fusion.learned import Learned, central, loads_ahead, split_load
from jaxprog.methods.fusion.training import frame_of, train_ensemble
from jaxprog.methods.state_space.tracking import FilterState
from jaxprog.model.base import Model, Step, Vector
from jaxprog.model.law import Number
from jaxprog.model.names import describe
from jaxprog.model.parameters import to_internal
from jaxprog.model.scale import LEVEL, Scale
from jaxprog.numerics.draws import Key
from jaxprog.numerics.lazy import optax, special
from jaxprog.numerics.robust import WILD
from jaxprog.results.predictor import Predictor
from jaxprog.results.state import State
from jaxprog.results.summaries import SummaryTable
from jaxprog.runtime.batching import map_units

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_CASES = 256
_MOST_CUTS = 16
_HORIZONS = 16
_LIVES_AHEAD = 4  # The forecaster is trained and run over this many typical histories.
_BACKTEST_PATHS = 128
# A model fitted to so few units overfits them, so its back-test too must be on units left out.
_REFIT_BELOW = 12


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
    frame, reach, folds = frame_of(fleet, steps), _LIVES_AHEAD * steps, min(len(fleet), members)
    fold_of_unit = np.arange(len(fleet)) % folds
    # Each member is trained without one fold, unless there is only one unit.
    held_out = (np.arange(members)[:, None] % folds == fold_of_unit) & (folds > 1)
    ensemble = train_ensemble(forecaster, frame, fleet, held_out, reach, epochs, optimizer, key)

    validation, ahead, truth = cut_cases(fleet, fold_of_unit, frame.scale, reach)
    copies = validation.copies(every_case := np.arange(len(truth)))
    state = physics.track(copies, key)
    scale = health_scale(central(state), frame.scale)

    def filter_bands(predictor: Predictor, state: State, cases: Positions) -> Float[np.ndarray, "n horizons levels"]:
        times = np.tile(ahead * scale.time, (len(cases), 1))
        return scale.to_internal(predictor.forecast(state, times, LEVELS, _BACKTEST_PATHS, key), LEVEL)

    if 1 < len(fleet) < _REFIT_BELOW:
        filtered = validation.run(lambda fold: refit(validation.training(fold)), filter_bands, key)
    else:
        filtered = filter_bands(physics, state, every_case)
    # A case on which the filter diverged gets the largest error.
    filtered = np.sort(np.clip(np.nan_to_num(filtered, nan=1e6), -1e6, 1e6).swapaxes(1, 2), axis=1)

    tuned, (_, future) = tune_fleet(ensemble, frame, copies), split_load(None, central(state), frame)
    paths = forecast_fleet(ensemble, tuned, loads_ahead(frame, state.metadata, tuned, reach, future))
    # Each case is forecast by the members that were not trained on its unit, or by all if there is only one unit.
    unseen = (held_out | (folds == 1))[:, fleet.owner[validation.rows]].T[..., None]
    loss = PinballLoss((paths.astype(float) * unseen).sum(1) / unseen.sum(1), ahead, truth)
    errors = loss.errors()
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
    start, span = fleet.time[first], fleet.time[last] - fleet.time[first]
    cuts = min(_CASES // len(fleet), _MOST_CUTS)
    owner, turn = np.divmod(np.arange(len(fleet) * cuts), cuts)
    # An irrational stagger also keeps the cuts off the readings, where rounding would decide the side.
    ages = start[owner] + span[owner] * (turn + (owner + 1) * (np.sqrt(5) - 1) / 2 % 1) / cuts
    known = fleet.take(owner).until(ages)
    rows = fleet.offsets[owner] + np.maximum(first_and_last(known, known.observed)[1] - known.offsets[:-1], 0)

    ahead = np.linspace(0, min(span.max() / scale.time, reach), _HORIZONS + 1)[1:]
    truth = np.full((len(owner), _HORIZONS), np.nan)
    for unit in np.flatnonzero(first >= 0):
        read = sound & (fleet.owner == unit)
        times = fleet.time[rows[owner == unit], None] + ahead * scale.time * (1 - 1e-9)
        truth[owner == unit] = np.interp(times, fleet.time[read], fleet.values[read, 0], right=np.nan)
    validation = CrossValidation(fleet, rows, unit_folds(fold_of_unit, owner), names=np.arange(len(rows)))
    return validation, ahead, scale.to_internal(truth, LEVEL)


def health_scale(state: FilterState, scale: Scale) -> Scale:
    """The forecaster's units, seen as health. Where a model's health is not its first reading, a line links them."""
    pairs = map_units(_reading_and_health, (to_internal(state.model, state.scale),), (state.moments.mean, state.now))
    pairs = state.scale.to_user(np.array(pairs, np.float64), LEVEL)
    reading, health = pairs[:, np.isfinite(pairs).all(0)]
    if np.allclose(reading, health, 0, 1e-4 * abs(scale.value)) or np.ptp(reading) == 0 or np.ptp(health) == 0:
        return scale
    slope, origin = np.polyfit(scale.to_internal(reading, LEVEL), health, 1)
    return Scale(float(origin), float(slope), scale.time)


class PinballLoss:
    """Scores quantiles shaped (cases, LEVELS, horizons) by pinball loss, with every horizon on an equal footing.

    The forecast `paths` alone, with no band about them, score 1.
    """

    def __init__(
        self,
        paths: Float[np.ndarray, "cases steps"],
        ahead: Float[np.ndarray, " horizons"],
        truth: Float[np.ndarray, "cases horizons"],
    ) -> None:
        self.paths, self.ahead = paths, ahead
        self.truth = np.nan_to_num(truth)[:, None]
        known = ~np.isnan(truth)
        misses = np.where(known, np.abs(along(paths, ahead) - truth), 0)
        self.typical = max(misses.sum() / max(known.sum(), 1), 1e-9)
        # A horizon that few cases reach must not look easy by luck.
        by_horizon = (misses.sum(0) + self.typical) / (known.sum(0) + 1)
        self.weights = known / by_horizon / max((misses / by_horizon).sum() / 2, 1e-9)

    def score(self, quantiles: Float[np.ndarray, "cases levels horizons"]) -> float:
        excess = quantiles - self.truth
        return float(np.sum(self.weights * (excess * ((excess > 0) - LEVELS[:, None])).mean(1)))

    def band(self, errors: Errors) -> Float[np.ndarray, "cases levels horizons"]:
        return np.sort(errors.band(self.paths, special.ndtri(LEVELS), self.ahead), axis=1)

    def errors(self) -> Errors:
        """The errors whose band scores best."""
        from scipy.optimize import minimize

        sizes = np.array([0.1, self.typical / 4, self.typical / 4 / np.sqrt(self.ahead.mean())])
        best = minimize(
            lambda point: self.score(self.band(Errors(*(sizes * np.abs(point))))),
            np.ones(3),
            method="Nelder-Mead",
            options={"initial_simplex": np.vstack([np.ones(3), 1 + np.eye(3)]), "xatol": 1e-3, "fatol": 1e-6},
        )
        return Errors(*(sizes * np.abs(best.x)).tolist())

    def weight(self, filtered: np.ndarray, learned: np.ndarray) -> float:
        """The filter's share in the average of the two bands that scores best."""
        shares = np.linspace(0, 1, 21)
        return float(shares[np.argmin([self.score(learned + share * (filtered - learned)) for share in shares])])


def _reading_and_health(model: Model, x: Vector, now: Step) -> tuple[Number, Number]:
    return model.expected_reading(x, now, jnp.zeros(model.measure_normals))[0], model.health_of(x, now)
