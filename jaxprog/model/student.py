"""Heavy-tailed measurement noise."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError

Numbers = Float[Array, "..."]

_NODES = 10


class StudentT(eqx.Module):
    """Student's t, as a model's `noise_shape`. Then a spike or a drop-out moves neither the fit nor the forecast.

    `noise_sd` becomes the scale of the t, which is about the standard deviation of the ordinary readings.

    Attributes:
        degrees: of freedom, from 1 up. Fewer give heavier tails. It is not fitted.
    """

    degrees: float = eqx.field(default=4.0, static=True, converter=float)

    def __check_init__(self) -> None:
        if not 1 <= self.degrees < math.inf:
            raise InputError(f"degrees must be finite and at least 1, not {self.degrees}. 4 suits most data.")

    @property
    def variance(self) -> float:
        return self.degrees / (self.degrees - 2) if self.degrees > 2 else math.inf

    def log_prob(self, value: Numbers) -> Numbers:
        half = self.degrees / 2
        peak = math.lgamma(half + 0.5) - math.lgamma(half) - math.log(self.degrees * math.pi) / 2
        return peak - (half + 0.5) * jnp.log1p(jnp.square(value) / self.degrees)

    def cdf(self, value: Numbers) -> Numbers:
        tail = jax.scipy.special.betainc(self.degrees / 2, 0.5, self.degrees / (self.degrees + jnp.square(value))) / 2
        return jnp.where(value < 0, tail, 1 - tail)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Numbers:
        return jax.random.t(key, self.degrees, sample_shape)

    def as_normals(self, error: Float[Array, ""]) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
        """The precisions and log weights of a mixture of normals that matches the t near zero and near `error`.

        A t is a normal whose precision is gamma distributed. Half the nodes are Gauss's for that gamma, and half for
        what it becomes if the noise is as large as `error`. They share the weight as in Veach and Guibas (1995).
        """
        usual, usual_weights = _gamma_rule(self.degrees / 2)
        wild, wild_weights = _gamma_rule(self.degrees / 2 + 0.5)
        precisions = jnp.concatenate([usual * 2 / self.degrees, wild * 2 / (self.degrees + error**2)])
        precisions = jnp.maximum(precisions, 1e-36)  # Short of underflow in float32.
        odds = (jnp.log(precisions / (2 * math.pi)) - precisions * error**2) / 2 - self.log_prob(error)
        return precisions, -jnp.logaddexp(0, odds) + np.log(np.concatenate([usual_weights, wild_weights]))


def _gamma_rule(shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights for a gamma distribution of unit rate (Golub and Welsch 1969).

    The rule is exact for polynomials in the logarithm, which reaches the small precisions that Laguerre's misses.
    """
    logs = np.linspace(-10 / shape**0.5 - 40 / shape, 10 / shape**0.5, 4001)
    mass = np.exp(shape * (logs - np.expm1(logs)))
    basis = np.linalg.qr(np.sqrt(mass)[:, None] * np.vander(logs / logs[-1], _NODES, increasing=True))[0]
    nodes, vectors = np.linalg.eigh(basis.T * logs @ basis)
    return shape * np.exp(nodes), vectors[0] ** 2
