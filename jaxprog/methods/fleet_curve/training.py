"""Fit a `CurveProcess`: its curve by the chain-ladder method, and its spreads by leave-one-out prediction."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.paths import Path, training_units, wear_at_failure
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import run_filter
from jaxprog.methods.fleet_curve.model import ClippedFilter, CurveProcess
from jaxprog.model.parameters import assign
from jaxprog.model.readings import Rows
from jaxprog.numerics.draws import Key
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.vectorising import evenly
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Recipe
from jaxprog.runtime.compilation import call_compiled

# The median and the log standard deviation of each spread's weak, scale-free prior.
_PRIORS = {
    "pace_sd": (0.2, 1.0),
    "wander": (0.12, 1.2),
    "diffusion": (0.04, 1.2),
    "offset_sd": (0.015, 1.5),
    "noise_sd": (0.01, 1.5),
}
_MOST_UNITS, _MOST_EXAMPLES, _ROWS = 1024, 32, 24
_ITERATIONS, _DRAWS, _BLOCK = 6, 64, 4
# The spreads are there to predict life, so a unit counts as two lives and each of its readings as a tenth of one.
_PER_LIFE, _PER_READING = 2.0, 0.1
_DEGREES = 10.0
_PIECES, _SWEEPS, _TINY = 24, 30, 1e-9


class SojournTimes:
    """How long each unit took over each band of wear, and which share of that band it was seen to cross.

    The time is modelled as the band's own duration times the unit's slowness, as in the chain-ladder method. Units
    that start late or stop early thus leave the curve unbiased, and the curve rises by construction.
    """

    def __init__(self, paths: list[Path]) -> None:
        rising = [path.rising() for path in paths]
        low, high = np.median([path.wear[0] for path in rising]), min(max(path.wear[-1] for path in rising), 1)
        if not high > low:
            raise InputError("The units have no common trend, so a fleet curve cannot be fitted.")
        # Half of the bands go by the time spent in them and half by their height, to resolve both plateau and knee.
        visited = np.concatenate([np.interp(np.linspace(time[0], time[-1], 50), time, wear) for time, wear in rising])
        pool = np.append(visited[(visited > low) & (visited < high)], np.linspace(low, high, len(visited)))
        self.heights = np.quantile(pool, np.linspace(0, 1, _PIECES + 1)) + 1e-5 * np.linspace(0, 1, _PIECES + 1)
        self.taken = np.diff([np.interp(self.heights, wear, time) for time, wear in rising])
        self.crossed = np.diff([np.clip(self.heights, wear[0], wear[-1]) for _, wear in rising]) / np.diff(self.heights)
        self.first = float(np.median([path.time[0] for path in rising]))

    def ages(self, without: int | None = None) -> Float[np.ndarray, " knots"]:
        """When a unit of the typical pace reaches each of `heights`, as learnt from all units or all but one."""
        kept = (np.arange(len(self.taken)) != without) & (self.taken.sum(1) > 0)
        if not kept.any():
            raise InputError("Too few units show wear for a fleet curve. Try 'auto' or 'wiener'.")
        taken, crossed, slowness = self.taken[kept], self.crossed[kept], np.ones(kept.sum())
        seen = np.flatnonzero(crossed.sum(0) > _TINY)
        for _ in range(_SWEEPS):
            durations = (1 / slowness) @ taken / np.maximum(crossed.sum(0), _TINY) + _TINY
            slowness = taken.sum(1) / (crossed @ durations)
            slowness /= np.exp(np.average(np.log(slowness), weights=crossed.sum(1)))
        # A band that nobody crossed takes the slope of its neighbours.
        widths = np.diff(self.heights)
        durations = widths * np.interp(np.arange(_PIECES), seen, (durations / widths)[seen])
        return self.first + np.append(0, np.cumsum(np.maximum(durations, 1e-5 * durations.sum())))


class _Example(NamedTuple):
    """The curve fitted to the other units, one unit's thinned readings, and the age `life` at which it met `height`."""

    positions: Float[np.ndarray, " knots"]
    readings: Rows
    height: float
    life: float
    weight: float


class FleetCurve(Recipe):
    """A monotone curve of any shape, learnt from the fleet, that each unit runs along at its own wandering pace.

    The fitted model is an ordinary state-space model. Its spreads are the ones under which each training unit's
    time to the threshold, or else to its own furthest wear, is best predicted from the curve of the other units.
    """

    name: ClassVar[str] = "fleet-curve"

    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        used, extent = training_units(self.name, fleet, _MOST_UNITS, options)
        paths = extent.paths(used)
        sojourns = SojournTimes(paths)
        ages = sojourns.ages()
        span, goal = ages[-1], wear_at_failure(threshold, fleet, extent)
        examples = [
            _example(Path(paths[unit].time / span, paths[unit].wear), sojourns.ages(unit) / span, goal)
            for unit in evenly(len(paths), _MOST_EXAMPLES)
        ]
        spreads = _posterior_mean(CurveProcess(positions=ages / span, heights=sojourns.heights), examples, key)
        steps = np.concatenate([np.diff(example.readings.time) for example in examples])
        model = CurveProcess(
            positions=ages / span,
            heights=sojourns.heights,
            initial_level=extent.start,
            rise=extent.rise,
            span=span * extent.age,
            spacing=float(np.median(steps[steps > 0])) * span * extent.age,
            degrees=min(len(used) + 1.0, _DEGREES),
            **spreads,
        )
        return Fit(model, np.nan, True, _ITERATIONS, tuple(spreads), len(used), int(used.usable.sum()))


