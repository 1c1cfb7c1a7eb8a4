"""The age of a unit whose record begins partway through its life, and the law of life that allows for its error."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.model.law import Law, Number
from jaxprog.model.scale import Quantity
from jaxprog.numerics.tracing import library
from jaxprog.screening.screen import Screen, age_at

Table = Float[Array | np.ndarray, "units readings"]  # NaN after a unit's last reading.
PerUnit = Float[Array, " units"]


def virtual_age(screen: Screen, time: Table, wear: Table) -> tuple[PerUnit, PerUnit]:
    """The age at each first reading that explains a unit's wear (Kijima 1989), and the relative error of its speed.

    Its speed along the fleet's curve comes from the two halves of its readings, shrunk towards the fleet's.
    """
    xp = library(time, wear)
    count, position = xp.sum(~xp.isnan(wear), axis=1), xp.arange(wear.shape[1])
    half, since = (count + 1) // 2, time - time[:, :1]
    points = []
    for chosen in (position < half[:, None], (position >= (count - half)[:, None]) & (position < count[:, None])):
        when, level = (xp.sum(xp.where(chosen, table, 0), axis=1) / half for table in (since, wear))
        error = screen.step_sd(level) / xp.sqrt(2 * half)
        age, later = age_at(screen.curve, level), age_at(screen.curve, xp.maximum(level, 0) + error)
        points.append((when, age, later - age))
    (early, young, young_sd), (late, old, old_sd) = points
    span, variance = late - early, young_sd**2 + old_sd**2
    precision = screen.speed_sd**-2.0 + span**2 / variance
    speed = xp.maximum((screen.speed_sd**-2.0 + span * (old - young) / variance) / precision, 0.2)
    return xp.maximum(young / speed - early, 0), xp.minimum(precision**-0.5 / speed, 1)


class RevisedLaw(Law):
    """A law seen `elapsed` later, given that the unit still works, and then spread out about its median.

    Attributes:
        passed: the chance of failure within `elapsed`.
        median, power: a life t becomes median * (t / median) ** power.
    """

    law: Law
    elapsed: Quantity
    passed: Quantity
    median: Quantity
    power: Quantity

    def p_failed(self) -> Number:
        return 1 - (1 - self.law.p_failed()) * (1 - self.passed)

    def typical(self) -> Number:
        return self.law.typical()

    def cdf(self, time: Number) -> Number:
        chance = self.law.cdf(self.elapsed + self._spread(time, 1 / self.power))
        return jnp.clip((chance - self.passed) / (1 - self.passed), 0, 1)

    def cdf_by_draw(self, time: Number) -> Float[Array, " draws"]:
        chances = self.law.cdf_by_draw(self.elapsed + self._spread(time, 1 / self.power))
        passed = jnp.where(self.elapsed > 0, self.law.cdf_by_draw(jnp.where(self.elapsed > 0, self.elapsed, 1)), 0)
        return jnp.where(passed < 1, (chances - passed) / (1 - passed), 1)

    def pdf(self, time: Number) -> Number:
        inner = self._spread(time, 1 / self.power)
        return self.law.pdf(self.elapsed + inner) * inner / (self.power * time * (1 - self.passed))

    def quantile(self, level: Number) -> Number:
        life = self.law.quantile(self.passed + (1 - self.passed) * level) - self.elapsed
        return self._spread(jnp.maximum(life, 0), self.power)

    def _spread(self, time: Number, power: Number) -> Number:
        return jnp.where(power == 1, time, self.median * (time / self.median) ** power)
