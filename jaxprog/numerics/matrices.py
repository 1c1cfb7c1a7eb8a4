"""Algebra on small matrices: one unit's from operations that `unrolling` can take apart, and others by LAPACK."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from jaxprog.numerics.platforms import by_platform

Result = TypeVar("Result")


def matmul(left: Float[ArrayLike, "..."], right: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """A product at full precision: by default NVIDIA GPUs round float32 operands to 10 bits."""
    return jnp.matmul(left, right, precision="highest")


def gram(rows: Float[Array, "rows n"]) -> Float[Array, "n n"]:
    """`rows.T @ rows`, exactly symmetric."""
    product = matmul(rows.T, rows)
    return jnp.where(np.tri(len(product), dtype=bool), product, product.T)


def root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The upper Cholesky factor R, with `gram(R) == covariance`. A direction without variance gives a zero row.

    Each entry ends in a division or a square root. XLA keeps the results of those, but would compute a product with
    a reciprocal again for each of its uses, which makes a filter two to three times slower.
    """
    rows, rest = [], covariance
    for done in range(len(covariance)):
        pivot = rest[0, 0]
        # Written so that NaN spreads, and so that a zero pivot has a finite gradient.
        sd = jnp.sqrt(jnp.where(pivot <= 0, 1, pivot))
        row = jnp.where(pivot <= 0, 0, jnp.concatenate([sd[None], rest[0, 1:] / sd]))
        rows.append(jnp.concatenate([jnp.zeros(done), row]))
        rest = rest[1:, 1:] - row[1:, None] * row[1:]
    return jnp.stack(rows)


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By Gauss and Jordan without pivoting, for a matrix that is positive definite or has a dominant diagonal."""
    size = len(matrix)
    both = jnp.concatenate([matrix, jnp.eye(size)], axis=1)
    for place in range(size):
        row = both[place] / both[place, place]
        both = jnp.where(np.arange(size)[:, None] == place, row, both - both[:, place, None] * row)
    return both[:, size:]


def lapack(function: Callable[..., Result], *matrices: Array) -> Result:
    """`function(*matrices)` for one that factorises them. On a CPU, a `vmap` takes them one at a time.

    jaxlib shares a batch among the threads of the pool that it runs in, and waits for them. When every thread is
    doing that, the process hangs. The result has no reverse-mode derivative.
    """
    return by_platform(sequential_vmap(lambda *each: function(*each)), function, *matrices)


def of_eigenvalues(matrix: Float[Array, "n n"], function: Callable[[Array], Array]) -> Float[Array, "n n"]:
    """A function of a symmetric matrix, such as its root, by `lapack`."""
    vectors, values = lapack(partial(jax.lax.linalg.eigh, sort_eigenvalues=False), matrix)
    return matmul(vectors * function(values), vectors.T)


@partial(jnp.vectorize, signature="(n,n)->(n,n)")
def inverse_root(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The inverse of the lower Cholesky factor, by `lapack`."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    return lapack(lambda each: solve_triangular(jnp.linalg.cholesky(each), identity, lower=True), matrix)
