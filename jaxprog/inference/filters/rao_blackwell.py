"""The Rao-Blackwellised particle filter (Doucet, de Freitas, Murphy and Russell 2000; Chen and Liu 2000)."""

from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.attempts import NEAR, Draw
from jaxprog.inference.filters.backward import Generation
from jaxprog.inference.filters.gaussian import KalmanFilter, condition
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.model.base import Model, Particles, Reading, Step
from jaxprog.model.beliefs import Belief, Gaussian, WeightedParticles
from jaxprog.model.censoring import side_of
from jaxprog.model.checks import check_particles
from jaxprog.model.dynamics import overridden, sampled_parts
from jaxprog.model.names import describe
from jaxprog.model.regimes import RegimeModel
from jaxprog.numerics import draws, unrolling
from jaxprog.numerics.matrices import matmul, root

Column = Float[Array, " entries"]


class GaussianMixture(Generation):
    """Each particle is a Gaussian: its mean, followed by the upper triangle of the covariance of its linear states."""

    dim: int = eqx.field(static=True)
    linear: int = eqx.field(static=True)

    def moments(self) -> Gaussian:
        between = WeightedParticles(self.particles[: self.dim], self.log_weights).moments()
        within = _unpacked(WeightedParticles.moments(self).mean, self.dim, self.linear).covariance
        return Gaussian(between.mean, between.covariance + within)

    def as_particles(self, key: PRNGKeyArray, count: int) -> WeightedParticles:
        def draw(column: Column, normals: Float[Array, " dim"]) -> Float[Array, " dim"]:
            own = _unpacked(column, self.dim, self.linear)
            return own.mean + matmul(normals, root(own.covariance))

        choice_key, draw_key = jax.random.split(key)
        chosen = self.resampled_by("systematic", choice_key, count)
        states = jax.vmap(draw, 1, 1)(chosen.particles, draws.normal(draw_key, (self.dim, count)))
        return WeightedParticles(states, chosen.log_weights)


def _triangle(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i, size)]


def _packed(belief: Gaussian, linear: int) -> Column:
    return jnp.stack([*belief.mean, *(belief.covariance[i, j] for i, j in _triangle(linear))])


def _unpacked(column: Column, dim: int, linear: int) -> Gaussian:
    entries = dict(zip(_triangle(linear), column[dim:], strict=True))
    covariance = [[entries.get((min(i, j), max(i, j)), 0.0) for j in range(dim)] for i in range(dim)]
    return Gaussian(column[:dim], jnp.array(covariance))


class RaoBlackwellisedFilter(ParticleFilter):
    """For a `RegimeModel`: particles for the regime, each with a Kalman filter for the other states.

    It needs far fewer particles than a `ParticleFilter`, above all with precise readings or static states.

    Attributes:
        particles, resample_below, resampler, attempts: as in `ParticleFilter`.
    """

    particles: int = eqx.field(default=256, static=True)
    _: KW_ONLY
    rejuvenate: bool = eqx.field(default=False, static=True)

    name: ClassVar[str] = "rao-blackwellised"
    smoother: ClassVar[str | None] = "particle"

    def floats(self, dim: int) -> int:
        return (dim * (dim + 3) // 2 + 1) * self.particles

    def init(self, model: Model, key: PRNGKeyArray) -> GaussianMixture:
        if not has_regimes(model):
            raise InputError(
                "The Rao-Blackwellised filter needs a RegimeModel that is Gaussian given its regime, and this"
                f' {describe(model)} model is not one. Use filter="particle".'
            )
        assert isinstance(model, RegimeModel)
        linear = model.dim - model.regime_states
        columns = jnp.tile(_packed(model.initial(), linear)[:, None], self.particles)
        regimes = model.sample_initial(key, self.particles)[linear:]
        return GaussianMixture.of(columns.at[linear : model.dim].set(regimes), dim=model.dim, linear=linear)

    def moved(
        self, model: Model, is_first: Bool[Array, ""], particles: Particles, step: Step, value: Reading, *keys: Array
    ) -> Draw:
        assert isinstance(model, RegimeModel)
        dim, linear = model.dim, model.dim - model.regime_states
        before = particles[linear:dim]
        check_particles("switch", regimes := model.switch(keys[1], before, step), before.shape)

        def update(column: Column) -> tuple[Column, Float[Array, ""]]:
            joint = KalmanFilter().joint(model, _unpacked(column, dim, linear), step)
            belief, gain = condition(joint, value, side=side_of(step))
            excess = (value - joint.mean[dim:]) ** 2 - NEAR**2 * jnp.sum(joint.rows[:, dim:] ** 2, axis=0)
            return jnp.concatenate([_packed(belief, linear), excess]), gain

        switched = [*particles[:linear], *jnp.where(step.dt > 0, regimes, before), *particles[dim:]]
        rows, gain = jax.vmap(unrolling.of_scalars(update))(*switched)
        is_near = ~jnp.any(jnp.stack(rows[len(particles) :]) > 0, axis=0) | (side_of(step) is not None)
        return Draw(jnp.stack(rows[: len(particles)]), jnp.where(jnp.isnan(gain), -jnp.inf, gain), is_near)

    def smooth(self, model: Model, beliefs: Belief, steps: Step, key: PRNGKeyArray, split: bool) -> Gaussian:
        raise InputError('The Rao-Blackwellised filter has no smoother. Use filter="particle".')


def has_regimes(model: Model) -> bool:
    """Whether it is Gaussian given its regime. Its own `sample_initial` may draw the first regime."""
    is_plain = set(sampled_parts(model)) <= {"propagate", "sample_initial"} and not overridden(model, "propagate")
    return isinstance(model, RegimeModel) and is_plain and model.noise_shape is None and not model.may_be_static
