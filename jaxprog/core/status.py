"""What became of each unit, as a code. Compiled programs never raise or warn for a unit."""

from enum import IntEnum


class Status(IntEnum):
    """Where several apply to a unit, the highest is reported. From `DIVERGED` on, its life is NaN.

    Attributes:
        DOUBTFUL: the readings jump in a way that wear does not explain. Only a `Fleet` is checked for this.
        BAD_READING: a reading that is infinite or beyond 1e30, or an impossible load, was treated as missing.
        DEGENERATE: a particle filter was left with a few distinct particles, so its intervals are too narrow.
        FAILED: the chance that health has crossed the threshold is above 95%.
        DIVERGED: the model cannot follow the readings, or lacks a load that it needs.
        BAD_TIME: a reading's time is missing, negative, or earlier than the one before.
    """

    OK = 0
    NO_READINGS = 10
    DOUBTFUL = 15
    BAD_READING = 20
    DEGENERATE = 25
    FAILED = 30
    DIVERGED = 40
    BAD_TIME = 50
