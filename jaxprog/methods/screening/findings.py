"""What the screen found in each unit, as a status and in words."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Bool, Int, Shaped

from jaxprog.core.screening.gating import Event, Gate, scatters, unlike_training
from jaxprog.core.status import Status
from jaxprog.results.screening import Screening

Finding = tuple[Bool[np.ndarray, " units"], Status, Callable[[int], str]]

# A unit this many times as old as the training units more likely has a wrong date or unit of time.
_TOO_OLD = 30


def findings(screening: Screening) -> tuple[Int[np.ndarray, " units"], Shaped[np.ndarray, " units"]]:
    """Each unit's highest status, and a sentence for each thing that was found."""
    flags, remarks = np.zeros(len(screening.metadata), int), np.full(len(screening.metadata), "", object)
    for units, status, sentence in _each(screening):
        flags[units] = np.maximum(flags[units], status)
        for unit in np.flatnonzero(units).tolist():
            remarks[unit] = f"{remarks[unit]} {sentence(unit)}".lstrip()
    return flags, remarks


def first_gate(screening: Screening) -> Gate:
    """In float64."""
    assert screening.gates[0] is not None
    return Gate(*(np.asarray(column, np.float64) for column in screening.gates[0]))


def _each(screening: Screening) -> Iterator[Finding]:
    screen, gate, lives, known = screening.screens.first, first_gate(screening), screening.lives, screening.metadata
    aside, labels = screening.aside, known.labels

    def at(time: float) -> str:
        return f"at {labels.time} {time:.6g}"

    def step(unit: int) -> str:
        return f"{at(lives.began[unit])}, from {lives.before[unit]:.4g} to {lives.reading[unit]:.4g}"

    def age(unit: int) -> str:
        return f"{max(lives.began[unit] + lives.shift[unit], 0):.3g}".replace("e+0", "e")

    def named(unit: int) -> str:
        rows = range(*aside.offsets[unit : unit + 2])
        places = [(row, channel) for row in rows for channel in np.flatnonzero(aside.usable[row])]
        prefixes = [f"{name} " * (len(labels.channels) > 1) for name in labels.channels]
        told = ", ".join(
            f"{prefixes[column]}{aside.values[row, column]:.6g} {at(aside.time[row])}" for row, column in places
        )
        more = screening.aside_count[unit] - len(rows)
        return f"Set aside as incredible: {told}{f', and {more} earlier' * int(more > 0)}."

    def latest(unit: int) -> str:
        return f"{known.last[unit]:.6g} {at(gate.latest_age[unit] * screen.oldest)}"

    yield (
        lives.status == Status.NOT_NEW,
        Status.NOT_NEW,
        lambda unit: f"Not new: its first reading, {lives.reading[unit]:.4g}, suggests an age of {age(unit)} then.",
    )
    yield (
        lives.status == Status.RENEWED,
        Status.RENEWED,
        lambda unit: (
            f"Renewed {step(unit)}, and tracked as a new unit since."
            if lives.blur[unit] == 0
            else f"Repaired or renewed {step(unit)}, and tracked from an age of {age(unit)} since."
        ),
    )
    yield (
        lives.status == Status.JUMPED,
        Status.JUMPED,
        lambda unit: f"Jumped towards failure {step(unit)}, and tracked from there.",
    )
    yield (
        lives.event == Event.REPLACED,
        Status.BAD_READING,
        lambda unit: f"Its first reading, {lives.before[unit]:.6g}, was set aside as incredible.",
    )
    yield screening.aside_count > 0, Status.BAD_READING, named

    odd_start = (lives.event > 0) & (lives.event <= Event.REPLACED)
    odd_start &= screen.is_odd(screen.wear(lives.reading), lives.began / screen.oldest)
    pace = unlike_training(screen, gate, lives.shift / screen.oldest)
    yield (
        odd_start & (lives.status == Status.OK),
        Status.DOUBTFUL,
        lambda unit: f"Unlike the training units: it starts healthier, at {lives.reading[unit]:.4g}.",
    )
    yield pace > 0, Status.DOUBTFUL, lambda unit: "Unlike the training units: it wears far faster."
    yield pace < 0, Status.DOUBTFUL, lambda unit: "Unlike the training units: it wears far more slowly, or recovers."
    too_old = (known.time + lives.shift > _TOO_OLD * screen.oldest) & (gate.count > 0) & (not screen.forward_by_load)
    yield (
        too_old & (lives.status == Status.OK),
        Status.DOUBTFUL,
        lambda unit: "Far older than the training units: check its dates, and the unit of time.",
    )
    yield (
        scatters(screen, gate),
        Status.DOUBTFUL,
        lambda unit: "Its readings zigzag or repeat their times, as when two units share a name.",
    )

    yield odd_start & (gate.count == 1), Status.UNCONFIRMED, lambda unit: "No second reading confirms that yet."
    ahead = gate.latest > gate.last
    yield (
        (gate.held > 0) & ahead,
        Status.UNCONFIRMED,
        lambda unit: (
            f"The last reading, {latest(unit)}, jumps towards failure."
            " It is not used until another confirms it: check the unit."
        ),
    )
    yield (
        (gate.held > 0) & ~ahead,
        Status.UNCONFIRMED,
        lambda unit: (
            f"The last reading, {latest(unit)}, is a fault or shows a repair. It is not used until others confirm it."
        ),
    )
    warning = "If the sensor is sound, the unit has jumped towards failure."
    yield (gate.held == 0) & (gate.alarms == 1), Status.BAD_READING, lambda unit: warning
    yield (gate.held == 0) & (gate.alarms > 1), Status.UNCONFIRMED, lambda unit: warning
