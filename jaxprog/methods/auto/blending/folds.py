"""The cases and folds on which `auto` scores its candidates."""

from typing import NamedTuple

import numpy as np

from jaxprog.data.cases import Ends, cut_rows, first_crossings
from jaxprog.data.fleet import Fleet
from jaxprog.data.paths import Extent
from jaxprog.data.ragged import PerUnit
from jaxprog.methods.cross_validation import CrossValidation, Fold, Outcomes, unit_folds
from jaxprog.numerics.vectorising import bucket

_FOLDS, _MOST_FOLDS = 5, 10
# Held-out units are cut at these shares of the median life, and the whole fleet at these shares of the oldest age.
_LIFE_SHARES = np.array([0.2, 0.4, 0.6, 0.8])
_AGE_SHARES = (0.35, 0.5, 0.65)


class Design(NamedTuple):
    """A cross-validation, the outcomes of its cases, what it tests in words, and a typical age at their ends."""

    validation: CrossValidation
    outcomes: Outcomes
    description: str
    life: float


def furthest_wear(fleet: Fleet, extent: Extent) -> PerUnit:
    return np.array([path.despiked().wear.max() for path in extent.paths(fleet)])


def across_units(fleet: Fleet, extent: Extent, goal: float) -> Design:
    """K-fold over units. If under a third reach the wear `goal`, the threshold is a level that half of them reach."""
    furthest = furthest_wear(fleet, extent)
    enough = np.sum(furthest >= goal) >= max(2, len(fleet) / 3)
    level = extent.level(goal if enough else 0.95 * float(np.quantile(furthest, 0.5, method="lower")))
    limit = np.full(len(fleet), level), np.full(len(fleet), np.sign(extent.rise))
    despiked = np.concatenate([path.despiked().wear for path in extent.paths(fleet)])
    ends = first_crossings(fleet.replace(values=extent.level(despiked[:, None])), *limit)
    lived = ends.failed & (ends.age > fleet.time[fleet.offsets[:-1]])
    life = float(np.median(ends.age[lived])) if lived.any() else extent.age
    rows, count = cut_rows(fleet, ends.age, at=life * _LIFE_SHARES), _fold_count(len(fleet))
    # Stratified by life, so that each fold holds short lives and long ones.
    folds = unit_folds(np.argsort(np.argsort(ends.age, kind="stable")) % count, fleet.owner[rows])
    target = "the threshold" if enough else f"{level:.4g}, a level that half of the fleet reached"
    description = f"when units held out in {count} folds would reach {target}"
    outcomes = Outcomes.of(fleet, rows, *limit, ends)
    return Design(CrossValidation(fleet, rows, folds, same_shape=True), outcomes, description, life)


def ahead_in_time(fleet: Fleet, extent: Extent) -> Design:
    """Rolling origin: each fold hides the later readings of all units, so that it tests extrapolation."""
    paths = [path.rising() for path in extent.paths(fleet)]
    ages = np.array([0.95 * path.time[-1] for path in paths])
    heights = np.array([np.interp(age, *path) for age, path in zip(ages, paths, strict=True)])
    last = fleet.time[fleet.offsets[1:] - 1]
    rows, folds = np.zeros(0, int), []
    for share in _AGE_SHARES:
        lengths = fleet.until(share * last).lengths
        cuts = (fleet.offsets[:-1] + lengths - 1)[lengths >= 2]
        so_far = np.array([np.interp(fleet.time[cut] / extent.age, *paths[fleet.owner[cut]]) for cut in cuts])
        if len(cuts := cuts[heights[fleet.owner[cuts]] > so_far]):
            folds.append(Fold(len(rows) + np.arange(len(cuts)), until=share * last))
            rows = np.append(rows, cuts)
    ends = Ends(ages * extent.age, np.ones(len(fleet), bool))
    outcomes = Outcomes.of(fleet, rows, extent.level(heights), np.full(len(fleet), np.sign(extent.rise)), ends)
    description = "when each unit would reach its latest level of wear, given only the fleet's earlier readings"
    return Design(CrossValidation(fleet, rows, folds, same_shape=True), outcomes, description, float(np.median(last)))


def _fold_count(units: int) -> int:
    """A few more folds than usual, if their training sets then share the whole fleet's compiled programs."""

    def size(count: int) -> int:
        return bucket(count, least=8, per_octave=2)

    counts = range(min(_FOLDS, units), min(_MOST_FOLDS, units) + 1)
    return next((folds for folds in counts if size(units + units // -folds) == size(units)), counts[0])
