"""Sums and searches along rows, for NumPy arrays and for traced ones."""

import jax
import numpy as np
from jaxtyping import Array

from jaxprog.numerics.tracing import is_traced, library

Numbers = Array | np.ndarray


def running_max(column: Numbers) -> Numbers:
    """The greatest entry up to each row."""
    return jax.lax.cummax(jax.numpy.asarray(column)) if is_traced(column) else np.maximum.accumulate(column)


def last_marked(marks: Numbers) -> Numbers:
    """For each row, the position of the last marked row up to it; or -1."""
    return running_max(library(marks).where(marks, np.arange(len(marks)), -1))


def segment_sum(column: Numbers, segments: Numbers, count: int) -> Numbers:
    """The sum of each of `count` runs of rows. `segments` gives each row's run, in order."""
    if is_traced((column, segments)):
        return jax.ops.segment_sum(column * 1.0, segments, count, indices_are_sorted=True)
    return np.bincount(segments, column, count)


def centred_by_unit(table: Numbers, seen: Numbers) -> Numbers:
    """Each unit's row less its mean over the entries `seen`. If most units have only one, less the overall mean."""
    xp = library(table, seen)
    sums, counts = xp.where(seen, table, 0).sum(1, keepdims=True), seen.sum(1, keepdims=True)
    is_repeated = counts.sum() >= 2 * (counts > 0).sum()
    return xp.where(seen, table - xp.where(is_repeated, sums / counts.clip(1), sums.sum() / counts.sum().clip(1)), 0)
