"""Which of a training fleet's rows the survival models learn from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import offsets_of
from jaxprog.model.events import Events
from jaxprog.numerics.vectorising import bucket
from jaxprog.survival.sensors import Pairs

_MOST_PAIRS, _CASES_PER_UNIT, _FEWEST_CASES, _MOST_CASES, _AGE_BANDS = 16384, 32, 1024, 16384, 16
# How many evenly spaced readings stand for a unit's path.
POINTS = 16


class Sample(NamedTuple):
    """Rows by their position in their unit. A unit's first `POINTS` slots are its path; landmarks follow.

    Attributes:
        real: which points of a path are not repeats of the one before.
        owner, slot: each landmark's unit, and its place among that unit's `rows`.
    """

    rows: Int[np.ndarray, "units slots"]
    real: Bool[np.ndarray, "units points"]
    owner: Int[np.ndarray, " cases"]
    slot: Int[np.ndarray, " cases"]

    def positions(self, fleet: Fleet) -> Int[np.ndarray, " cases"]:
        """Of the landmarks among the fleet's rows."""
        return fleet.offsets[self.owner] + self.rows[self.owner, self.slot]


def pairs_of(fleet: Fleet, typical: float) -> Pairs:
    """Each row goes with one up to a fifth of its record earlier, so that slowly changing loads differ too."""
    size = min(bucket(len(fleet.time), 256), _MOST_PAIRS)
    rng = np.random.default_rng(0)
    rows = np.sort(rng.permutation(len(fleet.time))[:size])
    owner = fleet.owner[rows]
    earlier = rows - 1 - (rng.random(len(rows)) ** 2 * fleet.lengths[owner] / 5).astype(int)
    paired = earlier >= fleet.offsets[owner]
    earlier, values = np.where(paired, earlier, rows), np.where(fleet.usable, fleet.values, np.nan)
    loads, elapsed = np.nan_to_num(fleet.loads), (fleet.time[rows] - fleet.time[earlier]) / typical
    sound = (
        np.isfinite(fleet.loads).all(1) if np.isfinite(fleet.loads).all(1).mean() > 0.5 else np.ones(len(loads), bool)
    )
    before = np.where((paired & sound[rows] & sound[earlier])[:, None], values[earlier], np.nan)
    pairs = values[rows], loads[rows], before, loads[earlier], elapsed
    fills = np.nan, loads[0], np.nan, loads[0], 0.0
    blanks = (
        np.broadcast_to(fill, (size - len(rows), *np.shape(each)[1:])) for fill, each in zip(fills, pairs, strict=True)
    )
    return Pairs._make(map(np.concatenate, zip(pairs, blanks, strict=True)))


def sample_of(fleet: Fleet, events: Events) -> Sample | None:
    """None if no reading precedes a known stretch of life.

    Readings of an age are drawn as often as a prediction would rest on them: in proportion to the fleet's mean wait
    for the next reading or the end. A unit's own wait would give its outcome away.
    """
    owner, time = fleet.owner, fleet.time
    able = np.flatnonzero(fleet.observed & (time >= events.entry[owner]) & (time < events.end[owner]))
    if not len(able):
        return None
    is_last = np.append(np.diff(owner[able]) != 0, True)
    wait = np.where(is_last, events.end[owner[able]], np.roll(time[able], -1)) - time[able]
    band = np.searchsorted(np.quantile(time[able], np.arange(1, _AGE_BANDS) / _AGE_BANDS), time[able])
    usual = (np.bincount(band, wait) / np.maximum(np.bincount(band), 1))[band]
    total = np.cumsum(usual + 0.1 * usual.mean())
    count = min(bucket(_CASES_PER_UNIT * len(fleet), _FEWEST_CASES), _MOST_CASES)
    # Even steps, each shifted by the golden ratio, so that they cannot fall in time with the records.
    chosen = able[np.searchsorted(total, (np.arange(count) + np.arange(count) * 0.618034 % 1) / count * total[-1])]

    distinct, case = np.unique(chosen, return_inverse=True)
    counts = np.bincount(owner[distinct], minlength=len(fleet))
    slot = POINTS + np.arange(len(distinct)) - offsets_of(counts)[owner[distinct]]
    rows = np.zeros((len(fleet), POINTS + bucket(int(counts.max()))), int)
    rows[:, :POINTS] = np.round(np.linspace(0, np.maximum(fleet.lengths - 1, 0), POINTS).T)
    rows[owner[distinct], slot] = distinct - fleet.offsets[owner[distinct]]
    real = (np.diff(rows[:, :POINTS], prepend=-1) > 0) & (fleet.lengths > 0)[:, None]
    return Sample(rows, real, owner[chosen], slot[case])


def padding(units: int) -> tuple[Int[np.ndarray, " padded"], Float[np.ndarray, " padded"]]:
    """Positions that repeat the last unit up to a size that fleets share, and weights that leave the repeats out."""
    positions = np.arange(bucket(units, 32, per_octave=2))
    return np.minimum(positions, units - 1), (positions < units) * 1.0
