"""Exponential paths whose two coefficients are the state, after Fan, Yung and Pecht (2014)."""

import abc
from dataclasses import KW_ONLY
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.clocks import ExponentialClock, LinearClock
from jaxprog.model.parameters import positive, real, setting
from jaxprog.model.readings import Rows
from jaxprog.model.scale import LEVEL, PER_TIME, RATE, VALUE, Dimension, Scalar
from jaxprog.models.trend import Curves, Trend, fit_curves, fit_trend
from jaxprog.numerics.special import exprel, safe_sqrt

Times = Float[Array, "..."]

# Far beyond any threshold, and still small enough to be squared in float32.
_LARGEST_EXPONENT = 30.0


class _Path(Model):
    """Health is a known function of age and two coefficients, which differ between units and walk at random."""

    _: KW_ONLY
    noise_sd: Scalar = positive(0.0, VALUE)

    @abc.abstractmethod
    def path(self, x: Vector, time: Times) -> Times:
        """Health at an age, for the coefficients `x`."""

    @abc.abstractmethod
    def wander(self) -> Vector:
        """Each coefficient's standard deviation per square root of time."""

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return x

    def process_root(self, x: Vector, step: Step) -> Vector:
        return self.wander() * safe_sqrt(step.dt)

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return self.path(x, step.time)[None]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.array([self.noise_sd])

    def _curves(self, start: Vector, readings: Rows) -> Curves:
        return fit_curves(self.path, start, jax.vmap(self.steps)(readings).time, readings.value[..., 0])

    def _trend(self, clock: ExponentialClock | LinearClock, readings: Rows) -> Trend:
        return fit_trend(clock, jax.vmap(self.steps)(readings), readings.value[..., 0])


class ExponentialPath(_Path):
    """An average unit's health is initial_level + slope · (exp(growth · t) - 1) / growth, and is read with noise.

    This is baseline + A·exp(-B·t) with A = slope / growth and B = -growth, written so that it passes smoothly through
    a straight line and suits any signal. A unit with twice the slope follows the same curve twice as fast. The state
    is the (level, slope) at age 0 of the curve that the unit is now on. See also `ExponentialDecay`.

    Attributes:
        initial_level, initial_sd: the mean and spread of the level over units.
        slope, slope_sd: those of the slope.
        growth: positive for wear that speeds up, and negative for wear that levels off.
        level_wander, slope_wander: the random walk of the state, per square root of time.
        noise_sd: the standard deviation of a reading's error.
    """

    _: KW_ONLY
    initial_level: Scalar = real(0.0, LEVEL)
    initial_sd: Scalar = positive(0.0, VALUE)
    slope: Scalar = real(1.0, RATE)
    slope_sd: Scalar = positive(0.0, RATE)
    growth: Scalar = real(0.0, PER_TIME)
    level_wander: Scalar = positive(0.0, Dimension(value=1, time=-0.5))
    slope_wander: Scalar = positive(0.0, Dimension(value=1, time=-1.5))

    name: ClassVar[str] = "exponential"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (LEVEL, RATE)

    def initial(self) -> Gaussian:
        sd = jnp.array([self.initial_sd, self.slope_sd])
        return Gaussian(jnp.array([self.initial_level, self.slope]), jnp.diag(sd**2))

    def path(self, x: Vector, time: Times) -> Times:
        straight, flat = x[1] * time, self.slope == 0
        bend = jnp.where(flat, 0, self.growth) / jnp.where(flat, 1, self.slope)
        return x[0] + straight * exprel(jnp.minimum(bend * straight, _LARGEST_EXPONENT))

    def wander(self) -> Vector:
        return jnp.array([self.level_wander, self.slope_wander])

    def guess(self, readings: Rows) -> Self:
        trend = self._trend(ExponentialClock(), readings)
        # If units wear in different directions, the search starts from a straight line.
        agreement = trend.slope**2 / (trend.slope**2 + (trend.slope_sd / 3) ** 2)
        growth = trend.clock.growth  # type: ignore[attr-defined]
        bent = self.replace(slope=trend.slope, growth=growth * agreement)
        curves = bent._curves(jnp.array([trend.level, trend.slope]), readings)
        return bent.replace(
            initial_level=curves.mean[0],
            initial_sd=jnp.maximum(curves.sd[0], trend.scatter / 3),
            slope_sd=jnp.maximum(curves.sd[1], trend.scatter / trend.span),
            level_wander=trend.scatter,
            slope_wander=trend.scatter / trend.span,
            noise_sd=trend.jitter,
        )


class ExponentialDecay(_Path):
    """Health is baseline + A·exp(-B·t), and is read with noise. The state is (A, B), as in Fan et al. (2014).

    Attributes:
        amplitude, amplitude_sd: the mean and spread of A over units.
        rate, rate_sd: those of B, which is negative for a signal that grows.
        amplitude_wander, rate_wander: the random walk of the state, per square root of time.
        baseline: the level that health decays to. It is known, and is not fitted.
        noise_sd: the standard deviation of a reading's error.
    """

    _: KW_ONLY
    amplitude: Scalar = real(1.0, VALUE)
    amplitude_sd: Scalar = positive(0.0, VALUE)
    rate: Scalar = real(1.0, PER_TIME)
    rate_sd: Scalar = positive(0.0, PER_TIME)
    amplitude_wander: Scalar = positive(0.0, Dimension(value=1, time=-0.5))
    rate_wander: Scalar = positive(0.0, Dimension(time=-1.5))
    baseline: Scalar = setting(0.0, LEVEL)

    name: ClassVar[str] = "exponential-decay"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (VALUE, PER_TIME)

    def initial(self) -> Gaussian:
        sd = jnp.array([self.amplitude_sd, self.rate_sd])
        return Gaussian(jnp.array([self.amplitude, self.rate]), jnp.diag(sd**2))

    def path(self, x: Vector, time: Times) -> Times:
        return self.baseline + x[0] * jnp.exp(jnp.minimum(-x[1] * time, _LARGEST_EXPONENT))

    def wander(self) -> Vector:
        return jnp.array([self.amplitude_wander, self.rate_wander])

    def pinned(self, level: Scalar) -> dict[str, Scalar]:
        return {"amplitude": level - self.baseline}

    def guess(self, readings: Rows) -> Self:
        line = self._trend(LinearClock(), readings)
        middle = line.level + line.slope * line.span / 2 - self.baseline
        rate = -line.slope * middle / (middle**2 + line.scatter**2)
        curves = self._curves(jnp.array([middle * jnp.exp(rate * line.span / 2), rate]), readings)
        return self.replace(
            amplitude=curves.mean[0],
            amplitude_sd=curves.sd[0],
            rate=curves.mean[1],
            rate_sd=curves.sd[1],
            amplitude_wander=curves.scatter / jnp.sqrt(line.span),
            rate_wander=curves.scatter / (jnp.abs(middle) + curves.scatter) / line.span**1.5,
            noise_sd=curves.scatter,
        )
