"""Maximum likelihood through a differentiable filter."""

from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.base import Filter, filter_for, run_filter
from jaxprog.inference.filters.sigma_points import UnscentedFilter
from jaxprog.inference.fitting.base import Fitter, Likelihood
from jaxprog.model.base import Model
from jaxprog.model.readings import Rows, ScheduledRows
from jaxprog.numerics.optimise import Lbfgs
from jaxprog.numerics.vectorising import take_units


def filter_log_likelihoods(model: Model, filter: Filter, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
    def of_unit(unit: Rows) -> Float[Array, ""]:
        return run_filter(model, filter, unit, key).log_likelihood

    if not isinstance(readings, ScheduledRows):
        return jax.vmap(of_unit)(readings)
    # With the times outside the batch, the clock and any gains that follow from them alone are worked out once.
    first, is_real = take_units(readings, 0), ~jnp.isnan(readings.value[:, 0, 0])
    values = jnp.where(is_real[:, None, None], readings.value, jnp.where(first.seen[:, None], 0, jnp.nan))
    return jnp.where(is_real, jax.vmap(lambda value: of_unit(first._replace(value=value)))(values), 0)


class MaximumLikelihood(Fitter):
    """Maximise a Gaussian filter's log-likelihood by L-BFGS. It is the exact likelihood for a linear Gaussian model.

    Attributes:
        filter: by default the model's own, or the unscented filter if that is a particle filter.
        iterations: the most evaluations of the likelihood.
        tolerance: stop when no gradient of the log-likelihood per reading is larger.
    """

    filter: Filter | str | None = None
    _: KW_ONLY
    iterations: int = eqx.field(default=1000, static=True)
    tolerance: float = 1e-6

    name: ClassVar[str] = "likelihood"
    takes_censoring: ClassVar[bool] = True

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        filter = filter_for(model, self.filter)
        if filter.heavy and self.filter is not None:
            raise InputError(
                "A particle filter's likelihood is too rough to maximise directly. Fit with a Gaussian filter, or with"
                ' method="iterated-filtering" or "stochastic-em".'
            )
        return filter_log_likelihoods(model, UnscentedFilter() if filter.heavy else filter, readings, key)

    def search(self, likelihood: Likelihood) -> Lbfgs:
        return Lbfgs.start(
            jnp.zeros(likelihood.space.size), self.iterations, self.tolerance, 1 / likelihood.reading_count
        )
