"""Status codes. Compiled code cannot raise an error for one unit, so it reports the unit's problem as a code."""

from enum import IntEnum


class Status(IntEnum):
    """Where several apply to a unit, the highest is reported. From `DIVERGED` on, its life is NaN.

    The core's verbs do not screen readings, so they never give `NOT_NEW` to `DOUBTFUL`, `UNCONFIRMED` or `STALE`.

    Attributes:
        NOT_NEW, RENEWED, JUMPED: the first reading shows wear, or there is a lasting step towards health or towards
            failure. The unit is tracked from there, at the age that its wear suggests.
        DOUBTFUL: the readings or their dates are unlike those of other units, and the answer may not hold.
        BAD_READING: an implausible reading, or an impossible load, was treated as missing.
        DEGENERATE: a particle filter has few distinct particles or a large sampling error. Its intervals may be narrow.
        UNCONFIRMED: the last reading may be a fault of the sensor or a change in the unit; it is not used yet.
        STALE: the unit has sent no reading for several of its usual intervals, while a state's other units have.
        FAILED: the probability that health has crossed the threshold is above 95%.
        DIVERGED: the model cannot follow the readings, or lacks a load that it needs.
        BAD_TIME: a reading's time is missing, negative, or earlier than the one before.
    """

    OK = 0
    NO_READINGS = 10
    NOT_NEW = 11
    RENEWED = 12
    JUMPED = 13
    DOUBTFUL = 15
    BAD_READING = 20
    DEGENERATE = 25
    UNCONFIRMED = 28
    STALE = 29
    FAILED = 30
    DIVERGED = 40
    BAD_TIME = 50
