"""Candidates that predict failure from sensors, fitted in folds and stacked by their censoring-weighted Brier score.

Times are in typical lives. Each fold's candidates are fitted without its units, and a prediction averages the folds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprog.inference.fitting.base import Likelihood
from jaxprog.inference.fitting.space import Space, frozen
from jaxprog.life.incidence import TIMES, IncidenceLaw
from jaxprog.model.events import Events
from jaxprog.model.readings import Rows
from jaxprog.models.joint.fleet import JointLikelihood, as_joint
from jaxprog.models.joint.model import JointModel, Moments
from jaxprog.numerics.special import normal_cdf
from jaxprog.numerics.tracing import epsilon, fresh
from jaxprog.survival import trends
from jaxprog.survival.following import Features, JointCandidate, SensorMemory
from jaxprog.survival.indicators import informative, learn_indicators, nearness
from jaxprog.survival.regressions import LinearSurvival, SurvivalCases, SurvivalNetwork, log_likelihoods
from jaxprog.survival.scores import censoring_weights, kaplan_meier, stacking_weights

FOLDS = 5
# Of each linear candidate: whether it is Weibull, whether it is of whole life, and its coefficients' prior sd.
LINEAR = np.array([(*kind, sd) for kind in [(1, 0), (0, 0), (0, 1)] for sd in (0.1, 0.4, 1.6)])
# Of each network: its weight decay, and the noise on its inputs.
NETWORKS = np.array([(0.3, 0.15), (1.0, 0.4)])
_LINEAR_CASES, _JOINT_EVALUATIONS, _SCORED_TIMES, _AGES = 2048, 80, 16, 12
_SHARPNESS_SD = 0.2

CasesByTimes = Float[Array, "cases times"]


class Encoder(NamedTuple):
    """From features to the regressions' inputs. Its columns are the sensors, then the indicators.

    Attributes:
        moments: the features' means and standard deviations.
        ages, by_age: the same among units of each of several ages. A linear regression compares a unit with those of
            its own age, since the ageing that all units share would drown their differences.
    """

    indicators: Float[Array, "channels indicators"]
    used: Bool[Array, " channels"]
    moments: Float[Array, "2 features columns"]
    ages: Float[Array, " ages"]
    by_age: Float[Array, "ages 2 features columns"]

    def inputs(self, unit: Features) -> tuple[Float[Array, " linear"], Float[Array, " network"]]:
        columns, channels = _with_indicators(unit.sensors * self.used, self.indicators), len(self.used)
        peers = jnp.tensordot(_nearness(self.ages, unit.age), self.by_age, 1)
        relative, absolute = (3 * jnp.arcsinh((columns - mean) / sd / 3) for mean, sd in (peers, self.moments))
        sensors, age = relative[:, :channels], jnp.minimum(unit.age, 5)
        common = jnp.concatenate([unit.loads, jnp.array([2 * age - 1, jnp.log(age + 0.05) + 1])])
        # Inputs that are scaled down have tighter priors. The present level matters most, as a rule.
        linear = [sensors[trends.LAST], 0.7 * sensors[trends.LEVELS[1]], 0.4 * sensors[trends.SLOPES[1]]]
        linear += [0.4 * sensors[trends.BASELINE], 0.3 * absolute[:, channels], 2 * common]
        return jnp.concatenate(linear), jnp.concatenate([absolute[:, channels:].ravel(), common])


class Candidates(NamedTuple):
    """One fold's; or, with a leading axis, every fold's. Each kind has an axis of its own, or is None if dropped."""

    encoder: Encoder
    tables: LinearSurvival | None
    linear: LinearSurvival | None
    networks: SurvivalNetwork | None
    joint: JointCandidate | None

    def incidences(
        self, unit: Features, moments: Moments | None, ahead: Float[Array, " times"]
    ) -> Float[Array, "candidates times causes"]:
        kinds = zip((self.tables, self.linear, self.networks), (jnp.zeros(0), *self.encoder.inputs(unit)), strict=True)
        found = [_incidences(models, inputs, unit.age, ahead) for models, inputs in kinds if models is not None]
        if self.joint is not None and moments is not None:
            model = self.joint.model
            found.append(model.incidence(model.posterior(moments)[0], unit.loads, unit.age, ahead)[None])
        return jnp.concatenate(found)


class Stacked(NamedTuple):
    """The life tables, fitted to all units, serve a unit without readings; and every unit if `folds` is None.

    Attributes:
        score: the mixture's Brier score on held-out units.
        sharpness: multiplies the normal score of the mixture's chance of failure, to calibrate it.
    """

    tables: LinearSurvival
    table_weights: Float[Array, "2"]
    folds: Candidates | None = None
    weights: Float[Array, " candidates"] | None = None
    score: Float[Array, ""] | float = np.inf
    sharpness: Float[Array, ""] | float = 1.0

    def law(self, typical: Float[Array, ""], memory: SensorMemory, age: Float[Array, ""]) -> IncidenceLaw:
        """One unit's remaining life, in the time of which `typical` is a typical life."""
        ahead = jnp.asarray(fresh(TIMES))
        incidence = jnp.tensordot(self.table_weights, _incidences(self.tables, jnp.zeros(0), age, ahead), 1)
        if self.folds is not None and self.weights is not None:
            each = jax.vmap(Candidates.incidences, (0, None, 0, None))(
                self.folds, memory.features(age), memory.moments, ahead
            )
            by_fold = jnp.tensordot(self.weights, each, (0, 1))
            # The folds' normal scores are averaged. Their mixture would be wider than any that was cross-validated.
            total = normal_cdf(self.sharpness * _normal_scores(by_fold.sum(-1)).mean(0))
            shares = by_fold.sum(0) + epsilon()
            incidence = jnp.where(memory.rows > 0, total[:, None] * shares / shares.sum(1, keepdims=True), incidence)
        return IncidenceLaw.of(incidence, typical)


