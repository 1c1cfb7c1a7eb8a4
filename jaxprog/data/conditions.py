"""The conditions under which units were tested, and whether a column that a method ignores would change its answer."""

import dataclasses
import re
from collections.abc import Collection

import numpy as np
from jaxtyping import Float, Int

from jaxprog.data.ragged import PerUnit, RaggedArrays, coded, first_and_last
from jaxprog.numerics.lazy import special

_MOST_LEVELS, _SIGNIFICANT = 12, 1e-3


def numbers_of(fleet: RaggedArrays, name: str) -> Float[np.ndarray, " rows"]:
    """A load's values. For a column of text such as "55 C", the first number in each cell, or NaN."""
    column, levels = fleet.loads[:, fleet.labels.loads.index(name)], dict(fleet.labels.categories).get(name)
    if levels is None:
        return column
    numbers = np.full(len(column), np.nan)
    for level, code in zip(levels, coded(levels, np.arange(len(levels))), strict=True):
        if found := re.search(r"(?<!\w)-?\d+([.,]\d+)?|\d+", level):
            numbers[column == code] = float(found[0].replace(",", "."))
    return numbers


def unit_means(fleet: RaggedArrays, column: Float[np.ndarray, " rows"]) -> PerUnit:
    """Each unit's mean entry, or NaN."""
    counts = np.bincount(fleet.owner, known := np.isfinite(column), len(fleet))
    return np.bincount(fleet.owner, np.where(known, column, 0), len(fleet)) / np.where(counts > 0, counts, np.nan)


def ignored_columns(
    fleet: RaggedArrays, outcome: PerUnit, used: Collection[str] = (), least_share: float = 0.1
) -> tuple[str, ...]:
    """The other loads and facts by which the units' `outcome` differs, among units that are alike in the `used` ones.

    This is an analysis of variance. A column must also explain `least_share` of the variance that the others leave.
    """
    known, found = np.isfinite(outcome), []
    levels = {name: _levels(fleet, name) for name in fleet.labels.loads}
    strata = [np.zeros(len(fleet), int), *(levels[name] for name in used if name in levels)]

    def left_by(columns: list[np.ndarray]) -> tuple[float, int]:
        cell = np.unique(np.column_stack(columns)[known], axis=0, return_inverse=True)[1].ravel()
        means = np.bincount(cell, outcome[known]) / np.bincount(cell)
        return float(np.sum((outcome[known] - means[cell]) ** 2)), len(cell) - len(means)

    for name in (name for name in levels if name not in used and known.any()):
        before, after = left_by(strata), left_by([*strata, levels[name]])
        if explains(*before, *after) < _SIGNIFICANT and after[0] < (1 - least_share) * before[0]:
            found.append(name)
    return tuple(found)


def ignored_by_wear(fleet: RaggedArrays, used: Collection[str]) -> tuple[str, ...]:
    """`ignored_columns` for the ranks of the units' rates of wear; or, if each was read once, of their readings."""
    if not set(fleet.labels.loads) - set(used) or not fleet.usable[:, 0].any():
        return ()
    first, last = first_and_last(fleet, fleet.usable[:, 0])
    time, value = fleet.time[last], fleet.values[last, 0]
    if (span := time - fleet.time[first]).any():
        outcome = (value - fleet.values[first, 0]) / np.where(span > 0, span, np.nan)
    else:
        labels = dataclasses.replace(fleet.labels, loads=(*fleet.labels.loads, ""))
        fleet, used = fleet.replace(loads=np.column_stack([fleet.loads, fleet.time]), labels=labels), (*used, "")
        outcome = np.where(last >= 0, value, np.nan)
    ranks = np.where(np.isnan(outcome), np.nan, np.searchsorted(np.sort(outcome), outcome))
    return ignored_columns(fleet, ranks, used)


def explains(squares: float, degrees: int, fewer_squares: float, fewer_degrees: int) -> float:
    """The p-value of the F-test that a larger model's residual sum of squares is lower; 1 if there is no test."""
    if not 0 < fewer_degrees < degrees or not squares > fewer_squares:
        return 1.0
    ratio = (squares - fewer_squares) / (degrees - fewer_degrees) / max(fewer_squares / fewer_degrees, 1e-300)
    return float(special.fdtrc(degrees - fewer_degrees, fewer_degrees, ratio))


def _levels(fleet: RaggedArrays, name: str) -> Int[np.ndarray, " units"]:
    """Each unit's setting as a group. A column that changes as much within units as between them is no setting."""
    column = fleet.loads[:, fleet.labels.loads.index(name)]
    means = unit_means(fleet, column)
    if np.isnan(means).all() or np.nanvar(column - means[fleet.owner]) > np.nanvar(means) / 4:
        return np.zeros(len(fleet), int)
    distinct, level = np.unique(means.astype(np.float32), return_inverse=True)
    if len(distinct) <= _MOST_LEVELS or name in fleet.labels.categorical:
        return level
    return np.searchsorted(np.nanquantile(means, [0.25, 0.5, 0.75]), means)
