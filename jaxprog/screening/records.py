"""What a fit keeps to judge readings by, and what a state keeps of those judgements."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata
from jaxprog.numerics.draws import Key
from jaxprog.screening.gating import Gate
from jaxprog.screening.screen import Screen

Numbers = Float[np.ndarray, " n"]


class Screens(NamedTuple):
    """A `Screen` for each channel, or None for one that taught nothing. Only the first can show a renewal or a jump.

    Attributes:
        of_health: whether thresholds are in the units of the first channel.
    """

    first: Screen
    others: tuple[Screen | None, ...]
    of_health: bool


class Lives(NamedTuple):
    """Stretches of units' records, each of which is tracked as a unit of its own. All zeros is none yet.

    Attributes:
        event, status: the `Event` with which it began, and the `Status` that this gives.
        began, before, reading: the time of its first reading, the reading before that one, and that one.
        shift: what to add to a time to give the age.
        blur: the relative error of remaining life that comes from inferring that age.
        baseline: what the unit read when new, of which a threshold in % is a share.
    """

    event: Int[np.ndarray, " n"]
    status: Int[np.ndarray, " n"]
    began: Numbers
    before: Numbers
    reading: Numbers
    shift: Numbers
    blur: Numbers
    baseline: Numbers


@dataclasses.dataclass(frozen=True, eq=False)
class Screening:
    """The screen's part of a state.

    Attributes:
        metadata: of the readings as they came, on the user's own clock.
        gates: one for each of `screens`.
        lives: each unit's present one.
        last: each unit's last reading that was used.
        recent: the rows that may be needed again: those that are held, and those of a life whose age is still inferred.
        aside, aside_count: each unit's last few readings that were set aside, and how many there were in all.
    """

    screens: Screens
    key: Key
    metadata: UnitMetadata
    gates: tuple[Gate | None, ...]
    lives: Lives
    last: Numbers
    recent: Fleet
    aside: Fleet
    aside_count: Int[np.ndarray, " units"]
