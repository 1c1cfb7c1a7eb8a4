"""Fit each candidate, cross-validate it, and weigh them all."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.data.paths import Extent, first_channel, wear_at_failure, with_histories
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.base import fitter_for
from jaxprog.inference.fitting.posterior import Uncertainty
from jaxprog.life.quantile_laws import SCORES
from jaxprog.methods.auto.blending.blend import Table, Tables, Weights, blend, interval_score, log_quantiles, weigh
from jaxprog.methods.auto.blending.blended import Blended
from jaxprog.methods.auto.blending.folds import Design, across_units, ahead_in_time, furthest_wear
from jaxprog.methods.choice import predictor_of
from jaxprog.methods.cross_validation import DATA_ERRORS, Fold, Positions, quietly
from jaxprog.methods.state_space.training import fit_fleet
from jaxprog.model.base import Model
from jaxprog.model.clocks import ExponentialClock, LinearClock, PowerClock
from jaxprog.model.names import describe
from jaxprog.models.wiener.process import WienerProcess
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.state import State
from jaxprog.results.summaries import SummaryTable, counted
from jaxprog.runtime.batching import as_here, batching, cores

Candidate = Model | Predictor
Candidates = Sequence[Candidate | str]

_MOST_VALIDATED = 64
# Cases are predicted this many at a time, so that every fold uses the same compiled programs.
_CHUNK = 16
# The notes of a member with less weight than this hardly bear on the answer, and are kept for the summary.
_BEARS = 0.2


def fit_blend(
    given: Candidates | None,
    fleet: Fleet,
    extent: Extent,
    key: Key,
    threshold: Threshold | None,
    uncertainty: Uncertainty | str | None,
) -> Fit:
    notes = _unused_columns(fleet)
    fleet = first_channel(fleet)
    goal = wear_at_failure(threshold, fleet, extent)
    sample = with_histories(fleet, _MOST_VALIDATED)
    sample = sample.keep(sample.usable[:, 0])
    # Other units can stand in for a unit's future only if some of them have been as far as it has to go.
    beyond = len(sample) < 2 or (np.isfinite(goal) and np.sum(furthest_wear(sample, extent) >= goal) < 2)

    design = None
    if len(sample) and extent.rise:
        by_unit = len(sample) > 2 and not beyond
        design = across_units(sample, extent, goal) if by_unit else ahead_in_time(sample, extent)

    def evaluate(candidate: Candidate) -> tuple[Candidate, Fit | Exception, Table | None]:
        try:
            fit = _fit(candidate, fleet, key, threshold, uncertainty)
        except DATA_ERRORS as error:
            return candidate, error, None
        return candidate, fit, _cross_validated(candidate, design, key)

    # Threads let one candidate compile while another runs. The notes of the fits repeat their warnings.
    with quietly(), ThreadPoolExecutor(cores()) as pool:
        results = list(pool.map(as_here(evaluate), _candidates(given)))
    errors = [(describe(each), error) for each, error, _ in results if isinstance(error, Exception)]
    if len(errors) == len(results):
        raise errors[0][1]
    notes += tuple(f"Left out {label}: {str(error).split('. ')[0].rstrip('.')}." for label, error in errors)
    candidates, fits, tables = zip(*(each for each in results if isinstance(each[1], Fit)), strict=True)
    weights, details = _weighted(candidates, np.array(tables), design)

    order = np.argsort(-weights, kind="stable")
    members, labels = zip(*((predictor_of(fits[index]), describe(candidates[index])) for index in order), strict=True)
    heaviest_with = {note: index for index in order[::-1] for note in fits[index].notes}
    for note, member in heaviest_with.items():
        remark = (f"On {describe(candidates[member])}: {note}",)
        notes, details = (notes + remark, details) if weights[member] >= _BEARS else (notes, details + remark)
    if not (converged := any(each.converged for each in fits)):
        warn(" ".join(fits[order[0]].notes))
    units, readings = len(np.unique(fleet.owner[fleet.observed])), int(fleet.usable.sum())
    model = Blended(members, labels, weights[order], extent)
    return Fit(model, np.nan, converged, 0, (), units, readings, notes, details=details)


def _candidates(given: Candidates | None) -> list[Candidate]:
    # Without any history to learn from, as when each unit was read once, only a parametric model can be fitted.
    clocks = ExponentialClock(), PowerClock(), LinearClock()
    given = [WienerProcess(clock=clock) for clock in clocks] if given is None else given
    if not given:
        raise InputError("candidates is empty. Name at least one model, or leave it out.")
    return [getattr(predictor, "model", predictor) for predictor in map(predictor_of, given)]


def _fit(
    model: Candidate, fleet: Fleet, key: Key, threshold: Threshold | None, uncertainty: Uncertainty | str | None
) -> Fit:
    """`uncertainty` is for state-space models; other predictors allow for it in their own way."""
    if isinstance(model, Model):
        return fit_fleet(model, fitter_for(model, None), fleet, (), key, uncertainty)
    return model.fit(fleet, key, threshold=threshold)


def _cross_validated(model: Candidate, design: Design | None, key: Key) -> Table:
    """A model's out-of-fold log quantiles of life for each case; NaN where it has none."""
    if design is None or not design.validation.folds:
        return np.zeros((0, len(SCORES)))
    validation, outcomes = design.validation, design.outcomes

    def fit(fold: Fold) -> Predictor:
        # Draws of the parameters would make each fold several times as slow.
        threshold = np.median(outcomes.threshold[fold.cases])
        return predictor_of(_fit(model, validation.training(fold), key, threshold, uncertainty=None))

    def predict(predictor: Predictor, state: State, cases: Positions) -> Table:
        return log_quantiles(outcomes.predict(predictor, state, cases, key))

    with batching(chunk_size=_CHUNK):
        return validation.run(fit, predict, key, fallback=lambda fold: np.full((len(fold.cases), len(SCORES)), np.nan))


