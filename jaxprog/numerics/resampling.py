"""Choose particles in proportion to their weights."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray

from jaxprog.numerics import draws


def systematic(key: PRNGKeyArray, weights: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """Sorted ancestors by systematic resampling (Kitagawa 1996), in linear time.

    The weights become integers, whose running sum is exact: it never falls, and never picks a weight of zero.
    """
    running = prefix_sum((weights * (2.0**30 / weights.sum()) + 0.5).astype(jnp.int32))
    offspring = (running.astype(weights.dtype) * (count / running[-1]) + draws.uniform(key)).astype(jnp.int32)
    # Each particle's offspring end where the next one's begin; counting those ends gives the ancestor.
    ends = jnp.where(running == running[-1], count, offspring)
    return prefix_sum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))


def prefix_sum(values: Num[Array, " n"]) -> Num[Array, " n"]:
    """`cumsum`. On a CPU a plain loop compiles to one tight kernel, which beats XLA's tree of partial sums."""

    def in_order(values: Num[Array, " n"]) -> Num[Array, " n"]:
        return jax.lax.scan(lambda so_far, value: (so_far + value,) * 2, jnp.zeros((), values.dtype), values)[1]

    return jax.lax.platform_dependent(values, cpu=in_order, default=jax.lax.cumsum)
