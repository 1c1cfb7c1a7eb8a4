"""Least-squares fits of paths: for starting values, and to choose the model of a destructive test."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxprog.model.base import Vector
from jaxprog.models.paths.shapes import SHAPES, Shape
from jaxprog.models.trend import Number
from jaxprog.numerics.least_squares import least_squares
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.segments import centred_by_unit

Table = Float[Array, "units rows"]
Path = Callable[[Vector, Number], Number]
Column = Float[Array, " units"]
PerLaw = Float[Array, " laws"]

# Read once, the saturating path is the exponential one.
PATHS, RESPONSES = tuple(name for name in SHAPES if name != "saturating"), ("identity", "log")


def best_line(curves: Float[Array, "candidates units rows"], values: Table) -> tuple[Int[Array, ""], Number, Number]:
    """Which curve explains the most, with its intercept and slope."""
    seen = ~jnp.isnan(values)

    def line(curve: Table) -> tuple[Number, Number]:
        size = jnp.max(jnp.where(seen, curve, 0))
        shape = centred_by_unit(curve / size, seen)
        moment = jnp.sum(shape * centred_by_unit(values, seen))
        slope = moment / (jnp.sum(shape**2) + 1e-12)
        return slope * moment, slope / size

    explained, slopes = jax.vmap(line)(curves)
    best = jnp.nanargmax(explained)
    return best, mean_of(values - slopes[best] * curves[best], seen, None), slopes[best]


def best_point(path: Path, start: Vector, ages: Table, values: Table) -> Vector:
    """The one path that is nearest to all the readings."""
    return least_squares(lambda x: _errors(path, x, ages, values).ravel(), start)


def spreads(path: Path, x: Vector, ages: Table, values: Table) -> tuple[Vector, Number]:
    """For each coefficient, the spread that alone would explain the scatter; and the noise. All are positive."""
    seen, errors = ~jnp.isnan(values), _errors(path, x, ages, values)
    floor = 1e-8 * mean_of((values - mean_of(values, seen, None)) ** 2, seen, None) + 1e-30
    scatter = mean_of(errors**2, seen, None) + floor
    effects = mean_of(jax.jacfwd(lambda x: _errors(path, x, ages, values))(x) ** 2, seen[..., None], (0, 1))
    pairs = seen[:, 1:] & seen[:, :-1]
    jitter = jnp.where(pairs.any(), mean_of(jnp.diff(errors) ** 2, pairs, None) / 2 + floor, scatter)
    return jnp.sqrt(scatter / jnp.where(effects > 0, effects, scatter)), jnp.sqrt(jitter)


def _errors(path: Path, x: Vector, ages: Table, values: Table) -> Table:
    seen = ~jnp.isnan(values)
    expected = jax.vmap(jax.vmap(path, (None, 0)), (None, 0))(x, jnp.where(seen, ages, 0))
    return jnp.where(seen, jnp.nan_to_num(values) - expected, 0)


def path_criteria(
    ages: Column, values: Column, exposures: Float[Array, "laws units"], start: PerLaw, uses: Bool[Array, "sets laws"]
) -> Float[Array, "sets responses paths"]:
    """The BIC of each candidate's least squares. It is infinite for a log response if any reading is not positive.

    Args:
        exposures, start: effective age is age · exp(coefficients · exposures); and first guesses at the coefficients.
        uses: the sets of stress laws to try.
    """
    responses, jacobians = jnp.stack([values, jnp.log(values)]), jnp.array([0, 2 * jnp.log(values).sum()])

    def of_set(used: Bool[Array, " laws"]) -> Float[Array, "responses paths"]:
        each = (jax.vmap(partial(_deviance, SHAPES[path], ages, exposures * used[:, None], start)) for path in PATHS)
        return (
            jnp.stack([one(responses) for one in each], axis=1) + jacobians[:, None] + used.sum() * jnp.log(len(ages))
        )

    return jnp.nan_to_num(jax.vmap(of_set)(uses), nan=jnp.inf, posinf=jnp.inf)


def _deviance(shape: Shape, ages: Column, exposures: Array, start: PerLaw, response: Column) -> Float[Array, ""]:
    """The deviance, plus a penalty for any shape parameter.

    The intercept and the slope are solved for at each point.
    """

    def residuals(point: Array) -> Column:
        effective = ages * jnp.exp(matmul(point[1:], exposures))
        curve = shape.clock(shape.candidate(jnp.tanh(point[0]), 1.0))(effective / effective.max())
        curve, centred = curve - curve.mean(), response - response.mean()
        return centred - curve * jnp.sum(curve * centred) / jnp.sum(curve**2)

    squares = jnp.mean(residuals(least_squares(residuals, jnp.append(-0.1, start))) ** 2)
    return len(ages) * jnp.log(squares) + (shape.parameter is not None) * jnp.log(len(ages))
