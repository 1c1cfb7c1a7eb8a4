"""Estimate a `Screen` from training units, by robust statistics, since these units may have faults too."""

import numpy as np
from jaxtyping import Bool, Float

from jaxprog.data.ragged import PerUnit
from jaxprog.numerics.robust import mad_sd, median_of_three
from jaxprog.screening.screen import KNOTS, WILD_AHEAD, Screen, wear_at

Table = Float[np.ndarray, "units readings"]  # NaN after a unit's last reading.
Curve = Float[np.ndarray, " knots"]

# A spike or a step back of this share of the fleet's wear is a fault, however many training units have one.
_GROSS = 0.35
# A step or a first reading within this share of the fleet's wear is always plausible.
_NEGLIGIBLE = 0.05


def estimate_screen(time: Table, value: Table) -> Screen:
    """Each unit must have readings at two ages or more. `rise` is 0 if the readings never change."""
    count = np.sum(~np.isnan(value), axis=1)
    smooth = _running_median(value, count)
    span = _quantile(_greatest(smooth) + _greatest(-smooth), 0.75)
    rising = np.sum(np.sign(np.nan_to_num(np.diff(smooth))), axis=1) + np.sign(_last(smooth, count) - smooth[:, 0])
    rise = np.where(np.sum(np.sign(rising)) < 0, -span, span)
    oldest, origin = _quantile(_last(time, count), 0.75), _quantile(smooth[:, 0], 0.5)
    unit = np.where(span > 0, rise, 1)
    age, smooth, wear = time / oldest, (smooth - origin) / unit, (value - origin) / unit

    steps = np.diff(wear)
    gross = np.maximum(_GROSS, 6 * mad_sd(steps - _quantile(steps.ravel(), 0.5)))
    # A last reading far towards failure is kept, since these units may fail by a jump.
    ending = (np.arange(wear.shape[1]) == count[:, None] - 1) & (wear > smooth) & (wear < smooth + WILD_AHEAD)
    wear = np.where((np.abs(wear - smooth) > gross) & ~ending, smooth, wear)
    steps, dt = np.diff(wear), np.diff(age)
    steps = np.where((steps < -gross) | (steps > WILD_AHEAD), np.nan, steps)
    path = np.cumsum(np.concatenate([0 * wear[:, :1], np.nan_to_num(steps)], axis=1), axis=1)

    at_knots, ages = _at_knots(age, path, count)
    curve, speeds = _typical_curve(at_knots, ages)
    bound = _prediction_bound(len(count))
    speed_sd = np.hypot(_spread(speeds - 1), 0.5 / len(count))
    lower, upper = _envelope(at_knots, ages, curve, speed_sd, bound)

    starts = wear[:, 0] - wear_at(curve, age[:, 0]) * speeds
    start = _quantile(starts, 0.5)
    expected = np.diff(wear_at(curve, age)) * np.maximum(speeds, 0)[:, None]
    interval = _quantile(np.where(dt > 0, dt, np.nan).ravel(), 0.5)
    stretch, level = np.sqrt(np.maximum(dt / interval, 1)), np.maximum(wear[:, :-1] - start, 0)
    noise, growth = _noise((steps - expected) / stretch, level)
    sd = (noise + growth * level) * stretch
    # The limits are wider when there are few steps from which to estimate the noise.
    sigmas = 6 * (1 + 8 / np.maximum(np.sum(~np.isnan(steps)) - len(count), 1))
    scatter = np.sqrt(np.nansum(np.clip(steps / sd, -sigmas, 0) ** 2, axis=1) / (count - 1))
    away = np.abs(starts - start)
    # If a tenth of the units start at another level, as a second lot may, that level also counts as new.
    second_lot = np.minimum(1.5 * _quantile(away, 0.9), 0.3)
    return Screen(
        start=origin + rise * start,
        rise=rise,
        oldest=oldest,
        curve=curve,
        lower=lower,
        upper=upper,
        new_within=np.max([1.2 * bound * np.maximum(mad_sd(away), noise / 2**0.5), second_lot, _NEGLIGIBLE]),
        speed_sd=speed_sd,
        fastest=1 + bound * speed_sd * (1 + speed_sd),
        noise=noise,
        noise_growth=growth,
        interval=interval,
        back=np.maximum(sigmas / 1.5, _extreme(_greatest(-steps / sd))),
        forward=np.maximum(sigmas, _extreme(_greatest((steps - expected) / sd))),
        least_back=np.maximum(sigmas * noise, _NEGLIGIBLE + 0.1 / len(count)),
        least_forward=np.full((), _NEGLIGIBLE + 0.5 / len(count) ** 1.5),
        scatter=np.maximum(sigmas / 3.5, _extreme(scatter)),
        repeats=0.2 + 2 * _quantile(np.sum(dt == 0, axis=1) / count, 0.75),
    )


def _quantile(values: Float[np.ndarray, "n ..."], level: float) -> Float[np.ndarray, "..."]:
    """`np.nanquantile` along the first axis, without its warning for a column that is all NaN."""
    ordered, position = np.sort(values, axis=0), level * np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0)
    low, high = (np.take_along_axis(ordered, to(position).astype(int)[None], 0)[0] for to in (np.floor, np.ceil))
    return low + (position % 1) * (high - low)


def _prediction_bound(units: int) -> float:
    """The number of standard deviations, estimated from so many units, that one new unit in thousands exceeds."""
    degrees = max(units - 1, 0.1)
    return 3.5 * (1 + 4 / degrees + 20 / degrees**2)


