"""The two ways to fuse a forecast with a filter."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxprog.errors import InputError
from jaxprog.life.prediction import PredictionOptions
from jaxprog.methods.fusion.bands import Errors, along, crossings, steps_ahead
from jaxprog.methods.fusion.learned import FusionState, Learned, central
from jaxprog.methods.fusion.pseudo_measurements import assimilate
from jaxprog.model.law import Limit
from jaxprog.model.scale import LEVEL
from jaxprog.model.schedules import Future
from jaxprog.numerics.draws import Key
from jaxprog.numerics.lazy import special
from jaxprog.numerics.tracing import is_traced, library
from jaxprog.results.remaining import RemainingLife
from jaxprog.results.state import History
from jaxprog.runtime.batching import map_units

_LIVES = 200
# `SampledLaw` puts its i-th life at level i / n. The last cannot stand at 1.
_LEVELS = np.minimum(np.arange(1, _LIVES + 1), _LIVES - 0.5) / _LIVES
_TAIL = 1e-4  # Levels of 0 and 1 are brought in this far.

Lives = Float[np.ndarray, "units lives"]
Bands = Float[np.ndarray, "units times levels"]
Times = Float[np.ndarray, "units times"]
Levels = Float[np.ndarray, " levels"]


class Parts(NamedTuple):
    """What a mode fuses. `path` is the forecast in the forecaster's units; all else is in the user's."""

    learned: Learned
    state: FusionState
    path: Float[np.ndarray, "units steps"]


class Mode(eqx.Module):
    name: ClassVar[str]

    @abc.abstractmethod
    def lives(self, parts: Parts, alone: RemainingLife, options: PredictionOptions) -> Lives:
        """Quantiles of life for a `SampledLaw`. `alone` is the filter's own prediction."""

    @abc.abstractmethod
    def bands(self, parts: Parts, ahead: Times, levels: Levels, paths: int, key: Key, load: Future) -> Bands:
        """Quantiles of health."""


class CalibratedFusion(Mode):
    """Average the filter's quantiles with those that the back-test gives the forecaster.

    Both have seen the same readings. An average of quantiles is as wide as if their errors moved together, so no
    evidence counts twice, whatever their true correlation.

    Attributes:
        weight: the filter's share, from 0 for the forecaster alone to 1; by default the back-test chooses.
    """

    weight: float | None = None

    name: ClassVar[str] = "calibrated"

    def __check_init__(self) -> None:
        if self.weight is not None and not is_traced(self.weight) and not 0 <= self.weight <= 1:
            raise InputError(
                f"weight is the filter's weight in the average. It must be from 0 to 1, not {self.weight}."
            )

    def lives(self, parts: Parts, alone: RemainingLife, options: PredictionOptions) -> Lives:
        (learned, _, path), scale = parts, parts.learned.scale
        xp = library(path)
        limit = Limit(scale.to_internal(options.threshold, LEVEL), alone.direction * xp.sign(scale.value))  # type: ignore[arg-type]
        shared = learned.errors, -self._scores(learned, _LEVELS), steps_ahead(learned.reach)
        lives = map_units(
            _forecast_lives, shared, (path, limit), heavy=True, floats_per_unit=8 * _LIVES * len(shared[2])
        )
        # Rates of wear are averaged, not lives: that is what averaging health does, and "never" is just a rate of 0.
        rates = [
            1 / xp.maximum(each, 1e-12 * scale.time) for each in (alone.quantile(_LEVELS), _working(lives) * scale.time)
        ]
        end = xp.asarray(limit.threshold)[:, None]
        with np.errstate(divide="ignore"):
            return 1 / self._average(learned, rates[0], rates[1], 1 - _LEVELS, 1, path[:, :1], end)

    def bands(self, parts: Parts, ahead: Times, levels: Levels, paths: int, key: Key, load: Future) -> Bands:
        (learned, state, path), scale, order = parts, parts.learned.scale, levels.argsort()
        scores = self._scores(learned, levels[order]) * np.sign(scale.value)
        fan, middle = map_units(_forecast_fan, (learned.errors, scores), (path, ahead / scale.time))
        forecast = np.sort(scale.to_user(fan.astype(float), LEVEL).swapaxes(1, 2))[..., order.argsort()]
        filtered = state.model.physics.forecast(state.filtered, ahead, levels, paths, key, load)
        return self._average(
            learned, filtered, forecast, levels, np.sign(scale.value), path[:, :1, None], middle[..., None]
        )

    def _average(
        self,
        learned: Learned,
        filtered: np.ndarray,
        forecast: np.ndarray,
        levels: Levels,
        worse: float,
        start: np.ndarray,
        end: np.ndarray,
    ) -> np.ndarray:
        """The weighted mean of two sets of quantiles at `levels`, for wear from `start` to `end`.

        `worse` is +1 if high values mean a short life, else -1. The weight is uncertain and a late warning costs most,
        so quantiles in the short-lived tail give more weight to the shorter prediction.
        """
        xp = library(filtered, forecast)
        shift = np.maximum(worse * self._scores(learned, levels), 0) * xp.sign(worse * (filtered - forecast))
        share = learned.filter_share(start, end, shift) if self.weight is None else self.weight
        return share * xp.where(share > 0, filtered, 0) + (1 - share) * forecast

    def _scores(self, learned: Learned, levels: Levels) -> Levels:
        """Student's t. Each of n units was validated against the others, which leaves n - 1 degrees of freedom."""
        units = max(learned.units, 2)
        return special.stdtrit(units - 1, np.clip(levels, _TAIL, 1 - _TAIL)) * np.sqrt(1 - 1 / units**2)


