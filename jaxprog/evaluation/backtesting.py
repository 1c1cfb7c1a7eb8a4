"""The verb `backtest`."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxprog.api.arguments import Source, as_fleet, as_predictor, fleet_for
from jaxprog.api.fitting import fit
from jaxprog.data.cases import Cuts, Ends, cut_rows, first_crossings, usual_stride
from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.data.metadata import admit
from jaxprog.data.ragged import PerUnit, first_and_last, positions_of
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing, warn
from jaxprog.evaluation.backtest import Backtest, Predictions
from jaxprog.inference.filters.base import Filter
from jaxprog.methods.choice import predictor_of
from jaxprog.methods.cross_validation import CrossValidation, Fold, Outcomes, Positions, unit_folds
from jaxprog.model.law import Direction
from jaxprog.model.names import describe
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor, predict_state, prediction_options
from jaxprog.results.state import State
from jaxprog.results.status import warn_of
from jaxprog.screening.judging import judge_rows
from jaxprog.screening.training import learn_screens

_FOLDS = 3
# A predicted distribution is kept as its quantiles at these levels.
_LEVELS = (np.arange(20) + 0.5) / 20


def backtest(
    model: Source | str,
    fleet: Fleet,
    threshold: Threshold | None = None,
    *,
    folds: int | None = None,
    at: float | Sequence[float] | None = None,
    every: int | None = None,
    date: object = None,
    failures: Mapping[Any, float] | None = None,
    coverage: float = 0.9,
    direction: Direction | None = None,
    horizon: float | None = None,
    filter: Filter | str | None = None,
    fit_options: Mapping[str, Any] | None = None,
    key: Seed = None,
    **options: Any,
) -> Backtest:
    """Predict the units of `fleet` at past readings, from the readings up to then. Returns a `Backtest` with scores.

    A unit's true life ends where its readings first meet the threshold. If they never do, it is censored. Without a
    threshold, life ends as the fleet's events say, and a failure between two inspections counts as midway.

    Args:
        model: a name or a model, which is refitted for each fold; or a fit to other units, used as it is.
        folds: the number of cross-validation folds, by default 3. Units are assigned to them in turn, and each fold
            is predicted by a fit to the others. 0 uses the model as it is.
        at: predict only from each unit's last reading up to each of these ages.
        every: predict at one in this many readings; by default at all, up to about 100 for a typical unit.
        date: instead, fit to all that was known on this date, and predict the units that were working then. It is text
            such as "2024-06-01" if the fleet's times were dates, and otherwise a time on the clock of its table.
        failures: ages at failure by unit name, where they are known better than from the readings.
        coverage: the share of true lives that the scored interval should contain.
        fit_options: passed to `fit`, such as {"freeze": "noise_sd"}.
        threshold, direction, horizon, filter, key, options: as in `predict`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> result = jp.backtest(model, jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]]), threshold=2.45, folds=0)
        >>> result.actual.round(1), result.scores()["coverage"]
        (array([1.5, 0.5]), 1.0)
    """
    fleet = fleet_for(model, fleet, events=True) if folds == 0 or (folds is None and isinstance(model, Fit)) else fleet
    whole, fleet = as_fleet(fleet, events=threshold is None), as_fleet(fleet)
    if threshold is None and whole.events is None:
        raise InputError("Failure is not defined. Give a threshold, or a fleet with events.")
    if not 0 < coverage < 1:
        raise InputError(f"coverage is a share between 0 and 1, not {coverage}.")
    if date is not None and not (folds is None and at is None and every is None):
        raise InputError("A back-test at a date makes one fit and one prediction. Leave out folds, at and every.")
    known_until = None if date is None else _ages_on(date, fleet)
    if date is None or isinstance(model, Fit):
        folds = _checked_folds(folds, model, fleet, bool(fit_options))
    metadata, options = admit(fleet).metadata, options | {"horizon": horizon}
    checked = prediction_options(
        metadata, 0.0 if threshold is None else threshold, as_key(key), direction=direction, **options
    )
    signs = checked.direction
    if signs is None:
        # Most new units work, so the threshold lies on the failing side of most first readings.
        signs = np.full(len(fleet), -1.0 if np.nansum(np.sign(checked.threshold - metadata.first)) < 0 else 1.0)
    if whole.events is None:
        ends = first_crossings(_plausible_readings(model, fleet, fit_options or {}), checked.threshold, signs)
    else:
        ends = Ends(whole.events.end, whole.events.failed)
    ends = _with_failures(fleet, ends, failures or {})
    rows = _cuts(fleet, ends, at, every) if known_until is None else _cuts_on(fleet, ends, known_until)
    if threshold is None and at is not None:
        # Readings stop at a failure, so a unit that failed before an age would be cut just before it failed.
        ages = np.sort(np.ravel(at))
        rows = rows[ages[np.searchsorted(ages, fleet.time[rows])] < ends.age[fleet.owner[rows]]]
        if not rows.size:
            raise InputError("There is nothing to predict: no unit was still working at the ages asked for.")
    outcomes = Outcomes.of(fleet, rows, checked.threshold, signs, ends)
    splits = unit_folds(np.arange(len(fleet)) % folds, outcomes.owner) if folds else [Fold(np.arange(len(rows)))]
    validation = CrossValidation(fleet, rows, [split._replace(until=known_until) for split in splits])

    def fit_fold(fold: Fold) -> Predictor:
        if folds == 0:
            return as_predictor(model)
        in_order = np.ndim(threshold) and not hasattr(threshold, "items")  # type: ignore[arg-type]
        levels = np.delete(checked.threshold, fold.held_out) if in_order else threshold
        training = validation._replace(fleet=whole).training(fold)
        try:
            return predictor_of(fit(model, training, threshold=levels, key=key, **(fit_options or {})))  # type: ignore[arg-type]
        except InputError as error:
            part = f"unit {listing(fleet.units[fold.held_out])} held out" if folds else f"what was known on {date}"
            raise InputError(f"With {part}: {error}") from None

    def predict(predictor: Predictor, state: State, cases: Positions) -> Predictions:
        if threshold is None:
            life = predict_state(predictor, state, None, checked.key, **options)
        else:
            life = outcomes.predict(predictor, state, cases, checked.key, **options)
        tail = (1 - coverage) / 2
        quantiles = life.quantile(np.append([tail, 0.5, 1 - tail], _LEVELS))
        # The only use of the future: a finished prediction is evaluated at the real end.
        chance = life.cdf(outcomes.actual[cases, None])[:, 0]
        lower, median, upper = quantiles[:, :3].T
        return Predictions(lower, median, upper, quantiles[:, 3:], chance, life.horizon, life.codes)

    predictions = validation.run(fit_fold, predict, checked.key, filter)
    name = model if isinstance(model, str) else describe(model.model if isinstance(model, Fit) else model)
    method = f"{name}, fitted to the other units in each of {folds} folds" if folds else f"{name}, as given"
    method = f"{name}, fitted to what was known on {date}" if folds is None else method
    codes = np.full(len(fleet), Status.OK)
    np.maximum.at(codes, outcomes.owner, np.where(predictions.codes == Status.FAILED, Status.OK, predictions.codes))
    if threshold is not None:  # The notes judge the first channel by its own steps, which says nothing of sensors.
        warn_of(metadata, codes)
    if outcomes.censored.all():
        warn("No predicted unit reaches the threshold, so most scores are unknown. Try a threshold that some reach.")
    return Backtest(method, metadata, ends, outcomes.owner, fleet.time[rows], predictions, coverage, checked.horizon)


def _checked_folds(folds: int | None, model: Source | str, fleet: Fleet, has_fit_options: bool) -> int:
    if isinstance(model, Fit) and folds:
        raise InputError("A fit is back-tested as it is. To refit in each fold, pass fit.model or the model's name.")
    if isinstance(model, Fit) or folds == 0:
        if has_fit_options:
            raise InputError("Nothing is fitted without folds, so fit_options would have no effect.")
        return 0
    if len(fleet) < 2:
        raise InputError("Cross-validation needs at least two units. Back-test one unit with a fit to other units.")
    if folds is not None and not (isinstance(folds, int | np.integer) and 2 <= folds <= len(fleet)):
        raise InputError(f"folds must be a whole number from 2 to the {len(fleet)} units, or 0, not {folds}.")
    return folds or min(_FOLDS, len(fleet))


def _plausible_readings(model: Source | str, fleet: Fleet, fit_options: Mapping[str, Any]) -> Fleet:
    """Without the readings that the fit would set aside, so that an outlier is not counted as a failure."""
    screens = model.screens if isinstance(model, Fit) else None
    if not isinstance(model, Fit) and fit_options.get("screen", True):
        screens = learn_screens(fleet, predictor_of(model).state_space_model)
    return fleet if screens is None else judge_rows(screens, fleet).cleaned


def _with_failures(fleet: Fleet, ends: Ends, failures: Mapping[Any, float]) -> Ends:
    known = dict(failures)
    positions, ages = positions_of(fleet, known), np.array(list(known.values()), np.float64)
    if (wrong := ~((ages >= 0) & np.isfinite(ages))).any():
        raise InputError(f"The age at failure of unit {listing(fleet.units[positions[wrong]])} is not a finite age.")
    ends.age[positions], ends.failed[positions] = ages, True
    return ends


def _ages_on(date: object, fleet: Fleet) -> PerUnit:
    """Each unit's age on a date; negative for one that was installed later."""
    is_number = isinstance(date, Real) or (isinstance(date, str) and date.replace(".", "", 1).isdigit())
    if is_number == bool(fleet.labels.dated):
        kind = 'a date, such as "2024-06-01"' if is_number else "a number, on the clock of the table's times"
        raise InputError(f"The fleet's times were {'' if is_number else 'not '}dates, so date must be {kind}.")
    try:
        moment = float(date) if is_number else pd.Timestamp(date).timestamp() / 3600  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(f"{date!r} cannot be read as a date. Write it as year-month-day.") from None
    return moment - fleet.start


def _cuts_on(fleet: Fleet, ends: Ends, ages: PerUnit) -> Cuts:
    """The last reading by its age of each unit that was working then, and was seen afterwards."""
    last = first_and_last(fleet, fleet.observed & (fleet.time <= ages[fleet.owner]))[1]
    if not (rows := last[(last >= 0) & (ends.age > ages)]).size:
        raise InputError(
            "There is nothing to predict: no unit was read before that date and was still working after it."
        )
    return rows


def _cuts(fleet: Fleet, ends: Ends, at: float | Sequence[float] | None, every: int | None) -> Cuts:
    if at is not None and every is not None:
        raise InputError("Give either at or every, not both.")
    if every is not None and every < 1:
        raise InputError(f"every must be at least 1, not {every}.")
    ages = None if at is None else np.ravel(np.asarray(at, np.float64))
    if ages is not None and not np.isfinite(ages).all():
        raise InputError(f"at must hold finite ages, not {listing(ages)}.")
    rows = cut_rows(fleet, ends.age, ages, every or usual_stride(fleet))
    if not rows.size:
        raise InputError(
            "There is nothing to predict: no unit has a usable reading before it fails or its record ends."
            " Check the threshold, its direction and the ages asked for."
        )
    return rows
