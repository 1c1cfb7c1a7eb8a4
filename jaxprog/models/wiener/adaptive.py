"""The Wiener process whose drift walks at random, after Wang, Hu, Pei, Pang and Xiong (2019)."""

from dataclasses import KW_ONLY
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.gaussian import KalmanFilter
from jaxprog.inference.fitting.em import Shocks
from jaxprog.life.laws import OnClock
from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.clocks import AutoClock, Clock, clock_field
from jaxprog.model.law import Law, Limit, Number
from jaxprog.model.parameters import positive, real, setting
from jaxprog.model.readings import Rows
from jaxprog.model.scale import LEVEL, RATE, TIME, VALUE, Dimension, Scalar, Scale, constant_scale
from jaxprog.models.trend import fit_trend
from jaxprog.models.wiener.law import BrownianLaw
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.special import safe_sqrt
from jaxprog.numerics.tracing import is_traced, library


class AdaptiveWiener(Model):
    """Health is x₀ + λ(t)·t + diffusion·B(t), where the drift λ is itself a random walk (the paper's Eq. 4).

    A change of drift applies to the whole age, so it moves health too and the two noises are correlated. The state
    is (health, λ). Readings are exact unless `noise_sd` is given, and those taken at one age count as their mean.

    Attributes:
        drift, drift_sd: the mean and spread of λ at age 0 (μ and σ_λ).
        drift_wander: the standard deviation of λ's walk, per square root of time.
        diffusion: that of health's own walk (σ_B).
        initial_level, initial_sd: the mean and spread of x₀ over units.
        noise_sd: a reading's error, which the paper leaves out. A fit estimates it only if it starts above zero.
        interval: gives every gap of at least this length the same step of drift, as the paper does, with variance
            Q = drift_wander² · interval. Future readings are taken to be this far apart.
        future_wander: include the drift's future walk in the life distribution. False gives the paper's Eq. 11.
        clock: as in a `WienerProcess`. The whole process then runs in the clock's time. The paper's is linear.
    """

    _: KW_ONLY
    drift: Scalar = real(1.0, RATE)
    drift_sd: Scalar = positive(0.0, RATE)
    drift_wander: Scalar = positive(0.0, Dimension(value=1, time=-1.5))
    diffusion: Scalar = positive(0.0, Dimension(value=1, time=-0.5))
    initial_level: Scalar = real(0.0, LEVEL)
    initial_sd: Scalar = positive(0.0, VALUE)
    noise_sd: Scalar = positive(0.0, VALUE)
    interval: Scalar | None = setting(None, TIME)
    future_wander: bool = eqx.field(default=True, static=True)
    clock: Clock = clock_field()

    name: ClassVar[str] = "adaptive-wiener"
    default_filter: ClassVar[str] = "increments"
    default_fitter: ClassVar[str] = "em"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (LEVEL, RATE)
    splits_gaps: ClassVar[bool] = False  # `interval` limits only the steps of a simulated future.
    averages_repeats: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.interval is not None and not is_traced(self.interval) and self.interval <= 0:
            raise InputError(f"interval is the time between readings and must be positive, not {self.interval}.")

    @property
    def longest_step(self) -> Scalar | None:
        return self.interval

    def initial(self) -> Gaussian:
        variance = jnp.square(jnp.array([self.initial_sd, self.drift_sd]))
        return Gaussian(jnp.array([self.initial_level, self.drift]), jnp.diag(variance))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return x + jnp.stack([x[1] * self.clock.elapsed(step.start, step.dt), jnp.zeros_like(x[1])])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "dim 2"]:
        walked = step.dt if self.interval is None else jnp.minimum(step.dt, self.interval)
        turn = self.drift_wander * safe_sqrt(self.clock.elapsed(step.start, walked))
        own = self.diffusion * safe_sqrt(self.clock.elapsed(step.start, step.dt))
        return jnp.array([[own, turn * self.clock(step.time)], [0.0, turn]])

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return x[:1]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.array([self.noise_sd])

    def life_law(self, belief: Belief, now: Step, limit: Limit) -> Law:
        moments = belief.moments()
        return OnClock(BrownianLaw.of(moments, limit, self.diffusion_ahead(moments, now, limit)), self.clock, now.time)

    def diffusion_ahead(self, belief: Gaussian, now: Step, limit: Limit) -> Number:
        """The variance per unit of clock time that gives health its true spread at about when it should fail."""
        own, wander = jnp.square(self.diffusion), jnp.square(self.drift_wander) * self.future_wander
        gap, age = jnp.abs(limit.gap(belief.mean[0])) + 1e-30, self.clock(now.time)
        # Where the drift is too weak or too uncertain to set the pace, its spread or the diffusion does.
        paces = jnp.abs(belief.mean[1]), safe_sqrt(belief.covariance[1, 1]), (own + wander * age**2) / gap
        return own + wander * (age + gap / (jnp.max(jnp.stack(paces)) + 1e-30)) ** 2

    def pinned(self, level: Scalar) -> dict[str, Scalar]:
        return {"initial_level": level, "initial_sd": 0.0}

    def shocks(self, readings: Rows) -> tuple[Shocks, ...]:
        """The independent normal draws behind a fleet's readings, for EM."""
        seen = ~jnp.isnan(readings.value[..., 0])
        units, steps = seen.any(1).sum(), jnp.sum(readings.dt > 0)
        return (
            Shocks("drift_sd", units, mean="drift"),
            Shocks("initial_sd", units, mean="initial_level"),
            Shocks("drift_wander", steps),
            Shocks("diffusion", steps),
            Shocks("noise_sd", seen.sum()),
        )

    @classmethod
    def for_name(cls) -> Self:
        return cls(clock=AutoClock(), noise_sd=1.0)

    def guess(self, readings: Rows) -> Self:
        steps = jax.vmap(self.steps)(readings)
        trend = fit_trend(self.clock, steps, readings.value[..., 0])
        ages, gaps = trend.clock(steps.time), trend.clock.elapsed(steps.start, steps.dt)
        # The two walks start with equal shares of the scatter from one reading to the next.
        share = trend.jitter / jnp.sqrt(mean_of(gaps, steps.dt > 0, None) + 1e-12)
        return self.replace(
            drift=trend.slope,
            # No less than the error of one unit's slope, or EM would hardly move the mean.
            drift_sd=jnp.hypot(trend.slope_sd, 3 * share / jnp.sqrt(trend.span)),
            drift_wander=share / jnp.sqrt(mean_of(ages**2, steps.dt > 0, None) + 1e-12),
            diffusion=share,
            initial_level=trend.level,
            initial_sd=trend.level_sd,
            noise_sd=jnp.where(self.noise_sd > 0, trend.jitter, 0),
            clock=trend.clock,
        )


class IncrementFilter(KalmanFilter):
    """For a model whose first state is its one reading. Only increments over time are evidence.

    Where the model leaves a reading no room at all, as at age 0 with a known start, the reading sets the level. The
    plain Kalman filter would call it impossible, and lose a unit that starts a little off the others.
    """

    name: ClassVar[str] = "increments"

    def adjusted(self, scale: Scale) -> Scale:
        # A log-likelihood is converted once for each reading, but a reading that only sets the level has no density.
        origin, value, time = scale
        return constant_scale(origin, library(value).where((value > 1e-9) & (value < 1e9), 1.0, value), time)

    def step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray
    ) -> tuple[Gaussian, Float[Array, ""]]:
        before = belief.moments()
        certain = (step.dt <= 0) & (before.covariance[0, 0] <= 0) & (model.reading_sd(before.mean, step)[0] <= 0)
        level = jnp.where(certain & ~jnp.isnan(value[:1]), value[:1], before.mean[:1])
        belief = eqx.tree_at(lambda each: each.mean, belief, jnp.concatenate([level, before.mean[1:]]))
        return super().step(model, belief, step, jnp.where(certain, jnp.nan, value), key)
