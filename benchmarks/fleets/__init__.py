"""A broad generator of simulated fleets, on which `auto`'s network is trained and its coverage is measured.

Wear rises from about 0 and reaches 1 at about age 1. Each fleet draws its own conditions, shape, spreads, schedule,
noise and kind of ending. The numbers in this package are the network's prior: probabilities, and ranges to draw from.
"""

from typing import NamedTuple

import numpy as np

from benchmarks.fleets.chance import Chance
from benchmarks.fleets.conditions import draw_conditions
from benchmarks.fleets.paths import draw_paths
from benchmarks.fleets.readings import READINGS, draw_readings, draw_schedule, with_spikes

# A life longer than this counts as this long.
HORIZON = 25.0


class Simulated(NamedTuple):
    """Arrays with a row per unit, but for the last three fields.

    Attributes:
        values, clean: the readings at `times`, with and without spikes.
        observed: which of them a training unit would have had.
        path_times, paths: the true wear.
        categorical: a flag for each load.
        shape: "straight", "knee", or "" for any other shape of wear.
    """

    times: np.ndarray
    values: np.ndarray
    clean: np.ndarray
    observed: np.ndarray
    loads: np.ndarray
    path_times: np.ndarray
    paths: np.ndarray
    categorical: np.ndarray
    threshold: float
    shape: str

    def true_lives(self, level):
        return crossings(self.path_times, self.paths, level)

    def read_lives(self, level):
        """When the readings first meet the level; the true life if that is after the schedule's end."""
        read = crossings(self.times, self.clean, level)
        return np.where(np.isfinite(read), read, np.maximum(self.true_lives(level), self.times[:, -1] * 1.001))

    def reversed(self):
        """With the units in the opposite order."""
        return Simulated(*(column[::-1] for column in self[:-3]), *self[-3:])


def crossings(times, values, level):
    """When the straight lines through each row's points first rise to the level; infinite if they never do."""
    past = values >= level
    rows, after = np.arange(len(values)), past.argmax(1)
    before = np.maximum(after - 1, 0)
    low, high = values[rows, before], values[rows, after]
    share = (level - low) / np.where(after > 0, high - low, 1)
    return np.where(past.any(1), times[rows, before] + share * (times[rows, after] - times[rows, before]), np.inf)


def simulate(rng, units):
    """One fleet. Its units are exchangeable, so any of them may train and the others test."""
    chance = Chance(rng)
    chance = chance._replace(
        complexity=chance.pick({0.0: 0.12, rng.random(): 0.16, 1.0: 0.72}),
        scatter=chance.log_uniform(0.2, 1) if chance.happens(0.45) else 1.0,
    )
    conditions = draw_conditions(chance, units)
    path_times, paths, shape = draw_paths(chance, conditions)
    threshold = 1.0 if chance.happens(0.6) else chance.log_uniform(0.6 if shape == "knee" else 0.3, 1.3)
    times, ends = draw_schedule(chance, np.clip(crossings(path_times, paths, threshold), 0.02, HORIZON))
    clean = draw_readings(chance, np.array([np.interp(*unit) for unit in zip(times, path_times, paths, strict=True)]))
    if chance.complicates(0.38 if times[0, 0] == 0 else 0.1):  # Readings are given as changes from the first.
        clean, paths = clean - clean[:, :1], paths - clean[:, :1]

    observed = times <= ends
    if chance.happens(0.45):  # A unit is taken off test once it is worn enough.
        limit = threshold * (1 + rng.exponential(0.25) * chance.happens(0.8))
        observed[:, 1:] &= np.maximum.accumulate(clean, axis=1)[:, :-1] < limit
    if chance.complicates(0.1):
        observed &= rng.random(observed.shape) > rng.uniform(0, 0.3)
    observed[:, :2] = True
    loads = np.repeat(conditions.loads[:, None], READINGS, axis=1)
    if chance.complicates(0.2):  # Numeric loads are logged with noise.
        loads += ~conditions.categorical * rng.uniform(0, 0.5) * rng.normal(size=loads.shape)
    values = with_spikes(chance, clean)
    return Simulated(times, values, clean, observed, loads, path_times, paths, conditions.categorical, threshold, shape)
