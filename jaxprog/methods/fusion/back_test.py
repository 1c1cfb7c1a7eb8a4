"""The statistics of fusion's back-test. Each function takes NumPy arrays, or traced ones."""

import itertools

import numpy as np
from jaxtyping import Bool

from jaxprog.methods.fusion.bands import Errors, along
from jaxprog.model.base import Model, Step, Vector
from jaxprog.model.law import Number
from jaxprog.model.scale import LEVEL, Quantity, Scale
from jaxprog.numerics.lazy import special
from jaxprog.numerics.tracing import fresh, library, looped

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
PATHS = 128
LIVES_AHEAD = 4  # The forecaster is trained and run over this many typical histories.
# A model fitted to so few units overfits them, so its back-test too must be on units left out.
REFIT_BELOW = 12
_CASES, _MOST_CUTS, _HORIZONS = 256, 16, 16
# The sizes of the errors are found by a pattern search (Hooke and Jeeves 1961), in so many rounds of these moves.
_ROUNDS, _MOVES = 30, np.array(list(itertools.product([0.0, -1, 1], repeat=3)))


def held_out_units(units: int, members: int) -> Bool[np.ndarray, "members units"]:
    """Each member is trained without one fold, unless there is only one unit."""
    folds = min(units, members)
    return (np.arange(members)[:, None] % folds == np.arange(units) % folds) & (folds > 1)


def cut_ages(start: Quantity, span: Quantity, step: Quantity, reach: int) -> tuple[np.ndarray, Quantity, Quantity]:
    """Each case's unit and age, spread over the unit's history and staggered; and the horizons, in steps."""
    cuts = max(min(_CASES // len(start), _MOST_CUTS), 1)
    owner, turn = np.divmod(np.arange(len(start) * cuts), cuts)
    # An irrational stagger also keeps the cuts off the readings, where rounding would decide the side.
    ages = start[owner] + span[owner] * (turn + (owner + 1) * (np.sqrt(5) - 1) / 2 % 1) / cuts
    return owner, ages, library(span, step).minimum(span.max() / step, reach) * np.arange(1, _HORIZONS + 1) / _HORIZONS


def reading_and_health(model: Model, x: Vector, now: Step) -> tuple[Number, Number]:
    return model.expected_reading(x, now, library(x).zeros(model.measure_normals))[0], model.health_of(x, now)


def linked_scale(reading: Quantity, health: Quantity, scale: Scale) -> Scale:
    """The forecaster's units, seen as health. Where a model's health is not its first reading, a line links them."""
    xp = library(reading, health, scale)
    known = xp.isfinite(reading + health)
    x, y = (xp.where(known, scale.to_internal(each, LEVEL), 0) for each in (reading, health))
    mean_x, mean_y = (each.sum() / known.sum().clip(1) for each in (x, y))
    squares, products = (xp.sum(known * (x - mean_x) * each) for each in (x - mean_x, y - mean_y))
    is_same = (xp.abs(x - y).max() <= 1e-4) | (squares < 1e-20) | (xp.abs(products) < 1e-20)
    slope = xp.where(is_same, 1, products / xp.where(is_same, 1, squares))
    origin = scale.to_user(xp.where(is_same, 0, mean_y - slope * mean_x), LEVEL)
    linked = Scale(origin, slope * scale.value, scale.time)
    return Scale(*map(float, linked)) if xp is np else linked


class PinballLoss:
    """Scores quantiles shaped (cases, LEVELS, horizons) by pinball loss, with every horizon on an equal footing.

    The forecast `paths` alone, with no band about them, score 1. `truth` is NaN where a unit was no longer read.
    """

    def __init__(self, paths: Quantity, ahead: Quantity, truth: Quantity) -> None:
        self.xp = xp = library(paths, ahead, truth)
        self.paths, self.ahead = xp.nan_to_num(paths), ahead
        self.truth, known = xp.nan_to_num(truth)[:, None], ~xp.isnan(truth)
        misses = xp.where(known, xp.abs(along(self.paths, ahead) - truth), 0)
        self.typical = xp.maximum(misses.sum() / known.sum().clip(1), 1e-9)
        # A horizon that few cases reach must not look easy by luck.
        by_horizon = (misses.sum(0) + self.typical) / (known.sum(0) + 1)
        self.weights = known / by_horizon / xp.maximum((misses / by_horizon).sum() / 2, 1e-9)

    @classmethod
    def of_members(cls, paths: Quantity, held_out: np.ndarray, ahead: Quantity, truth: Quantity) -> "PinballLoss":
        """Each case is forecast by the members that have `held_out` its unit, or by all if none has."""
        unseen = (held_out | ~held_out.any(0)).T[..., None]
        return cls((paths.astype(float) * unseen).sum(1) / unseen.sum(1), ahead, truth)

    def score(self, quantiles: Quantity) -> Quantity:
        excess = quantiles - self.truth
        return self.xp.sum(self.weights * (excess * ((excess > 0) - LEVELS[:, None])).mean(1))

    def band(self, errors: Errors) -> Quantity:
        return self.xp.sort(errors.band(self.paths, special.ndtri(LEVELS), self.ahead), axis=1)

    def of_filter(self, forecasts: Quantity) -> Quantity:
        """From quantiles shaped (cases, horizons, LEVELS). Where the filter diverged, the error is the largest."""
        return self.xp.sort(self.xp.nan_to_num(forecasts, nan=1e6).clip(-1e6, 1e6).swapaxes(1, 2), axis=1)

    def errors(self) -> Errors:
        """The errors whose band scores best."""
        xp, scores = self.xp, special.ndtri(LEVELS)

        def score_of(_: None, sizes: Quantity) -> tuple[None, Quantity]:
            return None, self.score(Errors(*sizes).band(self.paths, scores, self.ahead))

        def improve(search: tuple[Quantity, ...], _: Quantity) -> tuple[tuple[Quantity, ...], None]:
            sizes, last_move, step = search
            tried = xp.concatenate([sizes[None], xp.abs(sizes + last_move + step * fresh(_MOVES))])
            best = looped(score_of, None, tried)[1].argmin()
            return (tried[best], tried[best] - sizes, xp.where(best == 0, 0.6 * step, step)), None

        start = xp.stack([0.1 + 0 * self.typical, self.typical / 4, self.typical / 4 / xp.sqrt(self.ahead.mean())])
        best = looped(improve, (start, 0 * start, start / 2), np.arange(_ROUNDS))[0][0]
        return Errors(*(best.tolist() if xp is np else best))

    def weight(self, filtered: Quantity, learned: Quantity) -> Quantity:
        """The filter's share in the average of the two bands that scores best."""
        shares = np.linspace(0, 1, 21)
        scores = looped(lambda gap, share: (gap, self.score(learned + share * gap)), filtered - learned, shares)[1]
        return float(shares[scores.argmin()]) if self.xp is np else self.xp.asarray(shares)[scores.argmin()]
