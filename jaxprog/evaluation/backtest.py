"""The result of a back-test, and its scores."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprog.data.cases import Ends
from jaxprog.data.lazy import pd
from jaxprog.data.metadata import UnitMetadata
from jaxprog.errors import InputError, listing, printable
from jaxprog.evaluation import metrics
from jaxprog.methods.cross_validation import PerCase
from jaxprog.model.status import Status
from jaxprog.results.status import status_words
from jaxprog.results.summaries import Report, as_text, counted

_MOST_COMPARED, _FEW_UNITS = 4000, 30
_MEANINGS = {
    "coverage": "share of true lives inside the interval",
    "coverage_with_censored": "the same, counting units that have not failed",
    "interval_score": "the interval's width, plus a penalty for each miss",
    "crps": "continuous ranked probability score: the error of the whole distribution",
    "bias": "mean error of the median; positive means that predicted lives are too long",
    "mae": "mean absolute error of the median",
    "rmse": "root mean square error of the median",
    "within_alpha": "share of medians within {alpha:.0%} of the true remaining life",
    "brier": "mean squared error of the chance of failure, weighted for censoring",
    "concordance": "share of pairs that fail in the order of their medians",
}


class Predictions(NamedTuple):
    """What was predicted for each case.

    Attributes:
        lower, median, upper: of the remaining life.
        lives: quantiles at evenly spaced levels.
        chance: the predicted chance of failure by the unit's real end.
        horizon: how far the prediction looked.
    """

    lower: PerCase
    median: PerCase
    upper: PerCase
    lives: Float[np.ndarray, "cases slices"]
    chance: PerCase
    horizon: PerCase
    codes: Int[np.ndarray, " cases"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Past predictions beside what happened. A case is one unit, cut off at one of its readings.

    Attributes:
        description: what predicted, and what it had been fitted to.
        owner, time: each case's unit, as a position in `metadata`, and its age.
        coverage: the share of lives that the interval is meant to hold.
    """

    description: str
    metadata: UnitMetadata
    ends: Ends
    owner: Int[np.ndarray, " cases"]
    time: PerCase
    predictions: Predictions
    coverage: float
    horizon: float | None

    @property
    def actual(self) -> PerCase:
        """The life that was left; for a censored case, the least that it can have been."""
        return self.ends.age[self.owner] - self.time

    @property
    def censored(self) -> Bool[np.ndarray, " cases"]:
        """The cases of units that did not fail."""
        return ~self.ends.failed[self.owner]

    @property
    def cap(self) -> float:
        """Lives are scored up to this: the horizon, or else three times the median life and at least the longest."""
        lives = self.ends.age[self.ends.failed]
        return self.horizon or (float(max(3 * np.median(lives), lives.max())) if lives.size else np.inf)

    def scores(self, alpha: float = 0.2) -> dict[str, float]:
        """Means over the cases of the units that failed, and three scores over all. NaN where no case can tell."""
        scored = ~self.censored & self._sound
        means = {
            name: float(each[scored].mean()) if scored.any() else np.nan for name, each in self._each(alpha).items()
        }
        low, high = self.calibration([(1 - self.coverage) / 2, (1 + self.coverage) / 2])
        means |= {"coverage_with_censored": float(high - low), "rmse": means["squared_error"] ** 0.5}
        means |= self._censored_scores()
        return {name: means[name] for name in _MEANINGS}

    def calibration(self, levels: Sequence[float] | Float[np.ndarray, " levels"]) -> Float[np.ndarray, " levels"]:
        """The share of lives that ended by the predicted quantile of each level, censored units included."""
        wanted = np.atleast_1d(np.asarray(levels, np.float64))
        if not ((wanted >= 0) & (wanted <= 1)).all():
            raise InputError(f"Quantile levels lie between 0 and 1, not at {listing(wanted)}.")
        ended = ~self.censored & (self.actual <= self.predictions.horizon)
        return metrics.calibration(self.predictions.chance[self._sound], ended[self._sound], wanted)

    def to_frame(self) -> "pd.DataFrame":
        """A row per case: unit, time, the true life left or its bound, the prediction and its own scores."""
        predicted, each = self.predictions, self._each()
        columns: dict[str, object] = {"unit": self.metadata.units[self.owner], "time": self.time, "rul": self.actual}
        columns["censored"] = self.censored
        columns |= {"lower": predicted.lower, "median": predicted.median, "upper": predicted.upper}
        columns |= {"covered": each["coverage"], "interval_score": each["interval_score"], "crps": each["crps"]}
        return pd.DataFrame(columns | {"p_by_end": predicted.chance, "status": status_words(predicted.codes)})

    def by_unit(self, alpha: float = 0.2, share: float = 0.5) -> "pd.DataFrame":
        """A row per unit: its end, its mean scores, its alpha-lambda accuracy at λ = `share` and prognostic horizon."""
        units = np.arange(len(self.metadata))
        place = np.arange(len(self.owner)) - np.searchsorted(self.owner, self.owner)
        time, median = np.full((2, len(units), place.max() + 1), np.nan)
        time[self.owner, place], median[self.owner, place] = self.time, self.predictions.median
        series = time, median, np.where(self.ends.failed, self.ends.age, np.nan)
        means = pd.DataFrame(self._each(alpha)).groupby(self.owner).mean().reindex(units)
        columns: dict[str, object] = {"unit": self.metadata.units, "end": self.ends.age, "censored": ~self.ends.failed}
        columns |= {"cases": np.bincount(self.owner, minlength=len(units))}
        columns |= {name: means[name] for name in ("coverage", "interval_score", "crps", "bias", "mae")}
        columns |= {"alpha_lambda": metrics.alpha_lambda_accuracy(*series, alpha, share)}
        return pd.DataFrame(columns | {"prognostic_horizon": metrics.prognostic_horizon(*series, alpha)})

    def summary(self, alpha: float = 0.2) -> str:
        """The scores, and an account of every unit, as text."""
        units = len(np.unique(self.owner))
        lines = [
            f"Back-test of {self.description}",
            f"{len(self.owner)} predictions for {counted(units, 'unit')}; {100 * self.coverage:g}% intervals",
        ]
        for name, score in self.scores(alpha).items():
            shown = "unknown" if np.isnan(score) else f"{score:.4g}"
            lines.append(f"  {name:23} {shown:10} {_MEANINGS[name].format(alpha=alpha)}")
        return Report("\n".join(lines + [as_text(note) for note in self.notes]))

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on the cases that the mean scores leave out or cut off."""
        names, predicted, notes = self.metadata.units, self.predictions, []
        if 0 < (scored := len(np.unique(self.owner[~self.censored]))) < _FEW_UNITS:
            error = (self.coverage * (1 - self.coverage) / scored) ** 0.5
            notes.append(
                f"The scores rest on only {counted(scored, 'unit')} that failed. A unit's predictions err together, so"
                f" the coverage has a standard error of up to {100 * error:.0f} percentage points."
            )
        if self.censored.any():
            outlived = (self.actual > predicted.upper)[self.censored]
            notes.append(
                f"Censored: unit {listing(names[np.unique(self.owner[self.censored])])} did not fail. Their"
                f" {len(outlived)} predictions count only in the scores that allow for censoring, and in the"
                f" calibration. In {outlived.sum()} of them the unit has already outlived the interval. The other"
                " scores use only the units that failed."
            )
        if (unused := np.setdiff1d(np.arange(len(names)), self.owner)).size:
            notes.append(f"Not predicted: unit {listing(names[unused])}, with no usable reading before its end.")
        if not self._sound.all():
            lost = listing(names[np.unique(self.owner[~self._sound])])
            notes.append(f"Not scored: {(~self._sound).sum()} predictions that diverged, for unit {lost}.")
        if capped := (predicted.upper[~self.censored] > self.cap).sum():
            notes.append(f"{capped} intervals reach beyond {self.cap:.4g}, and are cut off there for scoring.")
        return tuple(map(printable, notes))

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _sound(self) -> Bool[np.ndarray, " cases"]:
        return self.predictions.codes != Status.DIVERGED

    def _censored_scores(self) -> dict[str, float]:
        """The Brier score is averaged over times ahead, up to that by which 85% of the cases have ended."""
        cases = np.flatnonzero(self._sound)
        cases = cases[:: max(len(cases) // _MOST_COMPARED, 1)]
        actual, failed, lives = self.actual[cases], ~self.censored[cases], self.predictions.lives[cases]
        if not failed.any():
            return {"brier": np.nan, "concordance": np.nan}
        ahead = np.quantile(actual, 0.85) * (np.arange(20) + 0.5) / 20
        brier = metrics.brier_score(np.mean(lives[:, None] <= ahead[:, None], axis=-1), ahead, actual, failed).mean()
        concordance = metrics.concordance(self.predictions.median[cases], actual, failed)
        return {"brier": float(brier), "concordance": float(concordance)}

    def _each(self, alpha: float = 0.2) -> dict[str, PerCase]:
        """Each case's scores; NaN if it is censored or diverged."""
        predicted, actual = self.predictions, np.where(self.censored, np.nan, self.actual)
        lower, median, upper, capped = np.minimum(
            [predicted.lower, predicted.median, predicted.upper, actual], self.cap
        )
        return {
            "coverage": metrics.coverage_index(lower, upper, capped),
            "interval_score": metrics.interval_score(lower, upper, capped, self.coverage),
            "crps": metrics.crps(predicted.lives, actual, self.cap),
            "bias": median - capped,
            "mae": np.abs(median - capped),
            "squared_error": (median - capped) ** 2,
            "within_alpha": metrics.within_alpha(median, capped, alpha),
        }
