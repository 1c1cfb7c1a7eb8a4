"""The fit and the prediction of `auto` on arrays. Wear and age are as `Extent` scales them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.life.quantile_laws import LEVELS as PROBABILITIES
from jaxprog.life.quantile_laws import SCORES, student_of_normal
from jaxprog.methods.auto.calibration import recalibrated, response_at, score_of
from jaxprog.methods.auto.features.baselines import BASELINES, BY_USUAL_PACE, baselines_of, remaining_of
from jaxprog.methods.auto.features.cases import Cases, cases_of
from jaxprog.methods.auto.features.conditions import Conditions, conditions_of
from jaxprog.methods.auto.features.landmarks import Landmarks, landmarks_of
from jaxprog.methods.auto.features.lives import LifeTable, life_table
from jaxprog.methods.auto.features.records import Record
from jaxprog.methods.auto.features.reference import SHAPES, Reference, reference_of
from jaxprog.methods.auto.features.trends import Snapshot
from jaxprog.methods.auto.landmarking import AgePrediction, AgeRegressions, predict_by_age, regress_by_age
from jaxprog.methods.auto.network.combiner import combined
from jaxprog.methods.auto.network.decoder import answer, decode
from jaxprog.methods.auto.network.encoder import Encoded
from jaxprog.methods.auto.network.layers import Weights
from jaxprog.methods.auto.network.regressions import Coefficients, Regressions, in_folds, regress
from jaxprog.methods.auto.processes.models import ProcessModels
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.tracing import fresh
from jaxprog.numerics.vectorising import each_unit, take_units

# The network was trained on thresholds up to this many times the wear that was seen.
FURTHEST_LEVEL = 50.0
# Beyond that, life grows as a power of the time along the curve, and this is the standard deviation of the power.
_POWER_SD = 0.3
# The grid of levels, in multiples of the most wear that was seen. A threshold takes the place of the nearest.
LEVELS = np.array([0.02, 0.045, 0.09, 0.16, 0.25, 0.36, 0.48, 0.62, 0.78, 0.95, 1.2, 1.7, 2.8, 6, 15, 40])
# Units that are alike err together more than one common factor says. So the odds of the share of common error grow by
# this fraction and by this amount, which gives counts of failures their coverage on simulated fleets.
_MORE_SHARED, _LEAST_SHARED = 1.0, 0.06
# The prior of a knee that gives no sign beforehand. It lies anywhere on the part of the way that has not been seen.
_CHANCE_OF_KNEE, _CHANCE_IF_TOLD, _FASTER_AFTER_KNEE = 0.1, 0.9, 4.0
_FEWEST_DEGREES, _MOST_DEGREES = 3, 20
_SCORE_OF_95 = 1.6448536


class HeldOutScores(NamedTuple):
    """On held-out units that reached the level, before recalibration. Times are in typical lives.

    Attributes:
        covered, width: the coverage and the mean width of the 90% interval.
        error: the mean absolute error of the median.
    """

    covered: Number
    width: Number
    error: Number


class AtLevel(NamedTuple):
    """What is learnt of the time to reach one level; or, with a leading axis, each of several.

    Attributes:
        scores: the network's normal scores that stand for `SCORES` after recalibration.
        by_load: the sums over units of the products of 1, the loads' regressors and log life. Older fits lack them.
    """

    lives: LifeTable
    regressions: Regressions
    scores: Float[Array, "*levels scores"]
    held_out: HeldOutScores
    by_age: AgeRegressions
    by_load: Float[Array, "*levels n n"] | None = None


def learn(
    weights: Weights,
    records: Record,
    categorical: Bool[Array, " loads"],
    told: Float[Array, " shapes"],
    levels: Float[Array, " levels"],
    at_once: int | None,
) -> tuple[Reference, Conditions, AtLevel]:
    """From the records of a multiple of `FOLDS` units, with any padding last. `at_once` is for the levels."""
    reference, standings, records = reference_of(records, told)
    conditions = conditions_of(reference, records, categorical)

    def at_level(level: Number, ends: Float[Array, " units"]) -> AtLevel:
        lives = life_table(reference, standings, records, level, ends)
        landmarks = landmarks_of(reference, conditions, lives, records, ends)
        regressions, by_fold, encoded = regress(weights, landmarks)
        scores, held_out = _cross_validated(weights, regressions, by_fold, landmarks, encoded)
        last, guess = take_units((landmarks.cases, encoded), np.s_[:, -1])
        whole, doubts = imputed_lives(lives, records, ends, last, guess)
        by_age = regress_by_age(reference.ages / lives.typical, standings, last.loads, whole, doubts)
        counted = records.present & (ends > records.latest.first_age)
        columns = jnp.where(counted[:, None], jnp.column_stack([counted, last.loads, jnp.log(whole)]), 0)
        return AtLevel(lives, regressions, scores, held_out, by_age, columns.T @ columns)

    return reference, conditions, each_unit(at_level, (), (levels, records.lives.T), at_once)


def imputed_lives(
    lives: LifeTable, records: Record, ends: Float[Array, " units"], last: Cases, guess: Encoded
) -> tuple[Float[Array, " units"], Float[Array, " units"]]:
    """Each unit's life in typical lives, and its standard deviation. A censored one is imputed from its `last` case."""
    censored = jnp.isinf(ends)
    unseen = censored * remaining_of(guess.imputed, last.offset)
    whole = jnp.where(censored, records.latest.age, ends) / lives.typical + unseen
    return whole, censored * guess.imputed_scale * (unseen + last.offset)


