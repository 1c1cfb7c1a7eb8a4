"""Cross-validation on histories: fit without some units or readings, and predict them from copies that are cut short.

`backtest` reports the results, a blend weights its candidates by them, and fusion weights its filter.
"""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxprog.data.cases import Cuts, Ends, cut_copies, in_blocks
from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import PerUnit
from jaxprog.errors import JaxprogWarning
from jaxprog.inference.filters.base import Filter
from jaxprog.numerics.draws import Key
from jaxprog.numerics.vectorising import take_units
from jaxprog.results.predictor import Predictor, prediction_options
from jaxprog.results.remaining import RemainingLife
from jaxprog.results.state import State
from jaxprog.runtime.batching import join_units
from jaxprog.runtime.progress import progress

PerCase = Float[np.ndarray, " cases"]
Positions = Int[np.ndarray, " n"]
Result = TypeVar("Result")

# What a method raises when the data do not suit it; `InputError` and NumPy's `LinAlgError` are among them.
DATA_ERRORS = (ValueError, ArithmeticError)
# The warnings of a fit to part of a fleet, or of one member of a blend, are no concern of the user's.
quietly = partial(warnings.catch_warnings, action="ignore", category=JaxprogWarning)


class Fold(NamedTuple):
    """The `cases` that one fit predicts. It sees neither the units `held_out` nor any row after the ages `until`."""

    cases: Positions
    held_out: Positions = np.zeros(0, int)
    until: PerUnit | None = None


def unit_folds(fold_of_unit: Int[np.ndarray, " units"], owner: Int[np.ndarray, " cases"]) -> list[Fold]:
    """A fold for each number in `fold_of_unit` whose units have a case. `owner` is the unit of each case."""
    fold_of_case = fold_of_unit[owner]
    return [Fold(np.flatnonzero(fold_of_case == k), np.flatnonzero(fold_of_unit == k)) for k in np.unique(fold_of_case)]


class Outcomes(NamedTuple):
    """Each case's unit (`owner`) and its `actual` time from cut to threshold, which is a lower bound if `censored`."""

    owner: Int[np.ndarray, " cases"]
    threshold: PerCase
    direction: PerCase
    actual: PerCase
    censored: Bool[np.ndarray, " cases"]

    @staticmethod
    def of(fleet: Fleet, rows: Cuts, threshold: PerUnit, direction: PerUnit, ends: Ends) -> "Outcomes":
        owner = fleet.owner[rows]
        actual = ends.age[owner] - fleet.time[rows]
        return Outcomes(owner, threshold[owner], direction[owner], actual, ~ends.failed[owner])

    def predict(self, predictor: Predictor, state: State, cases: Positions, key: Key, **options: Any) -> RemainingLife:
        """The predicted time to the threshold of the `cases` that `state` tracks. `options` are those of `predict`."""
        checked = prediction_options(state.metadata, self.threshold[cases], key, **options)
        return predictor.predict(state, dataclasses.replace(checked, direction=self.direction[cases]))


class CrossValidation(NamedTuple):
    """Cases, each a unit of `fleet` up to one of `rows`, and the folds that share them out.

    Attributes:
        same_shape: pad every training set and set of cases to the longest unit of `fleet`, so that all of them reuse
            the programs compiled for it.
        names: of the cases, which seed their random draws; by default those of `cut_copies`.
    """

    fleet: Fleet
    rows: Cuts
    folds: Sequence[Fold]
    same_shape: bool = False
    names: Shaped[np.ndarray, " cases"] | None = None

    def training(self, fold: Fold) -> Fleet:
        """The readings that a fold's fit may see."""
        known = self.fleet if fold.until is None else self.fleet.until(fold.until)
        return self._padded(known.take(np.delete(np.arange(len(known)), fold.held_out)))

    def copies(self, cases: Positions) -> Fleet:
        """A fleet with a unit for each of the cases."""
        copies = self._padded(cut_copies(self.fleet, self.rows[cases]))
        return copies if self.names is None else copies.replace(units=self.names[cases])

    def run(
        self,
        fit: Callable[[Fold], Predictor],
        predict: Callable[[Predictor, State, Positions], Result],
        key: Key,
        filter: Filter | str | None = None,
        fallback: Callable[[Fold], Result] | None = None,
    ) -> Result:
        """Fit for each fold, track its cases and predict them. Returns the results with a row per case, in order.

        Args:
            predict: from the fitted predictor, its state and the cases tracked, to a pytree with a row for each.
            fallback: the results of a fold that raises one of `DATA_ERRORS`. Without it the error is passed on.
        """
        results = []
        with progress("Back-testing", len(self.folds)) as advance:
            for fold in self.folds:
                ends = np.cumsum([len(rows) for rows in in_blocks(self.fleet, self.rows[fold.cases])])
                try:
                    fitted, blocks = fit(fold), np.split(fold.cases, ends[:-1])
                    results += [predict(fitted, fitted.track(self.copies(b), key, filter=filter), b) for b in blocks]
                except DATA_ERRORS:
                    if fallback is None:
                        raise
                    results.append(fallback(fold))
                advance()
        return take_units(join_units(results), np.argsort(np.concatenate([fold.cases for fold in self.folds])))

    def _padded(self, part: Fleet) -> Fleet:
        """With rows that hold no reading put before those of its longest unit, if `same_shape`."""
        if not self.same_shape:
            return part
        unit = int(part.lengths.argmax())
        at = np.full(self.fleet.lengths.max() - part.lengths[unit], part.offsets[unit])
        return part.replace(
            offsets=part.offsets + len(at) * (np.arange(len(part) + 1) > unit),
            time=np.insert(part.time, at, 0),
            values=np.insert(part.values, at, np.nan, axis=0),
            loads=np.insert(part.loads, at, 0, axis=0),
            censored=np.insert(part.sides, at, 0),
        )
