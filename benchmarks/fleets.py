"""A broad generator of simulated fleets, on which `auto`'s network is trained and its coverage is measured.

Wear rises from about 0 and reaches 1 at about age 1. Each fleet draws its own shape, spreads, conditions, noise,
schedule and kind of ending.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

READINGS, LOADS = 128, 4
# Each unit's path is drawn at these multiples of its own time scale.
_STEP = np.log(81) / 127
GRID = np.expm1(_STEP * np.arange(128)) / 2
HORIZON = 25.0


class Simulated(NamedTuple):
    """Arrays with a row per unit.

    Attributes:
        values, clean: the readings at `times`, with and without spikes.
        observed: which of them a training unit would have had.
        path_times, paths: the true wear.
    """

    times: np.ndarray
    values: np.ndarray
    clean: np.ndarray
    observed: np.ndarray
    loads: np.ndarray
    categorical: np.ndarray
    path_times: np.ndarray
    paths: np.ndarray
    threshold: float

    def true_lives(self, level):
        return crossings(self.path_times, self.paths, level)

    def read_lives(self, level):
        """When the readings first meet the level; the true life if that is after the schedule's end."""
        read = crossings(self.times, self.clean, level)
        return np.where(np.isfinite(read), read, np.maximum(self.true_lives(level), self.times[:, -1] * 1.001))


def crossings(times, values, level):
    past = values >= level
    rows, after = np.arange(len(values)), past.argmax(1)
    before = np.maximum(after - 1, 0)
    low, high = values[rows, before], values[rows, after]
    share = (level - low) / np.where(after > 0, high - low, 1)
    return np.where(past.any(1), times[rows, before] + share * (times[rows, after] - times[rows, before]), np.inf)


def simulate(rng, units):
    """One fleet. All units are alike in law, so any of them may train and the others test."""
    loads, categorical, effect = _conditions(rng, units)
    # Units from one batch on a good rig differ little in any way, so one factor scales every source of scatter.
    scatter = _log_uniform(rng, 0.2, 1) if rng.random() < 0.45 else 1.0
    scales, paths = _paths(rng, units, effect, scatter)
    threshold = 1.0 if rng.random() < 0.6 else _log_uniform(rng, 0.3, 1.3)
    path_times = scales * GRID
    if rng.random() < 0.2:  # Weather or a change of protocol speeds up all units at the same ages.
        ages = np.append(0, np.geomspace(0.01, 1e4, 200))
        speed = np.exp(rng.uniform(0.1, 0.6) * _wander(rng, (200,), rng.uniform(0.6, 0.97)))
        path_times = np.interp(path_times, np.append(0, np.cumsum(speed * np.diff(ages))), ages)
    lives = np.clip(crossings(path_times, paths, threshold), 0.02, HORIZON)
    times, end = _schedule(rng, lives)
    wear = np.array([np.interp(*each) for each in zip(times, path_times, paths, strict=True)])
    clean, shift = _read(rng, wear, times, scatter**0.5)
    paths = paths - shift
    values = clean.copy()
    if rng.random() < 0.15:
        size = _log_uniform(rng, 0.02, 0.3) * rng.normal(rng.choice([-1, 0, 1]), 0.7, wear.shape)
        values += size * (rng.random(wear.shape) < rng.uniform(0.003, 0.04))

    observed = times <= end
    if rng.random() < 0.45:  # A unit is taken off test once it is worn enough.
        limit = threshold * (1 + rng.exponential(0.25) * (rng.random() < 0.8))
        observed[:, 1:] &= np.maximum.accumulate(clean, axis=1)[:, :-1] < limit
    if rng.random() < 0.1:
        observed &= rng.random(wear.shape) > rng.uniform(0, 0.3)
    observed[:, :2] = True
    logged = np.repeat(loads[:, None], READINGS, axis=1)
    if rng.random() < 0.2:
        logged += ~categorical * rng.uniform(0, 0.5) * rng.normal(size=logged.shape)
    return Simulated(times, values, clean, observed, logged, categorical, path_times, paths, threshold)


