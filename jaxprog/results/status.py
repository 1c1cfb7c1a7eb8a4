"""A unit's status as a word in tables, and as a sentence in warnings."""

import numpy as np
from jaxtyping import Int, Shaped

from jaxprog.core.status import Status
from jaxprog.errors import listing, warn

_SENTENCES = {
    Status.BAD_READING: "a reading is infinite or beyond 1e30, and was treated as missing",
    Status.DEGENERATE: (
        "the particle filter was left with a few distinct particles, so the intervals are too narrow. Look for a wild"
        " reading or a noise_sd that is too small, or use more particles or a Gaussian filter"
    ),
    Status.DIVERGED: (
        "the model cannot follow the readings, so the results are NaN. Look for a wild reading, a missing load, a"
        " noise_sd of zero with readings that disagree, or a step function that needs max_step"
    ),
}


def status_words(codes: Int[np.ndarray, " units"]) -> Shaped[np.ndarray, " units"]:
    present, position = np.unique(codes, return_inverse=True)
    return np.array([Status(code).name.lower() for code in present], object)[position]


def warn_of(units: Shaped[np.ndarray, " units"], codes: Int[np.ndarray, " units"]) -> None:
    """One warning for each kind of trouble, naming the units."""
    for status, sentence in _SENTENCES.items():
        if (affected := units[codes == status]).size:
            warn(f"Unit{'s' * (affected.size > 1)} {listing(affected)}: {sentence}.")
