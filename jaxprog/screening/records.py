"""What a fit keeps in order to screen readings, and what a state keeps of the results."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata
from jaxprog.data.ragged import PerUnit
from jaxprog.numerics.draws import Key
from jaxprog.screening.gating import Gate
from jaxprog.screening.screen import Screen


class Screens(NamedTuple):
    """A `Screen` for each channel, or None if its readings never change. Only the first shows renewals and jumps.

    Attributes:
        of_health: whether thresholds are in the units of the first channel.
    """

    first: Screen
    others: tuple[Screen | None, ...]
    of_health: bool


class Lives(NamedTuple):
    """Parts of units' histories between repairs or jumps. Each is tracked as its own unit. Zeros mean no life yet.

    Attributes:
        event, status: the `Event` with which it began, and the `Status` that this gives.
        began, before, reading: the time of its first reading, the unit's reading before that, and the first reading.
        shift: what to add to a time to give the age.
        blur: the relative error of remaining life that comes from inferring that age.
        baseline: what the unit read when new, which a threshold in % refers to.
    """

    event: Int[np.ndarray, " units"]
    status: Int[np.ndarray, " units"]
    began: PerUnit
    before: PerUnit
    reading: PerUnit
    shift: PerUnit
    blur: PerUnit
    baseline: PerUnit


@dataclasses.dataclass(frozen=True, eq=False)
class Screening:
    """The screen's part of a state.

    Attributes:
        metadata: of the readings as they came, on the user's own clock.
        gates: one for each of `screens`.
        lives: each unit's present life.
        last: each unit's last reading that was used.
        recent: the rows that may be needed again: those that are held, and those of a life whose age is still inferred.
        aside, aside_count: each unit's last few readings that were set aside, and how many there were in all.
    """

    screens: Screens
    key: Key
    metadata: UnitMetadata
    gates: tuple[Gate | None, ...]
    lives: Lives
    last: PerUnit
    recent: Fleet
    aside: Fleet
    aside_count: Int[np.ndarray, " units"]
