"""Learn a `Screen` from training units, by statistics that their own faults hardly move."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.model.scale import Quantity
from jaxprog.numerics.tracing import library
from jaxprog.screening.screen import KNOTS, WILD_AHEAD, Screen, wear_at

Table = Float[Array | np.ndarray, "units readings"]  # NaN after a unit's last reading.
PerUnit = Float[Array, " units"]

# A spike or a setback of this share of the fleet's wear is a fault, however many training units have one.
_GROSS = 0.35
# Steps and starts within this share of the fleet's wear change too little to be doubted.
_NEGLIGIBLE = 0.05
_SD_PER_MAD = 1.4826


class _Course(NamedTuple):
    """The typical curve, and each unit's speed along it."""

    curve: Float[Array, " knots"]
    speeds: PerUnit


def learn_screen(time: Table, value: Table) -> Screen:
    """From units that were each read at two ages or more. `rise` is 0 if their readings never change."""
    xp = library(time, value)
    count = xp.sum(~xp.isnan(value), axis=1)
    smooth = _running_median(value, count)
    span = quantile(_greatest(smooth) + _greatest(-smooth), 0.75)
    rising = xp.sum(xp.sign(xp.nan_to_num(xp.diff(smooth))), axis=1) + xp.sign(_last(smooth, count) - smooth[:, 0])
    rise = xp.where(xp.sum(xp.sign(rising)) < 0, -span, span)
    oldest, origin, unit = quantile(_last(time, count), 0.75), quantile(smooth[:, 0], 0.5), xp.where(span > 0, rise, 1)
    age, smooth, wear = time / oldest, (smooth - origin) / unit, (value - origin) / unit

    steps = xp.diff(wear)
    gross = xp.maximum(_GROSS, 6 * _SD_PER_MAD * quantile(xp.abs(steps - quantile(steps.ravel(), 0.5)).ravel(), 0.5))
    # A last reading far ahead may be how these units fail.
    ending = (xp.arange(wear.shape[1]) == count[:, None] - 1) & (wear > smooth) & (wear < smooth + WILD_AHEAD)
    wear = xp.where((xp.abs(wear - smooth) > gross) & ~ending, smooth, wear)
    steps, dt = xp.diff(wear), xp.diff(age)
    steps = xp.where((steps < -gross) | (steps > WILD_AHEAD), xp.nan, steps)
    path = xp.cumsum(xp.concatenate([0 * wear[:, :1], xp.nan_to_num(steps)], axis=1), axis=1)

    at_knots, ages = _at_knots(age, path, count)
    curve, speeds = _course(at_knots, ages)
    bound = _prediction_bound(len(count))
    speed_sd = xp.hypot(_spread(speeds - 1), 0.5 / len(count))
    lower, upper = _envelope(at_knots, ages, curve, speed_sd, bound)

    starts = wear[:, 0] - wear_at(curve, age[:, 0]) * speeds
    start = quantile(starts, 0.5)
    expected = xp.diff(wear_at(curve, age)) * xp.maximum(speeds, 0)[:, None]
    interval = quantile(xp.where(dt > 0, dt, xp.nan).ravel(), 0.5)
    stretch, level = xp.sqrt(xp.maximum(dt / interval, 1)), xp.maximum(wear[:, :-1] - start, 0)
    noise, growth = _noise((steps - expected) / stretch, level)
    sd = (noise + growth * level) * stretch
    # Few steps give a poor estimate of their own spread.
    sigmas = 6 * (1 + 8 / xp.maximum(xp.sum(~xp.isnan(steps)) - len(count), 1))
    scatter = xp.sqrt(xp.nansum(xp.clip(steps / sd, -sigmas, 0) ** 2, axis=1) / (count - 1))
    away = xp.abs(starts - start)
    return Screen(
        start=origin + rise * start,
        rise=rise,
        oldest=oldest,
        curve=curve,
        lower=lower,
        upper=upper,
        # Where a tenth of the units start, as a second lot may, is where new units start.
        new_within=xp.maximum(
            xp.maximum(1.2 * bound * xp.maximum(_SD_PER_MAD * quantile(away, 0.5), noise / 2**0.5), _NEGLIGIBLE),
            xp.minimum(1.5 * quantile(away, 0.9), 0.3),
        ),
        speed_sd=speed_sd,
        fastest=1 + bound * speed_sd * (1 + speed_sd),
        noise=noise,
        noise_growth=growth,
        interval=interval,
        back=xp.maximum(sigmas / 1.5, _extreme(_greatest(-steps / sd))),
        forward=xp.maximum(sigmas, _extreme(_greatest((steps - expected) / sd))),
        least_back=xp.maximum(sigmas * noise, _NEGLIGIBLE + 0.1 / len(count)),
        least_forward=xp.full((), _NEGLIGIBLE + 0.5 / len(count) ** 1.5),
        scatter=xp.maximum(sigmas / 3.5, _extreme(scatter)),
        repeats=0.2 + 2 * quantile(xp.sum(dt == 0, axis=1) / count, 0.75),
    )


