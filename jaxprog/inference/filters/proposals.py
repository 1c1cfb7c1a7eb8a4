"""Proposals: how a particle filter moves its particles, possibly using the next reading."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.gaussian import Spread, condition, gaussian_sd
from jaxprog.inference.filters.sigma_points import UnscentedFilter
from jaxprog.model.base import Model, Normals, Particles, Reading, Step, Vector
from jaxprog.model.dynamics import has_transition_density
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import gram, matmul, root
from jaxprog.numerics.special import normal_log_density


class Proposal(eqx.Module):
    name: ClassVar[str]

    @abc.abstractmethod
    def __call__(
        self, model: Model, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]:
        """New particles, and the log of transition density over proposal density. `value` may hold NaN."""


class ModelProposal(Proposal):
    """The model's `propose`, which is the bootstrap proposal unless the model overrides it."""

    name: ClassVar[str] = "model"

    def __call__(
        self, model: Model, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]:
        return model.propose(key, particles, step, value)


class BootstrapProposal(Proposal):
    """Draw from the transition itself (Gordon, Salmond and Smith 1993)."""

    name: ClassVar[str] = "bootstrap"

    def __call__(
        self, model: Model, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]:
        return model.propagate(key, particles, step), jnp.zeros(particles.shape[1])


class UnscentedProposal(Proposal):
    """Draw from each particle's own unscented Kalman update (van der Merwe, Doucet, de Freitas and Wan 2000).

    The update is of the step's noise, so states that the noise does not reach need no care. A model that draws its
    own steps, because they are not Gaussian, is weighed by its `transition_log_density`. With fewer sources of noise
    than states, that must be the density of the first states.
    """

    name: ClassVar[str] = "unscented"

    def __call__(
        self, model: Model, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]:
        if type(model).propagate is not Model.propagate and not has_transition_density(model):
            raise InputError(
                "The unscented proposal needs the transition_log_density of a model that has its own propagate. Define"
                ' it, or use proposal="bootstrap".'
            )
        size = model.step_normals + model.process_root(particles[:, 0], step).shape[-1]
        noise = Spread(jnp.zeros(size), jnp.asarray(np.eye(size)))

        def move(x: Vector, fresh: Normals) -> tuple[Vector, Float[Array, ""]]:
            def read(normals: Normals) -> Reading:
                return model.expected_reading(model.transition(x, step, normals[:size]), step, normals[size:])

            reading = UnscentedFilter().transform(read, noise.with_normals(model.measure_normals))
            reading = reading.plus_noise(gaussian_sd(model, model.transition(x, step, noise.mean), step))
            updated, _ = condition(noise.joined(reading), value)
            factor = root(updated.covariance)
            normals = updated.mean + matmul(fresh, factor)
            after = model.transition(x, step, normals)
            proposed = normal_log_density(fresh, 1.0).sum() - jnp.log(jnp.diag(factor)).sum()
            return after, _noise_log_density(model, x, after, step, normals) - proposed

        moved, correction = jax.vmap(move, 1, (1, 0))(particles, draws.normal(key, (size, particles.shape[1])))
        if type(model).propagate is Model.propagate:
            return moved, correction
        # With no reading to aim at, the model's own draw is exact and wastes no particle.
        blind = jnp.isnan(value).all()
        return jnp.where(blind, model.propagate(key, particles, step), moved), jnp.where(blind, 0, correction)


def _noise_log_density(model: Model, x: Vector, after: Vector, step: Step, normals: Normals) -> Float[Array, ""]:
    """The true log density of the draws that carry `x` to `after`."""
    if type(model).propagate is Model.propagate:
        return normal_log_density(normals, 1.0).sum()
    slopes = jax.jacfwd(lambda normals: model.transition(x, step, normals))(normals)[: len(normals)]
    return model.transition_log_density(after, x, step) + jnp.log(jnp.diag(root(gram(slopes)))).sum()
