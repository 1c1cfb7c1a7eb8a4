"""Starting values for a path model, by least squares. They hold in any units."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxprog.model.base import Vector
from jaxprog.models.trend import Number, masked_mean
from jaxprog.numerics.least_squares import least_squares
from jaxprog.numerics.segments import centred_by_unit

Table = Float[Array, "units rows"]
Path = Callable[[Vector, Number], Number]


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
    return best, masked_mean(values - slopes[best] * curves[best], seen), slopes[best]


def best_point(path: Path, start: Vector, ages: Table, values: Table) -> Vector:
    """The one path that is nearest to all the readings."""
    return least_squares(lambda x: _errors(path, x, ages, values).ravel(), start)


def spreads(path: Path, x: Vector, ages: Table, values: Table) -> tuple[Vector, Number]:
    """For each coefficient, the spread that alone would explain the scatter; and the noise. All are positive."""
    seen, errors = ~jnp.isnan(values), _errors(path, x, ages, values)
    floor = 1e-8 * masked_mean((values - masked_mean(values, seen)) ** 2, seen) + 1e-30
    scatter = masked_mean(errors**2, seen) + floor
    effects = masked_mean(jax.jacfwd(lambda x: _errors(path, x, ages, values))(x) ** 2, seen[..., None], (0, 1))
    pairs = seen[:, 1:] & seen[:, :-1]
    jitter = jnp.where(pairs.any(), masked_mean(jnp.diff(errors) ** 2, pairs) / 2 + floor, scatter)
    return jnp.sqrt(scatter / jnp.where(effects > 0, effects, scatter)), jnp.sqrt(jitter)


def _errors(path: Path, x: Vector, ages: Table, values: Table) -> Table:
    seen = ~jnp.isnan(values)
    expected = jax.vmap(jax.vmap(path, (None, 0)), (None, 0))(x, jnp.where(seen, ages, 0))
    return jnp.where(seen, jnp.nan_to_num(values) - expected, 0)
