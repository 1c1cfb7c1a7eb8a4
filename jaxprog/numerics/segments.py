"""Sums and searches along rows, for NumPy arrays and for traced ones."""

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxprog.numerics.tracing import is_traced, library


def running_max(column: ArrayLike) -> np.ndarray:
    """The greatest entry up to each row."""
    return jax.lax.cummax(column) if is_traced(column) else np.maximum.accumulate(column)  # type: ignore[arg-type,return-value]


def last_marked(marks: np.ndarray) -> np.ndarray:
    """For each row, the position of the last marked row up to it; or -1."""
    return running_max(library(marks).where(marks, np.arange(len(marks)), -1))


def segment_sum(column: np.ndarray, segments: np.ndarray, count: int) -> np.ndarray:
    """The sum of each of `count` runs of rows. `segments` gives each row's run, in order."""
    if is_traced((column, segments)):
        return jax.ops.segment_sum(column * 1.0, segments, count, indices_are_sorted=True)  # type: ignore[return-value]
    return np.bincount(segments, column, count)
