"""The base class of the monotone degradation processes."""

import abc
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.model.base import Normals, Particles, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.parameters import positive
from jaxprog.model.scale import LEVEL, VALUE, Dimension, Scalar
from jaxprog.models.drift import DIFFUSION, DriftProcess
from jaxprog.models.trend import Trend
from jaxprog.numerics import draws
from jaxprog.numerics.special import normal_log_density
from jaxprog.numerics.tracing import float_dtype, is_traced

Numbers = Float[Array, "..."]


class Span(NamedTuple):
    """A stretch of clock time: how much had passed before it, and its own length, which is never quite zero."""

    before: Numbers
    length: Numbers


class WearProcess(DriftProcess):
    """Health is a starting level plus or minus wear, which only grows, and is read with Gaussian noise.

    Each unit has its own pace: its rate of wear over the fleet's mean. Given the pace, increments are independent.
    The wear so far must hold all that the past says about the pace, so that the state (health, wear) is Markov with
    the pace integrated out. A subclass gives the distribution of the increments, and gets the smoother and both
    fitters.
    """

    _: KW_ONLY
    diffusion: Scalar = positive(1.0, DIFFUSION)

    default_filter: ClassVar[str] = "particle"
    default_fitter: ClassVar[str] = "quadrature"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (LEVEL, VALUE)
    monotone: ClassVar[bool] = True
    may_be_static: ClassVar[bool] = False  # The pace is integrated out, and `restart` draws the starting level.

    def __check_init__(self) -> None:
        for name in ("drift", "diffusion"):
            if not is_traced(value := getattr(self, name)) and np.any(value == 0):
                raise InputError(f"{type(self).__name__}: {name} cannot be 0. Use a WienerProcess for that.")

    # With the pace integrated out: for filters, smoothers and simulation.

    @abc.abstractmethod
    def increment_moments(self, wear: Numbers, span: Span) -> tuple[Numbers, Numbers]:
        """The mean and variance of the next increment, given the wear so far."""

    @abc.abstractmethod
    def draw_increments(self, key: PRNGKeyArray, wear: Float[Array, " count"], span: Span) -> Float[Array, " count"]:
        """The next increment of each particle."""

    @abc.abstractmethod
    def increment_log_density(self, increment: Numbers, wear: Numbers, span: Span) -> Numbers:
        """The log density of a positive increment."""

    # Given the pace: for the likelihood by quadrature.

    @abc.abstractmethod
    def pace_log_density(self, log_pace: Numbers) -> Numbers:
        """The log density over units of the logarithm of the pace."""

    @abc.abstractmethod
    def blurred(self, seen: Numbers, variance: Numbers, pace: Numbers, length: Numbers) -> tuple[Numbers, ...]:
        """For `seen` = increment + N(0, variance): its log density, and the increment's mean and variance given it."""

    # How a unit's total wear is split between its steps, which does not depend on the pace: for stochastic EM.

    @abc.abstractmethod
    def split_statistic(self, increments: Float[Array, "paths rows"], lengths: Float[Array, " rows"]) -> Numbers:
        """Averages over the paths that are enough for `split_log_density`."""

    @abc.abstractmethod
    def split_log_density(self, statistic: Numbers, lengths: Float[Array, " rows"]) -> Numbers:
        """The mean log density of the increments given their sum, up to a constant. Rows of length 0 do not count."""

    @property
    def direction(self) -> Numbers:
        """+1 if health rises with wear, and -1 if it falls."""
        return jnp.where(self.drift < 0, -1.0, 1.0)

    @property
    def shape_rate(self) -> Numbers:
        """An average unit's squared mean wear over its variance, per unit of clock time."""
        return jnp.square(self.drift / self.diffusion)

    @property
    def grain(self) -> Numbers:
        """An average unit's variance of wear over its mean: the size of the jumps that wear is made of."""
        return jnp.square(self.diffusion) / jnp.abs(self.drift)

    @property
    def pace_variance(self) -> Numbers:
        """The variance of the pace over units. It is kept above 0, so that identical units need no special case."""
        return jnp.square(self.drift_sd / self.drift) + 1e-9

    def span(self, step: Step) -> Span:
        return Span(self.clock(step.start), self.nonzero(self.clock.elapsed(step.start, step.dt)))

    def nonzero(self, length: Numbers) -> Numbers:
        """A length of clock time, raised if need be to one in which wear is all but impossible."""
        return jnp.maximum(length, 1e-12 / self.shape_rate)

    def worn(self, x: Numbers, increment: Numbers) -> Numbers:
        """A state, or particles, after more wear."""
        return jnp.stack([x[0] + self.direction * increment, x[1] + increment])

    def noise_at(self, time: Numbers) -> Numbers:
        """`noise_sd`, kept above the rounding error of health so that it may be 0."""
        rounding = 100 * max(np.finfo(float_dtype()).eps, 1e-10) * (jnp.abs(self.drift) * self.clock(time) + self.grain)
        return jnp.sqrt(jnp.square(self.noise_sd) + rounding**2)

    def initial(self) -> Gaussian:
        return Gaussian(jnp.array([self.initial_level, 0.0]), jnp.diag(jnp.array([self.initial_sd, 0.0]) ** 2))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return self.worn(x, self.increment_moments(x[1], self.span(step))[0])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "dim 1"]:
        variance = self.increment_moments(jnp.maximum(x[1], 0), self.span(step))[1]
        return self.worn(jnp.zeros(2), jnp.sqrt(variance))[:, None]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return self.noise_at(step.time)[None]

    def propagate(self, key: PRNGKeyArray, particles: Particles, step: Step) -> Particles:
        return self.worn(particles, self.draw_increments(key, particles[1], self.span(step)))

    def restart(
        self, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]:
        """Each particle's starting level drawn given a first reading, and the log of prior over proposal density."""
        noise, expected = self.noise_at(step.time), self.initial_level + self.direction * particles[1]
        total, surprise = jnp.hypot(noise, self.initial_sd), value[0] - expected
        error = surprise * (noise / total) ** 2 + noise * (self.initial_sd / total) * draws.normal(key, surprise.shape)
        health = jnp.where(self.initial_sd > 0, value[0] - error, expected)
        correction = normal_log_density(surprise, total) - normal_log_density(value[0] - health, noise)
        return jnp.stack([health, particles[1]]), correction

    def transition_log_density(self, after: Vector, x: Vector, step: Step) -> Float[Array, ""]:
        """The density of the new health, which settles the new wear."""
        increment = self.direction * (after[0] - x[0])
        # An increment lost to rounding counts as a tiny one.
        density = self.increment_log_density(jnp.maximum(increment, 1e-20 * self.grain), x[1], self.span(step))
        return jnp.where(increment < 0, -jnp.inf, density)

    def future_log_density(self, x: Vector, after: Vector, step: Step, last: Vector, end: Step) -> Float[Array, ""]:
        """The density of a future path of health, up to a factor without `x`: it needs only the first and last."""
        joined = jnp.stack([after[0], x[1] + jnp.abs(after[0] - x[0])])
        rest = self.transition_log_density(last, joined, end._replace(dt=end.time - step.time))
        return self.transition_log_density(after, x, step) + jnp.where(end.time > step.time, rest, 0)

    def rejoined(self, path: Float[Array, "rows dim"]) -> Float[Array, "rows dim"]:
        """A path whose pieces had different starting levels, with wear counted from that of the first."""
        return jnp.stack([path[:, 0], path[0, 1] + jnp.abs(path[:, 0] - path[0, 0])], axis=1)

    def feasible(self, trend: Trend) -> Trend:
        slope = jnp.where(trend.slope < 0, -1, 1) * jnp.maximum(jnp.abs(trend.slope), trend.scatter / trend.span)
        return trend._replace(slope=slope, slope_sd=jnp.minimum(trend.slope_sd, jnp.abs(slope)))
