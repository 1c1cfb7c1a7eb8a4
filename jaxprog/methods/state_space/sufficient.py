"""Replace a large fleet on one schedule by a few units that have the same likelihood.

The log-likelihood of a linear Gaussian model is quadratic in a unit's readings. On a shared schedule the quadratic is
the same for all units, so its sum depends only on the mean and the covariance of their readings. Sigma points have
that mean and covariance exactly, and a fit to them takes a time that does not grow with the fleet.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxprog.inference.filters.base import filter_for
from jaxprog.inference.filters.parallel import is_linear
from jaxprog.inference.fitting.base import Fitter
from jaxprog.inference.fitting.likelihood import MaximumLikelihood
from jaxprog.model.base import Model
from jaxprog.model.readings import Rows, ScheduledRows
from jaxprog.numerics.vectorising import evenly, take_units

# The fewest units that are replaced, which is also the size of the sample that gives the starting values.
_FEWEST_UNITS = 256
# The covariance of more readings a unit than this costs more than it saves.
_MOST_READINGS = 1024
_BLOCK = 16_384


class SigmaUnits(NamedTuple):
    """Units that stand for a fleet.

    Attributes:
        weight: how many of the fleet's units each stands for.
        sample: some of the fleet's own units.
    """

    readings: Rows
    weight: Float[np.ndarray, ""]
    sample: Rows


def sigma_units(model: Model, fitter: Fitter, readings: Rows, units: int) -> SigmaUnits | None:
    """For the first `units` of the readings, if they are exact for this model and fewer than half as many."""
    first = take_units(readings, 0)
    size = np.size(first.value)
    if not isinstance(readings, ScheduledRows) or units < max(_FEWEST_UNITS, 4 * size) or size > _MOST_READINGS:
        return None
    if not _is_quadratic(model, fitter, first):
        return None

    values = np.asarray(readings.value)[:units].reshape(units, size)
    mean, covariance = values.mean(0), np.zeros((size, size))
    for start in range(0, units, _BLOCK):
        deviations = np.nan_to_num(values[start : start + _BLOCK] - mean)  # The padding rows are NaN.
        covariance += deviations.T @ deviations / units
    variances, axes = np.linalg.eigh(covariance)
    offsets = (axes * np.sqrt(size * variances.clip(0))).T
    points = np.concatenate([mean + offsets, mean - offsets]).reshape(2 * size, *first.value.shape)
    rows = take_units(readings, np.zeros(2 * size, int))._replace(value=points)
    return SigmaUnits(rows, np.asarray(units / len(points)), take_units(readings, evenly(units, _FEWEST_UNITS)))


def _is_quadratic(model: Model, fitter: Fitter, unit: Rows) -> bool:
    """A user's function may have steps, which its derivative does not show, so only built-in models qualify."""
    if type(fitter) is not MaximumLikelihood or model.has_users_code:
        return False
    if not filter_for(model, fitter.filter).is_exact_if_linear(model):
        return False
    found = []
    jax.eval_shape(lambda rows: found.append(is_linear(model, take_units(model.steps(rows), 0))), unit)
    return found[0]
