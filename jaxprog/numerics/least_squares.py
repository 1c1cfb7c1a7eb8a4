"""Nonlinear least squares in a few unknowns, for many problems side by side."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.numerics.matrices import gram, matmul, root
from jaxprog.numerics.tracing import epsilon

Vector = Float[Array, " size"]

_MOST_STEPS = 60


def solve_positive(matrix: Float[Array, "size size"], vector: Vector) -> Vector:
    """`matrix⁻¹ vector` by Cholesky, written out so that a batch vectorises. Flat directions give 0."""
    upper, size = root(matrix), len(vector)
    pivots = [jnp.where(upper[row, row] == 0, jnp.inf, upper[row, row]) for row in range(size)]
    entries = list(vector)
    for row in range(size):
        entries[row] = (entries[row] - sum(upper[k, row] * entries[k] for k in range(row))) / pivots[row]
    for row in reversed(range(size)):
        entries[row] = (entries[row] - sum(upper[row, k] * entries[k] for k in range(row + 1, size))) / pivots[row]
    return jnp.stack(entries)


def least_squares(residuals: Callable[[Vector], Float[Array, " rows"]], start: Vector) -> Vector:
    """A local minimum of the sum of squared residuals, by the Levenberg-Marquardt method (Marquardt 1963).

    The search begins at `start`. Its result has no reverse-mode derivative.
    """

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, damping, steps, _ = carry
        misfit, slopes = residuals(point), jax.jacfwd(residuals)(point)
        normal, pull, squares = gram(slopes), matmul(misfit, slopes), jnp.sum(misfit**2)
        move = solve_positive(normal + damping * jnp.diag(jnp.diag(normal)), pull)
        better = jnp.sum(residuals(point - move) ** 2) < squares
        promising = jnp.sum(move * pull) > 10 * epsilon() * squares
        return jnp.where(better, point - move, point), damping * jnp.where(better, 0.2, 8.0), steps + 1, promising

    carry: tuple[Array, ...] = start, jnp.full((), 1e-3), jnp.asarray(0), jnp.asarray(True)
    return jax.lax.while_loop(lambda carry: carry[3] & (carry[2] < _MOST_STEPS), improve, carry)[0]
