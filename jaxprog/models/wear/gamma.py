"""The Gamma process with unit-to-unit variation and measurement noise (Zhao et al. 2021)."""

import math
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError, check_choice
from jaxprog.life.laws import OnClock, Stretched
from jaxprog.model.base import Particles, Reading, Step
from jaxprog.model.beliefs import Belief, Gaussian, WeightedParticles
from jaxprog.model.clocks import ExponentialClock, PowerClock
from jaxprog.model.law import Law, Limit
from jaxprog.models.wear.gamma_filter import QuadratureFilter
from jaxprog.models.wear.gamma_law import GammaLaw
from jaxprog.models.wear.process import Numbers, Span, WearProcess
from jaxprog.numerics import draws
from jaxprog.numerics.gamma_draws import log_gamma_ratio
from jaxprog.numerics.gamma_functions import (
    beta_prime_log_density,
    blurred_gamma,
    gamma_log_density,
    log_peak,
    positive_root,
)

# The share of particles that the proposal aims at the reading. The rest follow the transition and bound the weights.
_AIMED = 0.8


class GammaProcess(WearProcess):
    """Wear grows by Gamma(Δν, rate ξ) increments, and each unit draws its own ξ from Gamma(κ, rate λ).

    The parameters mean what they do in a `WienerProcess`: `drift`, `drift_sd`, `diffusion`, `noise_sd`,
    `initial_level`, `initial_sd` and `clock`. In the paper's symbols, ν(t) = (drift / diffusion)² Λ(t),
    κ = 2 + (drift / drift_sd)² and λ = (κ - 1) diffusion² / |drift|. The state is (health, wear).

    Attributes:
        tracking: the filter that is used where none is given, "quadrature" or "particle". With a `noise_shape` it
            is always the particle filter.
    """

    tracking: Literal["quadrature", "particle"] = eqx.field(
        default="quadrature", static=True, kw_only=True, metadata={"if_absent": "particle"}
    )

    name: ClassVar[str] = "gamma"

    def __check_init__(self) -> None:
        check_choice("tracking", self.tracking, (QuadratureFilter.name, "particle"))

    @property
    def default_filter(self) -> str:  # type: ignore[override]
        return self.tracking if self.noise_shape is None else "particle"

    @classmethod
    def from_paper(
        cls,
        a: float,
        b: float,
        kappa: float,
        lam: float,
        noise_variance: float = 0.0,
        clock: Literal["exponential", "power"] = "exponential",
    ) -> Self:
        """From the paper's symbols: ν(t) is exp(a) (exp(b t) - 1) on the exponential clock, and a tᵇ on the power."""
        check_choice("clock", clock, ("exponential", "power"))
        shape_rate = a if clock == "power" else math.exp(a) * b
        if not (kappa > 2 and min(shape_rate, b, lam) > 0 and noise_variance >= 0):
            raise InputError(
                "kappa must be above 2, or the spread of the units' rates is infinite; b, lam and a power clock's a"
                " must be above 0; and noise_variance cannot be negative."
            )
        grain = lam / (kappa - 1)
        return cls(
            drift=shape_rate * grain,
            drift_sd=shape_rate * grain / math.sqrt(kappa - 2),
            diffusion=math.sqrt(shape_rate) * grain,
            noise_sd=math.sqrt(noise_variance),
            clock=PowerClock(b) if clock == "power" else ExponentialClock(b),
        )

    def to_paper(self) -> dict[str, Any]:
        """The arguments of `from_paper`. They leave out the direction and the starting level."""
        form: dict[str, Any]
        clock, shape_rate = self.clock, float(self.drift / self.diffusion) ** 2
        if isinstance(clock, ExponentialClock):
            if clock.growth <= 0:
                raise InputError(f"The paper's exponential clock speeds up, but this one has growth {clock.growth:g}.")
            form = {"a": math.log(shape_rate / clock.growth), "b": clock.growth, "clock": "exponential"}
        else:
            power = clock if isinstance(clock, PowerClock) else PowerClock()
            form = {
                "a": shape_rate * float(power.reference) ** (1 - float(power.exponent)),
                "b": power.exponent,
                "clock": "power",
            }
        kappa = 2 + float(self.drift / self.drift_sd) ** 2 if self.drift_sd else math.inf
        lam = (kappa - 1) * abs(float(self.drift)) / shape_rate
        return form | {"kappa": kappa, "lam": lam, "noise_variance": self.noise_sd**2}

    @property
    def _kappa(self) -> Numbers:
        return 2 + 1 / self.pace_variance

    def transition_law(self, wear: Numbers, span: Span) -> tuple[Numbers, Numbers, Numbers]:
        """α, B and c of the paper's Eq. 6: an increment is c times a Gamma(α) over a Gamma(B) variable."""
        evidence = self._kappa + self.shape_rate * span.before
        return self.shape_rate * span.length, evidence, (self._kappa - 1) * self.grain + wear

    def increment_moments(self, wear: Numbers, span: Span) -> tuple[Numbers, Numbers]:
        shape, evidence, size = self.transition_law(wear, span)
        grain = size / (evidence - 1)
        spare = 1 / self.pace_variance + self.shape_rate * span.before  # B - 2, without cancellation.
        return shape * grain, shape * grain**2 * (1 + (shape + 1) / spare)

    def draw_increments(self, key: PRNGKeyArray, wear: Float[Array, " count"], span: Span) -> Float[Array, " count"]:
        shape, evidence, size = self.transition_law(wear, span)
        above, below = log_gamma_ratio(key, jnp.stack([jnp.full_like(wear, shape), jnp.full_like(wear, evidence)]))
        return size / evidence * shape * jnp.exp(above - below)

    def increment_log_density(self, increment: Numbers, wear: Numbers, span: Span) -> Numbers:
        shape, evidence, size = self.transition_law(wear, span)
        log_ratio = jnp.log(increment / (size / evidence * shape))
        return beta_prime_log_density(log_ratio, shape, evidence) - jnp.log(increment)

    def propose(
        self, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]:
        """A mixture of the transition and a gamma distribution fitted to the peak of the increment's posterior."""
        choice_key, draw_key = jnp.asarray(draws.random_words(key, (2,)))
        shape, evidence, size = self.transition_law(particles[1], self.span(step))
        usual, variance, seen = size / evidence * shape, self.noise_at(step.time) ** 2, ~jnp.isnan(value[0])
        gap, peak = jnp.where(seen, self.direction * (value[0] - particles[0]), 0), usual
        for _ in range(3):
            peak = positive_root(gap - variance * (shape + evidence) / (size + peak), shape * variance)
        sharpness, shift = shape + peak**2 / variance, jnp.log(peak / usual)

        aimed = seen & (draws.uniform(choice_key, gap.shape) < _AIMED)
        shapes = jnp.stack([jnp.where(aimed, sharpness, shape), jnp.full_like(gap, evidence)])
        above, below = log_gamma_ratio(draw_key, shapes)
        log_ratio = above + jnp.where(aimed, shift, -below)
        odds = gamma_log_density(log_ratio - shift, sharpness) - beta_prime_log_density(log_ratio, shape, evidence)
        correction = -jnp.logaddexp(math.log(_AIMED) + odds, math.log(1 - _AIMED))
        return self.worn(particles, usual * jnp.exp(log_ratio)), jnp.where(seen, correction, 0)

    def pace_log_density(self, log_pace: Numbers) -> Numbers:
        return gamma_log_density(jnp.log1p(-1 / self._kappa) - log_pace, self._kappa)

    def blurred(self, seen: Numbers, variance: Numbers, pace: Numbers, length: Numbers) -> tuple[Numbers, ...]:
        return blurred_gamma(seen, variance, self.shape_rate * length, self.grain * pace)

    def split_statistic(self, increments: Float[Array, "paths rows"], lengths: Float[Array, " rows"]) -> Numbers:
        """The mean logarithm of each step's share. One too small to resolve gets its mean below that size."""
        shapes, least = self.shape_rate * self.nonzero(lengths), 1e4 * jnp.finfo(increments.dtype).eps
        shares = increments / jnp.maximum(increments.sum(1, keepdims=True), least * self.grain)
        return jnp.where(shares > least, jnp.log(shares), jnp.log(least) - 1 / shapes).mean(0)

    def split_log_density(self, statistic: Numbers, lengths: Float[Array, " rows"]) -> Numbers:
        """The log density of a Dirichlet distribution."""
        shapes, whole = self.shape_rate * self.nonzero(lengths), self.shape_rate * self.nonzero(lengths.sum())
        terms = shapes * (statistic - jnp.log(shapes / whole)) + log_peak(shapes)
        return jnp.where(lengths > 0, terms, 0).sum() - log_peak(whole)

    def life_law(self, belief: Belief, now: Step, limit: Limit) -> Law:
        approaching = limit.direction == self.direction
        if isinstance(belief, Gaussian) and self.tracking == QuadratureFilter.name:
            _, evidence, size = self.transition_law(jnp.maximum(belief.mean[1], 0), self.span(now))
            mean, signs = jnp.stack([limit.gap(belief.mean[0]), size]), jnp.stack([-limit.direction, 1])
            law = GammaLaw.of_moments(mean, signs[:, None] * belief.covariance * signs, evidence, approaching)
        else:
            if not isinstance(belief, WeightedParticles):
                belief = WeightedParticles(belief.sample(jnp.zeros(2, jnp.uint32), 1024), jnp.zeros(1024))
            health, wear = belief.particles
            _, evidence, size = self.transition_law(jnp.maximum(wear, 0), self.span(now))
            law = GammaLaw.of(limit.gap(health) / size, belief.log_weights, evidence, approaching)
        return OnClock(Stretched(law, 1 / self.shape_rate), self.clock, now.time)
