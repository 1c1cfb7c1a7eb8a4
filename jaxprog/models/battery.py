"""A battery's impedance, which grows exponentially at a rate that is learned (Liu et al. 2012, Eq. 11)."""

from dataclasses import KW_ONLY
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.clocks import LinearClock
from jaxprog.model.parameters import positive, real, setting
from jaxprog.model.readings import Rows
from jaxprog.model.scale import LEVEL, PER_TIME, VALUE, Dimension, Scalar
from jaxprog.models.trend import fit_trend
from jaxprog.numerics.special import safe_sqrt

# E-folds in one step, and the size of Z that still grows. Beyond them a far forecast would overflow float32.
_MOST_GROWTH = 15.0
_LARGEST = 1e9


class Battery(Model):
    """Z' = Z · exp(Λ dt) + w and Λ' = Λ + u, read as Z + v. The state is the impedance Z = R_E + R_CT and its rate Λ.

    Growth is in proportion to the reading, so the model suits a signal that keeps clear of `floor`.

    Attributes:
        initial_level, initial_sd: Z at age 0 (Φ), and its spread between cells.
        rate, rate_sd: Λ at age 0, and its spread between cells.
        process_sd, rate_process_sd: w and u, per square root of time.
        noise_sd: v.
        floor: the reading at which Z is zero.
    """

    _: KW_ONLY
    initial_level: Scalar = real(1.0, LEVEL)
    initial_sd: Scalar = positive(0.01, VALUE)
    rate: Scalar = real(0.01, PER_TIME)
    rate_sd: Scalar = positive(0.003, PER_TIME)
    process_sd: Scalar = positive(0.001, Dimension(value=1, time=-0.5))
    rate_process_sd: Scalar = positive(0.0003, Dimension(time=-1.5))
    noise_sd: Scalar = positive(0.01, VALUE)
    floor: Scalar = setting(0.0, LEVEL)

    name: ClassVar[str] = "battery"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (LEVEL, PER_TIME)

    def initial(self) -> Gaussian:
        sd = jnp.array([self.initial_sd, self.rate_sd])
        return Gaussian(jnp.array([self.initial_level, self.rate]), jnp.diag(sd**2))

    @property
    def step_normals(self) -> int:
        return 2

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        # The rate wanders within the step too, so a long step is as uncertain as the short ones that it spans.
        wander = self.rate_process_sd * safe_sqrt(step.dt)
        mean_rate = x[1] + wander * (normals[0] / 2 + normals[1] / 12**0.5)
        growth = jnp.expm1(jnp.minimum(mean_rate * step.dt, _MOST_GROWTH))
        size = jnp.clip(x[0] - self.floor, -_LARGEST, _LARGEST)
        return jnp.array([x[0] + size * growth, x[1] + wander * normals[0]])

    def process_root(self, x: Vector, step: Step) -> Float[Array, " dim"]:
        return jnp.array([self.process_sd * safe_sqrt(step.dt), 0.0])

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return x[:1]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.reshape(self.noise_sd, 1)

    def guess(self, readings: Rows) -> Self:
        trend = fit_trend(LinearClock(), jax.vmap(self.steps)(readings), readings.value[..., 0])
        midway = trend.level + trend.slope * trend.span / 2 - self.floor
        size = jnp.maximum(jnp.abs(midway), 0.1)
        return self.replace(
            initial_level=trend.level,
            initial_sd=trend.level_sd,
            rate=jnp.where(midway < 0, -1, 1) * trend.slope / size,
            rate_sd=trend.slope_sd / size,
            process_sd=trend.scatter / jnp.sqrt(trend.span),
            rate_process_sd=trend.scatter / size / trend.span**1.5,
            noise_sd=trend.jitter,
        )

    def pinned(self, level: Scalar) -> dict[str, Scalar]:
        return {"initial_level": level, "initial_sd": 0.0}
