"""The inverse Gaussian process with random drift (Ye and Chen 2014), read with noise."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.model.base import Particles, Reading, Step
from jaxprog.models.wear.process import Numbers, Span, WearProcess
from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import with_derivative
from jaxprog.numerics.gamma_functions import positive_root
from jaxprog.numerics.special import LOG_2PI, mills_ratio, normal_cdf, normal_log_density

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


class InverseGaussianProcess(WearProcess):
    """Wear grows by inverse Gaussian increments of mean |drift|·Δ/s and shape |drift|³·Δ²/diffusion², in clock time Δ.

    Each unit draws its slowness s from N(1, (drift_sd / drift)²), cut off at 0. So `drift` is the median unit's, and
    `drift_sd` is the spread of the rate to first order. The other parameters are those of a `GammaProcess`.
    """

    name: ClassVar[str] = "inverse-gaussian"

    def _slowness(self, wear: Numbers, before: Numbers) -> tuple[Numbers, Numbers]:
        """The mean and standard deviation of s given the wear so far, before the cut."""
        shrink = 1 + self.pace_variance * wear / self.grain
        return (1 + self.pace_variance * self.shape_rate * before) / shrink, jnp.sqrt(self.pace_variance / shrink)

    def increment_moments(self, wear: Numbers, span: Span) -> tuple[Numbers, Numbers]:
        """To first order in the spread of s: a unit that is all but infinitely fast makes the true ones infinite."""
        slowness, sd = self._slowness(wear, span.before)
        mean = jnp.abs(self.drift) * span.length / slowness
        return mean, mean * (self.grain + mean * sd**2) / slowness**2

    def draw_increments(self, key: PRNGKeyArray, wear: Float[Array, " count"], span: Span) -> Float[Array, " count"]:
        level, score, choice = draws.uniform(key, (3, len(wear)))
        centre, sd = self._slowness(wear, span.before)
        slowness = jnp.maximum(centre - sd * ndtri(level * normal_cdf(centre / sd)), 1e-6 * sd)
        ratio = with_derivative(
            _standard_draws, _reparameterised, self.shape_rate * span.length * slowness, score, choice
        )
        return jnp.abs(self.drift) * span.length / slowness * ratio

    def increment_log_density(self, increment: Numbers, wear: Numbers, span: Span) -> Numbers:
        (centre, sd), usual = self._slowness(wear, span.before), jnp.abs(self.drift) * span.length
        later, later_sd = self._slowness(wear + increment, span.before + span.length)
        spread = jnp.sqrt(increment) * jnp.sqrt(self.grain + sd**2 * increment)
        cut = jnp.log(normal_cdf(later / later_sd) / normal_cdf(centre / sd))
        return normal_log_density(usual - centre * increment, spread) + jnp.log(usual) - jnp.log(increment) + cut

    def propose(
        self, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]:
        """Half follow the transition, and half a log-normal distribution at the peak of the increment's posterior."""
        aim_key, draw_key = jax.random.split(key)
        span, wear, seen = self.span(step), particles[1], ~jnp.isnan(value[0])
        gap = jnp.where(seen, self.direction * (value[0] - particles[0]), 0)
        peak, width = _peak(gap, self.noise_at(step.time) ** 2, *self.increment_moments(wear, span))
        score, choice = draws.normal(aim_key, (2, len(wear)))
        aimed = peak * jnp.exp(width * score)
        increment = jnp.where(seen & (choice > 0), aimed, self.draw_increments(draw_key, wear, span))
        guide = normal_log_density(jnp.log(increment / peak), width) - jnp.log(increment)
        odds = guide - self.increment_log_density(increment, wear, span)
        return self.worn(particles, increment), jnp.where(seen, math.log(2) - jnp.logaddexp(odds, 0), 0)

    def pace_log_density(self, log_pace: Numbers) -> Numbers:
        sd = jnp.sqrt(self.pace_variance)
        return normal_log_density(jnp.expm1(-log_pace), sd) - log_pace - jnp.log(normal_cdf(1 / sd))

    def blurred(self, seen: Numbers, variance: Numbers, pace: Numbers, length: Numbers) -> tuple[Numbers, ...]:
        """With x the increment over its mean, u = √shape (√x - 1/√x) is a normal variable weighted by 2 / (1 + x).

        One Gauss-Hermite rule in u follows that prior and one the posterior's peak; they share the integrand in
        proportion to their densities.
        """
        mean, root = jnp.abs(self.drift) * length * pace, jnp.sqrt(self.shape_rate * length / pace)
        peak, width = _peak(seen, variance, mean, (mean / root) ** 2)
        half = jnp.sqrt(peak / mean)
        centre, sd = (
            root * (half - 1 / half),
            1 / jnp.sqrt(1 + peak**2 / variance / (root * (half + 1 / half) / 2) ** 2),
        )
        scores, weights = (column.reshape(-1, *[1] * width.ndim) for column in (_SCORES, _WEIGHTS))
        u = jnp.concatenate([scores + jnp.zeros_like(centre), centre + sd * scores])
        ratio = positive_root(u / root, jnp.ones(())) ** 2
        share = -jnp.logaddexp(0, normal_log_density(u - centre, sd) - normal_log_density(u, 1.0))
        logs = np.log(np.concatenate([weights, weights])) - LOG_2PI / 2 + share + jnp.log(2 / (1 + ratio))
        logs += normal_log_density(seen - mean * ratio, jnp.sqrt(variance))
        density = jax.nn.logsumexp(logs, axis=0)
        chances = jnp.exp(logs - density)
        first = jnp.sum(chances * ratio, axis=0)
        return density, mean * first, mean**2 * jnp.sum(chances * (ratio - first) ** 2, axis=0)

    def split_statistic(self, increments: Float[Array, "paths rows"], lengths: Float[Array, " rows"]) -> Numbers:
        """The mean reciprocal of each increment, and last that of their sum."""
        least = 1e-3 * self.grain * (self.shape_rate * self.nonzero(lengths)) ** 2 / (1 + self.shape_rate * lengths)
        increments = jnp.maximum(increments, least)
        return jnp.append((1 / increments).mean(0), (1 / increments.sum(1)).mean())

    def split_log_density(self, statistic: Numbers, lengths: Float[Array, " rows"]) -> Numbers:
        lengths = jnp.append(lengths, lengths.sum())
        shapes = self.grain * (self.shape_rate * self.nonzero(lengths)) ** 2
        terms = jnp.where(lengths > 0, jnp.log(shapes) - shapes * statistic, 0) / 2
        return terms[:-1].sum() - terms[-1]


