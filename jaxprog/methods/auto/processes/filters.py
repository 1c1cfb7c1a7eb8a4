"""The augmented Kalman filter (de Jong 1991), which keeps all that a unit's readings say about its start and rate.

One scalar filter for the Brownian motion is applied to the readings and to both regressors. Its innovations are
uncorrelated, so the start and the rate follow by recursive least squares. Variances are in multiples of the noise's.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.paths import Number

PerModel = Float[Array, "*units models"]

# Readings that are closer than this share of the oldest age split one reading's weight. Their errors are seldom
# independent, and a process fitted to a few of them cannot tell.
_CLOSEST, _LEAST_WEIGHT = 1 / 128, 1e-4
_FLAT_PRIOR, _LARGEST_EXPONENT = 1e-12, 25.0


class ProcessClock(NamedTuple):
    """L(t) = expm1(growth t^power) / expm1(growth), which is 0 at age 0 and 1 at age 1. `growth` is never zero."""

    power: PerModel
    growth: PerModel

    def at(self, age: PerModel) -> PerModel:
        exponent = jnp.minimum(self.growth * jnp.exp(self.power * jnp.log(jnp.maximum(age, 0))), _LARGEST_EXPONENT)
        return jnp.expm1(exponent) / jnp.expm1(self.growth)

    def age_at(self, value: PerModel) -> PerModel:
        """The inverse of `at`. It is infinite if the clock levels off below the value."""
        return (jnp.log1p(jnp.maximum(value * jnp.expm1(self.growth), -1)) / self.growth) ** (1 / self.power)


class ProcessFilters(NamedTuple):
    """A unit's filter for each process.

    Attributes:
        clock: its value at the last reading.
        of_one, of_clock, of_wear, variance: the filtered Brownian motion, had the readings been all 1, the clock's
            values, or the wear; and the variance that the three have in common.
        centre, level, level_weight: `level` estimates start + `centre` * rate, with a variance of 1 / `level_weight`.
        rate, rate_weight: the same for the rate. The two errors are independent.
        squares, log_variances: the sum of the squared residuals, and that of the logs of the innovations' variances.
    """

    age: PerModel
    clock: PerModel
    of_one: PerModel
    of_clock: PerModel
    of_wear: PerModel
    variance: PerModel
    centre: PerModel
    level: PerModel
    level_weight: PerModel
    rate: PerModel
    rate_weight: PerModel
    squares: PerModel
    log_variances: PerModel

    @staticmethod
    def blank(shape: tuple[int, ...]) -> "ProcessFilters":
        start = {"age": -1.0, "level_weight": _FLAT_PRIOR, "rate_weight": _FLAT_PRIOR}
        return ProcessFilters._make(np.full(shape, start.get(name, 0.0)) for name in ProcessFilters._fields)

    def with_reading(
        self, diffusion: PerModel, now: PerModel, step: PerModel, noise: PerModel, wear: Number
    ) -> "ProcessFilters":
        """`diffusion` is the Brownian motion's variance per unit of the clock, which has moved by `step` to `now`.

        A reading that is NaN changes nothing. `age` and `clock` are left for the caller to set.
        """
        predicted = self.variance + diffusion * step
        weight = 1 / (predicted + noise)
        one, time, value, gain = 1 - self.of_one, now - self.of_clock, wear - self.of_wear, predicted * weight

        # Two Givens rotations without square roots (Gentleman 1973). Normal equations would cancel in float32.
        level_weight = self.level_weight + weight * one**2
        share, left = weight * one / level_weight, weight * self.level_weight / level_weight
        later, higher = time - one * self.centre, value - one * self.level
        rate_weight, residual = self.rate_weight + left * later**2, higher - later * self.rate
        updated = self._replace(
            of_one=self.of_one + gain * one,
            of_clock=self.of_clock + gain * time,
            of_wear=self.of_wear + gain * value,
            variance=gain * noise,
            centre=self.centre + share * later,
            level=self.level + share * higher,
            level_weight=level_weight,
            rate=self.rate + left * later * residual / rate_weight,
            rate_weight=rate_weight,
            squares=self.squares + left * self.rate_weight / rate_weight * residual**2,
            log_variances=self.log_variances - jnp.log(weight),
        )
        return jax.tree.map(lambda old, new: jnp.where(jnp.isnan(wear), old, new), self, updated)


def run_filters(
    clock: ProcessClock,
    diffusion: PerModel,
    filters: ProcessFilters,
    ages: Float[Array, "rows ..."],
    wear: Float[Array, "rows ..."],
) -> tuple[ProcessFilters, ProcessFilters]:
    """The filters after all of the rows, and after each. A row must broadcast with a field of `filters`."""

    def step(old: ProcessFilters, row: tuple[Array, ...]) -> tuple[ProcessFilters, ProcessFilters]:
        return (old.with_reading(diffusion, *row),) * 2

    # What depends on the ages alone is found outside the loop, which then compiles to fewer kernels.
    read = jax.lax.cummax(jnp.where(jnp.isnan(wear), -1, ages))
    latest = jax.vmap(jnp.maximum, (0, None))(jnp.concatenate([jnp.full_like(read[:1], -1), read]), filters.age)
    now = jax.vmap(clock.at)(latest)
    noise = 1 / jnp.clip(jnp.diff(latest, axis=0) / _CLOSEST, _LEAST_WEIGHT, 1)
    rows = now[1:], jnp.abs(jnp.diff(now, axis=0)), noise, wear
    last, each = jax.lax.scan(step, filters._replace(age=None, clock=None), rows)  # type: ignore[arg-type]
    age, now = (jax.vmap(partial(jnp.broadcast_to, shape=filters.rate.shape))(values) for values in (latest, now))
    return last._replace(age=age[-1], clock=now[-1]), each._replace(age=age[1:], clock=now[1:])