def quantile(values: Float[Array | np.ndarray, "n ..."], level: float) -> Float[Array, "..."]:
    """Along the first axis and without the NaNs; NaN where there is nothing else."""
    xp = library(values)
    ordered, position = xp.sort(values, axis=0), level * xp.maximum(xp.sum(~xp.isnan(values), axis=0) - 1, 0)
    low, high = (xp.take_along_axis(ordered, to(position).astype(int)[None], 0)[0] for to in (xp.floor, xp.ceil))
    return low + (position % 1) * (high - low)


def _prediction_bound(units: int) -> float:
    """In deviations estimated from so many units, what one new unit in some thousands exceeds."""
    degrees = max(units - 1, 0.1)
    return 3.5 * (1 + 4 / degrees + 20 / degrees**2)


def _extreme(maxima: PerUnit) -> Quantity:
    """What few units' maxima exceed, by a Gumbel distribution through their quartiles, with room for its error."""
    scale = (quantile(maxima, 0.75) - quantile(maxima, 0.25)) / 1.57
    return library(maxima).nan_to_num(quantile(maxima, 0.75) + (5 + 40 / len(maxima)) * scale)


def _spread(deviations: Float[Array, "units ..."]) -> Float[Array, "..."]:
    """A standard deviation that ignores a few units, but not a tenth of them."""
    xp, sizes = library(deviations), abs(deviations)
    return xp.nan_to_num(xp.maximum(quantile(sizes, 0.68), quantile(sizes, 0.9) / 1.645))


def _greatest(table: Table) -> PerUnit:
    xp = library(table)
    greatest = xp.max(xp.where(xp.isnan(table), -xp.inf, table), axis=1)
    return xp.where(xp.isinf(greatest), xp.nan, greatest)


def _last(table: Table, count: Quantity) -> PerUnit:
    return library(table).take_along_axis(table, count[:, None] - 1, 1)[:, 0]


