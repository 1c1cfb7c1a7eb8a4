"""A life distribution given by a table of its quantiles."""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxprog.model.law import Law, Number
from jaxprog.model.scale import Quantity
from jaxprog.numerics.derivatives import with_derivative
from jaxprog.numerics.special import normal_cdf, safe_sqrt
from jaxprog.numerics.tracing import epsilon, fresh

# The normal scores of the levels that a table holds.
SCORES = np.linspace(-4, 4, 21)
LEVELS = np.array([NormalDist().cdf(score) for score in SCORES])
_STEP = SCORES[1] - SCORES[0]
_LEAST_RISE, _MOST_SHARED = 1e-12, 0.98


class TabulatedLaw(Law):
    """Log life is linear in the normal score between entries and beyond the ends, as for a log-normal life.

    Attributes:
        log_lives: the log of the quantile at each of `SCORES`. Higher levels than the last finite entry never fail.
        failed: the probability that health has crossed already.
    """

    log_lives: Float[Array | np.ndarray, "*units scores"]
    failed: Float[Array | np.ndarray, "*units"]

    def p_failed(self) -> Number:
        return jnp.asarray(self.failed)

    def cdf(self, time: Number) -> Number:
        log_time = jnp.log(time)
        index = jnp.clip(jnp.sum(self.log_lives < log_time) - 1, 0, len(SCORES) - 2)
        low, high = self._pair(index)
        share = jnp.where(jnp.isinf(high), 0, (log_time - low) / jnp.maximum(high - low, _LEAST_RISE))
        return jnp.where(jnp.isinf(low), 0, normal_cdf(SCORES[0] + _STEP * (index + share)))

    def quantile(self, level: Number) -> Number:
        position = (ndtri(level) - SCORES[0]) / _STEP
        index = jnp.clip(jnp.floor(position), 0, len(SCORES) - 2).astype(int)
        low, high = self._pair(index)
        life = jnp.exp(low + (position - index) * jnp.maximum(high - low, _LEAST_RISE))
        return jnp.where(jnp.isinf(high), jnp.inf, life)

    def _pair(self, index: Array) -> tuple[Number, Number]:
        table = jnp.asarray(self.log_lives)
        return table[index], table[index + 1]


class SharedErrorLaw(TabulatedLaw):
    """A table of quantiles from a fit whose error all units have in common.

    Attributes:
        shared: the share of the variance of the unit's normal score that is common, for a one-factor Gaussian copula.
    """

    shared: Float[Array | np.ndarray, "*units"]

    def cdf_by_draw(self, time: Number) -> Float[Array, " 2"]:
        """With the common error one standard deviation to either side."""
        shared = jnp.minimum(self.shared, _MOST_SHARED)
        return normal_cdf((ndtri(self.cdf(time)) + jnp.sqrt(shared) * jnp.array([-1, 1])) / jnp.sqrt(1 - shared))


def student_of_normal(score: Float[Array | np.ndarray, "..."], degrees: Number | float) -> Float[Array, "..."]:
    """Student's t at the level of a normal score, by the approximation of Wallace (1959)."""
    score = fresh(score)
    shrunk = score * (8 * degrees + 3) / (8 * degrees + 1)
    return jnp.sign(score) * safe_sqrt(degrees * jnp.expm1(shrunk**2 / degrees))


def normal_of_student(t: Float[Array, "..."], degrees: Number | float) -> Float[Array, "..."]:
    """The inverse of `student_of_normal`."""
    return jnp.sign(t) * (8 * degrees + 1) / (8 * degrees + 3) * jnp.sqrt(degrees * jnp.log1p(t**2 / degrees))


class SampledLaw(Law):
    """The distribution function is linear between the sorted lives.

    Attributes:
        lives: sorted. Infinite for a path that outlasts the horizon, then NaN for one that had failed already.
        failed: the probability that health has crossed already.
    """

    lives: Quantity
    failed: Quantity

    def _working(self) -> Number:
        return jnp.sum(~jnp.isnan(self.lives), dtype=self.lives.dtype)

    def _life(self, rank: Array) -> Number:
        """The life of that rank, counted from 1. Rank 0 is zero."""
        return jnp.where(rank < 1, 0, self.lives[jnp.maximum(rank.astype(int) - 1, 0)])

    def p_failed(self) -> Number:
        return self.failed

    def typical(self) -> Number:
        median = self.quantile(self.cdf(jnp.asarray(jnp.inf)) / 2)
        return jnp.where((median > 0) & jnp.isfinite(median), median, 1)

    def cdf(self, time: Number) -> Number:
        return with_derivative(SampledLaw._interpolated, _shifted_chance, self, time)

    def _interpolated(self, time: Number) -> Number:
        crossed = jnp.sum(jnp.isfinite(self.lives))
        rank = jnp.minimum(jnp.searchsorted(self.lives, time, side="right"), crossed)
        before, after = self._life(rank), self._life(jnp.minimum(rank + 1, crossed))
        between = jnp.where(after > before, (time - before) / (after - before), 0)
        return (rank + between) / jnp.maximum(self._working(), 1)

    def quantile(self, level: Number) -> Number:
        position = level * self._working()
        before, after = self._life(jnp.floor(position)), self._life(jnp.ceil(position))
        return jnp.where(jnp.isinf(after), jnp.inf, before + (position % 1) * (after - before))

    def pdf(self, time: Number) -> Number:
        rank, crossed = jnp.searchsorted(self.lives, time), jnp.sum(jnp.isfinite(self.lives))
        chance, width = self._window(rank, crossed)
        inside = (rank > 0) & (rank < crossed) & (width > 0)
        return jnp.where(inside, chance / jnp.where(inside, width, 1), 0)

    def _window(self, rank: Array, last: Array) -> tuple[Number, Number]:
        """The probability and the width of a window of neighbouring lives, which narrows towards rank 0 and `last`."""
        reach, crossed = window_reach(rank, last), jnp.sum(jnp.isfinite(self.lives))
        low, high = jnp.clip(rank - reach, 1, crossed), jnp.clip(rank + reach, 1, crossed)
        return (high - low) / jnp.maximum(self._working(), 1), self._life(high) - self._life(low)


def window_reach(rank: Array, last: Array | int) -> Array:
    """How many order statistics on either side of a rank to smooth over."""
    nearer_end = jnp.maximum(jnp.minimum(rank, last - rank), 1)
    return jnp.ceil(jnp.minimum(nearer_end, 2 * nearer_end ** (2 / 3))).astype(int)


def _shifted_chance(_: Number, at: tuple[SampledLaw, Number], law: SampledLaw, time: Number) -> Number:
    """A first-order change of `cdf`, from a smoothed density. The slope between two adjacent lives is too noisy."""
    fixed, then = at
    crossed, working = jnp.sum(jnp.isfinite(fixed.lives)), fixed._working()
    rank = jnp.minimum(jnp.searchsorted(fixed.lives, then) + 1, crossed)
    nearest, (chance, width) = jnp.where(crossed > 0, fixed._life(rank), 1), fixed._window(rank, working)
    early = (rank == 1) & (then < nearest * (1 - 8 * epsilon()))
    density = jnp.where(
        early | (chance == 0), 1 / (jnp.maximum(working, 1) * nearest), chance / (width + epsilon() * nearest)
    )
    inside = (crossed > 0) & jnp.isfinite(then) & ((crossed < working) | (then <= nearest * (1 + 8 * epsilon())))
    return jnp.where(inside, density, 0) * (time - jnp.where(early, then / nearest, 1) * law._life(rank))
