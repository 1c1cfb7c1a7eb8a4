"""The plausible values of one channel: where new units start, how fast they wear, and how large a step can be.

Wear is (reading - start) / rise, and ages are shares of `oldest`, so that both run from about 0 to about 1.
"""

from typing import NamedTuple

import numpy as np

from jaxprog.model.scale import Quantity
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.tracing import library

# Curves are straight between these ages, and go on as their last piece does.
KNOTS = np.array([0, 0.01, 0.04, *np.linspace(0.1, 1, 10)])
# A reading is a sensor fault, and never a change in the unit, if it is this much wear too high or too low.
WILD_AHEAD, WILD_BEHIND = 20.0, 1.0


class Screen(NamedTuple):
    """The limits for one channel. For several, each field gains a leading axis.

    Attributes:
        start, rise, oldest: in the user's units. `rise` is negative if wear lowers the readings.
        curve, lower, upper: the wear at each of `KNOTS` of a typical unit, and the least and most that is plausible.
        new_within: how far from 0 a new unit may read.
        speed_sd, fastest: the spread of the units' speeds along `curve`, and the greatest plausible speed.
        noise, noise_growth: the standard deviation of a step of the usual length is `noise + noise_growth * wear`.
        interval: that usual length.
        back, forward: how many of those deviations a step may go towards health, and beyond the expected wear.
        least_back, least_forward: steps that are always plausible.
        scatter, repeats: the greatest plausible root mean square of a unit's steps back, in those deviations; and the
            greatest plausible share of its readings that repeat an age.
        back_by_load, forward_by_load: how much further a step may go when the loads have changed.
    """

    start: Quantity
    rise: Quantity
    oldest: Quantity
    curve: Quantity
    lower: Quantity
    upper: Quantity
    new_within: Quantity
    speed_sd: Quantity
    fastest: Quantity
    noise: Quantity
    noise_growth: Quantity
    interval: Quantity
    back: Quantity
    forward: Quantity
    least_back: Quantity
    least_forward: Quantity
    scatter: Quantity
    repeats: Quantity
    back_by_load: Quantity = 0.0
    forward_by_load: Quantity = 0.0

    def under_loads(self, move_readings: bool) -> "Screen":
        """Wider limits, for a model in which loads set the speed of wear. With `move_readings`, also the readings."""
        xp, far = library(self), WILD_AHEAD + abs(self.start / self.rise)
        any_speed = self._replace(lower=xp.minimum(self.lower, 0), upper=1e3 * self.upper, forward_by_load=1.0)
        return any_speed._replace(new_within=far, back_by_load=far, forward_by_load=far) if move_readings else any_speed

    def wear(self, reading: Quantity) -> Quantity:
        return (reading - self.start) / self.rise

    def step_sd(self, wear: Quantity) -> Quantity:
        return self.noise + self.noise_growth * library(self, wear).maximum(wear, 0)

    def advance(self, wear: Quantity, dt: Quantity) -> Quantity:
        """The wear that a typical unit adds in `dt`, from a given wear."""
        age = age_at(self.curve, wear)
        return wear_at(self.curve, age + dt) - wear_at(self.curve, age)

    def most_wear(self, age: Quantity) -> Quantity:
        """The most wear that is plausible at an age. Past the training ages, wear may speed up."""
        xp = library(self, age)
        return wear_at(self.upper, xp.minimum(age, 1)) * xp.maximum(age, 1) ** 3

    def least_wear(self, age: Quantity) -> Quantity:
        """The least wear that is plausible at an age. Past the training ages, wear may stop."""
        xp = library(self, age)
        least = wear_at(self.lower, xp.minimum(age, 1))
        return xp.where(least < 0, least * xp.maximum(age, 1), least)

    def is_worn(self, wear: Quantity, age: Quantity) -> Quantity:
        """Whether a reading shows more wear than a unit of that age could have."""
        return wear > self.most_wear(age) + self.new_within

    def is_implausible(self, wear: Quantity, age: Quantity) -> Quantity:
        """Whether a reading shows more wear than a unit of that age could have, or less."""
        return self.is_worn(wear, age) | (wear < self.least_wear(age) - self.new_within)


def wear_at(curve: Quantity, age: Quantity) -> Quantity:
    return _along(KNOTS, curve, age)


def age_at(curve: Quantity, wear: Quantity) -> Quantity:
    """The inverse of `wear_at` for a rising curve; 0 for no wear or less."""
    return _along(curve, KNOTS, wear)


def _along(xs: Quantity, ys: Quantity, x: Quantity) -> Quantity:
    """Linear interpolation from (0, 0), written as a sum of ramps so that it needs no gather."""
    xp, widths = library(xs, ys, x), xs[1:] - xs[:-1]
    most = xp.append(widths[:-1], np.inf)
    ramps, slopes = xp.clip(xp.asarray(x)[..., None] - xs[:-1], 0, most), (ys[1:] - ys[:-1]) / widths
    # XLA vectorises this matrix product, but not the equivalent sum.
    return ramps @ slopes if xp is np else matmul(ramps, slopes)