def _extreme(maxima: PerUnit) -> np.ndarray:
    """An upper limit for a unit's maximum, from a Gumbel distribution fitted to the quartiles, plus a margin."""
    scale = (_quantile(maxima, 0.75) - _quantile(maxima, 0.25)) / 1.57
    return np.nan_to_num(_quantile(maxima, 0.75) + (5 + 40 / len(maxima)) * scale)


def _spread(deviations: Float[np.ndarray, "units ..."]) -> Float[np.ndarray, "..."]:
    """A standard deviation that ignores outliers, unless they are a tenth of the values or more."""
    sizes = np.abs(deviations)
    return np.nan_to_num(np.maximum(_quantile(sizes, 0.68), _quantile(sizes, 0.9) / 1.645))


def _greatest(table: Table) -> PerUnit:
    """Each unit's maximum, skipping NaN."""
    return np.fmax.reduce(table, axis=1)


def _last(table: Table, count: np.ndarray) -> PerUnit:
    return table[np.arange(len(table)), count - 1]


def _running_median(value: Table, count: np.ndarray) -> Table:
    """The median of five readings, or of three next to an end. The ends follow Tukey's (1977) end-point rule."""
    position, last = np.arange(value.shape[1]), count[:, None] - 1

    def moved(table: Table, by: int | np.ndarray) -> Table:
        return np.take_along_axis(table, np.clip(position + by, 0, last), 1)

    inside = np.minimum(position, last - position)
    wide = np.median([moved(value, by) for by in range(-2, 3)], axis=0)
    smooth = np.where(inside > 1, wide, median_of_three(value, moved(value, -1), moved(value, 1)))
    inward = np.where(position == 0, 1, -1)
    near, next_near = moved(smooth, inward), moved(smooth, 2 * inward)
    ends = median_of_three(value, near, 3 * near - 2 * next_near)
    return np.where(inside < 0, np.nan, np.where((inside == 0) & (last > 2), ends, smooth))


def _at_knots(age: Table, path: Table, count: np.ndarray) -> tuple[Table, Table]:
    """Each unit's path at the knots, or at the nearest age at which it was read; and those ages."""
    ages = np.clip(KNOTS, age[:, :1], _last(age, count)[:, None])
    after = np.clip(np.sum(age[:, None, :] < ages[..., None], axis=2), 1, count[:, None] - 1)
    (early, low), (late, high) = (
        [np.take_along_axis(each, at, 1) for each in (age, path)] for at in (after - 1, after)
    )
    return low + (high - low) * (ages - early) / np.where(late > early, late - early, 1), ages


def _typical_curve(at_knots: Table, ages: Table) -> tuple[Curve, PerUnit]:
    """The wear of a typical unit at each knot, and each unit's speed relative to it."""
    gains, spans = np.diff(at_knots), np.diff(ages)
    rates = _quantile(_ratio(gains, spans, spans > 0), 0.5)
    overall = np.maximum(np.nan_to_num(_quantile(_ratio(gains.sum(1), spans.sum(1), spans.sum(1) > 0), 0.5)), 0.01)
    # The floor keeps the curve invertible.
    rates = np.maximum(np.where(np.isnan(rates), overall, rates), overall / 10)
    expected = np.sum(rates * spans, axis=1)
    speeds = _ratio(gains.sum(1), expected, expected > 0)
    typical = np.clip(np.nan_to_num(_quantile(speeds, 0.5)), 0.2, 5)
    curve = np.concatenate([np.zeros(1), np.cumsum(typical * rates * np.diff(KNOTS))])
    return curve, np.nan_to_num(speeds / typical, nan=1)


def _envelope(at_knots: Table, ages: Table, curve: Curve, speed_sd: float, bound: float) -> tuple[Curve, Curve]:
    """The least and the most plausible wear at each knot. Speeds are skewed, so the upper limit is further out."""
    typical = wear_at(curve, ages)
    sd = _spread(np.where(ages == KNOTS, at_knots - (typical - typical[:, :1]), np.nan))
    sd = np.maximum(np.max(np.tril(np.ones((len(KNOTS), 1)) * sd), axis=1), np.maximum(speed_sd, 0.1) * curve)
    sd = np.where(KNOTS > 0, sd, 0)
    return curve - bound * sd, curve + bound * sd * (1 + np.minimum(speed_sd, 1) * 1.5)


def _noise(residuals: Table, level: Table) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviation of the residuals as a linear function of wear: its intercept and its slope."""
    sizes, level = np.abs(residuals).ravel(), np.where(np.isnan(residuals), np.nan, level).ravel()
    middle = _quantile(level, 0.5)
    halves = [np.where(half, np.stack([sizes, level]), np.nan) for half in (level <= middle, level >= middle)]
    (early, low), (late, high) = ((_spread(size), _quantile(wear, 0.5)) for size, wear in halves)
    growth = np.maximum(np.nan_to_num(_ratio(late - early, high - low, high > low + 0.1)), 0)
    noise = np.where(growth > 0, np.maximum(early - growth * low, early / 2), _spread(sizes))
    return np.maximum(noise, 1e-3), growth


def _ratio(top: np.ndarray, bottom: np.ndarray, defined: Bool[np.ndarray, "..."]) -> np.ndarray:
    return np.where(defined, top / np.where(defined, bottom, 1), np.nan)
