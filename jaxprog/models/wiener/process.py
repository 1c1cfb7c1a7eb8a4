"""The Wiener process with unit-to-unit variation and measurement noise."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.life.laws import OnClock
from jaxprog.model.base import Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.law import Law, Limit
from jaxprog.model.scale import LEVEL, RATE, Dimension
from jaxprog.models.drift import DriftProcess
from jaxprog.models.wiener.law import BrownianLaw
from jaxprog.numerics.special import safe_sqrt


class WienerProcess(DriftProcess):
    """Health is x₀ + λ·Λ(t) + diffusion·B(Λ(t)) for a clock Λ and Brownian motion B, and is read with noise.

    Each unit draws its own starting level x₀ and drift λ. The state is (health, λ), so the Kalman filter is exact.
    The parameters are `drift` and `drift_sd` for λ, `initial_level` and `initial_sd` for x₀, `diffusion`, `noise_sd`
    and `clock`: "linear", "power", "exponential" or a `Clock`.
    """

    name: ClassVar[str] = "wiener"
    default_filter: ClassVar[str] = "kalman"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (LEVEL, RATE)

    def initial(self) -> Gaussian:
        sd = jnp.array([self.initial_sd, self.drift_sd])
        return Gaussian(jnp.array([self.initial_level, self.drift]), jnp.diag(sd**2))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return jnp.stack([x[0] + x[1] * self.clock.elapsed(step.start, step.dt), x[1]])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "dim 1"]:
        return jnp.array([[self.diffusion * safe_sqrt(self.clock.elapsed(step.start, step.dt))], [0.0]])

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.array([self.noise_sd])

    def life_law(self, belief: Belief, now: Step, limit: Limit) -> Law:
        return OnClock(BrownianLaw.of(belief.moments(), limit, jnp.square(self.diffusion)), self.clock, now.time)
