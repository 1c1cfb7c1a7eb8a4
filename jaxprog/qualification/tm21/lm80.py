"""From an LM-80 test's table to the mean lumen maintenance curve of each test condition. Times are hours."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprog.data import headers
from jaxprog.data.binding import in_units
from jaxprog.data.conditions import ignored_by_wear, numbers_of, unit_means
from jaxprog.data.fleet import Fleet
from jaxprog.data.quantities import is_temperature, stated_scale, time_factor
from jaxprog.data.ragged import first_and_last
from jaxprog.errors import InputError, listing, warn
from jaxprog.model.stress import ZERO_CELSIUS, kelvin

SLACK = 48.0  # How far a reading may be from its nominal time.
_SET_POINT = 0.03  # How far, as a share, a setting may be from its like.
_SAME_TEMPERATURE = 2.5  # Likewise, in kelvin.

_CASE, _NOT_CASE = r"case|solder|\bt ?(s|sp|c)\b|\btmp\b", r"\bamb|\bair\b|chamber|oven|room|junction|\bt ?[aj]\b"
_CURRENT = r"current|drive|^i_?f?\b|(^|[^a-z])(ma|amps?|amperes?)($|[^a-z])|[(\[_]a[)\]]?$"
_TESTED = r"^(n|(n|num|number)[ _]?(of)?[ _]?(units|leds|samples|tested)|sample[ _]?size)$"
_FAILED = r"^(n|num|number)?[ _]?(of)?[ _]?fail(ed|ures)$"


def broken(rule: str, detail: str) -> InputError:
    return InputError(f"TM-21 {rule} rule: {detail}.")


class Condition(NamedTuple):
    """The units that were tested alike. `sample_size` is set where their one curve is already a mean."""

    name: str
    fleet: Fleet
    temperature: float | None
    sample_size: int | None
    current: float | None = None


def conditions(fleet: Fleet, by: Sequence[str] = (), sample_size: int | str | None = None) -> list[Condition]:
    """Group units by the columns `by`, or else by their case temperature and their drive current.

    A `sample_size`, as a number or a column, means that each unit is a condition's mean curve. A column named like
    `n_units` is taken as one.
    """
    fleet, heat = in_hours(fleet), _case_temperature(fleet)
    drive = [name for name in _named(fleet, _CURRENT) if not is_temperature(name)][:1]
    sizes, names = _sample_sizes(fleet, sample_size), list(by) or heat + drive
    celsius = _in_celsius(fleet, *heat) if heat else np.full(len(fleet), np.nan)
    if sizes is not None:
        groups = [(str(name), np.array([position])) for position, name in enumerate(fleet.units)]
    else:
        settings = [_settings(fleet, name, celsius if name in heat else None, bool(by)) for name in names]
        keys = [
            ", ".join(f"{name} {each[unit]}" for name, each in zip(names, settings, strict=True))
            for unit in range(len(fleet))
        ]
        groups = [(key, np.flatnonzero(np.array(keys) == key)) for key in dict.fromkeys(keys)]
        pooled = {name for _, members in groups for name in ignored_by_wear(fleet.take(members), ())}
        if pooled := pooled - set(names):
            warn(
                f"The LEDs' decay differs with {listing(sorted(pooled))}, but they were pooled. Select one group,"
                " or give --by."
            )
    return [
        Condition(
            name,
            fleet.take(members),
            _mean(celsius[members]),
            None if sizes is None else int(sizes[members[0]]),
            setting(fleet.take(members), *drive) if drive else None,
        )
        for name, members in groups
    ]


def in_hours(fleet: Fleet) -> Fleet:
    """Times whose header states no unit are hours already."""
    return in_units(fleet, time_factor(fleet.labels.time, "hours", "TM-21"), "hours")


def setting(fleet: Fleet, name: str) -> float | None:
    """The mean of a column over the units that have an entry, if any has."""
    return _mean(_per_unit(fleet, name))


def same_setting(one: float | None, other: float | None) -> bool:
    """Whether two measured settings may be one set point."""
    return one is None or other is None or math.isclose(one, other, rel_tol=_SET_POINT)


def normalised(fleet: Fleet) -> Fleet:
    """Each unit's readings as shares of its first, which must be at 0 h."""
    fleet = fleet.keep(fleet.usable[:, 0])
    first = first_and_last(fleet, fleet.time <= SLACK)[0]
    if (first < 0).any():
        raise broken("normalising", f"each unit needs a reading at 0 h. Missing for {listing(fleet.units[first < 0])}")
    if (dark := np.unique(fleet.owner[fleet.values[:, 0] <= 0])).size:
        names = listing(fleet.units[dark])
        raise broken("normalising", f"light output must be positive, but is not for {names}. Leave failed units out")
    return fleet.replace(values=fleet.values[:, :1] / fleet.values[first[fleet.owner], :1])


