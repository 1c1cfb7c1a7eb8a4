"""Summarise a unit's readings by recursive least-squares lines with several forgetting rates.

At age t, a reading from age s has a weight of about (s / t)^power. So each line's window is a fixed fraction of the
unit's age.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.paths import Line, Number
from jaxprog.methods.auto.processes.filters import ProcessFilters
from jaxprog.model.readings import Rows
from jaxprog.numerics.interpolation import ratio_or

POWERS = np.array([0, 2, 6, 20])
# The lines by their windows: the whole record, and about its last half, fifth and fifteenth.
WHOLE, LONG, SHORT, LATEST = range(len(POWERS))
# After this many readings, a residual is clipped at this many times the short line's mean absolute error.
_SETTLED, _HUBER_LIMIT = 8, 5.0
# The smallest forgetting factor. It keeps two readings in every line, however far apart they are.
_LEAST_KEPT = 0.02
# The errors are running means, in which a new reading has at least this weight.
_ERROR_GAIN = 0.08
# From this many readings on, each line's weight in the estimate of health falls with this power of its error.
_TESTED, _SHARPNESS = 4, 8
# A first reading is late if it follows those of the training fleet by this fraction of the oldest age.
_LATE = 0.03

PerLine = Float[Array, "*units lines"]
PerLoad = Float[Array, "*units loads"]


class Trends(NamedTuple):
    """The summary of a unit's readings. Wear and age are scaled by `Extent`.

    Attributes:
        errors: each line's recent mean absolute error in predicting the next reading.
        readings: the number of readings so far.
        first_age, age, first, last: the ages and the values of the first and the last reading.
        load, load_sum, load_time: the last known loads, their integrals, and the time for which they were known.
    """

    lines: Line
    errors: PerLine
    readings: Number
    first_age: Number
    age: Number
    first: Number
    last: Number
    load: PerLoad
    load_sum: PerLoad
    load_time: PerLoad

    @staticmethod
    def blank(loads: int) -> "Trends":
        """The state of one unit that has no readings."""
        lines, errors = Line(*np.zeros((len(Line._fields), len(POWERS)))), np.zeros(len(POWERS))
        return Trends._make([lines, errors, *np.zeros(5), np.full(loads, np.nan), *np.zeros((2, loads))])


class Snapshot(NamedTuple):
    """A unit at one reading. The fields that it shares with `Trends` mean the same.

    Attributes:
        mean: of all the readings.
        health, slope, leverage: means over the lines, in which those that predict best weigh most. The leverage is
            the variance of health over that of a reading.
        error: the best line's mean absolute error.
        filters: those of the fit's processes, if it has any.
    """

    readings: Number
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
    filters: ProcessFilters | None = None


def follow(trends: Trends, readings: Rows) -> tuple[Trends, Trends]:
    """One unit's state after all of its rows, and after each."""

    def step(old: Trends, row: Rows) -> tuple[Trends, Trends]:
        wear = row.value[0]
        new = jax.tree.map(lambda *pair: jnp.where(jnp.isnan(wear), *pair), old, _with_reading(old, row.time, wear))
        load = jnp.where(jnp.isfinite(row.load), row.load, old.load)
        dt = jnp.where(jnp.isnan(load), 0, row.dt)
        new = new._replace(load=load, load_sum=old.load_sum + dt * jnp.nan_to_num(load), load_time=old.load_time + dt)
        return new, new

    return jax.lax.scan(step, trends, readings)


def anchored(trends: Trends, readings: Rows, youngest: Number) -> Trends:
    """Insert a reading of zero wear at the age `youngest`, if these rows hold the unit's first reading and it is late.

    The network was trained on units whose readings all start at the same age. Without this reading, it would mistake
    the wear from before the first reading for a high wear rate.
    """
    first = jnp.min(jnp.where(jnp.isnan(readings.value[:, 0]), jnp.inf, readings.time))
    late = (trends.readings == 0) & jnp.isfinite(first) & (first > youngest + _LATE)
    anchor = _with_reading(trends, youngest, jnp.zeros_like(youngest))
    return jax.tree.map(lambda *pair: jnp.where(late, *pair), anchor, trends)


def _with_reading(old: Trends, time: Number, wear: Number) -> Trends:
    misses, limit = wear - old.lines.at(time), _HUBER_LIMIT * old.errors[SHORT]
    accepted = jnp.where(old.readings < _SETTLED, wear, wear - misses[SHORT] + jnp.clip(misses[SHORT], -limit, limit))
    # Both ages are raised by a tenth of the new one, or a reading at age 0 would be forgotten at once.
    age_ratio = ratio_or(1, old.age + 0.1 * time, 1.1 * time)
    kept = jnp.maximum(age_ratio ** POWERS.astype(age_ratio.dtype), _LEAST_KEPT)
    gain = jnp.where(old.readings < 2, 0, jnp.maximum(1 / jnp.maximum(old.readings - 1, 1), _ERROR_GAIN))
    return old._replace(
        lines=old.lines.updated(time, accepted, kept),
        errors=old.errors + gain * (jnp.abs(misses) - old.errors),
        readings=old.readings + 1,
        first_age=jnp.where(old.readings == 0, time, old.first_age),
        age=time,
        first=jnp.where(old.readings == 0, wear, old.first),
        last=wear,
    )


def snapshot(trends: Trends) -> Snapshot:
    """The estimates that a state implies. Any leading axes are kept."""
    lines, age, least_error = trends.lines, trends.age[..., None], trends.errors.min(-1)
    merit = ((least_error[..., None] + 1e-6) / (trends.errors + 1e-6)) ** _SHARPNESS
    # Until the lines' errors are known, use the line that follows the last reading most closely.
    weights = jnp.where(trends.readings[..., None] < _TESTED, np.arange(len(POWERS)) == LATEST, merit)
    weights = weights / weights.sum(-1, keepdims=True)
    distance = (age - lines.time) ** 2 / (lines.variance + 1e-12 * age**2 + 1e-30)
    leverages = jnp.minimum((1 + distance) / jnp.maximum(lines.weight, 1), 1)
    return Snapshot(
        readings=trends.readings,
        first_age=trends.first_age,
        age=trends.age,
        first=trends.first,
        last=trends.last,
        mean=lines.value[..., WHOLE],
        health=jnp.sum(weights * lines.at(age), -1),
        slope=jnp.sum(weights * lines.slope, -1),
        leverage=jnp.sum(weights * leverages, -1),
        error=least_error,
        levels=lines.at(age),
        slopes=lines.slope,
        load=trends.load,
        mean_load=ratio_or(trends.load, trends.load_sum, trends.load_time),
    )


def smoothed(rows: Snapshot) -> Snapshot:
    """One unit at each of its rows, with the health and the leverage that the later rows imply too.

    This is the backward pass of Rauch, Tung and Striebel (1965) for a level with a known drift.
    """

    def step(later: tuple[Snapshot, Snapshot], row: Snapshot) -> tuple[tuple[Snapshot, Snapshot], Snapshot]:
        after, smooth = later
        gain = jnp.where(after.readings > row.readings, 1 - after.leverage, 1)
        health = row.health + gain * (smooth.health - after.slope * (after.age - row.age) - row.health)
        smooth = row._replace(health=health, leverage=(1 - gain) * row.leverage + gain**2 * smooth.leverage)
        return (row, smooth), smooth

    last = jax.tree.map(lambda column: column[-1], rows)
    return jax.lax.scan(step, (last, last), rows, reverse=True)[1]
