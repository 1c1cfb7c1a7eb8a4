"""The remaining life of a Gamma process, measured by the increase in its shape function ν."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxprog.model.law import Law, Number
from jaxprog.numerics.gamma_functions import beta_score
from jaxprog.numerics.roots import increasing_root
from jaxprog.numerics.samples import share_below_zero
from jaxprog.numerics.special import exprel, normal_cdf, safe_sqrt
from jaxprog.numerics.storing import with_shared_values_stored
from jaxprog.numerics.tracing import epsilon, fresh, in_float64

# Particles are pooled in 16 groups, whose edges are these many standard deviations from their mean.
_EDGES = np.concatenate([[-np.inf], np.linspace(-2.8, 2.8, 15), [np.inf]])
# A belief that is only its moments has 16 strata of four nodes, which reach this many standard deviations.
_STRATA, _REACH = (np.arange(64).reshape(16, 4) + 0.5) / 64, 4.0


class GammaLaw(Law):
    """A unit of known state outlasts a further shape A with probability I_z(A, B) (Zhao et al. 2021, Eq. 7).

    A particle enters through its odds z / (1 - z) = (x_F - x) / (λ + x) alone. So the particles are pooled once, by
    their odds, and each group's spread widens its distribution. A group without spread is exact.

    Attributes:
        weights, log_odds, variance: each group's share of the working particles, and the moments of its log odds.
        evidence: B = κ + ν(t).
        approaching: whether wear moves health towards the threshold.
    """

    weights: Float[Array, " groups"]
    log_odds: Float[Array, " groups"]
    variance: Float[Array, " groups"]
    evidence: Number
    failed: Number
    approaching: Bool[Array, ""]

    @staticmethod
    def of(
        odds: Float[Array, " count"], log_weights: Float[Array, " count"], evidence: Number, approaching: Array
    ) -> "GammaLaw":
        everyone = jnp.exp(log_weights)
        failed = share_below_zero(odds, log_weights)
        weights, odds = jnp.where(odds > 0, everyone, 0), jnp.where(odds > 0, odds, 1)
        # The sum of the working weights, with a derivative that counts the particles about to fail.
        working = everyone.sum() * (1 - failed)
        working += jax.lax.stop_gradient(weights.sum() - working)
        weights /= jnp.where(working > 0, working, 1)

        # On the scale of a square root the groups are narrow where the threshold is near.
        logs, roots = jnp.log(odds), jnp.sqrt(odds)
        centre, offsets = jnp.sum(weights * logs), roots - jnp.sum(weights * roots)
        scores = offsets / jnp.sqrt(jnp.sum(weights * offsets**2) + jnp.finfo(odds.dtype).tiny)
        members = jnp.where((scores >= _EDGES[:-1, None]) & (scores < _EDGES[1:, None]), weights, 0)
        shares, first, second = (jnp.sum(members * (logs - centre) ** power, axis=1) for power in range(3))
        mean, square = (moment / jnp.where(shares > 1e-18, shares, 1) for moment in (first, second))
        return GammaLaw(shares, centre + mean, jnp.maximum(square - mean**2, 0), evidence, failed, approaching)

    @staticmethod
    def of_moments(
        mean: Float[Array, "2"], covariance: Float[Array, "2 2"], evidence: Number, approaching: Array
    ) -> "GammaLaw":
        """From the moments of the odds' two parts, the gap and the size λ + x.

        The size is taken as log-normal, and the gap as skewed as far as it goes with the size. The groups are strata
        of the gap's normal score.
        """
        (gap, size), (gap_sd, size_sd) = mean, safe_sqrt(jnp.diag(covariance)) + epsilon() * mean[1]
        correlation = jnp.clip(covariance[0, 1] / gap_sd / size_sd, -1, 1)
        log_variance = jnp.log1p((size_sd / size) ** 2)
        pull = correlation * jnp.sqrt(log_variance)
        skew = pull * correlation**2
        unit = gap_sd / jnp.sqrt(exprel(skew**2))

        # gap(score) = gap + unit · (exp(skew · (score - skew / 2)) - 1) / skew, which is 0 at `edge`.
        depth = jnp.clip(-gap / unit, -1e3, 1e3)
        bend = jnp.log1p(jnp.maximum(skew * depth, -0.999))
        edge = jnp.clip(skew / 2 + depth / exprel(bend), -40, 40)
        low = jnp.clip(edge, -_REACH, 2 * _REACH)
        width = jnp.hypot(jnp.maximum(low, 0), _REACH) - low
        # The nodes crowd towards the threshold when it is near.
        crowding, even = jax.nn.sigmoid(2 * edge + 5), fresh(_STRATA)
        scores = low + width * even * (1 - crowding * (1 - even))
        weights = jnp.exp((jnp.maximum(low, 0) ** 2 - scores**2) / 2) * (1 - crowding * (1 - 2 * even))
        gaps = gap + unit * (scores - skew / 2) * exprel(skew * (scores - skew / 2))
        logs = jnp.log(jnp.maximum(gaps, epsilon() * gap_sd) / size) + log_variance / 2 - pull * scores

        shares = weights.sum(1)
        centre = jnp.sum(weights * logs, axis=1) / shares
        variance = jnp.sum(weights * (logs - centre[:, None]) ** 2, axis=1) / shares + log_variance - pull**2
        return GammaLaw(shares / shares.sum(), centre, variance, evidence, normal_cdf(edge), approaching)

    def p_failed(self) -> Number:
        return self.failed

    def typical(self) -> Number:
        return self.evidence * jnp.exp(jnp.sum(self.weights * self.log_odds)) + 1 / 3

    def cdf(self, time: Number) -> Number:
        longest = 1e30 if in_float64() else 1e12
        given = self.log_odds, jnp.clip(time, 1 / longest, longest), self.evidence
        score, slope = with_shared_values_stored(beta_score, *given)
        chance = jnp.sum(self.weights * normal_cdf(-score / jnp.sqrt(1 + self.variance * slope**2)))
        # This term is zero. In its derivative, particles that join or leave the working ones fail at once.
        chance += jax.lax.stop_gradient(self.weights.sum()) - self.weights.sum()
        return jnp.where(self.approaching, jnp.where(time > longest, 1, jnp.minimum(chance, 1)), 0)

    def quantile(self, level: Number) -> Number:
        reached = self.approaching & (level < 1) & (self.failed < 1)
        target = ndtri(jnp.where(reached, level, 0.5))

        def excess(log_time: Number) -> Number:
            return jnp.where(reached, ndtri(self.cdf(jnp.exp(log_time))) - target, 0)

        return jnp.where(reached, jnp.exp(increasing_root(excess, jnp.log(self.typical()), 1e-6)), jnp.inf)
