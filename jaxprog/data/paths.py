"""Degradation paths, normalised so that wear rises from about 0 to about 1, and ways to smooth them."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.padding import length_groups
from jaxprog.data.ragged import Labels, first_and_last
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.data.timeline import up_to_last_reading
from jaxprog.errors import InputError
from jaxprog.model.scale import Quantity
from jaxprog.numerics.robust import median_of_three, row_medians
from jaxprog.numerics.tracing import library
from jaxprog.numerics.vectorising import evenly

Series = Float[np.ndarray, " readings"]
Number = Float[Array, "*units"]
Levels = TypeVar("Levels", float, np.ndarray, Array)

_MOST_SURVEYED = 1024


class Path(NamedTuple):
    time: Series
    wear: Series

    def despiked(self) -> "Path":
        """A running median of three, which removes lone spikes and leaves a monotone path as it is."""
        wear = self.wear.copy()
        wear[1:-1] = median_of_three(wear[1:-1], wear[:-2], wear[2:])
        return Path(self.time, wear)

    def rising(self) -> "Path":
        """The isotonic regression, through the middle of each of its flat stretches."""
        from scipy.optimize import isotonic_regression

        fit = isotonic_regression(self.despiked().wear)
        starts = fit.blocks[:-1]
        return Path(np.add.reduceat(self.time, starts) / np.diff(fit.blocks), fit.x[starts])


class Extent(NamedTuple):
    """The range of wear and of age in a fleet, by which its paths are normalised.

    Attributes:
        start, start_sd: the median and the spread of the units' first readings.
        rise: from there to the furthest level that a unit reached; negative if wear lowers the readings.
        age: the oldest at any reading.
    """

    start: float
    start_sd: float
    rise: float
    age: float

    @staticmethod
    def of(fleet: Fleet) -> "Extent":
        start, start_sd, rise, _ = map(float, PathSummary.of_fleet(fleet).extent())
        return Extent(start, start_sd, rise, float(fleet.time[fleet.usable[:, 0]].max(initial=0)))

    def wear(self, level: Levels) -> Levels:
        """(level - start) / rise."""
        return (level - self.start) / (self.rise + (self.rise == 0))

    def level(self, wear: Levels) -> Levels:
        return self.start + self.rise * wear

    def paths(self, fleet: Fleet) -> list[Path]:
        """Each unit's usable readings, with time as a share of `age`."""
        seen = fleet.keep(fleet.usable[:, 0])
        columns = seen.time / self.age, self.wear(seen.values[:, 0])
        return [Path(*parts) for parts in zip(*(np.split(each, seen.offsets[1:-1]) for each in columns), strict=True)]

    def side(self, threshold: Float[np.ndarray | Array, " units"]) -> Float[np.ndarray, " units"]:
        """+1 where a threshold is above new units, else -1. If they straddle it, the way that wear goes."""
        xp, clear = library(self, threshold), abs(threshold - self.start) > 2 * self.start_sd
        return xp.where(xp.where(clear, threshold - self.start, self.rise) < 0, -1.0, 1.0)


