"""From an LM-80 test's table to the mean lumen maintenance curve of each test condition. Times are hours."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import first_and_last
from jaxprog.errors import InputError, listing

SLACK = 48.0  # How far a reading may be from its nominal time.
_SET_POINT = 0.03  # How far, as a share, a setting may be from its like.

_TEMPERATURE = r"temp|^t_?(s|c|case)?$|°c|celsius"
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
    """Group units by the columns `by`, or else by any that are named like a temperature or a drive current.

    A `sample_size`, as a number or a column, means that each unit is a condition's mean curve. A column named like
    `n_units` is taken as one.
    """
    heat = _named(fleet, _TEMPERATURE)[:1]
    drive = [name for name in _named(fleet, _CURRENT) if name not in _named(fleet, _TEMPERATURE)][:1]
    sizes = _sample_sizes(fleet, sample_size)
    if sizes is not None:
        groups = [(str(name), np.array([position])) for position, name in enumerate(fleet.units)]
    else:
        names = list(by) or heat + drive
        settings = [_per_unit(fleet, name) if by else _set_points(_per_unit(fleet, name)) for name in names]
        keys = [", ".join(map("{} {:.6g}".format, names, row)) for row in np.reshape(settings, (-1, len(fleet))).T]
        groups = [(key, np.flatnonzero(np.array(keys) == key)) for key in dict.fromkeys(keys)]
    return [
        Condition(
            name,
            fleet.take(members),
            setting(fleet.take(members), *heat) if heat else None,
            None if sizes is None else int(sizes[members[0]]),
            setting(fleet.take(members), *drive) if drive else None,
        )
        for name, members in groups
    ]


def setting(fleet: Fleet, name: str) -> float | None:
    """The mean of a column over the units that have an entry, if any has."""
    entries = _per_unit(fleet, name)
    return None if np.isnan(entries).all() else float(np.nanmean(entries))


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


def _per_unit(fleet: Fleet, name: str) -> Float[np.ndarray, " units"]:
    """Each unit's mean entry in a column, or NaN."""
    if name not in fleet.labels.loads:
        raise InputError(f"There is no column of numbers {name!r}. Choose from: {listing(fleet.labels.loads, 30)}.")
    column = fleet.loads[:, fleet.labels.loads.index(name)]
    counts = np.bincount(fleet.owner, ~np.isnan(column), len(fleet))
    return np.bincount(fleet.owner, np.nan_to_num(column), len(fleet)) / np.where(counts > 0, counts, np.nan)


def _set_points(measured: Float[np.ndarray, " units"]) -> Float[np.ndarray, " units"]:
    """Measured settings within 3% of their neighbours are one set point, and become its mean."""
    levels = np.unique(measured)
    cluster = np.cumsum(~(np.diff(levels, prepend=-np.inf) <= _SET_POINT * np.abs(levels)))[
        np.searchsorted(levels, measured)
    ]
    return np.bincount(cluster, measured)[cluster] / np.bincount(cluster)[cluster]


def _sample_sizes(fleet: Fleet, given: int | str | None) -> Float[np.ndarray, " units"] | None:
    """The units behind each mean curve that did not fail, or None if the curves are single units."""
    if given is None:
        given = next(iter(_named(fleet, _TESTED)), None)
    if not isinstance(given, str):
        return None if given is None else np.full(len(fleet), float(given))
    failed = sum(np.nan_to_num(_per_unit(fleet, name)) for name in _named(fleet, _FAILED)[:1])
    return np.nan_to_num(_per_unit(fleet, given)) - failed
