"""The Kaplan-Meier estimate of a table of lives, and a test of a fitted distribution against its failures."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxprog.model.events import Events
from jaxprog.numerics.lazy import special

Column = Float[np.ndarray, " times"]

_BANDS, _PARTS = 6, 8


class Steps(NamedTuple):
    """The product-limit estimate at each age at which a unit failed. `error` is that of log(-log(reliability))."""

    time: Column
    at_risk: Column
    failures: Column
    reliability: Column
    error: Column

    def bounds(self, score: float) -> tuple[Column, Column]:
        """Greenwood's bounds on the log-log scale, which stay between 0 and 1. They are NaN once all have failed."""
        lower, upper = (self.reliability ** np.exp(side * score * self.error) for side in (1, -1))
        return lower, upper


def product_limit(events: Events) -> Steps:
    """Kaplan and Meier (1958), with late entry. A failure between two inspections counts at the second."""
    ends = np.where(events.failed, events.failed_by, events.working)
    time, failures = np.unique(ends[events.failed], return_counts=True)
    entered = np.minimum(events.entry, np.nextafter(ends, -np.inf))
    at_risk = np.searchsorted(np.sort(entered), time) - np.searchsorted(np.sort(ends), time)
    reliability = np.cumprod(1 - failures / at_risk)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(np.cumsum(failures / (1.0 * at_risk * (at_risk - failures)))) / -np.log(reliability)
    return Steps(time, at_risk, failures, reliability, error)


def lack_of_fit(hazards: Events, counts: Float[np.ndarray, " rows"]) -> tuple[float, float]:
    """Compare the numbers of failures with those expected, in bands of age (Akritas 1988).

    Returns the p-value of the chi-squared test, and the share of the failures that lie in the wrong band.

    Args:
        hazards: the events, with each age replaced by the fitted cumulative hazard at that age.
    """
    # A failure between two inspections is spread over them as the fit would spread it.
    reached = -np.expm1(hazards.working - np.where(hazards.failed, hazards.failed_by, hazards.working))
    ends = (hazards.working - np.log1p(-reached * (np.arange(_PARTS)[:, None] + 0.5) / _PARTS)).ravel()
    entry, failed, weights = (np.tile(each, _PARTS) for each in (hazards.entry, hazards.failed, counts / _PARTS))
    order = np.flatnonzero(failed)[np.argsort(ends[failed])]
    total = np.cumsum(weights[order])
    bands = int(np.clip(total[-1] // 5, 1, _BANDS))
    edges = np.unique([0, *ends[order[np.searchsorted(total, total[-1] * np.arange(1, bands) / bands)]], np.inf])
    observed = np.diff([weights @ (failed & (ends <= edge)) for edge in edges])
    expected = np.diff([weights @ (np.minimum(ends, edge) - np.minimum(entry, edge)) for edge in edges]) + 1e-9
    deviance = 2 * np.sum(special.xlogy(observed, observed / expected) - observed + expected)
    return float(special.chdtrc(max(len(edges) - 2, 1), deviance)), float(
        np.abs(observed - expected).sum() / 2 / total[-1]
    )
