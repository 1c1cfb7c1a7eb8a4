"""Residuals that are independent and standard normal if the model is right."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxprog.inference.filters.base import Filter, run_filter
from jaxprog.model.base import Model
from jaxprog.model.censoring import CensoredStep
from jaxprog.model.readings import Rows
from jaxprog.numerics import draws


def quantile_residuals(
    model: Model, filter: Filter, key: PRNGKeyArray, readings: Rows, seed: UInt32[Array, ""]
) -> Float[Array, " rows"]:
    """The normal score of each reading of one unit's first channel, given those before it (Dunn and Smyth 1996).

    A censored reading gets a random score from beyond its limit. The filter must take censoring, since the chance
    of a smaller reading is the likelihood of a censored one.
    """
    after, steps = run_filter(model, filter, readings, key, history=True).history, model.steps(readings)
    before = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), filter.init(model, key), after)
    values = jnp.full_like(readings.value, jnp.nan).at[:, 0].set(readings.value[:, 0])

    def log_chances(side: Array) -> Float[Array, " rows"]:
        probes = CensoredStep(*steps, jnp.full_like(steps.time, side))
        return jax.vmap(lambda belief, step, value: filter.step(model, belief, step, value, key)[1])(
            before, probes, values
        )

    below, above = jnp.exp(jnp.maximum(jax.vmap(log_chances)(jnp.array([-1.0, 1.0])), -80))
    side = jnp.where(below < above, -1, 1)
    share = 1.0
    if readings.censored is not None:
        side = jnp.where(readings.censored == 0, side, readings.censored)
        share = jnp.where(readings.censored == 0, 1, draws.uniform(jax.random.fold_in(key, seed), side.shape))  # type: ignore[assignment]
    return jnp.where(jnp.isnan(values[:, 0]), jnp.nan, -side * ndtri(share * jnp.where(side < 0, below, above)))
