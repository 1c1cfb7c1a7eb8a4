"""Combine predictions by averaging their log quantiles, with weights chosen by stacking.

Unlike a mixture, the average of calibrated predictions that disagree is no wider than they are
(Lichtendahl, Grushka-Cockayne and Winkler 2013).
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxprog.life.quantile_laws import LEVELS, SCORES
from jaxprog.methods.cross_validation import Outcomes
from jaxprog.model.status import Status
from jaxprog.results.remaining import RemainingLife

Weights = Float[np.ndarray, " members"]
Table = Float[np.ndarray, "units levels"]
Tables = Float[np.ndarray, "members units levels"]

# A member counts as no further than this factor from the weighted median, even if its life is 0 or infinite.
_FURTHEST = np.log(10)
# The quantiles that are scored, at about 5%, 21%, 50%, 79% and 95%. Over the normal density, each counts alike.
_SCORED = np.flatnonzero(np.isin(SCORES.round(6), (-1.6, -0.8, 0, 0.8, 1.6)))
_EMPHASIS = np.exp(SCORES[_SCORED] ** 2 / 2)
_ENDS = np.array([-1.6448536, 1.6448536])
# Lives are scored up to this many typical ones, since a quantile may be infinite.
_LIVES_SCORED = 3
# The pull of the prior weights, in units' worth of evidence.
_PRIOR_UNITS = 0.5


def log_quantiles(life: RemainingLife) -> Table:
    """The table of a `TabulatedLaw`. It is NaN for a unit that has no prediction."""
    # Other members may have a failed unit still working, so its life on that condition is wanted too.
    failed = life.codes == Status.FAILED
    lives = dataclasses.replace(life, codes=np.where(failed, Status.OK, life.codes)).quantile(LEVELS)
    lives = np.where(failed[:, None] & ~np.isfinite(lives[:, :1]), 0, lives)
    with np.errstate(divide="ignore"):
        return np.where(np.isnan(lives).any(1, keepdims=True), np.nan, np.log(lives))


def shares(weights: Weights, values: Float[np.ndarray, "members ..."]) -> np.ndarray:
    """The weights, renormalised over the members whose `values` are not NaN. NaN where all are."""
    present = weights.reshape(-1, *[1] * (values.ndim - 1)) * ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return present / present.sum(0)


def average(weights: Weights, values: Float[np.ndarray, "members ..."]) -> np.ndarray:
    return np.sum(shares(weights, values) * np.where(np.isnan(values), 0, values), axis=0)


def blend(weights: Weights, tables: Tables) -> Table:
    """The weighted mean of the tables. A quantile is infinite where it is so for most of the weight."""
    order = np.argsort(tables, axis=0)
    passed = np.cumsum(np.take_along_axis(shares(weights, tables), order, 0), axis=0)
    median = np.take_along_axis(tables, np.take_along_axis(order, np.argmax(passed >= 0.5, axis=0)[None], 0), 0)[0]
    centre = np.where(np.isfinite(median), median, 0)
    mean = average(weights, np.clip(tables, centre - _FURTHEST, centre + _FURTHEST))
    return np.maximum.accumulate(np.where(np.isfinite(median), mean, median), axis=-1)


def interval_score(table: Table, outcomes: Outcomes, life: float) -> tuple[float, float]:
    """The mean 90% interval score over the typical `life`, and the coverage, of the cases that `table` predicts."""
    predicted = ~np.isnan(table[:, 0])
    if not predicted.any():
        return np.nan, np.nan
    low, high = _capped(np.array([np.interp(_ENDS, SCORES, row) for row in table.clip(-700, 700)]), outcomes, life).T
    miss = np.maximum(low - outcomes.actual, 0) + np.maximum(outcomes.actual - high, 0)
    return float(np.mean((high - low + 20 * miss)[predicted]) / life), float(np.mean(miss[predicted] == 0))


def weigh(prior: Weights, tables: Tables, outcomes: Outcomes, life: float) -> Weights:
    """Stacking: the weights whose blend has the least pinball loss, shrunk towards `prior` when units are few.

    A member that predicted no case keeps its prior weight.
    """
    from scipy.optimize import minimize
    from scipy.special import log_softmax, softmax

    tested = ~np.isnan(tables).all((1, 2))
    if tested.sum() < 2:
        return prior
    scored, start = tables[tested][..., _SCORED], prior[tested] / prior[tested].sum()
    evidence = len(np.unique(outcomes.owner)) / _PRIOR_UNITS

    def cost(logits: Weights) -> float:
        weights = softmax(logits) + 1e-12
        excess = _capped(blend(weights, scored), outcomes, life) - outcomes.actual[:, None]
        loss = np.nanmean(np.mean(excess * ((excess > 0) - LEVELS[_SCORED]) * _EMPHASIS, axis=1)) + 1e-9 * life
        return evidence * np.log(loss) - start @ log_softmax(logits) + 1e-3 * logits.sum() ** 2

    best = minimize(cost, np.log(start) - np.log(start).mean(), method="L-BFGS-B", options={"eps": 1e-4}).x
    weights = prior.copy()
    weights[tested] = softmax(best) * prior[tested].sum()
    return weights


def _capped(table: Table, outcomes: Outcomes, life: float) -> Table:
    """Lives from log lives. Beyond the end of a censored case, all predictions score the same."""
    cap = np.where(outcomes.censored, outcomes.actual, np.maximum(outcomes.actual, _LIVES_SCORED * life))
    return np.minimum(np.exp(table), cap[:, None])
