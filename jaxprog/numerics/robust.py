"""Statistics that a few outliers hardly change."""

import numpy as np
from jaxtyping import Array, Float

from jaxprog.numerics.tracing import library

Values = Float[Array | np.ndarray, "..."]

# A reading this many times the fleet's spread from its centre would dominate a fit. It is left out even with no screen.
WILD = 1e6


def median_of_three(value: Values, one: Values, other: Values) -> Values:
    """Elementwise. With a reading's two neighbours, it removes a lone spike and leaves a monotone path unchanged."""
    xp = library(value, one, other)
    return xp.clip(value, xp.minimum(one, other), xp.maximum(one, other))


def row_medians(table: Values) -> Values:
    """The median of each row's entries that are not NaN; NaN if there is none."""
    xp = library(table)
    count = (~xp.isnan(table)).sum(1, keepdims=True)
    middle = xp.concatenate([(count - 1).clip(0) // 2, count // 2], axis=1)
    return xp.take_along_axis(xp.sort(table, axis=1), middle, axis=1).mean(1)


def mad_sd(deviations: Float[np.ndarray, "..."]) -> float:
    """A normal standard deviation from the median absolute deviation. NaN is skipped, and no values give 0."""
    sizes = np.abs(deviations[~np.isnan(deviations)])
    return 1.48 * float(np.median(sizes)) if sizes.size else 0.0
