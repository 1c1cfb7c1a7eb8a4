"""Whether loads lie so far outside those tested that the stress law, or their unit, is in doubt."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike, Bool

from jaxprog.errors import listing, warn
from jaxprog.model.stress import Arrhenius, Stress
from jaxprog.results.fit import Fit

# In multiples of the tested range of log speed. An accelerated test is meant to reach milder loads, but not harsher.
_HARSHER, _MILDER, _LEAST_RANGE = 0.5, 4.0, 2.0


def far_outside(fit: Fit, loads: Mapping[str, ArrayLike]) -> dict[str, Bool[np.ndarray, "..."]]:
    """For each load that has such values: a sentence that says so, and where they are."""
    found = {}
    for law in getattr(fit.model, "stress", ()) if fit.tested else ():
        if law.load in loads and law.load in fit.tested:
            values = np.asarray(loads[law.load], float)
            with np.errstate(all="ignore"):
                (slowest, fastest), speeds = (
                    np.sort(np.log(law.speed(np.array(fit.tested[law.load])))),
                    np.log(law.speed(values)),
                )
            reach = max(fastest - slowest, _LEAST_RANGE)
            is_far = law.runs(values) & ((speeds > fastest + _HARSHER * reach) | (speeds < slowest - _MILDER * reach))
            if is_far.any():
                found[_in_words(law, *fit.tested[law.load])] = is_far
    return found


def warn_of_use(fit: object, loads: Mapping[str, ArrayLike], are_new: bool = False) -> None:
    """Warn of future loads that are far outside the test; and, for new units, of columns that the fit ignored."""
    if isinstance(fit, Fit):
        for sentence in far_outside(fit, loads):
            warn(f"In the use conditions, {sentence}")
        if are_new and fit.ignored:
            warn(
                f"The tested units' wear differs with {listing(fit.ignored)}, which the model does not use. This life"
                " is that of their mixture. Add a stress law, or fit each group of units alone."
            )


def _in_words(law: Stress, low: float, high: float) -> str:
    unit = f" {law.temperature_unit}" if isinstance(law, Arrhenius) else ""
    return f"{law.load} is far outside the {low:g} to {high:g}{unit} that was tested. Is it in the same unit?"
