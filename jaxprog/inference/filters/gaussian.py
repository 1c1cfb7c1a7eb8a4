"""The base class of the Gaussian filters, which differ only in how they propagate a Gaussian through a function.

Covariances are built as Gram matrices of deviations and are never subtracted from, so they stay symmetric and
non-negative in float32. See Särkkä and Svensson (2023), Bayesian Filtering and Smoothing, for the algorithms.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.filters.robust import RobustGaussian, condition_robustly
from jaxprog.model.base import Model, Reading, Step
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.censoring import side_of, truncated
from jaxprog.model.scale import Scalar
from jaxprog.model.student import StudentT
from jaxprog.model.substeps import in_substeps
from jaxprog.numerics import unrolling
from jaxprog.numerics.matrices import gram, matmul, root
from jaxprog.numerics.special import LOG_2PI
from jaxprog.numerics.vectorising import take_units

VectorFunction = Callable[[Float[Array, " n"]], Float[Array, " m"]]
Deviations = Float[Array, "rows n"]


class Spread(NamedTuple):
    """A Gaussian as a mean and rows of independent deviations, whose Gram matrix is the covariance."""

    mean: Float[Array, " n"]
    rows: Deviations

    @staticmethod
    def of(belief: Gaussian) -> "Spread":
        return Spread(belief.mean, root(belief.covariance))

    def with_normals(self, count: int) -> "Spread":
        """This Gaussian followed by independent standard normals."""
        dim = len(self.mean)
        own = jnp.concatenate([self.rows, jnp.zeros((len(self.rows), count))], axis=1)
        rows = jnp.concatenate([own, np.eye(count, dim + count, dim)])
        return Spread(jnp.concatenate([self.mean, jnp.zeros(count)]), rows)

    def plus_noise(self, noise_root: Float[Array, " n"] | Float[Array, "n sources"]) -> "Spread":
        rows = jnp.diag(noise_root) if noise_root.ndim == 1 else noise_root.T
        return Spread(self.mean, jnp.concatenate([self.rows, rows]))

    def joined(self, outcome: "Spread") -> "Spread":
        """The joint of this Gaussian and one that was transformed from it."""
        own = jnp.concatenate([self.rows, jnp.zeros((len(outcome.rows) - len(self.rows), len(self.mean)))])
        return Spread(jnp.concatenate([self.mean, outcome.mean]), jnp.concatenate([own, outcome.rows], axis=1))


class _NoNoise(NamedTuple):
    variance: float = 0.0


class GaussianFilter(Filter):
    """Predict the state, predict the reading from the state's moments, and update with the actual reading.

    `StudentT` noise gets a robust update. Any other `noise_shape` counts as a Gaussian of the same variance.

    Attributes:
        unroll: whether to rewrite each step as scalar arithmetic, which on a CPU runs up to ten times as fast, but
            for 16 states takes a minute to compile. By default up to five states are, or eight in a large fleet.
    """

    unroll: bool | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.unroll not in (None, True, False):
            raise InputError(f"unroll must be True, False or None, not {self.unroll!r}.")

    @abc.abstractmethod
    def transform(self, function: VectorFunction, source: Spread) -> Spread:
        """The function's output. Its first rows correspond to the source's rows; any others are independent."""

    def init(self, model: Model, key: PRNGKeyArray) -> Gaussian:
        return RobustGaussian.of(model.initial()) if isinstance(model.noise_shape, StudentT) else model.initial()

    def step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray
    ) -> tuple[Gaussian, Float[Array, ""]]:
        if not isinstance(model.noise_shape, StudentT):
            return condition(self.joint(model, belief.moments(), step), value, side=side_of(step))

        def read(x: Float[Array, " dim"]) -> Reading:
            return model.expected_reading(x, step, jnp.zeros(model.measure_normals))

        noiseless = eqx.tree_at(lambda model: model.noise_shape, model, _NoNoise())
        mean, rows = self.joint(noiseless, belief.moments(), step)
        noise_sd = model.reading_sd(mean[: -len(value)], step)
        return condition_robustly(model.noise_shape, RobustGaussian.of(belief), mean, rows, value, noise_sd, read)

    def scheduled_step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray, seen: Bool[Array, ""]
    ) -> tuple[Belief, Float[Array, ""]]:
        if not self.is_exact_if_linear(model):
            return self.step(model, belief, step, value, key)
        return condition(self.joint(model, belief.moments(), step), value, seen)

    def takes_censoring(self, model: Model) -> bool:
        return type(self).step is GaussianFilter.step and not isinstance(model.noise_shape, StudentT)

    def is_exact_if_linear(self, model: Model) -> bool:
        return type(self).step is GaussianFilter.step and model.noise_shape is None

    def unrolls(self, model: Model) -> bool:
        if self.unroll is not None:
            return self.unroll
        # The robust update's quadrature would unroll into a program that is slow to compile.
        return super().unrolls(model) and not isinstance(model.noise_shape, StudentT)

    def for_rows(self, model: Model, rows: int) -> Self:
        is_worth_it = rows >= unrolling.MANY_ROWS and unrolling.UNROLL_UP_TO < model.dim <= unrolling.UNROLL_MANY_UP_TO
        is_plain = type(self).__module__.startswith(__package__) and model.noise_shape is None
        return dataclasses.replace(self, unroll=True) if is_worth_it and is_plain and self.unroll is None else self

    def predict(self, model: Model, before: Spread, step: Step) -> Spread:
        """The state after the step."""
        dim, source = len(before.mean), before.with_normals(model.step_normals)
        moved = self.transform(lambda z: model.advance(z[:dim], step, z[dim:]), source)
        return moved.plus_noise(model.process_root(before.mean, step))

    def joint(self, model: Model, belief: Gaussian, step: Step) -> Spread:
        """The state after the step, followed by its reading."""
        moved, moves = self.predict(model, Spread.of(belief), step), step.dt > 0
        mean = jnp.where(moves, moved.mean, belief.mean)
        state = Spread(mean, root(jnp.where(moves, gram(moved.rows), belief.covariance)))
        dim, source = len(mean), state.with_normals(model.measure_normals)
        reading = self.transform(lambda z: model.expected_reading(z[:dim], step, z[dim:]), source)
        expected, rows = reading.plus_noise(gaussian_sd(model, mean, step))
        if len(expected) == 1 and len(rows) > dim + 1:
            # The rows that are independent of the state are merged into one, which makes the update shorter.
            rows = jnp.concatenate([rows[:dim], root(gram(rows[dim:]))])
        return state.joined(Spread(expected, rows))

    def smooth(self, model: Model, beliefs: Belief, steps: Step, key: PRNGKeyArray, split: bool) -> Gaussian:
        """Rauch, Tung and Striebel (1965), by conditioning each state on the next."""

        def back(later: Gaussian, row: tuple[Gaussian, Step]) -> tuple[Gaussian, Gaussian]:
            filtered, step = row
            if split:
                twice = Gaussian(jnp.tile(filtered.mean, 2), jnp.tile(filtered.covariance, (2, 2)))
                both = Spread.of(in_substeps(_joint_substep, model, (self,), twice, step))
                joint = Spread(jnp.roll(both.mean, model.dim), jnp.roll(both.rows, model.dim, axis=1))
            else:
                joint = Spread.of(filtered).joined(self.predict(model, Spread.of(filtered), step))
            earlier = _given_next(joint, later)
            earlier = jax.tree.map(lambda moved, same: jnp.where(step.dt > 0, moved, same), earlier, later)
            return earlier, earlier

        beliefs = beliefs.moments()
        inputs = take_units(beliefs, np.s_[-2::-1]), take_units(steps, np.s_[:0:-1])
        smoothed = unrolling.scan(back, take_units(beliefs, -1), inputs, self.unrolls(model) and not split)[1]
        return jax.tree.map(lambda earlier, column: jnp.concatenate([earlier[::-1], column[-1:]]), smoothed, beliefs)


def _joint_substep(model: Model, filter: GaussianFilter, both: Gaussian, step: Step, _: Array) -> Gaussian:
    """Move the first half of a joint belief by a step, and keep the second, which is the state at the gap's start."""
    dim, rows = model.dim, root(both.covariance)
    moved = filter.predict(model, Spread(both.mean[:dim], rows[:dim, :dim]), step)
    joint = Spread(both.mean[dim:], rows[:dim, dim:]).joined(moved)
    rows = jnp.concatenate([jnp.roll(joint.rows, dim, axis=1), rows[dim:]])
    return Gaussian(jnp.roll(joint.mean, dim), gram(rows))


