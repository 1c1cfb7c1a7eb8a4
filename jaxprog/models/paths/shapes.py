"""The built-in paths. Each is a slope times a clock."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxprog.model.clocks import Clock, ExponentialClock, LinearClock, PowerClock, Times
from jaxprog.model.scale import Quantity, Scalar


class _LogarithmicClock(Clock):
    """Λ(t) = log(1 + rate · t)."""

    rate: Scalar

    def elapsed(self, age: Times, duration: Times) -> Times:
        endless = jnp.isinf(duration)
        return jnp.where(endless, jnp.inf, jnp.log1p(jnp.where(endless, 0, duration) / (age + 1 / self.rate)))

    def duration(self, age: Times, elapsed: Times) -> Times:
        return (age + 1 / self.rate) * jnp.expm1(elapsed)


class _SaturatingClock(Clock):
    """Λ(t) = 1 - exp(-rate · t)."""

    rate: Scalar

    def elapsed(self, age: Times, duration: Times) -> Times:
        return self.rate * ExponentialClock(-self.rate).elapsed(age, duration)

    def duration(self, age: Times, elapsed: Times) -> Times:
        return ExponentialClock(-self.rate).duration(age, elapsed / self.rate)


class Shape(NamedTuple):
    """A built-in path.

    Attributes:
        clock: makes the clock from the value of the shape's parameter.
        parameter, default: that parameter's name, if there is one, and its value where none is given.
        candidate: a value for readings up to an age, as `bend` runs from -1 to 1.
    """

    clock: Callable[[Quantity], Clock]
    parameter: str | None = None
    default: float = 1.0
    candidate: Callable[[Quantity, Quantity], Quantity] = lambda bend, age: bend


SHAPES = {
    "linear": Shape(lambda _: LinearClock()),
    "square-root": Shape(lambda _: PowerClock(0.5)),
    "power": Shape(PowerClock, "exponent", 1.0, lambda bend, age: 5.0**bend),
    "exponential": Shape(ExponentialClock, "growth", 0.0, lambda bend, age: 6 * bend / age),
    "logarithmic": Shape(_LogarithmicClock, "rate", 1.0, lambda bend, age: 30 * 100.0**bend / age),
    "saturating": Shape(_SaturatingClock, "rate", 1.0, lambda bend, age: 3 * 10.0**bend / age),
}
