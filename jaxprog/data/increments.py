"""Detect jumps and dropouts from statistics of the increments, which add up over batches of readings."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxprog.data.ragged import PerUnit, RaggedArrays, in_blocks, offsets_of, reduced

_FEWEST_STEPS = 8
# A jump is this many times a unit's usual step, and this share of the range of its readings.
_TIMES_USUAL, _SHARE_OF_RANGE = 12, 0.4


@dataclasses.dataclass(frozen=True, eq=False)
class IncrementStatistics:
    """Each unit's steps from one reading to the next, in its first channel.

    Attributes:
        roots, signed_roots: the sum of the square roots of the steps' sizes, without and with their signs. One wild
            step moves these far less than it would move plain sums.
        rise, fall: the largest step each way.
        low, high: the extreme readings.
    """

    steps: PerUnit
    roots: PerUnit
    signed_roots: PerUnit
    rise: PerUnit
    fall: PerUnit
    low: PerUnit
    high: PerUnit

    @classmethod
    def of(cls, fleet: RaggedArrays, before: PerUnit) -> "IncrementStatistics":
        """From a fleet's rows, and the reading that came before them or NaN."""
        parts = [vars(cls._of_block(block, before[units])).values() for units, block in in_blocks(fleet)]
        return IncrementStatistics(*map(np.concatenate, zip(*parts, strict=True)))

    @staticmethod
    def _of_block(fleet: RaggedArrays, before: PerUnit) -> "IncrementStatistics":
        values, offsets, usable = fleet.values[:, 0], fleet.offsets, fleet.usable[:, 0]
        if not usable.all():
            values, offsets = values[usable], offsets_of(usable)[offsets]
        counts = np.diff(offsets)
        starts = offsets[:-1][counts > 0]
        steps = np.empty_like(values)
        np.subtract(values[1:], values[:-1], out=steps[1:])
        steps[starts] = np.nan_to_num(values[starts] - before[counts > 0])
        roots = np.sqrt(np.abs(steps))
        return IncrementStatistics(
            steps=np.maximum(counts - np.isnan(before), 0.0),
            roots=reduced(np.add, roots, offsets),
            signed_roots=reduced(np.add, np.copysign(roots, steps), offsets),
            rise=np.maximum(reduced(np.maximum, steps, offsets), 0),
            fall=np.maximum(-reduced(np.minimum, steps, offsets), 0),
            low=reduced(np.minimum, values, offsets, np.inf),
            high=reduced(np.maximum, values, offsets, -np.inf),
        )

    def after(self, earlier: "IncrementStatistics") -> "IncrementStatistics":
        """Together with the earlier increments of the first units."""
        joins = dict.fromkeys(("rise", "fall", "high"), np.maximum) | {"low": np.minimum}
        joined = {name: column.copy() for name, column in vars(self).items()}
        for name, column in vars(earlier).items():
            joined[name][: len(column)] = joins.get(name, np.add)(joined[name][: len(column)], column)
        return IncrementStatistics(**joined)

    def doubtful(self, first: PerUnit) -> Bool[np.ndarray, " units"]:
        """Units that jump against their own trend, or that start well clear of zero and drop out to exactly zero.

        A jump with the trend is not doubted, since wear can come in bursts and readings after long gaps.
        """
        spread = self.high - self.low
        setback = np.where(self.signed_roots > 0, self.fall, self.rise)
        usual = ((self.roots - np.sqrt(setback)) / np.maximum(self.steps - 1, 1)) ** 2
        jumps = (setback > _TIMES_USUAL * usual) & (setback > _SHARE_OF_RANGE * spread)
        touches_zero = ((self.low == 0) | (self.high == 0)) & (np.abs(first) > spread / 4)
        drops_out = touches_zero & (np.maximum(self.rise, self.fall) > spread / 2)
        return (self.steps >= _FEWEST_STEPS) & (jumps | drops_out)


def recent_rates(fleet: RaggedArrays) -> PerUnit:
    """The least-squares slope of each unit's first channel over the later half of its age, or its last two readings."""
    read = fleet.keep(fleet.usable[:, 0])
    ends = read.offsets[1:][read.owner]
    is_recent = (2 * read.time >= read.time[ends - 1]) | (np.arange(len(ends)) >= ends - 2)
    owner, time, value = read.owner[is_recent], read.time[is_recent], read.values[is_recent, 0]

    def total(column: np.ndarray) -> PerUnit:
        return np.bincount(owner, column, len(fleet))

    with np.errstate(invalid="ignore", divide="ignore"):
        time, value = (each - (total(each) / total(np.ones(len(owner))))[owner] for each in (time, value))
        return total(time * value) / np.where(total(time**2) > 0, total(time**2), np.nan)
