"""First passage of Brownian motion whose distance to go and whose drift are jointly Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.model.beliefs import Gaussian
from jaxprog.model.law import Law, Limit, Number
from jaxprog.numerics.special import horner, mills_ratio, normal_cdf, normal_density
from jaxprog.numerics.tracing import epsilon, fresh
from jaxprog.numerics.vectorising import in_any_unit

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_REACH = 6.0  # A Gaussian's mass beyond this many standard deviations is ignored.
# z R(z) in powers of 1 / z², where R is Mills' ratio; and the value of 1 / z² below which this series is used.
_MILLS_SERIES, _SERIES_BELOW = tuple(np.cumprod([1.0, *range(-1, -23, -2)]).tolist()), 1e-3


def passage_cdf(
    time: Number, gap: Float[Array, "..."], drift: Float[Array, "..."], drift_variance: Number, diffusion: Number
) -> Float[Array, "..."]:
    """The probability of crossing a known gap within `time`, for a Gaussian drift. `diffusion` is a variance rate.

    This is the integral of Eq. 11 of Wang et al. (2019). Its second term multiplies a huge exponential by a tiny
    tail; written with Mills' ratio the two cancel exactly, and the limit of no diffusion is reached smoothly.
    """
    sd = jnp.sqrt(time * (drift_variance * time + diffusion))
    ahead = (drift * time - gap) / sd
    pull = drift + drift_variance * gap / diffusion
    mirrored = (drift * time + gap + 2 * drift_variance * gap * time / diffusion) / sd
    tail = normal_density(ahead) * mills_ratio(jnp.abs(mirrored))
    returned = jnp.where(mirrored >= 0, tail, jnp.exp(jnp.minimum(2 * gap * pull / diffusion, 0)) - tail)
    return normal_cdf(ahead) + returned


class BrownianLaw(Law):
    """Exact in the drift and the diffusion. The uncertain gap is integrated over its positive part.

    That takes a quadrature only near the threshold. Elsewhere the integral has a closed form.

    Attributes:
        drift: the mean speed towards the threshold.
        coupling: how much that mean falls for each unit by which the gap exceeds its own mean.
        drift_variance: what remains of the drift's variance once the gap is known.
        diffusion: variance per unit of time.
    """

    gap: Number
    gap_sd: Number
    drift: Number
    coupling: Number
    drift_variance: Number
    diffusion: Number

    @staticmethod
    def of(belief: Gaussian, limit: Limit, diffusion: Number) -> "BrownianLaw":
        """From a belief whose first two states are the level and its drift."""
        (level, drift), covariance = belief.mean[:2], belief.covariance
        gap = limit.gap(level)
        # Floors far below any real spread keep the formulas finite when a source of variation is absent.
        size = jax.lax.stop_gradient(jnp.abs(gap) + jnp.sqrt(covariance[0, 0]) + 1e-10 * epsilon())
        speed = jax.lax.stop_gradient(jnp.abs(drift) + jnp.sqrt(covariance[1, 1]) + 1e-10 * epsilon())
        gap_variance = jnp.maximum(covariance[0, 0], (1e-7 * size) ** 2 + 1e-36)
        coupling = jnp.maximum(covariance[0, 1], 0) / gap_variance
        drift_variance = jnp.maximum(covariance[1, 1] - coupling**2 * gap_variance, 0)
        diffusion = jnp.maximum(diffusion, max(1e-14, epsilon() ** 1.4) * size * speed)
        return BrownianLaw(gap, jnp.sqrt(gap_variance), limit.direction * drift, coupling, drift_variance, diffusion)

    def p_failed(self) -> Number:
        return normal_cdf(-self.gap / self.gap_sd)

    def typical(self) -> Number:
        return _typical_life(jnp.maximum(self.gap, self.gap_sd), self.drift, self.drift_variance, self.diffusion)

    def cdf(self, time: Number) -> Number:
        time = _short_of_overflow(time, self.typical())
        chance, holds = self._far_from_threshold(time)
        is_near = ~holds & ~jnp.isnan(time + self.gap)
        return jax.lax.cond(
            in_any_unit(is_near), lambda: jnp.where(is_near, self._by_quadrature(time), chance), lambda: chance
        )

    def _far_from_threshold(self, time: Number) -> tuple[Number, Bool[Array, ""]]:
        """The mean of `passage_cdf` over all gaps, and whether the negative ones add less than about 1e-8 to it.

        Both of its scores are linear in the gap. So its first term averages to a normal probability, and its second
        to a normal density times the mean of Mills' ratio at a normal variable, which is another Mills' ratio.
        """
        variance = time * (self.drift_variance * time + self.diffusion)
        of_gap = self.gap_sd * (1 + self.coupling * time)
        whole_sd = jnp.sqrt(variance + of_gap**2)
        ahead = (self.drift * time - self.gap) / whole_sd

        # The mean and the spread of the mirrored score, over the gaps weighted by the density of `ahead`.
        reflection, sd = 1 + 2 * self.drift_variance * time / self.diffusion, jnp.sqrt(variance)
        spread = self.gap_sd * (reflection - self.coupling * time) / whole_sd
        mirrored = (self.drift * time + reflection * self.gap + spread * ahead * of_gap) / sd
        is_clear = (mirrored > _REACH * jnp.abs(spread)) | ((ahead < -_REACH) & (mirrored > 0))
        holds = is_clear & (self.gap > _REACH * self.gap_sd)

        # That mean is R(mirrored / r) / r, where r² = 1 - spread². Its series in r² goes on to negative values.
        mirrored, spread = jnp.where(holds, mirrored, 1), jnp.where(holds, spread, 0)
        ratio = (1 / mirrored) ** 2 - (spread / mirrored) ** 2
        score = jax.lax.rsqrt(jnp.maximum(ratio, _SERIES_BELOW))
        series = horner(_MILLS_SERIES, jnp.clip(ratio, -(_REACH**-2), _SERIES_BELOW))
        mean_ratio = jnp.where(ratio > _SERIES_BELOW, score * mills_ratio(score), series) / mirrored
        returned = normal_density(ahead) * jnp.minimum(mean_ratio * sd / whole_sd, 2)
        return jnp.minimum(normal_cdf(ahead) + returned, 1), holds

    def _by_quadrature(self, time: Number) -> Number:
        # For a unit that has certainly failed, the gap is raised so that its distribution is defined.
        mean = jnp.maximum(self.gap, -3 * self.gap_sd)

        # Gaps well short of `reached` are surely covered and those well beyond it surely not, so the nodes go only
        # where both the gap's density and the outcome are in doubt. They then resolve whichever is the sharper.
        stretch = 1 + self.coupling * time
        reached = (self.drift + self.coupling * mean) * time / stretch
        doubt = _REACH * jnp.sqrt(time * (self.drift_variance * time + self.diffusion)) / stretch
        # Gaps are counted in standard deviations from their mean, which keeps the digits of one that is nearly known.
        least = jnp.maximum(-mean / self.gap_sd, -_REACH)
        low = jnp.clip((reached - doubt - mean) / self.gap_sd, least, _REACH)
        high = jnp.clip((jnp.maximum(reached, 0) + doubt - mean) / self.gap_sd, least, _REACH)

        def add_node(sums: tuple[Number, Number], rule: tuple[Number, Number]) -> tuple[tuple[Number, Number], None]:
            score = (low + high) / 2 + (high - low) / 2 * rule[0]
            gap, drift = mean + self.gap_sd * score, self.drift - self.coupling * self.gap_sd * score
            weight, chance = rule[1] * jnp.exp(-(score**2) / 2), passage_cdf(time, gap, drift, *variances)
            return (sums[0] + weight * chance, sums[1] + weight), None

        # A loop over nodes keeps the units vectorised, which is several times as fast as a sum over an axis.
        variances, nothing = (self.drift_variance, self.diffusion), jnp.zeros_like(low)
        rule = jnp.asarray(fresh(_NODES)), jnp.asarray(fresh(_WEIGHTS))
        doubtful = jnp.divide(*jax.lax.scan(add_node, (nothing, nothing), rule)[0])
        above_least, above_low, above_high, above_all = normal_cdf(-jnp.array([least, low, high, _REACH]))
        covered = above_least - above_low + (above_low - above_high) * doubtful
        return jnp.clip(covered / (above_least - above_all), 0, 1)


class ScaledBrownianLaw(Law):
    """A known gap, with both variances known only up to a common factor, as when few readings estimated them.

    Attributes:
        freedom: the factor is this over a chi-squared variable with as many degrees of freedom.
    """

    gap: Number
    drift: Number
    drift_variance: Number
    diffusion: Number
    freedom: Number

    def p_failed(self) -> Number:
        return jnp.where(self.gap > 0, 0.0, 1.0)

    def typical(self) -> Number:
        return _typical_life(jnp.abs(self.gap) + 1e-30, self.drift, self.drift_variance, self.diffusion)

    def cdf(self, time: Number) -> Number:
        time = _short_of_overflow(time, self.typical())
        # The trapezoid rule over the logarithm of the chi-squared variable, in steps of its standard deviation.
        logs = np.linspace(-6, 3, 10) * jnp.sqrt(2 / self.freedom)
        weights, factors = jnp.exp(self.freedom / 2 * (logs - jnp.expm1(logs))), jnp.exp(-logs)
        gap = jnp.abs(self.gap) + 1e-30
        chances = passage_cdf(time, gap, self.drift, factors * self.drift_variance, factors * self.diffusion)
        return jnp.clip(jnp.sum(weights * chances) / weights.sum(), 0, 1)


def _typical_life(gap: Number, drift: Number, drift_variance: Number, diffusion: Number) -> Number:
    return gap / (jnp.abs(drift) + jnp.sqrt(drift_variance) / 4 + diffusion / gap)


def _short_of_overflow(time: Number, typical: Number) -> Number:
    """Replace an infinite time by a finite one at which the probability of failure has reached its limit."""
    return jnp.minimum(time, epsilon() ** -0.9 * jax.lax.stop_gradient(typical))
