"""Distributions of one unit's state, as filters return them: a Gaussian, or weighted particles."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import with_derivative
from jaxprog.numerics.matrices import gram, matmul, root
from jaxprog.numerics.resampling import Resampler, ancestors_by


class Belief(eqx.Module):
    """A distribution over the state."""

    @abc.abstractmethod
    def moments(self) -> "Gaussian":
        """The mean and covariance."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "dim count"]:
        """Equally weighted draws, one to a column."""

    def as_particles(self, key: PRNGKeyArray, count: int) -> "WeightedParticles":
        """`sample`, with equal weights that carry the derivatives which the draws themselves cannot."""
        return WeightedParticles.even(self.sample(key, count))


class Gaussian(Belief):
    mean: Float[Array, " dim"]
    covariance: Float[Array, "dim dim"]

    def moments(self) -> "Gaussian":
        return self

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "dim count"]:
        return self.mean[:, None] + matmul(root(self.covariance).T, draws.normal(key, (len(self.mean), count)))


class WeightedParticles(Belief):
    """Particles, one to a column so that arithmetic on them is vectorised. The weights sum to 1."""

    particles: Float[Array, "dim count"]
    log_weights: Float[Array, " count"]

    @staticmethod
    def even(particles: Float[Array, "dim count"]) -> "WeightedParticles":
        count = particles.shape[1]
        return WeightedParticles(particles, jnp.full(count, -math.log(count), particles.dtype))

    def moments(self) -> Gaussian:
        weights = jnp.exp(self.log_weights)
        # A particle without weight may hold anything, NaN included.
        particles = jnp.where(weights == 0, 0, self.particles)
        mean = jnp.sum(particles * weights, axis=1) / weights.sum()
        return Gaussian(mean, gram(((particles - mean[:, None]) * jnp.exp(self.log_weights / 2)).T))

    def sample(self, key: PRNGKeyArray, count: int) -> Float[Array, "dim count"]:
        return self.as_particles(key, count).particles

    def as_particles(self, key: PRNGKeyArray, count: int) -> "WeightedParticles":
        return self.resampled_by("systematic", key, count)

    def resampled_by(self, resampler: Resampler | str, key: PRNGKeyArray, count: int) -> "WeightedParticles":
        """Equally weighted copies. Each weight takes its ancestor's derivative (Ścibior and Wood 2021)."""
        ancestors = ancestors_by(resampler, key, jnp.exp(jax.lax.stop_gradient(self.log_weights)), count)
        particles = jnp.stack([row.at[ancestors].get(mode="promise_in_bounds") for row in self.particles])
        log_weights = with_derivative(
            # No ancestor is negative, but `vmap` needs a value to be batched wherever its derivative is.
            lambda log_weights, ancestors: jnp.where(ancestors < 0, log_weights[0], -math.log(count)),
            lambda _, __, log_weights, ancestors: log_weights[ancestors],
            self.log_weights,
            ancestors,
        )
        return WeightedParticles(particles, log_weights)
