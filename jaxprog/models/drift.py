"""The parameters and starting values that the Wiener process and the monotone processes share."""

from dataclasses import KW_ONLY
from typing import Self

import jax
import jax.numpy as jnp

from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.clocks import AutoClock, Clock, clock_field
from jaxprog.model.parameters import positive, real
from jaxprog.model.readings import Rows
from jaxprog.model.scale import LEVEL, RATE, VALUE, Dimension, Scalar
from jaxprog.models.trend import Trend, fit_trend

DIFFUSION = Dimension(value=1, time=-0.5)


class DriftProcess(Model):
    """Health, the first state, leaves its starting level at a rate of the unit's own, in the time of a clock.

    Attributes:
        drift, drift_sd: the mean and spread over units of the change in health per unit of clock time. A negative
            drift is a signal that falls.
        diffusion: the standard deviation of an average unit's wandering, per square root of clock time.
        noise_sd: the standard deviation of a reading's error.
        initial_level, initial_sd: the mean and spread over units of health at age 0.
        clock: "linear", "power", "exponential" or a `Clock`; or "auto", for `jp.fit` to choose.
    """

    _: KW_ONLY
    drift: Scalar = real(1.0, RATE)
    drift_sd: Scalar = positive(0.0, RATE)
    diffusion: Scalar = positive(0.0, DIFFUSION)
    noise_sd: Scalar = positive(0.0, VALUE)
    initial_level: Scalar = real(0.0, LEVEL)
    initial_sd: Scalar = positive(0.0, VALUE)
    clock: Clock = clock_field()

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return x[:1]

    @classmethod
    def for_name(cls) -> Self:
        return cls(clock=AutoClock())

    def guess(self, readings: Rows) -> Self:
        trend = self.feasible(fit_trend(self.clock, jax.vmap(self.steps)(readings), readings.value[..., 0]))
        return self.replace(
            drift=trend.slope,
            drift_sd=trend.slope_sd,
            diffusion=2 * trend.scatter / jnp.sqrt(trend.span),
            noise_sd=trend.jitter,
            initial_level=trend.level,
            initial_sd=trend.level_sd,
            clock=trend.clock,
        )

    def feasible(self, trend: Trend) -> Trend:
        """The nearest trend that the process can have."""
        return trend
