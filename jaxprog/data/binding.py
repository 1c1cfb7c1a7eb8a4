"""Line a fleet up with the one that a fit or a state has seen: its channels by name, and its times by their unit."""

import dataclasses

import numpy as np

from jaxprog.data import headers
from jaxprog.data.quantities import time_factor
from jaxprog.data.ragged import AnyFleet, Labels
from jaxprog.errors import InputError, listing, warn


def in_time_of(fleet: AnyFleet, known: Labels, whose: str) -> AnyFleet:
    """With its times in the unit of `known`. `whose` names the owner of those labels, as in "the fit"."""
    if (factor := time_factor(fleet.labels.time, known.time, whose)) == 1:
        return fleet
    warn(
        f"The times are {fleet.labels.time!r}, but those of {whose} are {known.time!r}. They were multiplied by"
        f" {factor:g}, so all times in the options and the results are {known.time!r}."
    )
    return in_units(fleet, factor, known.time)


def in_units(fleet: AnyFleet, factor: float, label: str) -> AnyFleet:
    """With all its times multiplied by `factor`, under a new header."""
    events = fleet.events and fleet.events.over(1 / factor)
    labels = dataclasses.replace(fleet.labels, time=label)
    return fleet.replace(time=fleet.time * factor, start=fleet.start * factor, events=events, labels=labels)


def with_channels(fleet: AnyFleet, wanted: tuple[str, ...], whose: str) -> AnyFleet:
    """With the `wanted` channels, in that order. Channels that came without names can only be taken in order."""
    given = fleet.labels.channels
    if given == wanted or not wanted:
        return fleet
    available = given + fleet.labels.numeric
    places = [_place(name, available, whose) for name in wanted]
    lacking = [at for at, place in enumerate(places) if place is None]
    if lacking and any(names == Labels.for_channels(len(names)) for names in (given, wanted)):
        return fleet
    unknown = [at for at in range(len(given)) if at not in places]
    if lacking and lacking == unknown:
        warn(
            f"The readings have no column {listing(wanted[at] for at in lacking)}, which {whose} has. In its place,"
            f" {listing(given[at] for at in unknown)} was used. If that is the same quantity, give it the same header."
        )
        places = [at if place is None else place for at, place in enumerate(places)]
    elif lacking and lacking != list(range(max(lacking[0], 1), len(wanted))):
        raise InputError(
            f"The readings have the columns {listing(given, 12)}, but {whose} has {listing(wanted, 12)}. Columns are"
            f" matched by their headers, and there is no {listing(wanted[at] for at in lacking)}."
        )
    # A predictor that needs the last channels says so itself.
    found = [place for place in places if place is not None]
    if fleet.censored is not None and found[0]:
        raise InputError(f"Only the first channel can be censored, and that of {whose} is {wanted[0]}, not {given[0]}.")
    loads = [fleet.labels.loads.index(name) for name in fleet.labels.numeric]
    values = np.hstack([fleet.values, fleet.loads[:, loads]])[:, found]
    return fleet.replace(values=values, labels=dataclasses.replace(fleet.labels, channels=wanted[: len(found)]))


def _place(name: str, available: tuple[str, ...], whose: str) -> int | None:
    """Letter case and punctuation do not matter, nor does a unit in brackets that only one of two headers has."""
    if name in available:
        return available.index(name)
    if alike := [at for at, other in enumerate(available) if headers.alike([name], [other])]:
        return alike[0]
    similar = [at for at, other in enumerate(available) if headers.plain(other) == headers.plain(name) != ""]
    if similar and headers.bracketed(name) and headers.bracketed(available[similar[0]]):
        raise InputError(
            f"The readings are {available[similar[0]]!r}, but those of {whose} are {name!r}. Convert them to that unit,"
            " and give them that header."
        )
    return similar[0] if len(similar) == 1 else None