def _log_uniform(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def _sometimes(rng, chance, low, high):
    return _log_uniform(rng, low, high) if rng.random() < chance else 0.0


def _wander(rng, shape, memory):
    """A stationary autoregression of unit variance along the last axis."""
    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks)


def _conditions(rng, units):
    """The loads that are reported, which are categories, and a function that draws an effect of the conditions."""
    loads, categorical = np.full((units, LOADS), np.nan), np.zeros(LOADS, bool)
    count = rng.choice(5, p=[0.4, 0.28, 0.16, 0.1, 0.06])
    protocols = rng.integers(rng.integers(3, 40), size=units) if rng.random() < 0.3 else np.arange(units)
    terms = []
    for column in range(count):
        kind, levels = rng.random(), rng.choice([2, 2, 3, 3, 3, 4, 5, 6, 9, 16])
        codes = rng.choice(levels, units + 40, p=rng.dirichlet(np.full(levels, 6.0)))[protocols]
        if kind < 0.25:
            categorical[column], load = rng.random() < 0.6, codes.astype(float)
            term = rng.normal(size=levels)[codes]
        else:
            spaced = np.linspace(-1.4, 1.4, levels) + 0.2 * rng.normal(size=levels)
            load = spaced[codes] if kind < 0.75 else rng.normal(size=units + 40)[protocols]
            term = rng.choice([-1, 1]) * load + _sometimes(rng, 0.5, 0.1, 1) * rng.normal() * (load**2 - 1)
            load = np.exp(0.6 * load) if rng.random() < 0.2 else load
        terms.append(term * (rng.random() < (0.9 if column == 0 else 0.65)) * rng.uniform(0.3, 1))
        if rng.random() < 0.8:
            loads[:, column] = load
    if count > 1 and rng.random() < 0.4:
        terms.append(0.6 * terms[0] * terms[1])
    if count and rng.random() < 0.4:  # Each combination of conditions has a quirk of its own.
        terms.append(0.5 * np.sin(50 * np.round(sum(terms), 3) + rng.uniform(0, 6)))
    terms = np.array(terms).reshape(-1, units)

    def effect(main=False):
        return ((np.ones(len(terms)) if main else rng.normal(size=len(terms))) @ terms)[:, None]

    return loads, categorical, effect


def _shape(rng, kind, age, vary):
    """A curve from 0 that is about 1 at age 1. `vary` draws a perturbation for each unit."""
    if kind == "linear":
        return age + 0 * vary()
    if kind == "concave":
        return age ** np.minimum(rng.uniform(0.25, 0.95) * np.exp(0.5 * vary()), 3)
    if kind == "convex":
        return age ** np.minimum(_log_uniform(rng, 1.1, 6) * np.exp(0.5 * vary()), 10)
    if kind == "exponential":
        rate = np.minimum(_log_uniform(rng, 0.5, 8) * np.exp(vary()), 20)
        return np.expm1(np.minimum(rate * age, 40)) / np.expm1(rate)
    if kind == "saturating":
        rate = rng.uniform(0.4, 2.2)
        return np.expm1(-rate * np.exp(vary()) * age) / np.expm1(-rate) + _sometimes(rng, 0.5, 0.02, 0.2) * age
    if kind == "logarithmic":
        rate = _log_uniform(rng, 1, 40) * np.exp(vary())
        return np.log1p(rate * age) / np.log1p(rate)
    if kind == "crack":
        near, power = rng.uniform(0.4, 0.97), rng.uniform(0.3, 2) * np.exp(0.5 * vary())
        return (np.maximum(1 - near * age, 0.01) ** -power - 1) / ((1 - near) ** -power - 1) + np.maximum(age - 1 / near, 0)
    if kind == "knee":
        at, width = rng.uniform(0.3, 0.95), _log_uniform(rng, 0.01, 0.2)
        hinge = np.logaddexp(0, (age - at * np.exp(vary())) / width)
        return ((hinge - hinge[:, :1]) / np.logaddexp(0, (1 - at) / width)) ** rng.choice([1, 1, 1.5, 2])
    at, width = rng.uniform(0.3, 1.2), _log_uniform(rng, 0.05, 0.4)
    step = np.tanh((age - at * np.exp(vary())) / width)
    return 0.85 * (step - step[:, :1]) / (np.tanh((1 - at) / width) + np.tanh(at / width)) + 0.15 * age


