"""A Wiener process whose drift changes once, at a random age."""

from dataclasses import KW_ONLY
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.model.base import Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.clocks import LinearClock
from jaxprog.model.parameters import positive, real
from jaxprog.model.readings import Rows
from jaxprog.model.regimes import RegimeModel, Regimes
from jaxprog.model.scale import LEVEL, RATE, TIME, VALUE, Dimension, Scalar
from jaxprog.models.drift import DIFFUSION
from jaxprog.models.trend import fit_trend
from jaxprog.numerics import draws
from jaxprog.numerics.special import safe_sqrt


class TwoPhaseProcess(RegimeModel):
    """Health drifts at one rate until the unit's change point, and at another after it, as at a battery's knee.

    The age of the change point has a Weibull distribution. The state is (health, the unit's early drift, its late
    drift, the time since its change point). The last is 0 until the change.

    Attributes:
        drift, drift_sd, late_drift, late_drift_sd: the mean and spread over units of the drift in each phase.
        change_age, change_shape: the Weibull distribution's scale and shape. 63% of units have changed by `change_age`.
        diffusion, noise_sd, initial_level, initial_sd: as in a `WienerProcess`.
    """

    _: KW_ONLY
    drift: Scalar = real(1.0, RATE)
    drift_sd: Scalar = positive(0.0, RATE)
    late_drift: Scalar = real(2.0, RATE)
    late_drift_sd: Scalar = positive(0.0, RATE)
    change_age: Scalar = positive(1.0, TIME)
    change_shape: Scalar = positive(3.0)
    diffusion: Scalar = positive(0.0, DIFFUSION)
    noise_sd: Scalar = positive(0.0, VALUE)
    initial_level: Scalar = real(0.0, LEVEL)
    initial_sd: Scalar = positive(0.0, VALUE)

    name: ClassVar[str] = "two-phase"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (LEVEL, RATE, RATE, TIME)

    def initial(self) -> Gaussian:
        sd = jnp.array([self.initial_sd, self.drift_sd, self.late_drift_sd, 0])
        return Gaussian(jnp.array([self.initial_level, self.drift, self.late_drift, 0]), jnp.diag(sd**2))

    def switch(self, key: PRNGKeyArray, regimes: Regimes, step: Step) -> Regimes:
        # The age of the change, given that it had not come when the step began.
        hazard = (step.start / self.change_age) ** self.change_shape - jnp.log(draws.uniform(key, regimes.shape))
        age = self.change_age * jnp.exp(jnp.log(hazard) / self.change_shape)
        return jnp.where(regimes > 0, regimes + step.dt, jnp.clip(step.time - age, 0, step.dt))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        late = jnp.minimum(x[3], step.dt)
        return jnp.stack([x[0] + x[1] * (step.dt - late) + x[2] * late, *x[1:]])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "dim 1"]:
        return jnp.array([[self.diffusion * safe_sqrt(step.dt)], [0.0], [0.0], [0.0]])

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return x[:1]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.array([self.noise_sd])

    def guess(self, readings: Rows) -> Self:
        """Lines through the first and the last third of each unit's readings."""
        steps, values = jax.vmap(self.steps)(readings), readings.value[..., 0]
        share = jnp.cumsum(~jnp.isnan(values), axis=1) / jnp.maximum(readings.counts, 6)[:, None]
        early, late, whole = (
            fit_trend(LinearClock(), steps, jnp.where(part, values, jnp.nan))
            for part in (share < 0.35, share > 0.65 * share[:, -1:], True)
        )
        return self.replace(
            drift=early.slope,
            drift_sd=early.slope_sd / 2,
            late_drift=late.slope,
            late_drift_sd=late.slope_sd / 2,
            change_age=whole.span / 2,
            change_shape=3.0,
            diffusion=2 * (early.scatter + whole.scatter / 10) / jnp.sqrt(early.span),
            noise_sd=jnp.maximum(early.jitter, whole.jitter / 4),
            initial_level=early.level,
            initial_sd=early.level_sd / 2,
        )
