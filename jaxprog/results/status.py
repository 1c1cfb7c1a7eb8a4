"""A unit's status as a word in tables, and as sentences in its note and in warnings."""

import dataclasses

import numpy as np
from jaxtyping import Int, Shaped

from jaxprog.data.metadata import UnitMetadata
from jaxprog.errors import listing, warn
from jaxprog.model.status import Status

_SENTENCES = {
    Status.STALE: (
        "It has stopped reporting, and its life counts from its last reading. If it is out of service, remove it with"
        " jp.retire or --retire."
    ),
    Status.DEGENERATE: (
        "The particle filter was left with few distinct particles, or a large sampling error, so the intervals may be"
        " too narrow. Look for an outlier or a noise_sd that is too small, or use more particles or a Gaussian filter."
    ),
    Status.DIVERGED: (
        "The model cannot follow the readings, so the results are NaN. Look for an outlier, a missing load, a"
        " noise_sd of zero with readings that disagree, or a step function that needs max_step."
    ),
}
# What the same codes mean when they arise in the prediction of a user's model.
_STEP_SENTENCES = {
    Status.DOUBTFUL: (
        "Its last load changes its health even in a step of no length, as a repair does. A future under that load"
        " repeats this at every step, so the life is wrong. Give the future load with load=."
    ),
    Status.DIVERGED: (
        "The model's step or its health gives NaN on some future paths, so the results are NaN. Look for the root or"
        " logarithm of a state that can become negative, or a step that needs max_step."
    ),
}
_JUNK = "A reading is infinite or beyond 1e30, and was treated as missing."
_JUMPS = "The readings jump or drop to zero in a way that wear does not explain. They were used unchanged: check them."
_MISDATED = "A row was left out, since its date is a placeholder such as 1970."
_UNLIKE = "Its threshold, loads or wear are unlike those of the training units, so the prediction may be wrong."
_MISFIT = "The readings are almost impossible under the model. Look for an outlier, or fit the model again."
SET_ASIDE = "Set aside as implausible: {aside}."
_MOST_WARNINGS = 5


def status_words(codes: Int[np.ndarray, " units"]) -> Shaped[np.ndarray, " units"]:
    present, position = np.unique(codes, return_inverse=True)
    return np.array([Status(code).name.lower() for code in present], object)[position]


def add_sentence(notes: Shaped[np.ndarray, " units"], units: np.ndarray | list, sentence: str) -> None:
    """Append a sentence, in place, to the notes of the units that a mask or a list of positions selects."""
    notes[units] = [f"{note} {sentence}".lstrip() for note in notes[units]]


def with_step_notes(metadata: UnitMetadata, codes: Int[np.ndarray, " units"]) -> UnitMetadata:
    """The metadata with a remark for each unit to which the model's own step has given a status."""
    if not np.isin(codes, list(_STEP_SENTENCES)).any():
        return metadata
    remarks = np.full(len(metadata), "", object) if metadata.remarks is None else metadata.remarks.copy()
    for status, sentence in _STEP_SENTENCES.items():
        add_sentence(remarks, codes == status, sentence)
    return dataclasses.replace(metadata, remarks=remarks)


def unit_notes(metadata: UnitMetadata, codes: Int[np.ndarray, " units"]) -> Shaped[np.ndarray, " units"]:
    """Every problem of each unit, in sentences. Its status names only the most serious one."""
    notes = np.full(len(metadata), "", object) if metadata.remarks is None else metadata.remarks.copy()
    troubles = {_MISDATED: metadata.misdated, _JUNK: metadata.junk, _JUMPS: metadata.doubtful, _MISFIT: metadata.misfit}
    if metadata.remarks is not None:
        codes = np.where(
            [note.endswith(_STEP_SENTENCES[Status.DIVERGED]) for note in notes]
            if (codes == Status.DIVERGED).any()
            else False,
            0,
            codes,
        )
    for sentence, units in (troubles | {text: codes == status for status, text in _SENTENCES.items()}).items():
        if units is not None:
            add_sentence(notes, units, sentence)
    if (doubtful := codes == Status.DOUBTFUL).any():
        notes[doubtful] = [note or _UNLIKE for note in notes[doubtful]]
    return notes


def warn_of(metadata: UnitMetadata, codes: Int[np.ndarray, " units"]) -> None:
    """Warn once for each of the most serious notes, naming its units, and once more for all other units."""
    codes = np.maximum(codes, metadata.status)
    if not (codes > Status.NO_READINGS).any():
        return
    notes = unit_notes(metadata, codes)
    noted = np.flatnonzero(notes != "")
    groups: dict[str, list] = {}
    for unit in noted[np.argsort(-codes[noted], kind="stable")]:
        groups.setdefault(notes[unit], []).append(metadata.units[unit])
    for note, units in list(groups.items())[:_MOST_WARNINGS]:
        warn(f"Unit{'s' * (len(units) > 1)} {listing(units, 40)}: {note[0].lower()}{note[1:]}")
    if rest := [unit for units in list(groups.values())[_MOST_WARNINGS:] for unit in units]:
        warn(f"The column `note` also reports a problem with unit {listing(rest, 40)}.")