class PaperFusion(Mode):
    """Feed the forecasts to a particle filter as readings, as Liu et al. do. Its intervals are too narrow.

    Attributes:
        noise_growth: a forecast's standard deviation, per step ahead, as a share of the unit's first reading.
    """

    noise_growth: float = 0.005

    name: ClassVar[str] = "paper"

    def __check_init__(self) -> None:
        if not 0 < self.noise_growth < np.inf:
            raise InputError(f"noise_growth must be positive and finite, not {self.noise_growth}.")

    def lives(self, parts: Parts, alone: RemainingLife, options: PredictionOptions) -> Lives:
        times, fused = self.assimilated(parts, options.paths, options.key, options.load)
        mean, sd = fused.health, fused.health_sd
        size = abs(parts.learned.scale.value)
        items = alone.direction[:, None] * (mean - options.threshold[:, None]) / size, sd / size
        lives = map_units(
            _normal_lives, (times, -special.ndtri(_LEVELS)), items, heavy=True, floats_per_unit=4 * _LIVES * len(times)
        )
        return np.where(np.isnan(mean[:, 1:2]), np.nan, _working(lives))

    def bands(self, parts: Parts, ahead: Times, levels: Levels, paths: int, key: Key, load: Future) -> Bands:
        times, fused = self.assimilated(parts, paths, key, load)
        moments = fused.health, fused.health_sd
        if ahead.max() > times[-1]:
            raise InputError(f"The paper's fusion can forecast at most {times[-1]:g} ahead, not {ahead.max():g}.")
        mean, sd = (
            np.array([np.interp(at, times, row) for at, row in zip(ahead, each, strict=True)]) for each in moments
        )
        return mean[..., None] + sd[..., None] * special.ndtri(np.clip(levels, _TAIL, 1 - _TAIL))

    def assimilated(self, parts: Parts, particles: int, key: Key, load: Future) -> tuple[np.ndarray, History]:
        """The times ahead at which the filter took a forecast, and its estimates then."""
        learned, state, path = parts
        scale, steps = learned.scale, steps_ahead(learned.reach)
        first = learned.frame.scale.to_internal(state.metadata.first, LEVEL)
        # A signal that starts at zero has no size of its own, and takes a share of the fleet's spread.
        size = np.fmax(np.abs(scale.to_user(first, LEVEL)), abs(scale.value) / 4)
        forecast, sd = scale.to_user(along(path, steps), LEVEL), self.noise_growth * size[:, None] * steps
        return steps * scale.time, assimilate(
            central(state.filtered), steps * scale.time, forecast, sd, particles, key, load
        )


def _forecast_fan(errors: Errors, scores: Array, path: Array, ahead: Array) -> tuple[Array, Array]:
    return errors.band(path, scores, ahead), along(path, ahead)


def _forecast_lives(errors: Errors, scores: Array, ahead: Array, path: Array, limit: Limit) -> Array:
    return crossings(ahead, errors.band(path, scores * limit.direction, ahead), limit)


def _normal_lives(ahead: Array, scores: Array, excess: Array, sd: Array) -> Array:
    return crossings(ahead, excess + scores[:, None] * sd, Limit(0.0, 1.0))  # type: ignore[arg-type]


def _working(lives: Lives) -> Lives:
    """The same number of quantiles, of those paths that had not crossed already. All zero if every one had."""
    xp = library(lives)
    lives = xp.sort(lives.astype(float))
    working = (~xp.isnan(lives)).sum(1, keepdims=True)
    rank = np.arange(1, _LIVES + 1) * working / _LIVES
    lives = xp.pad(lives, ((0, 0), (1, 0)))
    before, after = (xp.take_along_axis(lives, each(rank).astype(int), 1) for each in (xp.floor, xp.ceil))
    with np.errstate(invalid="ignore"):
        return xp.where(xp.isinf(after), np.inf, before + rank % 1 * (after - before))
