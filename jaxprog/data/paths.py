"""Degradation paths, normalised so that wear rises from about 0 to about 1, and ways to smooth them."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.ragged import Labels, first_and_last
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.data.timeline import up_to_last_reading
from jaxprog.errors import InputError
from jaxprog.numerics.robust import mad_sd, median_of_three
from jaxprog.numerics.vectorising import evenly

Series = Float[np.ndarray, " readings"]
Number = Float[Array, "*units"]
Levels = TypeVar("Levels", float, np.ndarray)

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
        sample = fleet.take(evenly(len(fleet), _MOST_SURVEYED))
        paths = [path.despiked() for path in Extent(0.0, 0.0, 1.0, 1.0).paths(sample) if len(path.time)]
        first = np.array([path.wear[0] for path in paths])
        start = float(np.median(first)) if paths else 0.0
        # The halves of each history are compared, so that no single reading settles the direction.
        changes = [np.median(w[len(w) // 2 :]) - np.median(w[: len(w) // 2]) for _, w in paths if len(w) > 1]
        across = np.dot([path.time[0] for path in paths], first - first.mean()) if paths else 0  # If each is read once.
        sign = float(np.sign(np.sign(changes).sum() or np.sum(changes) or across or 1))
        furthest = np.array([np.max(sign * (path.wear - start)) for path in paths] or [0.0])
        # One unit far beyond all others is more likely broken than informative.
        rise = min(furthest.max(), 10 * np.quantile(furthest, 0.9, method="lower")) or furthest.max()
        oldest = float(fleet.time[fleet.usable[:, 0]].max(initial=0))
        return Extent(start, mad_sd(first - start), sign * float(rise), oldest)

    def wear(self, level: Levels) -> Levels:
        """(level - start) / rise."""
        return (level - self.start) / (self.rise or 1.0)

    def level(self, wear: Levels) -> Levels:
        return self.start + self.rise * wear

    def paths(self, fleet: Fleet) -> list[Path]:
        """Each unit's usable readings, with time as a share of `age`."""
        seen = fleet.keep(fleet.usable[:, 0])
        columns = seen.time / self.age, self.wear(seen.values[:, 0])
        return [Path(*parts) for parts in zip(*(np.split(each, seen.offsets[1:-1]) for each in columns), strict=True)]

    def side(self, threshold: Float[np.ndarray, " units"]) -> Float[np.ndarray, " units"]:
        """+1 where a threshold is above new units, else -1. If they straddle it, the way that wear goes."""
        clear = np.abs(threshold - self.start) > 2 * self.start_sd
        return np.where(np.where(clear, threshold - self.start, self.rise) < 0, -1.0, 1.0)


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
