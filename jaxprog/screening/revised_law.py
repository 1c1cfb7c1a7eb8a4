"""The life distribution of a unit whose last readings were not used, or whose age was inferred."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.model.law import Law, Number
from jaxprog.model.scale import Quantity


class RevisedLaw(Law):
    """A life distribution at a time `elapsed` later, given that the unit still works, and widened about its median.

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
