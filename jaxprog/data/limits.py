"""Failures defined by limits on the readings."""

from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import Float

from jaxprog.data.ragged import AnyFleet, PerUnit, RaggedArrays, first_and_last
from jaxprog.errors import InputError, listing
from jaxprog.model.events import UNKNOWN_CAUSE, Events

Limits = Mapping[str, float | tuple[float | None, float | None]]


def still_working(fleet: RaggedArrays) -> Events:
    """Each unit as watched from its first reading to its last."""
    first, last = (np.append(fleet.time, 0)[row] for row in first_and_last(fleet, fleet.observed))
    return Events(last, np.full(len(fleet), np.inf), np.full(len(fleet), UNKNOWN_CAUSE), first)


def limited(fleet: AnyFleet, limits: Limits) -> AnyFleet:
    """See `Fleet.with_limits`. A failure that was logged stands if it came first."""
    events, causes = fleet.events or still_working(fleet), fleet.causes
    for cause, ages in _crossings(fleet, limits):
        first = ages < events.failed_by
        working, failed_by = (np.where(first, ages, column) for column in events[:2])
        events = Events(
            working, failed_by, np.where(first, len(causes), events.cause), np.minimum(events.entry, working)
        )
        causes = (*causes, cause)
    return fleet.replace(events=events, causes=causes)


def crossing_ages(read: RaggedArrays, gap: Float[np.ndarray, " rows"]) -> PerUnit:
    """The age at which each unit's `gap` first falls to zero, by linear interpolation; infinite if it never does."""
    rows, ages = first_and_last(read, gap <= 0)[0], np.full(len(read), np.inf)
    after = rows[rows >= 0]
    before = np.maximum(after - 1, read.offsets[:-1][rows >= 0])
    overshoot = gap[after] / np.where(before < after, gap[after] - gap[before], 1)
    ages[rows >= 0] = read.time[after] - overshoot * (read.time[after] - read.time[before])
    return ages


def _crossings(fleet: RaggedArrays, limits: Limits) -> Iterator[tuple[str, PerUnit]]:
    """For each limit, the age at which each unit's readings first meet it, by straight lines between them."""
    for name, given in limits.items():
        if name not in fleet.labels.channels:
            raise InputError(f"There is no channel {name!r}. The channels are {listing(fleet.labels.channels)}.")
        channel = fleet.labels.channels.index(name)
        read = fleet.keep(fleet.usable[:, channel])
        value, new = read.values[:, channel], read.offsets[:-1][read.lengths > 0]
        if not isinstance(given, tuple | list):
            given = (None, given) if np.median(value[new]) < given else (given, None)
        low, high = given
        if not (low if low is not None else -np.inf) < (high if high is not None else np.inf):
            raise InputError(f"The limits of {name!r} must be a low number and a higher one, not {given}.")
        for side, sign, level in ("low", -1, low), ("high", 1, high):
            if level is not None:
                yield f"{name} {side}", crossing_ages(read, sign * (level - value))