def life_tables(events: Events, weights: Float[Array, " units"], causes: int) -> Stacked:
    """A Weibull and a log-normal distribution of life, weighted by their likelihoods."""
    cases = SurvivalCases(jnp.zeros((len(weights), 0)), events.entry, events.since(events.entry), weights)
    tables = jax.vmap(lambda is_weibull: LinearSurvival.fit(cases, causes, is_weibull, jnp.array(True), 1.0))(
        jnp.array([True, False])
    )
    return Stacked(tables, jax.nn.softmax(jax.vmap(log_likelihoods, (0, None))(tables, cases) @ weights))


def learn_encoder(
    units: Features, remaining: Events, weights: Float[Array, " cases"], persistence: Float[Array, " channels"]
) -> Encoder:
    target = nearness(remaining)
    used = informative(units.sensors[:, trends.LAST], target, weights, persistence)
    sensors = units.sensors * used
    indicators = learn_indicators(sensors[:, trends.LAST], sensors[:, trends.LEVELS[2]], target, weights)
    columns, ages = _with_indicators(sensors, indicators), jnp.linspace(units.age.min(), units.age.max() + 1e-9, _AGES)

    def moments(weights: Float[Array, " cases"]) -> Array:
        mean = jnp.tensordot(weights, columns, 1) / weights.sum()
        return jnp.stack([mean, jnp.sqrt(jnp.tensordot(weights, (columns - mean) ** 2, 1) / weights.sum()) + 0.02])

    # Two cases' worth of all ages stands in where an age has few.
    near = jax.vmap(_nearness, (None, 0), 1)(ages, units.age) + 2 / len(weights)
    return Encoder(indicators, used, moments(weights), ages, jax.lax.map(moments, near * weights))


