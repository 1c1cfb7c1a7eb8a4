"""IES TM-21: the projected lumen maintenance life of LEDs, from an LM-80 test. Times are hours.

The rules are those of TM-21's Addendum B, of slides by the US Department of Energy and of a calculator by PNNL. The
standard itself was not consulted. A test has a few dozen readings, so this runs on the host.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.model.stress import ZERO_CELSIUS
from jaxprog.qualification.tm21.lm80 import (
    SLACK,
    Condition,
    broken,
    conditions,
    in_hours,
    normalised,
    same_setting,
    visits,
)

Series = Float[np.ndarray, " visits"]

_LEAST_RATE_2021 = 2e-6


@dataclasses.dataclass(frozen=True)
class LumenProjection:
    """The curve initial · exp(-rate · t), and the life that TM-21 allows to be reported from it.

    Attributes:
        rate, initial: the standard's α, per hour, and B.
        duration, sample_size: of the test.
        maintained: the percentage p of the light at 0 h that ends the life Lp.
        window: the first and last hour of the readings that were fitted.
        observed: the life, if the test itself reached it; or if it was interpolated from such a life.
        activation: Ea/k in kelvin, if the curve was interpolated between temperatures.
        current: the drive current, if the table gives one.
    """

    rate: float
    initial: float
    duration: float
    sample_size: int
    maintained: float = 70.0
    edition: int = 2011
    window: tuple[float, float] | None = None
    observed: float | None = None
    activation: float | None = None
    current: float | None = None

    def __post_init__(self) -> None:
        check_options(self.maintained, self.edition)

    def maintenance(self, hours: ArrayLike) -> Float[np.ndarray, "..."]:
        """The projected light output, as a share of that at 0 h."""
        return self.initial * np.exp(-self.rate * np.asarray(hours, np.float64))

    @property
    def life(self) -> float:
        """Lp before the cap. It is infinite for a curve that starts above the level and does not fall."""
        return float(_life(self.rate, self.initial, self.maintained)) if self.observed is None else self.observed

    @property
    def cap(self) -> float:
        """The longest life that may be claimed."""
        return self.duration * (6.0 if self.sample_size >= 20 else 5.5)

    @property
    def reported(self) -> str:
        """In the standard's notation, to three digits. A cap is rounded down, so that the claim stays true."""
        capped, hours = self.life > self.cap, min(self.life, self.cap)
        digit = 10 ** max(math.floor(math.log10(max(hours, 1))) - 2, 0)
        hours = digit * (math.floor(hours / digit) if capped else round(hours / digit))
        return f"L{self.maintained:g}({self.duration / 1000:.0f}k) {'>' if capped else '='} {hours:,} h"

    def __str__(self) -> str:
        return self.reported


def tm21(
    fleet: Fleet, maintained: float = 70.0, *, edition: int = 2011, sample_size: int | None = None
) -> LumenProjection:
    """Project one test condition by TM-21. Returns a `LumenProjection`; a broken rule raises an `InputError`.

    Args:
        fleet: each LED's light output in any unit, from 0 h on.
        maintained: the light output at the end of life, in percent; 70 is L70.
        edition: 2011, or 2021 for that edition's lower limit on the rate of decay.
        sample_size: if the fleet has one curve that is a mean, the number of LEDs in that mean.

    Examples:
        >>> fleet = jp.Fleet.from_arrays(range(0, 7000, 1000), [100, 98, 96, 94, 92, 90, 88])
        >>> jp.tm21(fleet, sample_size=20).reported
        'L70(6k) = 16,700 h'
    """
    check_options(maintained, edition)
    first, *others = conditions(fleet, sample_size=sample_size)
    if others:
        raise InputError(
            f"TM-21 projects one test condition at a time, but the fleet has {1 + len(others)}:"
            f" {listing([each.name for each in (first, *others)], 4)}. Choose the units of one with fleet.select."
        )
    return project(first, maintained, edition)


