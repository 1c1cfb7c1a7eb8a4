"""What the screen found in each unit, as a status and in words."""

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxprog.data.fleet import Fleet
from jaxprog.model.status import Status
from jaxprog.results.status import SET_ASIDE
from jaxprog.screening.gating import Event, Gate, is_erratic, unlike_training
from jaxprog.screening.records import Screening

# A unit this many times as old as the training units more likely has a wrong date or unit of time.
_TOO_OLD = 30

_STEP = "at {time} {began:.6g}, from {before:.4g} to {reading:.4g}"
_HELD = "The last reading, {latest:.6g} at {time} {latest_time:.6g},"
_UNLIKE = "Unlike the training units:"
_ALARM = "If the sensor is sound, the unit has jumped towards failure."
_FINDINGS = {
    "not new": (Status.NOT_NEW, "Not new: its first reading, {reading:.4g}, suggests an age of {age:.4g} then."),
    "renewed": (Status.RENEWED, f"Renewed {_STEP}, and tracked as a new unit since."),
    "repaired": (Status.RENEWED, f"Repaired or renewed {_STEP}, and tracked from an age of {{age:.4g}} since."),
    "jumped": (Status.JUMPED, f"Jumped towards failure {_STEP}, and tracked from there."),
    "first replaced": (Status.BAD_READING, "Its first reading, {before:.6g}, was set aside as implausible."),
    "set aside": (Status.BAD_READING, SET_ASIDE),
    "healthier": (Status.DOUBTFUL, f"{_UNLIKE} it starts healthier, at {{reading:.4g}}."),
    "faster": (Status.DOUBTFUL, f"{_UNLIKE} it wears far faster."),
    "slower": (Status.DOUBTFUL, f"{_UNLIKE} it wears far more slowly, or recovers."),
    "older": (Status.DOUBTFUL, f"{_UNLIKE} it is far older. Check its dates, and the unit of time."),
    "scatters": (Status.DOUBTFUL, "Its readings zigzag or repeat their times, as when two units share a name."),
    "odd start alone": (Status.UNCONFIRMED, "No second reading confirms that yet."),
    "held ahead": (Status.UNCONFIRMED, f"{_HELD} jumps towards failure, and is not used yet. Check the unit."),
    "held behind": (Status.UNCONFIRMED, f"{_HELD} is a fault or shows a repair, and is not used yet."),
    "alarm": (Status.BAD_READING, _ALARM),
    "alarms": (Status.UNCONFIRMED, _ALARM),
}


def findings(screening: Screening) -> tuple[Int[np.ndarray, " units"], Shaped[np.ndarray, " units"]]:
    """Each unit's highest status, and a sentence for each thing that was found."""
    known, lives, found = screening.metadata, screening.lives, _found(screening)
    latest_time = first_gate(screening).latest_age * screening.screens.first.oldest
    columns = lives._asdict() | {"age": lives.began + lives.shift, "latest": known.last, "latest_time": latest_time}
    flags, remarks = np.zeros(len(known), int), np.full(len(known), "", object)
    for unit in np.flatnonzero(np.any(list(found.values()), axis=0)):
        statuses, sentences = zip(*(_FINDINGS[name] for name, units in found.items() if units[unit]), strict=True)
        aside = named_readings(screening.aside, unit, screening.aside_count[unit])
        facts = {name: column[unit] for name, column in columns.items()}
        flags[unit] = max(statuses)
        remarks[unit] = " ".join(sentences).format(time=known.labels.time, aside=aside, **facts)
    return flags, remarks


def first_gate(screening: Screening) -> Gate:
    """The gate of the first channel, in float64."""
    assert screening.gates[0] is not None
    return Gate(*(np.asarray(column, np.float64) for column in screening.gates[0]))


def named_readings(fleet: Fleet, unit: int | np.integer, count: int, most: int = 3) -> str:
    """A unit's last few readings with their times, out of `count` in all."""
    rows, labels = range(*fleet.offsets[unit : unit + 2])[-most:], fleet.labels
    prefixes = [f"{name} " * (len(labels.channels) > 1) for name in labels.channels]
    named = ", ".join(
        f"{prefixes[channel]}{fleet.values[row, channel]:.6g} at {labels.time} {fleet.time[row]:.6g}"
        for row in rows
        for channel in np.flatnonzero(fleet.usable[row])
    )
    return named if count <= len(rows) else f"{named}, and {count - len(rows)} earlier"


def _found(screening: Screening) -> dict[str, Bool[np.ndarray, " units"]]:
    """The units to which each of `_FINDINGS` applies."""
    screen, gate, lives = screening.screens.first, first_gate(screening), screening.lives
    is_first = (lives.event == Event.FIRST) | (lives.event == Event.REPLACED)
    bad_start = is_first & screen.is_implausible(screen.wear(lives.reading), lives.began / screen.oldest)
    as_given, renewed = is_first & (lives.status == Status.OK), lives.status == Status.RENEWED
    pace = unlike_training(screen, gate, lives.shift / screen.oldest)
    held, ahead = gate.held > 0, gate.latest > gate.last
    return {
        "not new": lives.status == Status.NOT_NEW,
        "renewed": renewed & (lives.blur == 0),
        "repaired": renewed & (lives.blur > 0),
        "jumped": lives.status == Status.JUMPED,
        "first replaced": lives.event == Event.REPLACED,
        "set aside": screening.aside_count > 0,
        "healthier": bad_start & as_given,
        "faster": pace > 0,
        "slower": pace < 0,
        "older": as_given & (screening.metadata.time > _TOO_OLD * screen.oldest) & (not screen.forward_by_load),
        "scatters": is_erratic(screen, gate),
        "odd start alone": bad_start & (gate.count == 1),
        "held ahead": held & ahead,
        "held behind": held & ~ahead,
        "alarm": ~held & (gate.alarms == 1),
        "alarms": ~held & (gate.alarms > 1),
    }
