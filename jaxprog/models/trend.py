"""Least-squares trends of a fleet, from which models take their starting values."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.model.base import Step
from jaxprog.model.clocks import Clock
from jaxprog.numerics.least_squares import least_squares
from jaxprog.numerics.regression import mean_of

Number = Float[Array, ""]
Pair = Float[Array, "2"]
Curve = Callable[[Pair, Float[Array, " rows"]], Float[Array, " rows"]]


class Trend(NamedTuple):
    """Each unit's line `level + slope · Λ(t)`, summarised over the fleet. No spread is quite zero.

    Attributes:
        scatter: the root mean square of the readings about the lines.
        jitter: that of their successive differences over √2, which is near the measurement noise.
        span: a unit's typical stretch of clock time.
    """

    clock: Clock
    level: Number
    level_sd: Number
    slope: Number
    slope_sd: Number
    scatter: Number
    jitter: Number
    span: Number


def fit_trend(clock: Clock, steps: Step, values: Float[Array, "units rows"]) -> Trend:
    """The trend under whichever bend of the clock leaves the least scatter. Time and value are in internal units."""
    trends = jax.vmap(lambda bend: _trend(clock.bent(bend), steps.time, values))(jnp.linspace(-1, 1, 21))
    # Ties, as when units have two readings each, go to the straightest clock.
    best = jnp.nanargmin(trends.scatter * (1 + 1e-3 * jnp.abs(jnp.linspace(-1, 1, 21))))
    return jax.tree.map(lambda leaf: leaf[best], trends)


def _trend(clock: Clock, time: Float[Array, "units rows"], values: Float[Array, "units rows"]) -> Trend:
    seen = ~jnp.isnan(values)
    x, y = clock(time), jnp.where(seen, values, 0)
    x_mean, y_mean = mean_of(x, seen, 1), mean_of(y, seen, 1)
    dx, dy = x - x_mean[:, None], y - y_mean[:, None]
    variance = mean_of(dx**2, seen, 1)
    present = seen.any(1)
    sloped = variance > 1e-12 * x_mean**2

    # A unit read only once borrows the slope of one line through all readings.
    pooled_dx = x - mean_of(x, seen, None)
    pooled = mean_of(pooled_dx * y, seen, None) / jnp.maximum(mean_of(pooled_dx**2, seen, None), 1e-30)
    slopes = jnp.where(sloped, mean_of(dx * dy, seen, 1) / jnp.where(sloped, variance, 1), pooled)
    weights = jnp.where(sloped.any(), variance * seen.sum(1), present)
    slope = jnp.sum(weights * slopes) / weights.sum()
    levels = y_mean - slopes * x_mean
    level = mean_of(levels, present, None)
    residuals = dy - slopes[:, None] * dx
    span = mean_of(jnp.max(jnp.where(seen, x, 0), axis=1), present, None) + 1e-12

    def spread(variance: Number, floor: Number | float) -> Number:
        return jnp.sqrt(variance + floor**2)

    scatter = spread(mean_of(residuals**2, seen, None), 1e-4)
    return Trend(
        clock=clock,
        level=level,
        level_sd=spread(mean_of((levels - level) ** 2, present, None), scatter / 3),
        slope=slope,
        slope_sd=spread(jnp.sum(weights * (slopes - slope) ** 2) / weights.sum(), scatter / span),
        scatter=scatter,
        jitter=spread(mean_of(jnp.diff(residuals) ** 2, seen[:, 1:] & seen[:, :-1], None) / 2, scatter / 10),
        span=span,
    )


class Curves(NamedTuple):
    """A two-parameter curve fitted to each unit, summarised over the fleet. No spread is quite zero."""

    mean: Pair
    sd: Pair
    scatter: Number


def fit_curves(
    curve: Curve, start: Pair, time: Float[Array, "units rows"], values: Float[Array, "units rows"]
) -> Curves:
    """Least squares for all units at once. A unit counts if it was read at two ages; if none was, `start` stands."""

    def fit_unit(time: Float[Array, " rows"], values: Float[Array, " rows"]) -> tuple[Pair, Number]:
        def residuals(point: Pair) -> Float[Array, " rows"]:
            return jnp.where(jnp.isnan(values), 0, curve(point, time) - jnp.nan_to_num(values))

        # Starting values need no derivative, and the solver has none in reverse mode.
        point = jax.lax.stop_gradient(least_squares(residuals, start))
        return point, jnp.sum(residuals(point) ** 2)

    seen, (found, squares) = ~jnp.isnan(values), jax.vmap(fit_unit)(time, values)
    counts = jnp.where(seen, time, -jnp.inf).max(1) > jnp.where(seen, time, jnp.inf).min(1)
    mean = start + mean_of(found - start, counts[:, None], 0)
    variance = jnp.where(counts[:, None], (found - mean) ** 2, 0).sum(0) / jnp.maximum(counts.sum() - 1, 1)
    spare = jnp.where(counts, seen.sum(1) - 2, 0).sum()
    scatter = jnp.sqrt(jnp.where(counts, squares, 0).sum() / jnp.maximum(spare, 1) + 1e-8)
    # The floor is a change in each parameter that moves the readings by a thousandth of their scatter.
    slopes = jax.vmap(jax.jacfwd(curve), (None, 0))(mean, time)
    effect = mean_of(slopes.reshape(-1, 2) ** 2, seen.reshape(-1, 1), 0) + 1e-12
    return Curves(mean, jnp.sqrt(variance + (1e-3 * scatter) ** 2 / effect), scatter)
