"""Time transformations Λ(t), called clocks. Wear that speeds up or slows down in t has a constant rate in Λ(t)."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxprog.model.names import by_name
from jaxprog.model.parameters import Parametric, positive, real, setting
from jaxprog.model.scale import PER_TIME, TIME, Scalar
from jaxprog.numerics.special import expm1, exprel

Times = Float[Array, "..."]


class Clock(Parametric):
    """An increasing function Λ with Λ(0) = 0, in units of time."""

    name: ClassVar[str]

    @abc.abstractmethod
    def elapsed(self, age: Times, duration: Times) -> Times:
        """Λ(age + duration) - Λ(age), without cancellation. The duration may be infinite."""

    @abc.abstractmethod
    def duration(self, age: Times, elapsed: Times) -> Times:
        """The inverse of `elapsed`; infinite if the clock never gets that far."""

    def bent(self, bend: Scalar) -> Self:
        """A candidate for data that end near time 1: `bend` runs from -1 (slowing) through 0 to 1 (speeding up)."""
        return self

    def __call__(self, age: Float[ArrayLike, "..."]) -> Times:
        age = jnp.asarray(age, float)
        return self.elapsed(jnp.zeros_like(age), age)


def clock_field() -> Clock:
    """A model's clock, which a user may give by name."""
    return eqx.field(default="linear", converter=lambda clock: by_name("clock", clock, Clock))


class LinearClock(Clock):
    """Λ(t) = t."""

    name: ClassVar[str] = "linear"

    def elapsed(self, age: Times, duration: Times) -> Times:
        return duration

    def duration(self, age: Times, elapsed: Times) -> Times:
        return elapsed


class AutoClock(LinearClock):
    """Asks `jp.fit` to choose the linear, power or exponential clock. Until then it is linear."""

    name: ClassVar[str] = "auto"


class PowerClock(Clock):
    """Λ(t) = reference · (t / reference)^exponent. A fit puts `reference` at the oldest age that it saw."""

    name: ClassVar[str] = "power"
    exponent: Scalar = positive(1.0)
    reference: Scalar = setting(1.0, TIME)

    def elapsed(self, age: Times, duration: Times) -> Times:
        def power(time: Times) -> Times:
            return self.reference * jnp.exp(self.exponent * jnp.log(time / self.reference))

        old, moving, endless = age > 0, duration > 0, jnp.isinf(duration)
        duration = jnp.where(endless, 0, duration)
        start = jnp.where(old, age, jnp.where(duration > 0, duration, self.reference))
        growth = jnp.where(old, expm1(self.exponent * jnp.log1p(duration / start)), moving)
        return jnp.where(endless, jnp.inf, power(start) * growth)

    def duration(self, age: Times, elapsed: Times) -> Times:
        from_age = age * expm1(jnp.log1p(elapsed / self(age)) / self.exponent)
        return jnp.where(age > 0, from_age, self.reference * (elapsed / self.reference) ** (1 / self.exponent))

    def bent(self, bend: Scalar) -> Self:
        return self.replace(exponent=5.0**bend, reference=1.0)


class ExponentialClock(Clock):
    """Λ(t) = (exp(growth · t) - 1) / growth. With a negative growth, wear levels off."""

    name: ClassVar[str] = "exponential"
    growth: Scalar = real(0.0, PER_TIME)

    def elapsed(self, age: Times, duration: Times) -> Times:
        endless = jnp.isinf(duration)
        finite = jnp.where(endless, 0, duration)
        limit = -1 / jnp.where(self.growth < 0, self.growth, -1)
        elapsed = jnp.exp(self.growth * age) * jnp.where(endless, limit, finite * exprel(self.growth * finite))
        return jnp.where(endless & (self.growth >= 0), jnp.inf, elapsed)

    def duration(self, age: Times, elapsed: Times) -> Times:
        steady = elapsed * jnp.exp(-self.growth * age)
        bent = jnp.log1p(jnp.maximum(self.growth * steady, -1)) / self.growth
        return jnp.where(self.growth == 0, steady, bent)

    def bent(self, bend: Scalar) -> Self:
        return self.replace(growth=6.0 * bend)
