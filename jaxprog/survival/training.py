"""Fit the stacked survival models to a fleet with events, and write the fit's summary."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import map_fleet
from jaxprog.errors import InputError, warn
from jaxprog.model.events import Events
from jaxprog.model.scale import Scale
from jaxprog.models.joint.model import JointModel, Moments
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import Result
from jaxprog.numerics.vectorising import bucket, evenly, take_units
from jaxprog.results.fit import Fit
from jaxprog.results.summaries import SummaryTable, counted
from jaxprog.runtime.batching import join_units, map_units
from jaxprog.runtime.compilation import call_compiled
from jaxprog.survival import ensemble, trends
from jaxprog.survival.columns import SensorColumns
from jaxprog.survival.ensemble import FOLDS, LINEAR, NETWORKS, Candidates, Encoder, Stacked
from jaxprog.survival.following import Features, Follower, JointCandidate, features_at
from jaxprog.survival.indicators import suitability
from jaxprog.survival.lives.predictor import SENSOR_COLUMNS
from jaxprog.survival.lives.training import FEWEST_FAILURES, LifeDistribution, failures_in_words
from jaxprog.survival.predictor import SurvivalEnsemble
from jaxprog.survival.sampling import POINTS, Sample, padding, pairs_of, sample_of
from jaxprog.survival.sensors import learn_sensors

_MOST_UNITS, _MOST_PATHS = 16384, 384
# With a smaller gain in the Brier score on held-out units, the life table is used alone.
_LEAST_GAIN = 0.02
_LEAST_WEIGHT = 0.03
_FAMILIES = ("log-normal", "Weibull")
_LABELS = (
    *(f"{family} life table" for family in _FAMILIES[::-1]),
    *(
        f"{_FAMILIES[int(row[0])]} regression of {'whole' if row[1] else 'remaining'} life, prior sd {row[2]:g}"
        for row in LINEAR
    ),
    *(f"network, weight decay {decay:g}" for decay, _ in NETWORKS),
    "joint model",
)
_KINDS = np.cumsum([0, 2, len(LINEAR), len(NETWORKS), 1])


class _Training(NamedTuple):
    """A fleet in the columns and the time of a fit, with the features at its landmarks and along its paths."""

    fleet: Fleet
    typical: float
    events: Events
    sample: Sample
    cases: Features
    paths: Features

    @property
    def remaining(self) -> Events:
        return take_units(self.events, self.sample.owner).since(self.cases.age)

    @property
    def weights(self) -> Float[np.ndarray, " cases"]:
        return np.full(len(self.cases.age), len(np.unique(self.sample.owner)) / len(self.cases.age))


def fit_survival(fleet: Fleet, key: Key) -> Fit:
    """From the sensors if they help, and otherwise a life table. `fleet` has events, and some of them are failures."""
    failures = int(cast(Events, fleet.events).failed.sum())
    fit = fit_sensors(fleet, key) if failures >= FEWEST_FAILURES and fleet.observed.any() else None
    if fit is not None and fit.model.stacked.folds is not None:
        return fit
    notes: tuple[str, ...] = ()
    if fleet.observed.any():
        few = f"There are only {counted(failures, 'failure')}"
        reason = few if failures < FEWEST_FAILURES else "The readings do not help to predict failure"
        notes = (f"{reason}, so lives come from a life table alone, which uses only each unit's age.",)
        warn(notes[0])
    table, scores = LifeDistribution().fit(fleet, key), () if fit is None else fit.details[1:]
    return dataclasses.replace(table, notes=notes + table.notes, details=table.details + scores)


def fit_sensors(fleet: Fleet, key: Key) -> Fit:
    """The stacked models. They have no folds if the readings do not help."""
    whole, causes = fleet, fleet.causes or ("failure",)
    fleet = fleet.take(evenly(len(fleet), _MOST_UNITS))
    events = cast(Events, fleet.events)
    typical, columns = float(np.median(events.end[events.failed])), SensorColumns.of(fleet)
    if not typical > 0:
        raise InputError("Most failures are at age 0. Check whether each limit should be an upper or a lower one.")
    rows = columns.aligned(fleet.keep(fleet.time <= events.working[fleet.owner])).replace(events=None)
    spans = np.append(rows.time, 0)[rows.offsets[1:] - 1][rows.lengths > 0] / typical
    span = float(np.median(spans[spans > 0])) if (spans > 0).any() else 1.0
    indicator, measures = np.zeros(len(columns.channels)), np.full((len(columns.channels), 3), np.nan)

    with jax.enable_x64(True):
        sample, pairs = sample_of(rows, events), pairs_of(rows, typical)
        usual = (pairs.values,) if sample is None else _at_landmarks(rows, events, sample, typical)
        follower = Follower(_on_host(learn_sensors, pairs, *usual), span)
        stacked = _life_tables(events.over(typical), np.ones(len(rows)), len(causes))
        details: tuple[str | SummaryTable, ...] = ()
        if sample is not None:
            features = _features(follower, rows, typical, sample)[0]
            cases, paths = take_units(features, (sample.owner, sample.slot)), take_units(features, np.s_[:, :POINTS])
            training = _Training(rows, typical, events.over(typical), sample, cases, paths)
            encoder = _encoder(training, follower, training.weights)
            if encoder.used.any() or columns.loads:
                stacked, follower, details = _cross_validated(training, follower, stacked, causes, key)
                indicator, measures = np.asarray(encoder.indicators[:, 0] * encoder.used), _suitability(training)

    model = SurvivalEnsemble(columns, causes, typical, float(events.end.max()), follower, stacked, indicator, measures)
    if stacked.folds is not None:
        table = model.sensors()
        numbers = {name: ["" if np.isnan(each) else f"{each:.2f}" for each in table[name]] for name in SENSOR_COLUMNS}
        details += (SummaryTable.of({"sensor": table.sensor, "use": table.use} | numbers),)
    details = (failures_in_words(events, causes), *details)
    return Fit(model, np.nan, True, 0, (), len(whole), int(whole.observed.sum()), details=details)


def _at_landmarks(fleet: Fleet, events: Events, sample: Sample, typical: float) -> tuple[np.ndarray, np.ndarray]:
    """The readings, and the log of the life left. A floor keeps the last moments of a life from dominating."""
    rows, left = sample.positions(fleet), np.where(events.failed, events.end, np.nan)[sample.owner]
    return np.where(fleet.usable, fleet.values, np.nan)[rows], np.log((left - fleet.time[rows]) / typical + 0.1)


def _on_host(function: Callable[..., Result], *arguments: PyTree) -> Result:
    return jax.device_get(call_compiled(function, *arguments))


def _life_tables(events: Events, weights: Float[np.ndarray, " units"], causes: int) -> Stacked:
    positions, real = padding(len(weights))
    return _on_host(ensemble.life_tables, take_units(events, positions), weights[positions] * real, causes)


def _features(follower: Follower, fleet: Fleet, typical: float, sample: Sample) -> tuple[Features, Moments | None]:
    floats = 16 * fleet.values.shape[1] * int(fleet.lengths.max())
    return map_fleet(features_at, (follower,), fleet, Scale(time=typical), (sample.rows,), floats_per_unit=floats)


def _encoder(training: _Training, follower: Follower, weights: Float[np.ndarray, " cases"]) -> Encoder:
    return _on_host(ensemble.learn_encoder, training.cases, training.remaining, weights, follower.sensors.persistence)


def _some_paths(training: _Training) -> tuple[Int[np.ndarray, " padded"], Float[np.ndarray, " padded"]]:
    units = evenly(len(training.fleet), _MOST_PATHS)
    positions, real = padding(len(units))
    return units[positions], real


def _suitability(training: _Training) -> Float[np.ndarray, "channels 3"]:
    units, real = _some_paths(training)
    smooth = training.paths.sensors[units, :, trends.LEVELS[2]].transpose(2, 0, 1)
    shared = training.sample.real[units] & (real > 0)[:, None], training.events.failed[units]
    return map_units(suitability, shared, (smooth,), floats_per_unit=4 * len(units) ** 2)


def _cross_validated(
    training: _Training, follower: Follower, tables: Stacked, causes: tuple[str, ...], key: Key
) -> tuple[Stacked, Follower, tuple[str | SummaryTable, ...]]:
    events, owner, remaining, weights = training.events, training.sample.owner, training.remaining, training.weights
    # Units are dealt out in order of their outcomes, so that every fold gets its share of each cause.
    rank = np.argsort(np.lexsort((events.end, events.cause, events.failed)))
    covariates = tuple(map(str, range(training.cases.loads.shape[1])))
    joint = JointModel(clock="exponential", covariates=covariates).for_causes(causes)  # type: ignore[arg-type]
    units, real = _some_paths(training)
    paths = take_units((training.paths, training.sample.real, events), units)

    def fit_fold(fold: int) -> Candidates:
        kept = (rank % FOLDS != fold) * 1.0
        encoder = _encoder(training, follower, weights * kept[owner])
        cases = training.cases, remaining, weights * kept[owner]
        linear, networks = _on_host(
            ensemble.learn_regressions, encoder, *cases, len(causes), jax.random.fold_in(key, fold)
        )
        indicator = encoder.indicators[:, 0] * encoder.used
        fitted = _on_host(ensemble.learn_joint, joint, indicator, *paths, real * kept[units])
        return Candidates(encoder, _life_tables(events, kept, len(causes)).tables, linear, networks, fitted)

    folds = jax.tree.map(lambda *leaves: np.stack(leaves), *map(fit_fold, range(FOLDS)))
    moments = _features(follower._replace(joints=folds.joint), training.fleet, training.typical, training.sample)[1]
    fold_of = rank[owner] % FOLDS
    held_out = training.cases, take_units(moments, (owner, training.sample.slot, fold_of))
    times, chances = _on_host(ensemble.scored_times, remaining, weights), []
    for fold in range(FOLDS):
        shared, items = (take_units(folds, fold), times), take_units(held_out, np.flatnonzero(fold_of == fold))
        chances.append(map_units(ensemble.held_out_chances, shared, items, floats_per_unit=20_000))
    chances = join_units(chances)[np.argsort(np.argsort(fold_of, kind="stable"))]
    groups = min(bucket(len(rank)), 1024)
    found, scores, sharpness = _on_host(ensemble.stack, chances, remaining, weights, rank[owner] % groups, groups, key)

    shares = np.where(found < _LEAST_WEIGHT, 0, found) / np.asarray(found[found >= _LEAST_WEIGHT].sum())
    helps = scores[-1] < (1 - _LEAST_GAIN) * np.nanmin(scores[:2])
    table = {"candidate": (*_LABELS, "stacked"), "Brier score": [f"{100 * score:.2f}" for score in scores]}
    table["weight"] = [f"{share:.2f}" if share and helps else "" for share in (*shares, 0)]
    sentence = (
        f"The Brier score is the mean squared error of the predicted probability of failure, in %. Lower is better. It"
        f" comes from cross-validation in {FOLDS} folds, is weighted to allow for censoring, and covers times up to"
        f" {times[-1] * training.typical:.4g} ahead."
    )
    if not helps:
        return tables, follower, (SummaryTable.of(table), sentence)
    used = [np.flatnonzero(shares[start:end]) for start, end in itertools.pairwise(_KINDS)]
    life, linear, networks = [
        take_units(kind, np.s_[:, chosen]) if len(chosen) else None
        for kind, chosen in zip(folds[1:4], used, strict=False)
    ]
    joints: JointCandidate | None = folds.joint if len(used[-1]) else None
    stacked = tables._replace(
        folds=Candidates(folds.encoder, life, linear, networks, joints),
        weights=shares[shares > 0],
        score=scores[-1],
        sharpness=sharpness,
    )
    return stacked, follower._replace(joints=joints), (SummaryTable.of(table), sentence)
