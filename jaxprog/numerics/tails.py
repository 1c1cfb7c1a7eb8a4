"""Tails of the F and t distributions. They need float64."""

import jax.numpy as jnp
from jax.scipy.special import betainc
from jaxtyping import Array, ArrayLike, Float

from jaxprog.numerics.roots import increasing_root

Number = Float[Array, ""]


def f_tail(ratio: ArrayLike, degrees: ArrayLike, error_degrees: ArrayLike) -> Number:
    """The chance that an F variable exceeds `ratio`."""
    return betainc(error_degrees / 2, degrees / 2, error_degrees / (error_degrees + degrees * jnp.maximum(ratio, 0)))


def t_quantile(tail: ArrayLike, degrees: ArrayLike) -> Number:
    """The value that a t variable exceeds with the chance `tail`, which is below a half."""
    return jnp.exp(increasing_root(lambda x: jnp.log(2 * tail / f_tail(jnp.exp(2 * x), 1.0, degrees)), jnp.ones(())))