class PathSummary(NamedTuple):
    """Of each unit's readings, with lone spikes removed. A unit without readings has NaN.

    Attributes:
        change: the median of the second half of the readings less that of the first, which no single reading settles.
    """

    first_age: Quantity
    last_age: Quantity
    first: Quantity
    change: Quantity
    lowest: Quantity
    highest: Quantity

    @staticmethod
    def of(time: Quantity, value: Quantity) -> "PathSummary":
        """From arrays shaped (units, rows), traced or not, in which NaN is a missing reading."""
        xp, index = library(time, value), np.arange(value.shape[1])
        order, count = xp.argsort(xp.isnan(value), axis=1, stable=True), (~xp.isnan(value)).sum(1, keepdims=True)
        time, value = (xp.take_along_axis(each, order, axis=1) for each in (time + 0 * value, value))
        despiked = median_of_three(value, xp.roll(value, 1, axis=1), xp.roll(value, -1, axis=1))
        value = xp.where((index > 0) & (index < count - 1), despiked, value)
        early, late = (row_medians(xp.where(half, value, np.nan)) for half in (index < count // 2, index >= count // 2))
        last_age, highest, lowest = (
            xp.where(count[:, 0] > 0, xp.where(index < count, each, -np.inf).max(1), np.nan)
            for each in (time, value, -value)
        )
        return PathSummary(time[:, 0], last_age, value[:, 0], late - early, -lowest, highest)

    @staticmethod
    def of_fleet(fleet: Fleet) -> "PathSummary":
        """Of an evenly spread sample of the units, in no particular order."""
        sample = fleet.take(evenly(len(fleet), _MOST_SURVEYED))
        parts = []
        for group in length_groups(sample.lengths):
            part = sample.take(group)
            real = np.arange(max(part.lengths.max(), 1)) < part.lengths[:, None]
            time, value = np.full((2, *real.shape), np.nan)
            time[real], value[real] = part.time, np.where(part.usable[:, 0], part.values[:, 0], np.nan)
            parts.append(PathSummary.of(time, value))
        return PathSummary(*np.concatenate(parts, axis=1))

    def extent(self) -> Extent:
        xp, read = library(self), ~library(self).isnan(self.first)
        start = xp.nan_to_num(row_medians(self.first[None])[0])
        across = xp.nansum(self.first_age * (self.first - xp.nansum(self.first) / read.sum().clip(1)))
        sign = xp.ones_like(start)
        # By the majority of the units; or else by their total change; or, if each was read once, across them.
        for evidence in (across, xp.nansum(self.change), xp.nansum(xp.sign(self.change))):
            sign = xp.where(evidence != 0, xp.sign(evidence), sign)
        furthest = xp.nan_to_num(xp.sort(xp.where(sign > 0, self.highest - start, start - self.lowest)))
        most, usual = furthest[read.sum() - 1], furthest[9 * (read.sum() - 1) // 10]
        # One unit far beyond all others is more likely broken than informative.
        rise = xp.where(usual == 0, most, xp.minimum(most, 10 * usual))
        start_sd = 1.48 * xp.nan_to_num(row_medians(xp.abs(self.first - start)[None])[0])
        return Extent(start, start_sd, sign * rise, xp.nan_to_num(self.last_age).max())


def first_channel(fleet: Fleet) -> Fleet:
    """The fleet with only the readings that a threshold applies to, and no loads."""
    if fleet.values.shape[1] == 1 and not fleet.labels.loads:
        return fleet
    labels = Labels(fleet.labels.unit, fleet.labels.time, fleet.labels.channels[:1])
    return fleet.replace(values=fleet.values[:, :1], loads=fleet.loads[:, :0], labels=labels)


def read_twice(fleet: Fleet, most: int) -> Fleet:
    """Up to `most` of the units that were read at two ages or more."""
    first, last = first_and_last(fleet, fleet.usable[:, 0])
    time = np.append(fleet.time, 0)
    able = np.flatnonzero(time[last] > time[first])
    return fleet.take(able[evenly(len(able), most)])


def with_histories(fleet: Fleet, most: int) -> Fleet:
    """The first channel of `read_twice`, up to each unit's last reading."""
    return up_to_last_reading(first_channel(read_twice(fleet, most)))


def training_units(name: str, fleet: Fleet, most: int, options: dict[str, Any]) -> tuple[Fleet, Extent]:
    """Up to `most` units for the method `name`, which compares histories and takes no `options`, and their extent."""
    if options:
        raise InputError(f"{name} has its own fitting method, so {' and '.join(options)} cannot be given.")
    fleet = with_histories(fleet, most)
    if len(fleet) < 2:
        raise InputError(f"{name} compares units, so it needs two that were each read twice. Try 'auto' or 'wiener'.")
    extent = Extent.of(fleet)
    if extent.rise == 0:
        raise InputError(f"The readings show no wear, so {name} has nothing to learn from.")
    return fleet, extent


class Line(NamedTuple):
    """A recursive least-squares line: the total weight, and the weighted moments of time and value."""

    weight: Number
    time: Number
    value: Number
    variance: Number
    covariance: Number

    def updated(self, time: Number, value: Number, forgetting: Number) -> "Line":
        """With one more point, after the weights of the others are multiplied by `forgetting`."""
        weight = forgetting * self.weight + 1
        new, old, later, higher = 1 / weight, forgetting * self.weight / weight, time - self.time, value - self.value
        moments = old * (self.variance + new * later**2), old * (self.covariance + new * later * higher)
        return Line(weight, self.time + new * later, self.value + new * higher, *moments)

    @property
    def slope(self) -> Number:
        return self.covariance / (self.variance + 1e-12 * self.time**2 + 1e-30)

    def at(self, time: Number) -> Number:
        return self.value + self.slope * (time - self.time)


def wear_at_failure(threshold: Threshold | None, fleet: Fleet, extent: Extent) -> float:
    """The typical threshold as a share of the wear that was seen. Infinite if there is none that wear leads to."""
    if threshold is None:
        return np.inf
    wear = float(np.nanmedian(extent.wear(limits(threshold, None, admit(fleet).metadata)[0])))
    return wear if wear > 0 else np.inf