def _weighted(
    candidates: Sequence[Candidate], tables: Tables, design: Design | None
) -> tuple[Weights, tuple[str | SummaryTable, ...]]:
    """The candidates' weights, and the text and table that the summary gives for them."""
    labels, prior = [describe(each) for each in candidates], np.full(len(candidates), 1 / len(candidates))
    if design is None or np.isnan(tables).all():
        reason = "There are too few readings for a back-test, so the models get equal weights."
        return prior, (reason, SummaryTable.of({"model": labels, "weight": [f"{weight:.2f}" for weight in prior]}))

    _, outcomes, description, life = design
    weights = weigh(prior, tables, outcomes, life)
    order = np.argsort(-weights, kind="stable")
    rows = *tables[order], blend(weights, tables)
    scores, covered = np.transpose([interval_score(table, outcomes, life) for table in rows])
    columns = {
        "model": [*(labels[index] for index in order), "blend"],
        "weight": [f"{weight:.2f}" for weight in (*weights[order], 1)],
        "interval score": ["untested" if np.isnan(score) else f"{score:.0%}" for score in scores],
        "covered": ["" if np.isnan(share) else f"{share:.0%}" for share in covered],
    }
    cases, units = len(outcomes.owner), len(np.unique(outcomes.owner))
    return weights, (
        f"Each model predicted {description}: {cases} predictions for {counted(units, 'unit')}."
        " The weights give the blend with the best score. They are then moved towards equal weights, more strongly the"
        " fewer units there are.",
        SummaryTable.of(columns),
        "The interval score is the width of the 90% interval, plus 20 times the distance by which the true life lies"
        " outside it, as a percentage of the typical life. Lower is better. The blend's score is slightly optimistic,"
        " because its weights were chosen on the same predictions.",
    )


def _unused_columns(fleet: Fleet) -> tuple[str, ...]:
    unused = (*fleet.labels.channels[1:], *fleet.labels.loads)
    return (f"A blend uses only {fleet.labels.channels[0]}. It ignores {listing(unused)}.",) if unused else ()
