"""Kalman's filter as an associative scan, whose depth is the logarithm of the number of readings.

The elements and their product are those of Särkkä and García-Fernández (2021), Lemmas 7 and 8.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxprog.model.base import Model, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.numerics.matrices import gram, matmul
from jaxprog.numerics.tracing import epsilon
from jaxprog.numerics.vectorising import take_units

Matrix = Float[Array, "dim dim"]

# The scan does several times the arithmetic, which pays only on a GPU and for a long record.
LEAST_ROWS = 2048


class _Element(NamedTuple):
    """For a run of rows: last state | first ~ N(slope · first + mean, covariance), and information on the first."""

    slope: Matrix
    mean: Vector
    covariance: Matrix
    score: Vector
    information: Matrix


def suits(model: Model, steps: Step) -> bool:
    """Whether the scan pays on a GPU for this many rows, and the model allows it."""
    return len(steps.time) >= LEAST_ROWS and is_linear(model, take_units(steps, 0))


def is_linear(model: Model, step: Step) -> bool:
    """Whether the noise is additive, and neither it nor the slope of a function depends on the state."""
    if model.step_normals or model.measure_normals:
        return False
    try:
        slopes = jax.vmap(lambda x: _linearised(model, x, step)[2:], out_axes=None)
        jax.eval_shape(slopes, jnp.zeros((2, model.dim)))
    except ValueError:  # A result depends on the state.
        return False
    return True


def filtered(
    model: Model,
    advance: Callable[..., tuple],
    start: Gaussian,
    steps: Step,
    values: Float[Array, "rows channels"],
    keys: PRNGKeyArray,
) -> tuple[Gaussian, Float[Array, ""], Bool[Array, ""]]:
    """The belief at each row, the log-likelihood, and whether they can be trusted.

    Each belief of the scan is taken one step on by `advance`, the sequential filter's step, and must then match the
    next. It does not where the scan divided by a variance of zero, or where the model jumps.
    """
    first = advance(model, start, take_units(steps, 0), values[0], keys[0])[0]
    nothing = jnp.zeros_like(first.covariance)
    later = jax.vmap(lambda *row: _element(model, *row))(*take_units((steps, values), np.s_[1:]))
    elements = _prepended(_Element(nothing, first.mean, first.covariance, nothing[0], nothing), later)
    scanned = jax.lax.associative_scan(jax.vmap(_product), elements)
    sound = jnp.isfinite(scanned.mean).all() & jnp.isfinite(scanned.covariance).all()
    before = _prepended(start, Gaussian(scanned.mean[:-1], scanned.covariance[:-1]))
    beliefs, gains = jax.vmap(lambda *row: advance(model, *row))(before, steps, values, keys)

    variances, others = (jnp.diagonal(each.covariance, axis1=1, axis2=2) for each in (beliefs, scanned))
    rounding = 30 * epsilon() * jnp.abs(beliefs.mean).max(0)
    sound &= jnp.all(jnp.abs(scanned.mean - beliefs.mean) <= epsilon() ** 0.3 * jnp.sqrt(variances) + rounding)
    sound &= jnp.all(jnp.abs(others - variances) <= epsilon() ** 0.3 * variances + rounding**2)
    return beliefs, gains.sum(), sound


def _prepended(first: PyTree, rest: PyTree) -> PyTree:
    return jax.tree.map(lambda one, others: jnp.concatenate([one[None], others]), first, rest)


def _linearised(model: Model, x: Vector, step: Step) -> tuple[Array, ...]:
    """The next state and the reading of `x`; their slopes; and the covariances of their noise."""
    functions = [
        lambda x, method=method: method(x, step, jnp.zeros(0)) for method in (model.advance, model.expected_reading)
    ]
    root = model.process_root(x, step)
    noises = jnp.diag(root**2) if root.ndim == 1 else gram(root.T), model.reading_sd(x, step) ** 2
    return *(function(x) for function in functions), *(jax.jacfwd(function)(x) for function in functions), *noises


def _element(model: Model, step: Step, value: Reading) -> _Element:
    shift, offset, move, read, process, noise = _linearised(model, jnp.zeros(model.dim), step)
    moves, seen, identity = step.dt > 0, ~jnp.isnan(value), jnp.eye(model.dim)
    shift, move, process = jnp.where(moves, shift, 0), jnp.where(moves, move, identity), jnp.where(moves, process, 0)
    read = jnp.where(seen[:, None], read, 0)
    surprise = jnp.where(seen, jnp.nan_to_num(value) - offset - matmul(read, shift), 0)
    spread = matmul(matmul(read, process), read.T) + jnp.diag(jnp.where(seen, noise, 1))
    weighted = jnp.linalg.solve(spread, read).T
    gain, back = matmul(process, weighted), matmul(move.T, weighted)
    kept = identity - matmul(gain, read)
    # Joseph's form, which stays non-negative.
    covariance = matmul(matmul(kept, process), kept.T) + matmul(gain * noise, gain.T)
    information = matmul(back, matmul(read, move))
    return _Element(matmul(kept, move), shift + matmul(gain, surprise), covariance, matmul(back, surprise), information)


def _product(early: _Element, late: _Element) -> _Element:
    shrink = jnp.linalg.inv(jnp.eye(len(early.mean)) + matmul(early.covariance, late.information))
    forward, backward = matmul(late.slope, shrink), matmul(shrink, early.slope).T
    return _Element(
        matmul(forward, early.slope),
        matmul(forward, early.mean + matmul(early.covariance, late.score)) + late.mean,
        matmul(matmul(forward, early.covariance), late.slope.T) + late.covariance,
        matmul(backward, late.score - matmul(late.information, early.mean)) + early.score,
        matmul(matmul(backward, late.information), early.slope) + early.information,
    )
