"""Scores that allow for censoring, and weights for combining candidates by them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.model.scale import Quantity
from jaxprog.numerics.tracing import library

_BOOTSTRAPS = 32


def kaplan_meier(
    time: Quantity, happened: Quantity, at: Quantity, weights: Quantity = 1.0, of_censoring: bool = False
) -> Quantity:
    """The chance that nothing has happened by each time in `at`.

    At equal times, failures come before withdrawals. So `of_censoring`, where `happened` marks the withdrawals, gives
    the chance of being in view at each time: a withdrawal at that very time does not yet hide it.
    """
    xp, side = library(time, happened, at, weights), "left" if of_censoring else "right"
    order = xp.lexsort((happened == of_censoring, time))
    weights = (weights * xp.ones(len(time)))[order]
    at_risk = xp.cumsum(weights[::-1])[::-1]
    surviving = xp.cumprod(1 - happened[order] * weights / xp.maximum(at_risk, 1e-30))
    return xp.append(1.0, surviving)[xp.searchsorted(time[order], at, side=side)]


def censoring_weights(time: Quantity, failed: Quantity, at: Quantity, weights: Quantity = 1.0) -> Quantity:
    """For each case and each time in `at`, the inverse chance that its state then is known (Graf et al. 1999)."""
    xp, over = library(time, failed, at, weights), time[:, None] < at
    until_end, until_then = (kaplan_meier(time, ~failed, each, weights, of_censoring=True) for each in (time, at))
    return (~over | failed[:, None]) / xp.maximum(xp.where(over, until_end[:, None], until_then), 1e-30)


def stacking_weights(
    products: Float[Array, "units candidates candidates"], allowed: Bool[Array, " candidates"], key: PRNGKeyArray
) -> Float[Array, " candidates"]:
    """The mixture with the least squared error, averaged over Bayesian bootstraps of the units.

    Args:
        products: each unit's weighted sums of products of the candidates' errors on held-out cases.
    """

    def best(unit_weights: Float[Array, " units"]) -> Float[Array, " candidates"]:
        gram = jnp.tensordot(unit_weights, products, 1)
        gram /= jnp.max(jnp.where(allowed, jnp.diag(gram), 0)) + 1e-30

        def step(_: Array, logits: Array) -> Array:  # Exponentiated gradient descent.
            return logits - 2 * gram @ jax.nn.softmax(logits)

        return jax.nn.softmax(jax.lax.fori_loop(0, 500, step, jnp.where(allowed, 0.0, -jnp.inf)))

    return jax.vmap(best)(jax.random.exponential(key, (_BOOTSTRAPS, len(products)))).mean(0)
