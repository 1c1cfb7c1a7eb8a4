"""Shelf life from the regression lines of several batches, as in ICH Q1E, appendix B."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxprog.data.lazy import pd
from jaxprog.numerics.roots import increasing_root
from jaxprog.numerics.special import Number, f_tail, t_quantile
from jaxprog.results.export import rounded
from jaxprog.results.summaries import Tabular

POOLINGS = ("separate lines", "common slope", "one line")

PerBatch = Float[Array, " batches"]

# The guideline's level for the tests of pooling. It is high, since stability studies have little power.
POOLING_LEVEL = 0.25


class ShelfLife(Tabular):
    """Shelf life by ICH Q1E.

    Attributes:
        pooling: "separate lines", "common slope" or "one line", as the tests at the level 0.25 allow.
        p_slopes, p_intercepts: of those tests. The second is NaN unless the slopes are pooled.
        observed: the oldest age at a reading.
        lives: where each batch's confidence limit for its mean meets the acceptance limit.
    """

    pooling: str
    p_slopes: float
    p_intercepts: float
    residual_sd: float
    observed: float
    batches: Shaped[np.ndarray, " batches"]
    intercepts: Float[np.ndarray, " batches"]
    slopes: Float[np.ndarray, " batches"]
    lives: Float[np.ndarray, " batches"]

    @property
    def life(self) -> float:
        """The shortest shelf life of any batch."""
        return float(self.lives.min())

    def to_frame(self) -> "pd.DataFrame":
        """A row per batch: batch, intercept, slope and shelf_life."""
        columns = {"batch": self.batches, "intercept": self.intercepts, "slope": self.slopes, "shelf_life": self.lives}
        return pd.DataFrame(columns)

    def _heading(self) -> tuple[str, int]:
        tests = {"slopes": self.p_slopes, "intercepts": self.p_intercepts}
        told = "".join(f"; equal {name}, p = {chance:.3g}" for name, chance in tests.items() if not np.isnan(chance))
        heading = f"Shelf life {rounded(self.life)}, from readings up to age {self.observed:g} ({self.pooling}{told})"
        return heading, len(self.lives)


class BatchLines(NamedTuple):
    """Each batch's line. The variance of its mean at t is the error's times 1 / size + (t - centre)² / spread."""

    intercept: PerBatch
    slope: PerBatch
    size: PerBatch
    centre: PerBatch
    spread: PerBatch


class Stability(NamedTuple):
    """`pooling` is 0 for separate lines, 1 for a common slope, and 2 for one line."""

    lines: BatchLines
    lives: PerBatch
    pooling: Int[Array, ""]
    p_slopes: Number
    p_intercepts: Number
    residual_sd: Number


def stability(
    times: Float[Array, " rows"],
    values: Float[Array, " rows"],
    batch: Int[Array, " rows"],
    batches: int,
    limits: Float[Array, "2"],
    confidence: Number,
) -> Stability:
    """The analysis of covariance, and the age at which each batch's confidence limit for its mean meets a limit.

    Args:
        limits: the lowest and highest acceptable value. If one is infinite, the confidence limit is one-sided.
    """

    def total(column: Array) -> PerBatch:
        return jax.ops.segment_sum(column, batch, batches)

    count, everyone = total(jnp.ones_like(times)), jnp.ones(batches)
    centre, mean = total(times) / count, total(values) / count
    spread, moment = total((times - centre[batch]) ** 2), total((times - centre[batch]) * (values - mean[batch]))
    overall = jnp.sum((times - times.mean()) ** 2), jnp.sum((times - times.mean()) * (values - values.mean()))

    def lines(mean: Array, count: Array, centre: Array, spread: Array, moment: Array) -> BatchLines:
        columns = mean - moment / spread * centre, moment / spread, count, centre, spread
        return BatchLines(*(column * everyone for column in columns))

    candidates = [
        lines(mean, count, centre, spread, moment),
        lines(mean, count, centre, spread.sum(), moment.sum()),
        lines(values.mean(), count.sum(), times.mean(), *overall),
    ]
    squares = jnp.array(
        [jnp.sum((values - each.intercept[batch] - each.slope[batch] * times) ** 2) for each in candidates]
    )
    degrees = len(times) - jnp.array([2.0 * batches, batches + 1, 2])
    chances = f_tail(jnp.diff(squares) / (batches - 1) / (squares / degrees)[:2], batches - 1.0, degrees[:2])
    pooling = jnp.cumprod(chances >= POOLING_LEVEL).sum() if batches > 1 else jnp.asarray(2)
    chosen = jax.tree.map(lambda *columns: jnp.stack(columns)[pooling], *candidates)
    sd = jnp.sqrt(squares / degrees)[pooling]
    margin = sd * t_quantile((1 - confidence) / jnp.isfinite(limits).sum(), degrees[pooling])
    lives = jax.vmap(_first_crossing, (0, None, None))(chosen, limits, margin)
    return Stability(chosen, lives, pooling, chances[0], jnp.where(pooling > 0, chances[1], jnp.nan), sd)


def _first_crossing(line: BatchLines, limits: Float[Array, "2"], margin: Number) -> Number:
    def excess(time: Number) -> Number:
        """It is convex, so from below zero it crosses once at most."""
        mean = line.intercept + line.slope * time
        doubt = margin * jnp.sqrt(1 / line.size + (time - line.centre) ** 2 / line.spread)
        return jnp.maximum(limits[0] - mean, mean - limits[1]) + doubt

    found = jnp.exp(increasing_root(lambda x: excess(jnp.exp(x)), jnp.log(line.centre)))
    return jnp.where(excess(jnp.zeros(())) >= 0, 0, jnp.where(excess(1e9 * line.centre) < 0, jnp.inf, found))