def project(test: Condition, maintained: float, edition: int) -> LumenProjection:
    """`tm21`, for units that are known to be one condition."""
    fleet, sample_size = test.fleet, test.sample_size
    time, spread, values = visits(normalised(fleet))
    # The test lasted for as long as most of its units were read.
    held = np.mean(~np.isnan(values), axis=0) >= 0.5
    if not held.all():
        warn(f"Fewer than half of the units were read at {listing(time[~held])} h, so those readings are not used.")
    time, spread, values = time[held], spread[held], values[:, held]
    fitted = _window(time, spread)

    complete = ~np.isnan(values[:, fitted]).any(1)
    if not complete.all():
        warn(f"Unit {listing(fleet.units[~complete])}: a reading to be fitted is missing, so the unit is left out.")
    units = int(complete.sum()) if sample_size is None else sample_size
    if units < 10:
        hint = ". If the one curve is a mean, give its sample size" if len(fleet) == 1 and sample_size is None else ""
        raise broken("sample size", f"at least 10 units must finish the test, but there are {units}{hint}")

    mean = np.ma.masked_invalid(values[complete]).mean(0)
    time, fitted, mean = (column[~np.ma.getmaskarray(mean)] for column in (time, fitted, mean.data))
    slope, intercept = np.polyfit(time[fitted], np.log(mean[fitted]), 1)
    rate, initial = -float(slope), math.exp(intercept)
    if edition == 2021 and rate < _LEAST_RATE_2021:
        rate, initial = _LEAST_RATE_2021, float(mean[-1]) * math.exp(_LEAST_RATE_2021 * time[-1])
    window = float(time[fitted][0]), float(time[-1])
    observed = _reached(time, mean, maintained)
    return LumenProjection(rate, initial, window[1], units, maintained, edition, window, observed, current=test.current)


def tm21_interpolate(tested: Mapping[float, LumenProjection], temperature: float) -> LumenProjection:
    """Returns the `LumenProjection` at a case `temperature` in °C, from the nearest tested one on either side.

    Args:
        tested: the results of `tm21`, by case temperature in °C.

    Examples:
        >>> hot = jp.Fleet.from_arrays(fleet.time, fleet.values.T**2)  # After the example of jp.tm21.
        >>> jp.tm21_interpolate({55: jp.tm21(fleet, sample_size=20), 85: jp.tm21(hot, sample_size=20)}, 70).reported
        'L70(6k) = 11,600 h'
    """
    if len({(each.maintained, each.edition) for each in tested.values()}) != 1:
        raise InputError("Give projections by temperature, all made with the same `maintained` and `edition`.")
    coldest, hottest = min(tested), max(tested)
    if not coldest <= temperature <= hottest:
        advice = f". Report the life at {coldest:g} °C instead" if temperature < coldest else ""
        detail = f"{temperature:g} °C is outside the tested {coldest:g} to {hottest:g} °C{advice}"
        raise broken("no extrapolation", detail)
    low, high = max(each for each in tested if each <= temperature), min(each for each in tested if each >= temperature)
    cool, hot = tested[low], tested[high]
    if low == high:
        return cool
    if not same_setting(cool.current, hot.current):
        raise broken(
            "one current",
            f"Arrhenius' law holds at one drive current, but {low:g} °C was tested at {cool.current:g} and"
            f" {high:g} °C at {hot.current:g}. Keep the tests of one current",
        )
    weaker = dataclasses.replace(min(cool, hot, key=lambda each: each.cap), window=None, observed=None)
    cold, warm, wanted = (1 / (each + ZERO_CELSIUS) for each in (low, high, temperature))
    share = (cold - wanted) / (cold - warm)
    if min(cool.rate, hot.rate) <= 0:
        warn(f"Arrhenius' law needs light that falls at both {low:g} and {high:g} °C, so the worse curve is used.")
        worse = min(cool, hot, key=lambda each: (each.life, -each.rate))
        return dataclasses.replace(weaker, rate=worse.rate, initial=worse.initial, observed=worse.observed)

    activation = math.log(hot.rate / cool.rate) / (cold - warm)
    initial = math.sqrt(cool.initial * hot.initial)
    if cool.edition == 2021:
        initial = float(np.interp(temperature, [low, high], [cool.initial, hot.initial]))
    rate, observed = cool.rate * (hot.rate / cool.rate) ** share, None
    if _departs_from_curve(cool) or _departs_from_curve(hot):
        warn(
            f"The light fell to {cool.maintained:g}% in the test at {low:g} or {high:g} °C, at a time that the fitted"
            " curve does not give. So Arrhenius' law is applied to the two lives, and not to the curves."
        )
        observed = cool.life ** (1 - share) * hot.life**share
    return dataclasses.replace(weaker, rate=rate, initial=initial, activation=activation, observed=observed)


