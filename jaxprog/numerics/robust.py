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


def mad_sd(deviations: Float[np.ndarray, "..."]) -> float:
    """A normal standard deviation from the median absolute deviation. NaN is skipped, and no values give 0."""
    sizes = np.abs(deviations[~np.isnan(deviations)])
    return 1.48 * float(np.median(sizes)) if sizes.size else 0.0