class Visits(NamedTuple):
    """The times at which the units were read together, how far apart the readings of each lie, and the readings."""

    time: Float[np.ndarray, " visits"]
    spread: Float[np.ndarray, " visits"]
    values: Float[np.ndarray, "units visits"]


def visits(fleet: Fleet) -> Visits:
    """Match up readings whose times differ a little between units. A unit that missed a visit has NaN there."""
    fullest = np.flatnonzero(fleet.lengths == fleet.lengths.max())
    nominal = np.unique(np.median(fleet.take(fullest).time.reshape(len(fullest), -1), axis=0))
    visit = np.searchsorted((nominal[1:] + nominal[:-1]) / 2, fleet.time)
    early, late = nominal.copy(), nominal.copy()
    np.minimum.at(early, visit, fleet.time)
    np.maximum.at(late, visit, fleet.time)
    cell, shape = fleet.owner * len(nominal) + visit, (len(fleet), len(nominal))
    counts = np.bincount(cell, minlength=shape[0] * shape[1])
    values = np.bincount(cell, fleet.values[:, 0], len(counts)) / np.where(counts > 0, counts, np.nan)
    return Visits(nominal, late - early, values.reshape(shape))


def _named(fleet: Fleet, pattern: str) -> list[str]:
    return [name for name in fleet.labels.loads if re.search(pattern, name.casefold())]


def _mean(entries: Float[np.ndarray, " units"]) -> float | None:
    return None if np.isnan(entries).all() else float(np.nanmean(entries))


def _case_temperature(fleet: Fleet) -> list[str]:
    """The column that is most plainly the case temperature, if any is a temperature. Of equals, the hottest."""

    def rank(name: str) -> tuple[int, float]:
        words = headers.plain(name)
        return bool(re.search(_CASE, words)) - bool(re.search(_NOT_CASE, words)), _mean(_in_celsius(fleet, name)) or 0

    return sorted(filter(is_temperature, fleet.labels.loads), key=rank)[-1:]


def _in_celsius(fleet: Fleet, name: str) -> Float[np.ndarray, " units"]:
    """No LED is tested at 200 °C, so such a number is in kelvin."""
    entries = _per_unit(fleet, name)
    scale = stated_scale(name) or ("kelvin" if (_mean(entries) or 0) > 200 else "celsius")
    return entries if scale == "celsius" else np.asarray(kelvin(entries, scale)) - ZERO_CELSIUS


def _settings(fleet: Fleet, name: str, celsius: Float[np.ndarray, " units"] | None, is_exact: bool) -> list[str]:
    """Each unit's setting in words. Measured settings that are near their neighbours are one set point, their mean."""
    measured = _per_unit(fleet, name)
    if name in fleet.labels.categorical:
        return fleet.to_frame()[name].groupby(fleet.owner).first().reindex(range(len(fleet))).astype(str).tolist()
    if not is_exact:
        levels, position = np.unique(measured if celsius is None else celsius, return_inverse=True)
        near = _SET_POINT * np.abs(levels) if celsius is None else _SAME_TEMPERATURE
        cluster = np.cumsum(~(np.diff(levels, prepend=-np.inf) <= near))[position]
        measured = np.bincount(cluster, measured)[cluster] / np.bincount(cluster)[cluster]
    return [f"{each:.6g}" for each in measured]


def _per_unit(fleet: Fleet, name: str) -> Float[np.ndarray, " units"]:
    """Each unit's mean entry in a column, or NaN."""
    if name not in fleet.labels.loads:
        raise InputError(f"There is no column of numbers {name!r}. Choose from: {listing(fleet.labels.loads, 30)}.")
    return unit_means(fleet, numbers_of(fleet, name))


def _sample_sizes(fleet: Fleet, given: int | str | None) -> Float[np.ndarray, " units"] | None:
    """The units behind each mean curve that did not fail, or None if the curves are single units."""
    if given is None:
        given = next(iter(_named(fleet, _TESTED)), None)
    if not isinstance(given, str):
        return None if given is None else np.full(len(fleet), float(given))
    failed = sum(np.nan_to_num(_per_unit(fleet, name)) for name in _named(fleet, _FAILED)[:1])
    return np.nan_to_num(_per_unit(fleet, given)) - failed
