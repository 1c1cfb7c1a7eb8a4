"""Gamma and beta distributions, in forms that hold for shapes from 1e-12 to 1e9 and can be differentiated in them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxprog.numerics.special import LOG_2PI, expm1, normal_log_density
from jaxprog.numerics.tracing import epsilon, in_float64

Numbers = Float[Array, "..."]

# The continued fraction converges in this many terms until both shapes pass _LARGE; there the saddlepoint
# formula is within 4e-6.
_TERMS = 32
_LARGE = 100.0

# Nodes in standard deviations, and how fast they thin out into a skewed tail. The error is below 1e-4 at any shape.
_SPACING = 1.03
_NODES = _SPACING * (np.arange(12) - 5.67)
_THINNING = 0.69


def log_peak(shape: Numbers) -> Numbers:
    """shape·log(shape) - shape - log Γ(shape): the greatest log density of the logarithm of a gamma variable."""
    low = shape < 7
    x = jnp.where(low, shape, 1)
    raised = jnp.where(low, x + 7, shape)
    r = 1 / raised**2
    stirling = (jnp.log(raised) - LOG_2PI) / 2 - (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / raised
    pairs = x * (x + 6)
    rising = pairs * (pairs + 5) * (pairs + 8) * (x + 3)  # x (x + 1) ... (x + 6)
    return stirling + jnp.where(low, x * jnp.log(x) - (x + 7) * jnp.log(x + 7) + 7 + jnp.log(rising), 0)


def gamma_log_density(log_ratio: Numbers, shape: Numbers) -> Numbers:
    """The log density of log(G / shape), for G ~ Gamma(shape, 1)."""
    return shape * (log_ratio - expm1(log_ratio)) + log_peak(shape)


def beta_prime_log_density(log_ratio: Numbers, a: Numbers, b: Numbers) -> Numbers:
    """The log density of log((Ga / a) / (Gb / b)), for independent gamma variables of shapes a and b."""
    # Written around the smaller shape, so that the two large terms are no larger than they must be.
    least, signed = jnp.where(a < b, a, b), jnp.where(a < b, log_ratio, -log_ratio)
    kernel = least * signed - (a + b) * jnp.log1p(least / (a + b) * expm1(signed))
    return kernel + (log_peak(a) + log_peak(b) - log_peak(a + b))


def positive_root(linear: Numbers, constant: Numbers) -> Numbers:
    """The positive x with x² = linear·x + constant, without cancellation."""
    larger = (jnp.sqrt(linear**2 + 4 * constant) + jnp.where(linear < 0, -linear, linear)) / 2
    return jnp.where(linear < 0, constant / larger, larger)


def blurred_gamma(seen: Numbers, variance: Numbers, shape: Numbers, scale: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """For `seen` = D + N(0, variance) with D gamma: its log density, and the mean and variance of D given it.

    A trapezoid rule in log D, around the integrand's peak. A small shape also has a spike at D = 0 that no node
    reaches. There the integrand is a multiple of another gamma density, so the mass that the nodes miss is known.
    """
    centre = positive_root(seen - variance / scale, (shape + 1) * variance)
    width = jax.lax.rsqrt(shape + 1 + centre**2 / variance)
    t = _NODES.reshape(-1, *[1] * centre.ndim)
    offset = width * (t - width * (np.expm1(-_THINNING * t) + _THINNING * t))
    spacing = _SPACING * width * (1 + width * _THINNING * np.expm1(-_THINNING * t))
    rise, ratio = expm1(offset), centre / (shape * scale)
    nodes = centre + centre * rise
    # Grouped so that no term near 1 is rounded before a huge shape multiplies it.
    prior = shape * (jnp.log(ratio) - (ratio - 1)) + log_peak(shape) + shape * (offset - ratio * rise)
    logs = prior - (seen - nodes) ** 2 / (2 * variance)

    few = jnp.minimum(shape, 8)  # The spike is faded out well before this.
    reached = spacing * jnp.exp(few * (jnp.log(1 + 1 / few) + offset) - 1 - (few + 1) * rise + log_peak(few))
    log_spike = shape * jnp.log(centre / ((shape + 1) * scale)) - seen**2 / (2 * variance) - (few / 2) ** 4
    top = jax.lax.stop_gradient(jnp.maximum(logs.max(0), log_spike))
    weights, spike = spacing * jnp.exp(logs - top), (1 - reached.sum(0)) * jnp.exp(log_spike - top)

    total = weights.sum(0) + spike
    mean = (weights * nodes).sum(0) / total
    spread = ((weights * (nodes - mean) ** 2).sum(0) + spike * mean**2) / total
    return top + jnp.log(total) - (jnp.log(variance) + LOG_2PI) / 2, mean, spread


def beta_score(log_odds: Numbers, a: Numbers, b: Numbers) -> tuple[Numbers, Numbers]:
    """Φ⁻¹(I_z(a, b)) at z = sigmoid(log_odds), and roughly its slope in `log_odds`.

    JAX's `betainc` has no gradient in a or b, and stops short of convergence when they are large.
    """
    odds, total = jnp.exp(log_odds), a + b
    z, rest, p, q = odds / (1 + odds), 1 / (1 + odds), a / total, b / total
    excess = z * q - rest * p

    # Barndorff-Nielsen's r*, with the factors that vanish at the mean cancelled by hand.
    skew = q / p * _bend(z / p) - p / q * _bend(rest / q)
    stretch = q * _deviance_ratio(z / p) + p * _deviance_ratio(rest / q)
    precision = jnp.sqrt(a * q)
    root = excess * total / precision * jnp.sqrt(stretch)
    log_slope = 1 - (stretch - 1) * _deviance_ratio(stretch) / 2  # log(stretch) / (stretch - 1)
    saddlepoint = root - skew * log_slope * precision / (2 * total * jnp.sqrt(stretch))

    lower = z * (b + 1) < rest * (a + 1)
    first, second, x = jnp.where(lower, a, b), jnp.where(lower, b, a), jnp.where(lower, z, rest)
    height = log_peak(a) + log_peak(b) - log_peak(total) + LOG_2PI / 2
    tail = jnp.exp(height + normal_log_density(root, 1.0)) / _fraction(
        first, second, x, jnp.where(lower, -total, total) * excess
    )
    exact = (jnp.minimum(a, b) < _LARGE) & (tail > max(1e-200, 1e8 * float(jnp.finfo(tail.dtype).tiny)))
    score = jnp.where(lower, 1, -1) * ndtri(jnp.where(exact, jnp.minimum(tail, 1 - epsilon()), 0.5))
    return jnp.where(exact, score, saddlepoint), precision / jnp.sqrt(stretch)


def _deviance_ratio(ratio: Numbers) -> Numbers:
    """2 (x - log(1 + x)) / x² at x = ratio - 1."""
    near = jnp.abs(ratio - 1) < _series_reach()
    far = jnp.where(near, 2, ratio)
    return jnp.where(near, 1 + (ratio - 1) * _bend_series(ratio - 1), 2 * (far - 1 - jnp.log(far)) / (far - 1) ** 2)


def _bend(ratio: Numbers) -> Numbers:
    """(_deviance_ratio - 1) / x."""
    near = jnp.abs(ratio - 1) < _series_reach()
    return jnp.where(near, _bend_series(ratio - 1), (_deviance_ratio(ratio) - 1) / jnp.where(near, 1, ratio - 1))


def _series_reach() -> float:
    return 0.01 if in_float64() else 0.25


def _bend_series(x: Numbers) -> Numbers:
    total = jnp.zeros_like(x)
    for power in reversed(range(3, 8 if in_float64() else 14)):
        total = -2 / power - x * total
    return total


def _fraction(a: Numbers, b: Numbers, x: Numbers, shortfall: Numbers) -> Numbers:
    """x^a (1 - x)^b / (B(a, b) I_x(a, b)), by the continued fraction of DiDonato and Morris (1992), from its far end.

    `shortfall` is a - (a + b) x, given apart so that nothing cancels where x is close to 1.
    """

    def term(later: Numbers, m: Numbers) -> tuple[Numbers, None]:
        # Over a common denominator, since division is slow; and relative to a + 1, so that float32 does not overflow.
        below, near, above = ((a + offset) * scale for offset in (2 * m - 1, m, 2 * m + 1))
        shared = m * (b - m) * x
        rest = ((m + later) * above + near * (shortfall + 1 + m * (2 - x))) * below + shared * scale * above
        return shared * ((a + (m - 1)) * scale) * ((a + b + (m - 1)) * x * scale) * above / (rest * below), None

    scale, terms = 1 / (a + 1), jnp.arange(1, _TERMS + 1, dtype=x.dtype)
    return a * scale * (shortfall + 1) + jax.lax.scan(term, jnp.zeros_like(x), terms, reverse=True, unroll=2)[0]