def _example(path: Path, positions: Float[np.ndarray, " knots"], goal: float) -> _Example:
    smooth = path.rising()
    height = min(goal, float(np.interp(0.95 * smooth.time[-1], *smooth)))
    life = float(np.interp(height, smooth.wear, smooth.time))
    rows = evenly(
        max(int(np.searchsorted(path.time, 1.15 * life)), np.searchsorted(path.time, path.time[0], "right") + 1), _ROWS
    )
    time, wear = np.pad(path.time[rows], (0, _ROWS - len(rows)), "edge"), np.full(_ROWS, np.nan)
    wear[: len(rows)] = path.wear[rows]
    readings = Rows(time, np.diff(time, prepend=0), wear[:, None], np.zeros((_ROWS, 0)))  # type: ignore[arg-type]
    return _Example(positions, readings, height, life, 1.0)


def _posterior_mean(model: CurveProcess, examples: list[_Example], key: Key) -> dict[str, Any]:
    """Adaptive importance sampling in the log spreads. It needs no gradient, so its one program is small."""
    examples = examples + [examples[0]._replace(weight=0.0)] * (-len(examples) % _BLOCK)
    blocks = [
        jax.tree.map(lambda *leaves: np.stack(leaves), *examples[start : start + _BLOCK])
        for start in range(0, len(examples), _BLOCK)
    ]
    medians, widths = np.transpose(list(_PRIORS.values()))
    random, mean, covariance = np.random.default_rng(key), np.zeros(len(widths)), np.eye(len(widths))
    for _ in range(_ITERATIONS):
        normals = random.normal(size=(_DRAWS // 2, len(widths)))
        normals = np.concatenate([normals, -normals])
        points = mean + normals @ np.linalg.cholesky(covariance).T
        with jax.enable_x64(True):
            scores = [call_compiled(_scores, model, medians * np.exp(widths * points), each, key) for each in blocks]
        log_weights = np.sum(scores, axis=0) + np.sum(normals**2 - points**2, axis=1) / 2
        weights = _tempered(np.nan_to_num(log_weights, nan=-1e30, neginf=-1e30))
        mean = weights @ points
        covariance = 0.7 * (points - mean).T * weights @ (points - mean) + 0.3 * covariance
    return dict(zip(_PRIORS, (medians * np.exp(widths * mean)).tolist(), strict=True))


def _tempered(log_weights: Float[np.ndarray, " draws"]) -> Float[np.ndarray, " draws"]:
    """Weights, flattened until at least an eighth of the draws count."""
    weights = np.exp(np.outer(0.7 ** np.arange(200), log_weights - log_weights.max()))
    weights /= weights.sum(1, keepdims=True)
    return weights[np.argmax(np.sum(weights**2, axis=1) <= 8 / len(log_weights))]


def _scores(model: CurveProcess, spreads: Float[Array, "draws 5"], examples: _Example, key: Array) -> Array:
    def score(values: Float[Array, "5"], example: _Example) -> Float[Array, ""]:
        trial = assign(model, {"positions": example.positions, **dict(zip(_PRIORS, values, strict=True))})
        run = run_filter(trial, ClippedFilter(), example.readings, key, history=True)
        predicted = jax.vmap(trial.log_life, (0, None))(run.history, example.height)  # type: ignore[arg-type]
        scored = ~jnp.isnan(example.readings.value[:, 0]) & (example.readings.time < 0.9 * example.life)
        error = (
            jnp.log(jnp.where(scored, example.life - example.readings.time, 1)) - predicted.centre
        ) / predicted.spread
        density = -jnp.log(predicted.spread) - (_DEGREES + 1) / 2 * jnp.log1p(error**2 / _DEGREES)
        log_score = mean_of(density, scored, None)
        # A first reading that is the start by definition is no evidence; its density is infinite at zero noise.
        defined = (example.readings.time[0] == 0) & (example.readings.value[0, 0] == 0)
        likelihood = run.log_likelihood + defined * jnp.log(jnp.hypot(trial.offset_sd, trial.noise_sd))
        return example.weight * (_PER_LIFE * log_score + _PER_READING * likelihood)

    return jax.vmap(jax.vmap(score, (None, 0)), (0, None))(spreads, examples).sum(1)
