"""What is kept of a unit's readings: recursive least-squares lines that forget at several rates.

A reading at age s weighs about (s / t)^power at age t, so each window is a fixed share of the unit's age.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.core.readings import Rows
from jaxprog.methods.paths import Line, Number

POWERS = np.array([0, 2, 6, 20])
# After this many readings, one pulls the lines no further than this many times their usual error.
_SETTLED, _HUBER = 8, 5.0

PerLine = Float[Array, "*units lines"]
PerLoad = Float[Array, "*units loads"]


class Trends(NamedTuple):
    """The state of the filter, in wear and in age as `Extent` scales them.

    Attributes:
        errors: each line's recent mean absolute error in predicting the next reading.
        load, load_sum, load_time: the last known loads, their integrals, and the time for which they were known.
    """

    lines: Line
    errors: PerLine
    count: Number
    first_age: Number
    age: Number
    first: Number
    last: Number
    load: PerLoad
    load_sum: PerLoad
    load_time: PerLoad

    @staticmethod
    def blank(units: tuple[int, ...], loads: int) -> "Trends":
        """Of units that have not been read."""
        lines: Any = np.zeros((*units, len(POWERS)))
        zero: Any = np.zeros(units)
        none: Any = np.zeros((*units, loads))
        return Trends(Line(*[lines] * 5), lines, zero, zero, zero, zero, zero, none + np.nan, none, none)


class Snapshot(NamedTuple):
    """A unit at one reading.

    Attributes:
        health, slope, leverage: means over the lines, in which those that predict best weigh most. The leverage is
            the variance of health over that of a reading.
        error: the best line's mean absolute error.
        mean: of all the readings.
    """

    count: Number
    first_age: Number
    age: Number
    first: Number
    last: Number
    mean: Number
    health: Number
    slope: Number
    leverage: Number
    error: Number
    levels: PerLine
    slopes: PerLine
    load: PerLoad
    mean_load: PerLoad


def follow(trends: Trends, readings: Rows) -> tuple[Trends, Trends]:
    """One unit's state after all of its rows, and after each."""

    def step(old: Trends, row: Rows) -> tuple[Trends, Trends]:
        time, wear = row.time, row.value[0]
        fresh, misses = old.count == 0, wear - old.lines.at(time)
        limit = _HUBER * old.errors[2]
        accepted = jnp.where(old.count < _SETTLED, wear, wear - misses[2] + jnp.clip(misses[2], -limit, limit))
        share = jnp.where(time > 0, (old.age + 0.1 * time) / jnp.where(time > 0, 1.1 * time, 1), 1)
        # The floor keeps two readings in every line, however sparse they are.
        lines = old.lines.updated(time, accepted, jnp.maximum(share ** POWERS.astype(share.dtype), 0.02))
        gain = jnp.where(old.count < 2, 0, jnp.maximum(1 / jnp.maximum(old.count - 1, 1), 0.08))
        errors = old.errors + gain * (jnp.abs(misses) - old.errors)
        first_age, first = jnp.where(fresh, time, old.first_age), jnp.where(fresh, wear, old.first)
        new = Trends(lines, errors, old.count + 1, first_age, time, first, wear, *old[-3:])
        new = jax.tree.map(lambda before, after: jnp.where(jnp.isnan(wear), before, after), old, new)
        load = jnp.where(jnp.isfinite(row.load), row.load, old.load)
        dt = jnp.where(jnp.isnan(load), 0, row.dt)
        new = new._replace(load=load, load_sum=old.load_sum + dt * jnp.nan_to_num(load), load_time=old.load_time + dt)
        return new, new

    return jax.lax.scan(step, trends, readings)


def snapshot(trends: Trends) -> Snapshot:
    """The estimates that a state implies. Any leading axes are kept."""
    lines, age, count = trends.lines, trends.age[..., None], trends.count[..., None]
    levels = lines.at(age)
    least = trends.errors.min(-1, keepdims=True)
    # Until the lines have been tested, the shortest, which passes through the last reading, is the safe one.
    weights = jnp.where(count < 4, POWERS == POWERS[-1], ((least + 1e-6) / (trends.errors + 1e-6)) ** 8)
    weights = weights / weights.sum(-1, keepdims=True)
    distance = (age - lines.time) ** 2 / (lines.variance + 1e-12 * age**2 + 1e-30)
    leverages = jnp.minimum((1 + distance) / jnp.maximum(lines.weight, 1), 1)
    health, slope, leverage = (jnp.sum(weights * each, -1) for each in (levels, lines.slope, leverages))
    timed = trends.load_time > 0
    mean_load = jnp.where(timed, trends.load_sum / jnp.where(timed, trends.load_time, 1), trends.load)
    means = lines.value[..., 0], health, slope, leverage, least[..., 0]
    return Snapshot(*trends[2:7], *means, levels, lines.slope, trends.load, mean_load)


def smoothed(rows: Snapshot) -> tuple[Float[Array, " rows"], Float[Array, " rows"]]:
    """Health and its leverage at each of one unit's rows, given the later ones too.

    This is the backward pass of Rauch, Tung and Striebel (1965) for a level with a known drift.
    """

    def step(later: tuple[Snapshot, Number, Number], row: Snapshot) -> tuple[tuple, tuple[Number, Number]]:
        after, health, leverage = later
        gain = jnp.where(after.count > row.count, 1 - after.leverage, 1)
        health = row.health + gain * (health - after.slope * (after.age - row.age) - row.health)
        leverage = (1 - gain) * row.leverage + gain**2 * leverage
        return (row, health, leverage), (health, leverage)

    last = jax.tree.map(lambda column: column[-1], rows)
    return jax.lax.scan(step, (last, last.health, last.leverage), rows, reverse=True)[1]