def _given_next(joint: Spread, later: Gaussian) -> Gaussian:
    """A state given all readings, from its joint with the next state and from that one's smoothed belief."""
    dim, (mean, rows) = len(later.mean), joint
    # The next state's mean and each of its deviations are carried back through the same gains.
    offsets = jnp.concatenate([(later.mean - mean[dim:])[None], root(later.covariance)])
    offsets = jnp.concatenate([jnp.zeros((dim + 1, dim)), offsets], axis=1)
    # What is left of a state that the others determine is rounding error, and is ignored.
    floors = jnp.sum(rows[:, dim:] ** 2, axis=0) * (100 * jnp.finfo(rows.dtype).eps) ** 2
    for column in range(dim, 2 * dim):
        gain, _ = _regression(rows, column, True, floors[column - dim])
        rows = rows - rows[:, column, None] * gain
        offsets = offsets - offsets[:, column, None] * gain
    return Gaussian(mean[:dim] - offsets[0, :dim], gram(jnp.concatenate([rows, offsets[1:]])[:, :dim]))


def gaussian_sd(model: Model, x: Float[Array, " dim"], step: Step) -> Reading:
    """The standard deviation of a reading's noise, whatever its shape."""
    sd = model.reading_sd(x, step)
    return sd if model.noise_shape is None else sd * jnp.sqrt(model.noise_shape.variance)