def _departs_from_curve(result: LumenProjection) -> bool:
    """The curve is fitted to the end of a test, so it misses an early fall that levels off."""
    fitted = float(_life(result.rate, result.initial, result.maintained))
    return result.observed is not None and not math.isclose(result.observed, fitted, rel_tol=0.1)


def tm21_per_unit(fleet: Fleet, maintained: float = 70.0) -> "pd.DataFrame":
    """Each LED's own curve and life, from all its readings and with no cap, as in Fan, Yung and Pecht (2014).

    `fleet` and `maintained` are as in `tm21`. Returns a table of unit, initial, rate, life and status. TM-21 does not
    allow this result to be reported.

    Examples:
        >>> jp.tm21_per_unit(fleet).life.round(-2).item()  # After the example of jp.tm21.
        16800.0
    """
    check_options(maintained, 2011)
    fleet = in_hours(fleet.keep(fleet.usable[:, 0]))
    dark = np.bincount(fleet.owner, fleet.values[:, 0] <= 0, len(fleet)) > 0
    fleet = fleet.keep(~dark[fleet.owner])

    def mean(column: np.ndarray) -> Float[np.ndarray, " units"]:
        return np.bincount(fleet.owner, column, len(fleet)) / np.maximum(fleet.lengths, 1)

    light = np.log(fleet.values[:, 0] / fleet.values[fleet.offsets[fleet.owner], 0])
    sloped = mean(fleet.time - fleet.time[fleet.offsets[fleet.owner]]) > 0
    centred = fleet.time - mean(fleet.time)[fleet.owner]
    rate = -mean(centred * light) / np.where(sloped, mean(centred**2), np.nan)
    initial = np.exp(mean(light) + rate * mean(fleet.time))
    status = np.where(dark, "no light", np.where(sloped, "ok", "too few readings"))
    columns = {"initial": initial, "rate": rate, "life": _life(rate, initial, maintained), "status": status}
    return pd.DataFrame({"unit": fleet.units, **columns})


def check_options(maintained: float, edition: int) -> None:
    check_choice("edition", edition, (2011, 2021))
    if not 1 < maintained < 100:
        raise InputError(f"maintained is a percentage between 1 and 100, such as 70 for L70, not {maintained}.")


def _window(time: Series, spread: Series) -> np.ndarray:
    """Which visits are fitted."""
    duration = time[-1]
    if duration < 6000 - SLACK:
        raise broken("test duration", f"a test must last 6000 h (at least 5952), but this one ends at {duration:g} h")
    # The fit spans at least the last 5000 h, or the last half, but takes in nothing from before 1000 h.
    reach = duration / 2 if duration > 10_000 + SLACK else duration - 5000
    start = max(time[time <= reach][-1], 1000 - SLACK)
    fitted = time >= start
    # The gap that leads into the window counts too, or a test read only at its end would pass.
    edges = np.concatenate([[start], time[fitted]])
    if (wide := np.flatnonzero(np.diff(edges) > 1000 + 2 * SLACK)).size:
        early, late = time[time < edges[wide[0] + 1]][-1], edges[wide[0] + 1]
        raise broken("reading interval", f"read at least every 1000 h, but there is a gap from {early:g} to {late:g} h")
    if (loose := time[fitted & (spread > 2 * SLACK)]).size:
        raise broken(
            "reading time", f"units must be read within 48 h of one time, but were not near {listing(loose)} h"
        )
    return fitted


def _life(rate: ArrayLike, initial: ArrayLike, maintained: float) -> Float[np.ndarray, "..."]:
    rate = np.asarray(rate)
    hours = np.log(100 * np.asarray(initial) / maintained) / np.where(rate <= 0, 1, rate)
    return np.where((rate <= 0) & (hours > 0), np.inf, np.maximum(hours, 0))


def _reached(time: Series, mean: Series, maintained: float) -> float | None:
    """When the mean curve, joined by straight lines, first fell to the level."""
    below = np.flatnonzero(mean <= maintained / 100)
    if not below.size:
        return None
    pair = [below[0], max(below[0] - 1, 0)]
    return float(np.interp(maintained / 100, mean[pair], time[pair]))
