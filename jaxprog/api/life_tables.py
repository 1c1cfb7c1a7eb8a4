"""The verb `kaplan_meier`."""

from statistics import NormalDist

import numpy as np

from jaxprog.api.arguments import as_fleet, check_confidence
from jaxprog.data.conditions import ignored_columns
from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.errors import InputError, listing, warn
from jaxprog.survival.lives.nonparametric import product_limit


def kaplan_meier(fleet: Fleet, *, confidence: float = 0.95) -> "pd.DataFrame":
    """The share of units that still work at each age, with no model. It allows for suspensions and for late entry.

    Returns a table with a row for each age at which a unit failed: time, at_risk, failures, reliability, lower, upper.

    Args:
        fleet: a table of lives, or any fleet with events.
        confidence: the confidence level of the interval at each age.

    Examples:
        >>> lives = jp.Fleet.from_lives([410, 650, 900], failed=[1, 1, 0], count=[1, 1, 8])
        >>> jp.kaplan_meier(lives).reliability.round(2).tolist()
        [0.9, 0.8]
    """
    check_confidence(confidence)
    if (events := as_fleet(fleet, events=True).events) is None:
        raise InputError("The fleet has no events. Read a table of lives with jp.read_lives, or use Fleet.with_events.")
    steps = product_limit(events)
    inside = np.searchsorted(steps.time, events.failed_by) - np.searchsorted(steps.time, events.working, "right")
    if (events.failed & (inside > 0)).any():
        warn(
            "The units were inspected at different ages. Each failure counts at the inspection that found it, so the"
            " reliability is too high. A fitted distribution allows for the intervals."
        )
    hazard = np.append(0, np.cumsum(steps.failures / steps.at_risk))
    ends = np.where(events.failed, events.failed_by, events.working)
    at_entry, at_end = hazard[np.searchsorted(steps.time, [events.entry, ends], "right")]
    expected = at_end - at_entry
    if ignored := ignored_columns(fleet, events.failed - expected, least_share=0):
        warn(f"Lives differ with {listing(ignored)}, and this estimate pools them. Give each group of units alone.")
    lower, upper = steps.bounds(NormalDist().inv_cdf((1 + confidence) / 2))
    return pd.DataFrame(steps._asdict()).drop(columns="error").assign(lower=lower, upper=upper)
