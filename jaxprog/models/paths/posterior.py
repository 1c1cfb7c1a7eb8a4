"""One unit's coefficients given its readings.

The intercept is integrated out exactly, and the other coefficients by Laplace's method with the Gauss-Newton curvature
(Pinheiro and Bates 1995). That is exact for a path that is linear in them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.model.beliefs import Gaussian
from jaxprog.models.paths.effects import RandomEffects
from jaxprog.numerics.least_squares import least_squares, solve_positive
from jaxprog.numerics.matrices import gram, matmul, root
from jaxprog.numerics.special import LOG_2PI

Number = Float[Array, ""]
Scores = Float[Array, " scores"]  # The coefficients other than the intercept, as independent standard normals.


class Responses(NamedTuple):
    """A unit's responses. Each entry is the mean of `counts` of them, which is 0 for none."""

    ages: Float[Array, " rows"]
    means: Float[Array, " rows"]
    counts: Float[Array, " rows"]


def mode(model: RandomEffects, responses: Responses, start: Scores) -> Scores:
    """The posterior mode of the standardised coefficients. It can be differentiated."""
    if model.is_linear:
        slopes = jax.jacfwd(_residuals)(start, model, responses)
        return start - solve_positive(gram(slopes), matmul(_residuals(start, model, responses), slopes))
    start, fixed = jax.lax.stop_gradient((start, (model, responses)))
    found = least_squares(lambda scores: _residuals(scores, *fixed), start)
    # A Newton step leaves the mode in place, and gives it the derivative of the implicit function theorem.
    return found - solve_positive(jax.hessian(_misfit)(found, *fixed), jax.grad(_misfit)(found, model, responses))


def log_evidence(scores: Scores, model: RandomEffects, responses: Responses) -> Number:
    """The log density of the responses, from their mode. It leaves out their scatter within an entry."""
    count, (within, between) = responses.counts.sum(), _variances(model, responses)
    volume = jnp.log(jnp.diag(root(gram(jax.jacfwd(_residuals)(scores, model, responses))))).sum()
    spread = (count - 1) * jnp.log(within) + jnp.log(between * jnp.maximum(count, 1)) + count * LOG_2PI
    return -_misfit(scores, model, responses) - volume - spread / 2


def state_at(scores: Scores, model: RandomEffects, responses: Responses) -> Gaussian:
    """The state's posterior, from its mode."""
    deviations, between = model.deviations(), _variances(model, responses)[1]
    own, count = deviations[-1, 0] ** 2, jnp.maximum(responses.counts.sum(), 1)

    def state(scores: Scores) -> Float[Array, " dim"]:
        x = model.effects()[0] + matmul(scores, deviations[:-1])
        return x.at[0].add(own / between * _errors(scores, model, responses)[1])

    slopes, precision = jax.jacfwd(state)(scores), gram(jax.jacfwd(_residuals)(scores, model, responses))
    inverse = jax.vmap(solve_positive, (None, 0))(precision, jnp.eye(len(scores)))
    covariance = gram(matmul(root(inverse), slopes.T))
    return Gaussian(state(scores), covariance.at[0, 0].add(own * jnp.square(model.noise_sd) / count / between))


def _variances(model: RandomEffects, responses: Responses) -> tuple[Number, Number]:
    """Given the scores, the variance of the errors about their mean, and the variance of that mean."""
    count, noise = responses.counts.sum(), jnp.square(model.noise_sd)
    between = model.deviations()[-1, 0] ** 2 + noise / jnp.maximum(count, 1)
    return jnp.where(count > 1, noise, 1), jnp.where(count > 0, between, 1)


def _errors(scores: Scores, model: RandomEffects, responses: Responses) -> tuple[Float[Array, " rows"], Number]:
    """The responses less the path, and the mean of that."""
    ages, means, counts = responses
    x = model.effects()[0] + matmul(scores, model.deviations()[:-1])
    errors = jnp.where(counts > 0, means - jax.vmap(model.path_at, (None, 0))(x, jnp.where(counts > 0, ages, 0)), 0)
    return errors, jnp.sum(counts * errors) / jnp.maximum(counts.sum(), 1)


def _residuals(scores: Scores, model: RandomEffects, responses: Responses) -> Float[Array, " terms"]:
    """Residuals that are independent and standard normal under the model."""
    (errors, mean), (within, between) = _errors(scores, model, responses), _variances(model, responses)
    about = (errors - mean) * jnp.sqrt(responses.counts) * jax.lax.rsqrt(within)
    return jnp.concatenate([scores, about, mean[None] * jax.lax.rsqrt(between)])


def _misfit(scores: Scores, model: RandomEffects, responses: Responses) -> Number:
    return jnp.sum(_residuals(scores, model, responses) ** 2) / 2