def learn_regressions(
    encoder: Encoder,
    units: Features,
    remaining: Events,
    weights: Float[Array, " cases"],
    causes: int,
    key: PRNGKeyArray,
) -> tuple[LinearSurvival, SurvivalNetwork]:
    linear, network = (
        SurvivalCases(inputs, units.age, remaining, weights) for inputs in jax.vmap(encoder.inputs)(units)
    )
    stride = -(-len(weights) // _LINEAR_CASES)
    linear = jax.tree.map(lambda leaf: leaf[::stride], linear._replace(weights=stride * weights))
    keys = jax.random.split(key, len(NETWORKS))
    return (
        jax.vmap(lambda row: LinearSurvival.fit(linear, causes, row[0] > 0, row[1] > 0, row[2]))(jnp.asarray(LINEAR)),
        jax.vmap(lambda row, key: SurvivalNetwork.fit(network, causes, row[0], row[1], key))(
            jnp.asarray(NETWORKS), keys
        ),
    )


def learn_joint(
    model: JointModel,
    indicator: Float[Array, " channels"],
    paths: Features,
    real: Bool[Array, "units points"],
    events: Events,
    weights: Float[Array, " units"],
) -> JointCandidate:
    """From each unit's features at a few readings."""
    value = jnp.where(real, paths.sensors[:, :, trends.LAST] @ indicator, jnp.nan)[..., None]
    rows = Rows(paths.age, 0 * paths.age, value, paths.loads)
    fitter = JointLikelihood(events, weights, evaluations=_JOINT_EVALUATIONS)
    space = Space(*frozen(model, None)).guessed(rows)
    estimate = Likelihood(fitter, space, rows, jax.random.key(0)).maximum()
    return JointCandidate(indicator, as_joint(space.model(estimate.point)))


def held_out_chances(
    candidates: Candidates, times: Float[Array, " times"], unit: Features, moments: Moments | None
) -> Float[Array, "candidates times"]:
    return candidates.incidences(unit, moments, times).sum(-1)


def scored_times(remaining: Events, weights: Float[Array, " cases"]) -> Float[Array, " times"]:
    """Even steps until 98% of the cases have ended, or censoring has hidden four in five."""
    order = jnp.argsort(remaining.end)
    ends = remaining.end[order]
    in_view = kaplan_meier(remaining.end, ~remaining.failed, ends, weights, of_censoring=True)
    last = ends[jnp.argmax((jnp.cumsum(weights[order]) >= 0.98 * weights.sum()) | (in_view < 0.2))]
    return last * (jnp.arange(_SCORED_TIMES) + 0.5) / _SCORED_TIMES


def stack(
    chances: Float[Array, "cases candidates times"],
    remaining: Events,
    weights: Float[Array, " cases"],
    group: Int[Array, " cases"],
    groups: int,
    key: PRNGKeyArray,
) -> tuple[Float[Array, " candidates"], Float[Array, " candidates+1"], Float[Array, ""]]:
    """The weights, the Brier scores with the mixture's last, and its sharpness; from held-out chances of failure."""
    times = scored_times(remaining, weights)
    width = jnp.where(remaining.failed, remaining.failed_by - remaining.working, jnp.inf)[:, None]
    over = jnp.clip((times - remaining.working[:, None]) / (width + 1e-30), 0, 1)
    known = censoring_weights(remaining.end, remaining.failed, times, weights) * weights[:, None]
    sound = jnp.isfinite(chances).all((0, 2))
    errors = jnp.where(sound[:, None], chances - over[:, None], 1)
    products = jax.ops.segment_sum(jnp.einsum("nit,njt,nt->nij", errors, errors, known), group, groups)
    shares, gram = stacking_weights(products, sound, key), products.sum(0) / (weights.sum() * len(times))
    scores = jnp.append(jnp.where(sound, jnp.diag(gram), jnp.nan), shares @ gram @ shares)
    return shares, scores, _sharpness(shares @ jnp.where(sound[:, None], chances, 0), over, known)


def _sharpness(chances: CasesByTimes, over: CasesByTimes, weights: CasesByTimes) -> Float[Array, ""]:
    """The posterior mean of the slope of a probit regression through the origin (after Platt 1999).

    A mixture of calibrated candidates is too wide (Ranjan and Gneiting 2010). A unit counts as one outcome in all.
    """
    logs, scores = _SHARPNESS_SD * jnp.linspace(-3, 3, 25), _normal_scores(chances)

    def log_likelihood(log: Array) -> Array:
        chance = jnp.clip(normal_cdf(jnp.exp(log) * scores), 1e-3, 1 - 1e-3)
        return jnp.sum(weights * (over * jnp.log(chance) + (1 - over) * jnp.log1p(-chance)))

    # The times at which a case is in doubt share its weight.
    doubt = jnp.sum(weights * 4 * chances * (1 - chances)) / jnp.maximum(weights[:, 0].sum(), 1e-9)
    evidence = jax.lax.map(log_likelihood, logs) / jnp.maximum(doubt, 1)
    return jnp.exp(jax.nn.softmax(evidence - (logs / _SHARPNESS_SD) ** 2 / 2) @ logs)


def _normal_scores(chances: Array) -> Array:
    return ndtri(jnp.clip(chances, 4 * epsilon(), 1 - 4 * epsilon()))


def _with_indicators(sensors: Float[Array, "... channels"], indicators: Float[Array, "channels indicators"]) -> Array:
    return jnp.concatenate([sensors, sensors @ indicators], axis=-1)


def _incidences(
    models: LinearSurvival | SurvivalNetwork, inputs: Array, age: Float[Array, ""], ahead: Float[Array, " times"]
) -> Float[Array, "candidates times causes"]:
    return jax.vmap(lambda model: model(inputs, age).incidence(ahead))(models)


def _nearness(ages: Float[Array, " ages"], age: Float[Array, ""]) -> Float[Array, " ages"]:
    """The weights of linear interpolation between even steps."""
    return jnp.maximum(1 - jnp.abs(jnp.clip(age, ages[0], ages[-1]) - ages) / (ages[1] - ages[0]), 0)