def _standard_draws(shape: Numbers, score: Numbers, choice: Numbers) -> Numbers:
    """Inverse Gaussian draws of mean 1, from two uniform ones (Michael, Schucany and Haas 1976)."""
    ratio = positive_root(ndtri(score) / jnp.sqrt(shape), jnp.ones(())) ** 2
    return jnp.where(choice * (1 + ratio) < 1, ratio, 1 / ratio)


def _reparameterised(x: Numbers, at: tuple[Numbers, ...], shape: Numbers, *uniforms: Numbers) -> Numbers:
    """Each draw keeps its level of the distribution function. The choice between two roots has no derivative."""
    root, half = jnp.sqrt(at[0]), jnp.sqrt(x)
    return jax.lax.stop_gradient((1 / root - 2 * half * mills_ratio(root * (half + 1 / half))) * x / root) * shape


def _peak(seen: Numbers, noise: Numbers, mean: Numbers, variance: Numbers) -> tuple[Numbers, Numbers]:
    """The mode and width in the logarithm of a gamma increment of these moments, seen through noise of a variance."""
    shape = mean**2 / variance
    peak = positive_root(seen - noise * mean / variance, (shape + 1 / (1 + shape)) * noise)
    return peak, jax.lax.rsqrt(shape + 1 + peak**2 / noise)
