"""The fit and the prediction of `auto` on arrays. Wear and age are as `Extent` scales them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.core.numerics.special import normal_cdf
from jaxprog.core.numerics.vectorising import each_unit
from jaxprog.core.quantile_laws import SCORES
from jaxprog.methods.auto.calibration import recalibrated, response_at, score_of
from jaxprog.methods.auto.cases import cases_of, conditions_from, examples_of
from jaxprog.methods.auto.conditions import Conditions
from jaxprog.methods.auto.network import Regressions, Weights, decode, encode, in_folds, regress, remaining_of
from jaxprog.methods.auto.records import Record, interpolated, mean_of
from jaxprog.methods.auto.reference import LifeTable, Reference, lives_at, reference_of
from jaxprog.methods.auto.trends import Snapshot
from jaxprog.methods.paths import Number

_END = 1.6448536


class AtLevel(NamedTuple):
    """What is learnt of the time to reach one level; or, with a leading axis, each of several.

    Attributes:
        scores: the network's normal scores that stand for `SCORES` after recalibration.
        covered, width, error: before recalibration, on held-out units that reached the level: the coverage and the
            width of the 90% interval, and the absolute error of the median. The last two are in typical lives.
    """

    lives: LifeTable
    regressions: Regressions
    scores: Float[Array, "*levels scores"]
    covered: Number
    width: Number
    error: Number


def learn(
    weights: Weights, records: Record, categorical: Bool[Array, " loads"], levels: Float[Array, " levels"], in_turn: bool
) -> tuple[Reference, Conditions, AtLevel]:
    """From the records of a multiple of `FOLDS` units, the real ones first. `in_turn` loops over the levels."""
    reference, measures, seen = reference_of(records)
    conditions = conditions_from(reference, records, categorical)

    def at_level(level: Number, ends: Float[Array, " units"]) -> AtLevel:
        lives = lives_at(reference, measures, seen, records, level, ends)
        examples = examples_of(reference, conditions, lives, records, ends)
        whole, held, encoded = regress(weights, examples)
        cases, encoded = jax.tree.map(lambda leaf: in_folds(leaf[:, :-1]), (examples.cases, encoded))
        decoded = jax.vmap(decode, (None, Regressions(None, None, 0, 0, 0), 0, 0))(weights, held, cases, encoded)  # type: ignore[arg-type]
        censored = jnp.broadcast_to(examples.censored[:, None], examples.weights.shape)
        remaining, counts, censored = (in_folds(each).ravel() for each in (examples.remaining, examples.weights, censored))
        quantiles, offset = decoded.quantiles.reshape(len(counts), -1), cases.offset.ravel()
        scores = jax.vmap(score_of)(jnp.log(remaining + offset), quantiles)
        ends = jax.vmap(response_at, (None, 0))(jnp.array([-_END, 0, _END]), quantiles)
        low, median, high = remaining_of(ends, offset[:, None]).T
        checks = jnp.stack([jnp.abs(scores) < _END, high - low, jnp.abs(median - remaining)], axis=-1)
        return AtLevel(lives, whole, recalibrated(scores, censored, counts), *mean_of(checks, (counts * ~censored)[:, None]))

    return reference, conditions, each_unit(at_level, (), (levels, records.lives.T), in_turn)


def log_lives(
    weights: Weights, reference: Reference, conditions: Conditions, learnt: AtLevel, unit: Snapshot, level: Number
) -> tuple[Float[Array, " scores"], Number]:
    """One unit's log quantiles of the time to a level near that of `learnt`, and the share of error in common."""
    cases = cases_of(reference, conditions, learnt.lives, unit, level)
    decoded = decode(weights, learnt.regressions, cases, encode(weights, learnt.regressions.baselines, cases))
    lives = remaining_of(response_at(learnt.scores, decoded.quantiles), cases.offset)
    return jnp.log(lives * learnt.lives.typical), decoded.shared


def wear_ahead(
    chances: Float[Array, " chances"],
    levels: Float[Array, " levels"],
    margins: Float[Array, " levels"],
    tables: Float[Array, "levels scores"],
    ahead: Float[Array, " times"],
) -> Float[Array, "times chances"]:
    """Quantiles of one unit's wear: it exceeds a level at a time just as often as the life to that level is shorter.

    Args:
        margins: how many standard deviations of the present wear each level lies above it.
        tables: `log_lives` at each level.
    """
    working = normal_cdf(margins)[:, None]
    share = 1 - chances / jnp.maximum(working, 1e-12)
    scores = jax.scipy.special.ndtri(jnp.clip(share, 1e-6, 1 - 1e-6))
    times = jnp.exp(jax.vmap(interpolated, (0, None, 0))(scores, jnp.asarray(SCORES), tables[..., None])[..., 0])
    times = jax.lax.cummax(jnp.where(share > 0, times, 0), axis=0)
    inside = jax.vmap(interpolated, (None, 1, None), 1)(ahead, times, levels[:, None])[..., 0]
    return inside + (levels[-1] - levels[0]) * jnp.maximum(ahead[:, None] / jnp.maximum(times[-1], 1e-30) - 1, 0)
