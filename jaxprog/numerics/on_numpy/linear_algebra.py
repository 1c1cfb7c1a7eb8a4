"""NumPy rules for products and factorisations of matrices. As in JAX, a factorisation that fails gives NaN."""

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jaxprog.numerics.interpreter import type_of

AxisPairs = tuple[Sequence[int], Sequence[int]]


def _product(equation: JaxprEqn, dimension_numbers: tuple[AxisPairs, AxisPairs]) -> Callable:
    """As a stack of matrix products."""
    like, (summed, batched) = type_of(equation.outvars[0]), dimension_numbers
    orders, shapes = [], []
    for side, operand in enumerate(map(type_of, equation.invars)):
        if operand.dtype not in (like.dtype, np.dtype(bool)):
            raise NotImplementedError
        free = [axis for axis in range(operand.ndim) if axis not in (*summed[side], *batched[side])]
        groups = (batched[side], summed[side], free) if side else (batched[side], free, summed[side])
        orders.append([axis for group in groups for axis in group])
        shapes.append([math.prod(operand.shape[axis] for axis in group) for group in groups])

    def run(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        left, right = left.astype(like.dtype, copy=False), right.astype(like.dtype, copy=False)
        product = left.transpose(orders[0]).reshape(shapes[0]) @ right.transpose(orders[1]).reshape(shapes[1])
        return product.reshape(like.shape)

    return run


def _cholesky(matrices: np.ndarray) -> np.ndarray:
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(matrices)
    return np.stack(list(map(_cholesky, matrices))) if matrices.ndim > 2 else np.full_like(matrices, np.nan)


def _eigh(_: JaxprEqn, lower: bool, sort_eigenvalues: bool) -> Callable:
    def run(matrices: np.ndarray) -> list[np.ndarray]:
        is_finite = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
        values, vectors = np.linalg.eigh(np.where(is_finite, matrices, 0), "L" if lower else "U")
        return [np.where(is_finite, vectors, np.nan), np.where(is_finite[..., 0], values, np.nan)]

    return run


def _triangular_solve(
    _: JaxprEqn, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Callable:
    """By substitution, one row at a time for the whole stack. Solving from the right is the transposed problem."""
    is_transposed = transpose_a == left_side

    def run(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
        matrices, solution = matrices.mT if is_transposed else matrices, np.array(sides if left_side else sides.mT)
        is_lower = lower != is_transposed
        for row in range(matrices.shape[-1])[:: 1 if is_lower else -1]:
            this, done = slice(row, row + 1), slice(row) if is_lower else slice(row + 1, None)
            solution[..., this, :] -= matrices[..., this, done] @ solution[..., done, :]
            if not unit_diagonal:
                solution[..., this, :] /= matrices[..., this, this]
        return solution if left_side else solution.mT

    return run


RULES: dict[str, Callable[..., Callable]] = {
    "cholesky": lambda _: _cholesky,
    "dot_general": _product,
    "eigh": _eigh,
    "triangular_solve": _triangular_solve,
}