def _running_median(value: Table, count: Quantity) -> Table:
    """Of five, and of three beside the ends, which follow Tukey's (1977) rule. A monotone path stays much as it is."""
    xp = library(value)
    position, last = xp.arange(value.shape[1]), count[:, None] - 1

    def moved(table: Table, by: Quantity) -> Table:
        return xp.take_along_axis(table, xp.clip(position + by, 0, last), 1)

    def median(*tables: Table) -> Table:
        return xp.sort(xp.stack(tables), axis=0)[len(tables) // 2]

    inside = xp.minimum(position, last - position)
    wide, narrow = (median(*(moved(value, by) for by in range(-reach, reach + 1))) for reach in (2, 1))
    smooth, inward = xp.where(inside > 1, wide, narrow), xp.where(position == 0, 1, -1)
    near, next_near = moved(smooth, inward), moved(smooth, 2 * inward)
    ends = median(value, near, 3 * near - 2 * next_near)
    return xp.where(inside < 0, xp.nan, xp.where((inside == 0) & (last > 2), ends, smooth))


def _at_knots(age: Table, path: Table, count: Quantity) -> tuple[Table, Table]:
    """Each unit's path at the knots, or at the nearest age at which it was read; and those ages."""
    xp = library(age, path)
    ages = xp.clip(KNOTS, age[:, :1], _last(age, count)[:, None])
    after = xp.clip(xp.sum(age[:, None, :] < ages[..., None], axis=2), 1, count[:, None] - 1)
    (early, low), (late, high) = (
        [xp.take_along_axis(each, at, 1) for each in (age, path)] for at in (after - 1, after)
    )
    return low + (high - low) * (ages - early) / xp.where(late > early, late - early, 1), ages


def _course(at_knots: Table, ages: Table) -> _Course:
    xp = library(at_knots)
    gains, spans = xp.diff(at_knots), xp.diff(ages)
    rates = quantile(_ratio(gains, spans, spans > 0), 0.5)
    overall = xp.maximum(xp.nan_to_num(quantile(_ratio(gains.sum(1), spans.sum(1), spans.sum(1) > 0), 0.5)), 0.01)
    # The floor keeps the curve invertible.
    rates = xp.maximum(xp.where(xp.isnan(rates), overall, rates), overall / 10)
    expected = xp.sum(rates * spans, axis=1)
    speeds = _ratio(gains.sum(1), expected, expected > 0)
    typical = xp.clip(xp.nan_to_num(quantile(speeds, 0.5)), 0.2, 5)
    curve = xp.concatenate([xp.zeros(1), xp.cumsum(typical * rates * xp.diff(KNOTS))])
    return _Course(curve, xp.nan_to_num(speeds / typical, nan=1))


def _envelope(
    at_knots: Table, ages: Table, curve: Float[Array, " knots"], speed_sd: Quantity, bound: float
) -> tuple[Float[Array, " knots"], Float[Array, " knots"]]:
    """The least and the most credible wear at each knot. Speeds are skewed, so the upper one lies further out."""
    xp = library(at_knots)
    typical = wear_at(curve, ages)
    sd = _spread(xp.where(ages == KNOTS, at_knots - (typical - typical[:, :1]), xp.nan))
    sd = xp.maximum(xp.max(xp.tril(xp.ones((len(KNOTS), 1)) * sd), axis=1), xp.maximum(speed_sd, 0.1) * curve)
    sd = xp.where(KNOTS > 0, sd, 0)
    return curve - bound * sd, curve + bound * sd * (1 + xp.minimum(speed_sd, 1) * 1.5)


def _noise(residuals: Table, level: Table) -> tuple[Quantity, Quantity]:
    """A line through the residuals' deviations at less and at more wear."""
    xp = library(residuals)
    sizes, level = xp.abs(residuals).ravel(), xp.where(xp.isnan(residuals), xp.nan, level).ravel()
    middle = quantile(level, 0.5)
    halves = [xp.where(half, xp.stack([sizes, level]), xp.nan) for half in (level <= middle, level >= middle)]
    (early, low), (late, high) = ((_spread(size), quantile(wear, 0.5)) for size, wear in halves)
    growth = xp.maximum(xp.nan_to_num(_ratio(late - early, high - low, high > low + 0.1)), 0)
    noise = xp.where(growth > 0, xp.maximum(early - growth * low, early / 2), _spread(sizes))
    return xp.maximum(noise, 1e-3), growth


def _ratio(top: Quantity, bottom: Quantity, defined: Bool[Array, "..."]) -> Quantity:
    xp = library(top, bottom)
    return xp.where(defined, top / xp.where(defined, bottom, 1), xp.nan)
