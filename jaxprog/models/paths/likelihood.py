"""The likelihood of a path model, with each unit's coefficients integrated out."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.core.fitting.likelihood import MaximumLikelihood
from jaxprog.core.model import Model
from jaxprog.core.numerics.least_squares import Vector, least_squares, solve_positive
from jaxprog.core.numerics.matrices import gram, matmul, root
from jaxprog.core.numerics.special import LOG_2PI
from jaxprog.core.numerics.vectorising import take_units
from jaxprog.core.purity import refuse_host_randomness
from jaxprog.core.readings import Rows
from jaxprog.models.paths.effects import RandomEffects, as_path


class MixedEffects(MaximumLikelihood):
    """Maximise a path model's marginal likelihood by L-BFGS.

    The intercept is integrated out exactly, and the other coefficients by Laplace's method with the Gauss-Newton
    curvature (Pinheiro and Bates 1995). That is exact for a path that is linear in them.

    Attributes:
        iterations: the most evaluations of the likelihood.
        tolerance: stop when no gradient of the log-likelihood per reading is larger.
    """

    filter: None = eqx.field(default=None, init=False, repr=False)

    name: ClassVar[str] = "mixed-effects"

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        path = as_path(model, "The mixed-effects method", 'Use method=jp.MaximumLikelihood(filter="unscented").')
        steps = jax.vmap(path.steps)(readings)
        path.check_reading(readings.value[0, 0], take_units(steps, (0, 0)))
        refuse_host_randomness(path, take_units(steps, (0, 0)))
        return jax.vmap(_log_likelihood, (None, 0, 0))(path, steps.time, readings.value[..., 0])


def _log_likelihood(model: RandomEffects, ages: Float[Array, " rows"], values: Float[Array, " rows"]) -> Array:
    seen = ~jnp.isnan(values)
    count, deviations = seen.sum(), model.deviations()
    response = jnp.where(seen, model.to_response(jnp.where(seen, values, 1)), 0)
    # The variances of the residuals about their mean, and of that mean. One reading has only the second.
    within = jnp.where(count > 1, jnp.square(model.noise_sd), 1)
    between = jnp.where(count > 0, deviations[-1, 0] ** 2 + jnp.square(model.noise_sd) / jnp.maximum(count, 1), 1)
    given = model, deviations[:-1], ages, response, seen, within, between

    start = jnp.zeros(len(deviations) - 1)
    if model.is_linear:
        slopes = jax.jacfwd(_residuals)(start, *given)
        mode = -solve_positive(gram(slopes), matmul(_residuals(start, *given), slopes))
    else:
        fixed = jax.lax.stop_gradient(given)
        mode = least_squares(lambda scores: _residuals(scores, *fixed), start)
        # A Newton step leaves the mode in place, and gives it the derivative of the implicit function theorem.
        mode -= solve_positive(jax.hessian(_misfit)(mode, *fixed), jax.grad(_misfit)(mode, *given))
        slopes = jax.jacfwd(_residuals)(mode, *given)

    volume = jnp.log(jnp.diag(root(gram(slopes)))).sum()
    spread = (count - 1) * jnp.log(within) + jnp.log(between * jnp.maximum(count, 1)) + count * LOG_2PI
    return model.log_jacobian(response).sum() - _misfit(mode, *given) - volume - spread / 2


def _residuals(
    scores: Vector,
    model: RandomEffects,
    deviations: Float[Array, "scores dim"],
    ages: Float[Array, " rows"],
    response: Float[Array, " rows"],
    seen: Array,
    within: Array,
    between: Array,
) -> Float[Array, " terms"]:
    """Independent standard normal terms, if the coefficients other than the intercept have these normal scores."""
    x = model.effects()[0] + matmul(scores, deviations)
    errors = jnp.where(seen, response - jax.vmap(model.path_at, (None, 0))(x, jnp.where(seen, ages, 0)), 0)
    mean = errors.sum() / jnp.maximum(seen.sum(), 1)
    about = jnp.where(seen, errors - mean, 0)
    return jnp.concatenate([scores, about * jax.lax.rsqrt(within), mean[None] * jax.lax.rsqrt(between)])


def _misfit(scores: Vector, *given: Any) -> Float[Array, ""]:
    return jnp.sum(_residuals(scores, *given) ** 2) / 2
