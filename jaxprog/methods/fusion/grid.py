"""Irregular readings brought onto an even grid, in one pass whose memory does not grow.

Time is counted in grid steps, from a grid point at the unit's first reading. Readings are smoothed by a straight
line fitted to the recent past, which averages dense ones and leaves sparse ones nearly as they are, and are then
interpolated. Loads are averaged over each step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxprog.data.paths import Line
from jaxprog.model.law import Number
from jaxprog.model.readings import Rows
from jaxprog.numerics.robust import WILD

_MEMORY = 0.5  # The steps over which a reading's weight in the line falls by a factor e.
_NEAR = 2  # A grid point this many steps from any reading is not used for training.
_SLACK = 1e-3  # A grid point that rounding has put just after the last reading still counts.


class Knot(NamedTuple):
    """The smoothed level at a reading, and the integral of each load up to it."""

    time: Float[Array, "*rows"]
    level: Float[Array, "*rows"]
    exposure: Float[Array, "*rows loads"]


class Smoother(NamedTuple):
    """All that is kept of a unit's readings. `start` is the time of the first, and `last` stands at the latest."""

    line: Line
    last: Knot
    start: Number

    @staticmethod
    def empty(loads: int) -> "Smoother":
        zero = jnp.zeros(())
        return Smoother(Line(zero, zero, zero, zero, zero), Knot(zero, zero, jnp.zeros(loads)), zero)

    @property
    def points(self) -> Int[Array, ""]:
        """How many grid points the readings have reached."""
        return jnp.where(self.line.weight > 0, jnp.floor(self.last.time - self.start + _SLACK) + 1, 0).astype(int)


def smooth(before: Smoother, readings: Rows) -> tuple[Smoother, Knot]:
    """The smoother after the readings, and its knots from the last old one on. Missing rows repeat a knot."""

    def step(carry: tuple[Smoother, Array], row: Rows) -> tuple[tuple[Smoother, Array], Knot]:
        old, exposure = carry[0], carry[1] + row.dt * row.load
        # The line's times count back from its latest reading, which keeps their digits in float32.
        gap = row.time - old.last.time
        line = old.line._replace(time=old.line.time - gap)
        line = line.updated(0 * gap, row.value[0], jnp.exp(-jnp.maximum(gap, 0) / _MEMORY))
        knot = Knot(row.time, line.at(0 * gap), exposure)
        new = Smoother(line, knot, jnp.where(old.line.weight > 0, old.start, row.time))
        new = jax.tree.map(lambda new, old: jnp.where(jnp.abs(row.value[0]) < WILD, new, old), new, old)
        return (new, exposure), new.last

    (after, _), knots = jax.lax.scan(step, (before, before.last.exposure), readings)
    return after, jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), before.last, knots)


def grid_point(knots: Knot, time: Number) -> tuple[Knot, Bool[Array, ""]]:
    """The level and exposure at a time, and whether readings lie near enough to trust them."""
    right = jnp.minimum(jnp.searchsorted(knots.time, time, side="right"), len(knots.time) - 1)
    before, after = (jax.tree.map(lambda column, at=at: column[at], knots) for at in (right - 1, right))
    gap = after.time - before.time
    share = jnp.where(time < after.time, (time - before.time) / jnp.where(gap > 0, gap, 1), 1)
    is_near = jnp.minimum(time - before.time, after.time - time) < _NEAR - _SLACK
    return jax.tree.map(lambda a, b: a + share * (b - a), before, after), is_near
