"""A Wiener process with shocks."""

from dataclasses import KW_ONLY
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.model.base import Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.parameters import positive, real
from jaxprog.model.readings import Rows
from jaxprog.model.regimes import RegimeModel, Regimes
from jaxprog.model.scale import LEVEL, NUMBER, PER_TIME, RATE, VALUE, Dimension, Scalar
from jaxprog.models.drift import DriftProcess
from jaxprog.numerics import draws
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.special import normal_log_density, safe_sqrt


class ShockProcess(RegimeModel, DriftProcess):
    """Health wanders as in a `WienerProcess`, and also jumps at the events of a Poisson process.

    The state is (health, the unit's own drift, the number of shocks in the last step). The other parameters are those
    of a `WienerProcess`. Shocks arrive in calendar time or effective age, whatever the clock.

    Attributes:
        shock_rate: the mean number of shocks per unit of time.
        shock_size, shock_sd: the mean and standard deviation of the change in health at a shock.
    """

    _: KW_ONLY
    shock_rate: Scalar = positive(0.1, PER_TIME)
    shock_size: Scalar = real(1.0, VALUE)
    shock_sd: Scalar = positive(0.0, VALUE)

    name: ClassVar[str] = "shocks"
    default_fitter: ClassVar[str] = "iterated-filtering"  # EM is slow where the readings are precise.
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (LEVEL, RATE, NUMBER)

    def initial(self) -> Gaussian:
        sd = jnp.array([self.initial_sd, self.drift_sd, 0])
        return Gaussian(jnp.array([self.initial_level, self.drift, 0]), jnp.diag(sd**2))

    def switch(self, key: PRNGKeyArray, regimes: Regimes, step: Step) -> Regimes:
        return draws.poisson(key, self.shock_rate * step.dt, regimes.shape)

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return jnp.stack([x[0] + x[1] * self.clock.elapsed(step.start, step.dt) + x[2] * self.shock_size, x[1], x[2]])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "dim 1"]:
        variance = self.diffusion**2 * self.clock.elapsed(step.start, step.dt) + x[2] * self.shock_sd**2
        return jnp.array([[safe_sqrt(variance)], [0.0], [0.0]])

    def transition_log_density(self, after: Vector, x: Vector, step: Step) -> Float[Array, ""]:
        x = x.at[2].set(after[2])
        wander = normal_log_density(after[0] - self.advance(x, step, jnp.zeros(0))[0], self.process_root(x, step)[0, 0])
        return wander + jax.scipy.stats.poisson.logpmf(after[2], self.shock_rate * step.dt)

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.array([self.noise_sd])

    @classmethod
    def for_name(cls) -> Self:
        return cls()

    def guess(self, readings: Rows) -> Self:
        """Changes between readings that are far from the median change are taken as shocks."""
        smooth, dt = super().guess(readings), jax.vmap(self.steps)(readings).dt[:, 1:]
        changes = jnp.where(dt > 0, jnp.diff(readings.value[..., 0]), jnp.nan)
        drift = jnp.nan_to_num(jnp.nanmedian(changes / dt), nan=smooth.drift)
        excess, is_known = changes - drift * dt, ~jnp.isnan(changes)
        usual = jnp.nan_to_num(1.48 * jnp.nanmedian(jnp.abs(excess)), nan=smooth.noise_sd) + smooth.noise_sd / 100
        is_shock = jnp.abs(excess) > 3 * usual
        size = jnp.where(is_shock.any(), mean_of(excess, is_shock, None), 3 * usual)
        gap = mean_of(dt, is_known, None) + 1e-6
        return smooth.replace(
            drift=drift,
            drift_sd=jnp.minimum(smooth.drift_sd, jnp.abs(drift) / 4 + usual / 10),
            diffusion=usual / jnp.sqrt(2 * gap),
            noise_sd=usual / 2,
            initial_sd=jnp.minimum(smooth.initial_sd, usual),
            shock_rate=(is_shock.sum() + 1) / (gap * (is_known.sum() + 1)),
            shock_size=size,
            shock_sd=jnp.sqrt(mean_of((excess - size) ** 2, is_shock, None) + usual**2) / 2,
            clock=self.clock,
        )
