"""The likelihood of a path model, with each unit's coefficients integrated out."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.inference.fitting.likelihood import MaximumLikelihood, filter_log_likelihoods
from jaxprog.model.base import Model
from jaxprog.model.checks import check_functions
from jaxprog.model.parameters import parameters
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity
from jaxprog.models.paths.effects import RandomEffects, as_path
from jaxprog.models.paths.filter import PathFilter
from jaxprog.models.paths.posterior import Responses, log_evidence, mode
from jaxprog.numerics.vectorising import take_units


class MixedEffects(MaximumLikelihood):
    """Maximise a path model's marginal likelihood by L-BFGS. It is exact for a linear path, and otherwise Laplace's.

    Attributes:
        iterations: the most evaluations of the likelihood.
        tolerance: stop when no gradient of the log-likelihood per reading is larger.
    """

    filter: None = eqx.field(default=None, init=False, repr=False)

    name: ClassVar[str] = "mixed-effects"

    def fixed_if_read_once(self, model: Model) -> dict[str, Quantity]:
        names = ("slope_sd", "rate_sd", "coefficients_sd", "correlation", "noise_sd")
        return {name: np.zeros(np.shape(each.value)) for name, each in parameters(model).items() if name in names}

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        path = as_path(model, "The mixed-effects method", 'Use method=jp.MaximumLikelihood(filter="unscented").')
        if readings.censored is not None:
            return filter_log_likelihoods(path, PathFilter(), readings, key)
        steps = jax.vmap(path.steps)(readings)
        path.check_reading(readings.value[0, 0], take_units(steps, (0, 0)))
        check_functions(path, take_units(steps, (0, 0)))
        return jax.vmap(_log_likelihood, (None, 0, 0))(path, steps.time, readings.value[..., 0])


def _log_likelihood(model: RandomEffects, ages: Float[Array, " rows"], values: Float[Array, " rows"]) -> Array:
    seen = ~jnp.isnan(values)
    response = jnp.where(seen, model.to_response(jnp.where(seen, values, 1)), 0)
    responses = Responses(ages, response, seen.astype(float))
    scores = mode(model, responses, jnp.zeros(model.dim - 1))
    return log_evidence(scores, model, responses) + model.log_jacobian(response).sum()