def _cross_validated(
    weights: Weights, regressions: Regressions, by_fold: Coefficients, landmarks: Landmarks, encoded: Encoded
) -> tuple[Float[Array, " scores"], HeldOutScores]:
    def predict_fold(coefficients: Coefficients, cases: Cases, encoded: Encoded) -> Float[Array, "cases knots"]:
        return decode(weights, regressions._replace(coefficients=coefficients), cases, encoded).quantiles

    cases, encoded = jax.tree.map(in_folds, take_units((landmarks.cases, encoded), np.s_[:, :-1]))
    quantiles, offset = jax.lax.collapse(jax.vmap(predict_fold)(by_fold, cases, encoded), 0, 2), cases.offset.ravel()
    outcomes = jnp.broadcast_arrays(landmarks.remaining, landmarks.weights, landmarks.censored[:, None])
    remaining, counts, censored = (in_folds(each).ravel() for each in outcomes)

    scores = jax.vmap(score_of)(jnp.log(remaining + offset), quantiles)
    interval = jax.vmap(response_at, (None, 0))(jnp.array([-_SCORE_OF_95, 0, _SCORE_OF_95]), quantiles)
    low, median, high = remaining_of(interval, offset[:, None]).T
    terms = jnp.abs(scores) < _SCORE_OF_95, high - low, jnp.abs(median - remaining)
    return recalibrated(scores, censored, counts), HeldOutScores(*(mean_of(term, counts * ~censored) for term in terms))


class LifeQuantiles(NamedTuple):
    """A prediction of the time to a level.

    Attributes:
        log_lives: its log at each of `SCORES`.
        shared: the share of the variance of the life's normal score that all units have in common.
    """

    log_lives: Float[Array | np.ndarray, "*units scores"]
    shared: Float[Array | np.ndarray, "*units"]


def life_quantiles(
    weights: Weights, reference: Reference, conditions: Conditions, learnt: AtLevel, unit: Snapshot, level: Number
) -> LifeQuantiles:
    """For one unit, and a level near that of `learnt`."""
    asked = jnp.minimum(level, jnp.maximum(FURTHEST_LEVEL, 2 * unit.health))
    cases = cases_of(reference, conditions, learnt.lives, unit, asked)
    decoded = answer(weights, learnt.regressions, cases)
    by_age = at_its_age(reference, learnt.lives, learnt.by_age, unit, cases)
    responses, shared = combined(weights, decoded, response_at(learnt.scores, decoded.quantiles), by_age)
    remaining = remaining_of(responses, cases.offset)
    if reference.processes is not None and reference.told is not None:
        # A user's word that wear stays straight stands in for the lives that the training fleet has not shown.
        is_straight, has_knee = (reference.told[SHAPES.index(shape)] for shape in ("straight", "knee"))
        straight = _by_straight_process(reference.processes, cases)
        responses += is_straight * learnt.lives.censored * (straight - responses)
        unseen = (1 - is_straight) * jnp.clip((asked - 1) / jnp.maximum(asked - unit.health, 1e-6), 0, 1)
        remaining, if_straight = (remaining_of(each, cases.offset) for each in (responses, straight))
        remaining = _with_a_sudden_knee(remaining, if_straight, unseen, has_knee)
        shared = 1 - (1 - shared) / (1 + _MORE_SHARED * shared + _LEAST_SHARED * (1 - shared))
    lives = learnt.lives.typical * remaining
    further = jnp.where(asked < level, jnp.log((level - unit.health) / (asked - unit.health)), 0)
    return LifeQuantiles(jnp.log(lives) + further * (1 + _POWER_SD * jnp.asarray(fresh(SCORES))), shared)


def error_of_fit(reference: Reference, shared: np.ndarray) -> np.ndarray:
    """The part of `LifeQuantiles.shared` that the network gave, without the allowance for counts of failures."""
    if reference.processes is None:
        return shared
    return np.maximum(shared - _LEAST_SHARED * (1 - shared), 0) / (1 + (_MORE_SHARED - _LEAST_SHARED) * (1 - shared))


def _with_a_sudden_knee(
    lives: Float[Array, " scores"], if_straight: Float[Array, " scores"], unseen: Number, is_told: Number
) -> Float[Array, " scores"]:
    """Bound the lower quantiles, given the share of the way to the level that no training unit has covered.

    The simulator's knees are gradual, so the network would rule one out where precise readings are straight.
    """
    # A median that was told of a knee may hold one already.
    without = jnp.where(is_told, jnp.maximum(lives, if_straight), lives)[len(SCORES) // 2]
    earliness = jnp.maximum(1 - fresh(PROBABILITIES) / jnp.where(is_told, _CHANCE_IF_TOLD, _CHANCE_OF_KNEE), 0)
    bound = without * (1 - unseen * (1 - 1 / _FASTER_AFTER_KNEE) * earliness)
    return jnp.where(earliness > 0, jnp.minimum(lives, bound), lives)


def _by_straight_process(models: ProcessModels, case: Cases) -> Float[Array, " scores"]:
    scores = student_of_normal(SCORES, jnp.clip(models.degrees, _FEWEST_DEGREES, _MOST_DEGREES))
    return case.baselines[BASELINES] + case.widths[0] * jnp.maximum(models.misfit[0], 1) * scores


def at_its_age(
    reference: Reference, lives: LifeTable, by_age: AgeRegressions, unit: Snapshot, case: Cases
) -> AgePrediction:
    move = case.baselines[BY_USUAL_PACE] - baselines_of(reference, lives, unit, lives.level).responses[BY_USUAL_PACE]
    return predict_by_age(by_age, reference.ages / lives.typical, unit.age / lives.typical, case, move)