def _paths(rng, units, effect, scatter):
    """Each unit's time scale, and its true wear at `GRID` times that."""
    degrees = rng.choice([3, 6, 50, 50])
    skew = _sometimes(rng, 0.3, 0.1, 0.5) * rng.choice([-1, 1])
    quality = rng.normal(size=(units, 1))

    def own():
        draw, tie = rng.standard_t(degrees, (units, 1)).clip(-5, 5), rng.uniform(-1, 1) * (rng.random() < 0.5)
        draw = tie * quality + np.sqrt(1 - tie**2) * draw
        return np.expm1(skew * draw) / skew if skew else draw

    spread, stress = scatter**0.5 * _log_uniform(rng, 0.04, 0.6), scatter**0.5 * _log_uniform(rng, 0.1, 1.1)

    def vary(chance=0.6):
        shift = spread * _sometimes(rng, chance, 0.15, 1.2) * own() + stress * _sometimes(rng, 0.5, 0.1, 0.7) * effect()
        return (scatter**0.5 * shift).clip(-2, 2)

    in_time = rng.choice([0.0, 1.0, 1.0, rng.random()])
    pace = spread * own() * rng.uniform(0.3, 1)
    by_stress = stress * effect(main=True) * np.array([1, 0] if rng.random() < 0.75 else [0.5, 0.4])[:, None, None]
    if rng.random() < 0.12:  # A weak or a strong minority.
        pace += (rng.random((units, 1)) < rng.uniform(0.05, 0.4)) * rng.normal(0, 0.6)
    scales = np.exp(np.clip(in_time * pace + by_stress[0], -3, 3))
    rate = np.exp(scatter * _sometimes(rng, 0.75, 0.06, 0.6) * _wander(rng, (units, len(GRID) - 1), 1 - _log_uniform(rng, 0.02, 0.7)))
    rate *= np.exp(_sometimes(rng, 0.4, 0.08, 0.6) * _wander(rng, (len(GRID) - 1,), rng.uniform(0.7, 0.98)))
    rate *= np.exp(scatter * _sometimes(rng, 0.3, 0.08, 0.5) * effect().clip(-2, 2) * _wander(rng, (len(GRID) - 1,), 0.92))
    if rng.random() < 0.15:  # Jumps, as in a Gamma process.
        shape = np.diff(GRID) * _log_uniform(rng, 8, 300) / scatter
        rate *= rng.gamma(shape, 1 / shape, rate.shape)
    if rng.random() < 0.08:  # The rate changes once, at an age of the unit's own.
        rate *= np.exp((GRID[1:] > rng.uniform(0.1, 1.5, (units, 1))) * rng.normal(rng.normal(0, 0.6), 0.3, (units, 1)))
    age = np.hstack([np.zeros((units, 1)), np.cumsum(rate * np.diff(GRID), axis=1)])

    early, late = ["linear", "concave", "saturating", "logarithmic"], ["convex", "exponential", "crack", "knee", "step"]
    if rng.random() < 0.55:
        kind = rng.choice(early + late, p=[0.33, 0.2, 0.08, 0.06, 0.08, 0.1, 0.08, 0.04, 0.03])
        wear = _shape(rng, kind, age, lambda: vary(0.5))
    else:
        share = rng.uniform(0.03, 0.8)
        wear = share * np.exp(vary(0.9)) * _shape(rng, rng.choice(early, p=[0.4, 0.35, 0.15, 0.1]), age, vary)
        wear += (1 - share) * _shape(rng, rng.choice(late, p=[0.2, 0.25, 0.1, 0.35, 0.1]), age * np.exp(vary(0.8)), vary)
    wear = np.minimum(wear * np.exp(np.clip((1 - in_time) * pace + by_stress[1], -2, 2)), 30)
    if rng.random() < 0.3:  # Running in, which may go either way.
        size = _log_uniform(rng, 0.02, 0.35) * (rng.choice([-1, 1]) + scatter * _log_uniform(rng, 0.1, 1) * (own() + 0.5 * effect()))
        wear -= size * np.expm1(-GRID / _log_uniform(rng, 0.02, 0.3))
    if diffusion := scatter * _sometimes(rng, 0.3, 0.01, 0.25):
        wear[:, 1:] += diffusion * np.cumsum(np.sqrt(np.diff(GRID)) * rng.normal(size=rate.shape), axis=1)
    start = scatter * _sometimes(rng, 0.65, 0.005, 0.25) * (own() + _sometimes(rng, 0.5, 0.3, 2) * effect())
    return scales, wear + start.clip(-1, 0.7)


