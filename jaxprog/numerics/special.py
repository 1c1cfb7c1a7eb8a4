"""Elementary and special functions, in forms that keep their accuracy and their gradients."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betainc
from jaxtyping import Array, ArrayLike, Float

from jaxprog.numerics.roots import increasing_root

LOG_2PI = math.log(2 * math.pi)
_EXPREL_SERIES = tuple(1 / math.factorial(power + 1) for power in range(13))
_PIVOT = 5.0
Number = Float[Array, ""]


def safe_sqrt(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """The square root, with value and gradient 0 at and below zero."""
    x = jnp.asarray(x)
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def expm1(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """exp(x) - 1. On a CPU, XLA's own takes one float64 at a time."""
    x = jnp.asarray(x)
    return _expm1(x) if x.dtype == np.float64 else jnp.expm1(x)


@jax.custom_jvp
@jax.jit
def _expm1(x: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(jnp.abs(x) < 0.3, x * horner(_EXPREL_SERIES, x), jnp.exp(x) - 1)


_expm1.defjvps(lambda change, _, x: change * jnp.exp(x))


def exprel(x: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """(exp(x) - 1) / x, smooth through zero."""
    x = jnp.asarray(x)
    near = jnp.abs(x) < 1e-3
    safe = jnp.where(near, 1, x)
    return jnp.where(near, 1 + x / 2 * (1 + x / 3 * (1 + x / 4)), expm1(safe) / safe)


def normal_log_density(deviation: Float[ArrayLike, "..."], sd: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    return -0.5 * (jnp.square(deviation * jnp.reciprocal(sd)) + LOG_2PI) - jnp.log(sd)


def singular_normal_log_density(
    x: Float[Array, " n"], mean: Float[Array, " n"], factor: Float[Array, "n n"]
) -> Float[Array, ""]:
    """The log density of a Gaussian, given the upper Cholesky factor of its covariance, which may have zero rows.

    An entry without variance of its own adds nothing if it has the value that the others imply, and -inf if not.
    """
    rest, total = x - mean, jnp.zeros(())
    for place, row in enumerate(factor):
        varies, is_met = row[place] > 0, jnp.abs(rest[place]) <= 1e-5 * (jnp.abs(x) + jnp.abs(mean))[place]
        sd = jnp.where(varies, row[place], 1)
        total += jnp.where(varies, normal_log_density(rest[place], sd), jnp.where(is_met, 0, -jnp.inf))
        rest -= row * (rest[place] / sd)
    return total


@jax.custom_jvp
def normal_cdf(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """Φ(z), to full relative precision in the lower tail."""
    z = jnp.asarray(z)
    tail = normal_density(z) * mills_ratio(jnp.abs(z))
    return jnp.where(z < 0, tail, 1 - tail)


normal_cdf.defjvps(lambda change, _, z: change * normal_density(z))


def normal_chances(z: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """Φ(z) on the host. Importing SciPy's takes longer than this does for a million numbers."""
    with np.errstate(invalid="ignore", under="ignore"):
        return np.vectorize(math.erfc, [np.float64])(-np.asarray(z, np.float64) / math.sqrt(2)) / 2


def normal_density(z: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(-(z**2 + LOG_2PI) / 2)


@jax.jit
def mills_ratio(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """Φ(-z) / φ(z) for z ≥ 0, by one polynomial (after Shepherd and Laframboise 1981).

    JAX's `erfcx` fails near 26.6, and its `erfc` takes several times as long in float64.
    """
    return horner(_mills_coefficients(24 if z.dtype == np.float64 else 11), 1 - 2 * _PIVOT / (z + _PIVOT)) / (1 + z)


@cache
def _mills_coefficients(degree: int) -> tuple[float, ...]:
    """Of (1 + z) times Mills' ratio in powers of (z - pivot) / (z + pivot), by Chebyshev interpolation."""

    def exact(position: float) -> float:
        fraction = z = _PIVOT * (1 + position) / (1 - position)
        if z < 2:
            return (1 + z) * math.erfc(z / math.sqrt(2)) / 2 * math.exp((z**2 + LOG_2PI) / 2)
        for term in range(300, 0, -1):
            fraction = z + term / fraction
        return (1 + z) / fraction

    series = np.polynomial.chebyshev.chebinterpolate(np.vectorize(exact), degree)
    return tuple(np.polynomial.chebyshev.cheb2poly(series).tolist())


def horner(coefficients: tuple[float, ...], x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The polynomial with these coefficients, from the constant term up."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def f_tail(ratio: ArrayLike, degrees: ArrayLike, error_degrees: ArrayLike) -> Number:
    """The probability that an F variable exceeds `ratio`. It needs float64, as does `t_quantile`."""
    return betainc(error_degrees / 2, degrees / 2, error_degrees / (error_degrees + degrees * jnp.maximum(ratio, 0)))


def t_quantile(tail: ArrayLike, degrees: ArrayLike) -> Number:
    """The value that a t variable exceeds with probability `tail`, which is below a half."""
    return jnp.exp(increasing_root(lambda x: jnp.log(2 * tail / f_tail(jnp.exp(2 * x), 1.0, degrees)), jnp.ones(())))