def _regression(
    rows: Deviations, column: int, wanted: Bool[ArrayLike, ""], floor: Scalar = 0.0
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The slope of every column on one of them, and that one's variance. Slopes are 0 if unwanted or undefined."""
    covariances = matmul(rows[:, column], rows)
    variance = covariances[column]
    idle = (variance <= floor) | jnp.logical_not(wanted)
    # A division, for the reason given in `root`.
    return jnp.where(idle, 0, covariances) / jnp.where(idle, 1, variance), variance


def condition(
    joint: Spread, value: Reading, is_read: Bool[Array, ""] | None = None, side: Float[Array, ""] | None = None
) -> tuple[Gaussian, Float[Array, ""]]:
    """Use one channel at a time, which needs no matrix inverse and lets any of them be missing.

    `is_read` says that all are there or none is, so that the gains do not depend on the reading. `side` is that
    of a censored first channel, whose update keeps the first two moments of the true posterior.
    """
    mean, rows = joint
    dim = len(mean) - len(value)
    log_likelihood = jnp.zeros(())
    for column, reading in enumerate(value, dim):
        seen = ~jnp.isnan(reading) if is_read is None else is_read
        gain, variance = _regression(rows, column, seen)
        surprise = jnp.where(seen, reading - mean[column], 0)
        certain = ~seen | (variance <= 0)
        variance = jnp.where(certain, 1, variance)
        density = -0.5 * (surprise**2 / variance + jnp.log(variance) + LOG_2PI)
        explained = gain
        if side is not None and column == dim:
            sd = jnp.sqrt(variance)
            log_chance, shift, left = truncated(surprise / sd, side)
            density = jnp.where(side == 0, density, log_chance)
            explained = gain * jnp.where(side == 0, 1, 1 - jnp.sqrt(left))
            surprise = jnp.where((side == 0) | (certain & (side * surprise > 0)), surprise, ~certain * shift * sd)
        mean = mean + gain * surprise
        rows = rows - rows[:, column, None] * explained
        # A reading that was known exactly adds nothing, unless it differs from what was known.
        agrees = jnp.abs(surprise) <= 1e-5 * jnp.abs(jnp.where(seen, reading, 0))
        log_likelihood += jnp.where(certain, jnp.where(agrees, 0, -jnp.inf), density)
    return Gaussian(mean[:dim], gram(rows[:, :dim])), log_likelihood


class KalmanFilter(GaussianFilter):
    """Kalman (1960). Exact for a linear Gaussian model; any other is linearised at the mean (the extended filter)."""

    name: ClassVar[str] = "kalman"

    def transform(self, function: VectorFunction, source: Spread) -> Spread:
        mean, slope = jax.linearize(function, source.mean)
        return Spread(mean, jax.vmap(slope)(source.rows))
