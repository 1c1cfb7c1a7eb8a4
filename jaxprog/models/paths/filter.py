"""Track a path's coefficients on the scale of its response."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.core.beliefs import Belief, Gaussian
from jaxprog.core.filters.gaussian import KalmanFilter, Spread, condition
from jaxprog.core.model import Model, Reading, Step, Vector
from jaxprog.core.numerics.matrices import matmul
from jaxprog.core.numerics.special import safe_sqrt
from jaxprog.core.numerics.vectorising import take_units
from jaxprog.models.paths.effects import RandomEffects, as_path

Number = Float[Array, ""]

_ITERATIONS = 6


class IteratedFilter(KalmanFilter):
    """The Kalman filter of a path model, which is exact if the path is linear in its random coefficients.

    Any other is linearised about the posterior (García-Fernández et al. 2015), with its curvature taken as noise.
    """

    name: ClassVar[str] = "iterated"

    def unrolls(self, model: Model) -> bool:
        return isinstance(model, RandomEffects) and model.is_linear

    def step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray
    ) -> tuple[Gaussian, Float[Array, ""]]:
        path = as_path(model, "The iterated filter", 'Use filter="particle" or "unscented".')
        prior, seen = Spread.of(belief.moments()), ~jnp.isnan(value)
        response = path.to_response(jnp.where(seen, value, 1))
        if path.is_linear:
            expected, slope = jax.value_and_grad(path.path_at)(prior.mean, step.time)
            reading = Spread(expected[None], matmul(prior.rows, slope)[:, None])
        else:
            reading = _linearised(path, prior, step.time, response[0], seen[0])
        joint = prior.joined(reading.plus_noise(jnp.array([path.noise_sd])))
        after, density = condition(joint, jnp.where(seen, response, jnp.nan))
        return after, density + path.log_jacobian(response[0]) * seen[0]


def _linearised(model: RandomEffects, prior: Spread, age: Number, response: Number, seen: Array) -> Spread:
    """The response as linear in the prior's deviations, with further rows for what a line leaves out."""

    def path(scores: Vector) -> Number:
        return model.path_at(prior.mean + matmul(scores, prior.rows), age)

    def improve(carry: tuple[Vector, Array], _: None) -> tuple[tuple[Vector, Array], Spread]:
        centre, covariance = carry
        (value, slope), bend = jax.value_and_grad(path)(centre), matmul(jax.hessian(path)(centre), covariance)
        expected = value + jnp.trace(bend) / 2 - jnp.sum(slope * centre)
        curvature = safe_sqrt(jnp.sum(bend * bend.T) / 2)
        variance = jnp.sum(slope**2) + curvature**2 + model.noise_sd**2
        gain = seen * slope / jnp.where(variance > 0, variance, 1)
        following = gain * (response - expected), jnp.eye(len(slope)) - jnp.outer(gain, slope)
        return following, Spread(expected[None], jnp.append(slope, curvature)[:, None])

    start = jnp.zeros_like(prior.mean), jnp.eye(len(prior.mean))
    return take_units(jax.lax.scan(improve, start, length=_ITERATIONS)[1], -1)