def _schedule(rng, lives):
    """The ages of the readings, and the age at which each unit's record would end."""
    units, median, kind = len(lives), np.median(lives), rng.random()
    if kind < 0.5:
        end = min(np.quantile(lives, 0.97) * rng.uniform(1, 1.6), 8 * median)
    elif kind < 0.72:
        end = min(np.quantile(lives, rng.uniform(0.4, 0.95)) * rng.uniform(1, 1.15), 8 * median)
    elif kind < 0.86:
        end = median * rng.uniform(0.15, 1)
    else:
        end = median * _log_uniform(rng, 0.5, 3)
    ends = end * (rng.uniform(0.1, 1, (units, 1)) if kind >= 0.86 else np.ones((units, 1)))
    count = np.clip(_log_uniform(rng, 3, 70) * end / median, 4, READINGS - 8)
    steps, style = np.arange(READINGS, dtype=float)[None], rng.random()
    if style < 0.15:
        steps = count * (steps / count) ** rng.uniform(1.2, 2.2)
    elif style < 0.45:
        waits = rng.gamma(shape := _log_uniform(rng, 1, 20), 1 / shape, (1 if style < 0.3 else units, READINGS))
        steps = np.cumsum(waits + 0.02, axis=1) - waits[:, :1] - 0.02
    if rng.random() < 0.25:
        steps = steps + rng.choice([1, rng.random()])
    times = np.broadcast_to(steps * end / count, (units, READINGS))
    if rng.random() < 0.08:  # Units that wear faster are read more often.
        own = (lives[:, None] / median) ** rng.uniform(0.3, 0.9) * np.exp(0.3 * rng.normal(size=(units, 1)))
        times, ends = times * own, ends * own
    return times, ends


def _read(rng, wear, times, scatter):
    """The readings, and what was subtracted from each unit's if they are given as changes from the first."""
    sd = _log_uniform(rng, 0.001, 0.05) if rng.random() < 0.75 else rng.uniform(0.03, 0.16)
    noise = rng.standard_t(4, wear.shape) * 0.8 if rng.random() < 0.25 else rng.normal(size=wear.shape)
    if rng.random() < 0.35:
        noise = 0.4 * noise + _wander(rng, wear.shape, rng.uniform(0.3, 0.95))
    if rng.random() < 0.3:  # The instrument differs from one session to the next.
        noise = 0.7 * noise + rng.uniform(0.3, 1.3) * _wander(rng, wear.shape[1:], rng.uniform(0, 0.8))
    if rng.random() < 0.25:
        noise *= 0.3 + np.clip(wear, 0, 2)
    if rng.random() < 0.2:
        noise *= np.exp(0.4 * rng.normal(size=(len(wear), 1)))
    values = wear + scatter * sd * noise
    values *= 1 + _sometimes(rng, 0.15, 0.01, 0.1) * _wander(rng, wear.shape[1:], rng.uniform(0, 0.8))
    if rng.random() < 0.12:  # Recovery after a rest, which fades.
        shape = wear.shape if rng.random() < 0.5 else wear.shape[1:]
        rests = (rng.random(shape) < rng.uniform(0.03, 0.15)) * rng.exponential(_log_uniform(rng, 0.02, 0.15), shape)
        values -= lfilter([1], [1, -rng.uniform(0.4, 0.9)], rests)
    if step := _sometimes(rng, 0.12, 0.005, 0.08):
        values = step * np.round(values / step + (phase := rng.random())) - step * phase
    shift = values[:, :1] * (rng.random() < (0.35 if times[0, 0] == 0 else 0.1))
    return values - shift, shift
