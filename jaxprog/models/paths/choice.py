"""Choose the path, the response and the loads for specimens that were each read once."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.models.paths.shapes import SHAPES, Shape
from jaxprog.numerics.least_squares import least_squares
from jaxprog.numerics.matrices import matmul

Column = Float[Array, " units"]
PerLaw = Float[Array, " laws"]

# Read once, the saturating path is the exponential one.
PATHS, RESPONSES = tuple(name for name in SHAPES if name != "saturating"), ("identity", "log")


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
