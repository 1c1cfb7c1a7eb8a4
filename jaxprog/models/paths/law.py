"""The remaining life of a path that is linear in a Gaussian intercept and slope."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.model.law import Law, Number
from jaxprog.numerics.special import normal_cdf, safe_sqrt
from jaxprog.numerics.tracing import epsilon, fresh

# Gauss-Legendre nodes on (0, 1), drawn further towards both ends, where the integrand has its boundary layers.
_EVEN, _EVEN_WEIGHTS = np.polynomial.legendre.leggauss(32)
_NODES, _WEIGHTS = (1 + np.sin(np.pi / 2 * _EVEN)) / 2, np.pi / 4 * np.cos(np.pi / 2 * _EVEN) * _EVEN_WEIGHTS
_SURE = 12.0  # A normal score beyond which no probability changes.


class LineLaw(Law):
    """The time at which gap - speed · time reaches 0, given that the gap is positive. The two are jointly normal.

    Attributes:
        mean: of (gap, speed).
        rows: deviations whose Gram matrix is their covariance, which may be singular.
        reachable: False if the threshold is one that health only tends to.
    """

    mean: Float[Array, "2"]
    rows: Float[Array, "2 2"]
    reachable: Bool[Array, ""]

    def _sizes(self) -> Float[Array, "2"]:
        return safe_sqrt(self.mean**2 + jnp.sum(self.rows**2, axis=0))

    def _score(self, mean: Number, deviations: Float[Array, "2"]) -> Number:
        """The floor makes a path without any spread a very steep step, which a root finder can still follow."""
        variance = jnp.sum(deviations**2) + (10 * epsilon() ** 0.75 * self._sizes()[0]) ** 2
        return jnp.clip(mean / jnp.sqrt(jnp.where(variance > 0, variance, 1)), -_SURE, _SURE)

    def p_failed(self) -> Number:
        return jnp.where(self._sizes()[0] > 0, normal_cdf(-self._score(self.mean[0], self.rows[:, 0])), 1)

    def typical(self) -> Number:
        gap, speed = self._sizes()
        return jnp.where((gap > 0) & (speed > 0), gap / jnp.where(speed > 0, speed, 1), 1)

    def cdf(self, time: Number) -> Number:
        """P(gap > 0 ≥ later gap), by integrating the normal density from a correlation of 1 (Plackett 1954)."""
        time = jnp.minimum(time, self.typical() / epsilon())
        first, second = self.rows[:, 0], self.rows[:, 0] - time * self.rows[:, 1]
        now, later = self._score(self.mean[0], first), self._score(self.mean[0] - time * self.mean[1], second)
        area = time * jnp.abs(self.rows[0, 0] * self.rows[1, 1] - self.rows[0, 1] * self.rows[1, 0])
        overlap = jnp.sum(first * second)
        angle = jnp.arctan2(area, jnp.where((area == 0) & (overlap == 0), 1, overlap))

        halves = jnp.clip(angle * fresh(_NODES) / 2, epsilon() ** 0.5, np.pi / 2 - epsilon() ** 0.5)
        exponent = ((now - later) / jnp.sin(halves)) ** 2 + ((now + later) / jnp.cos(halves)) ** 2
        crossing = angle / (2 * np.pi) * jnp.sum(fresh(_WEIGHTS) * jnp.exp(-exponent / 8))
        # Of the two ways to write Φ(now) - Φ(later), the one in the nearer tail keeps its digits.
        side = jnp.where(now + later > 0, -1, 1)
        aligned = jnp.maximum(side * (normal_cdf(side * now) - normal_cdf(side * later)), 0)
        return jnp.where(self.reachable, jnp.minimum((aligned + crossing) / normal_cdf(now), 1), 0)
