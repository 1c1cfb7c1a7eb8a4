"""Replace the many units of a large fleet that share one schedule by a few that have the same likelihood.

The log-likelihood of a linear Gaussian model is quadratic in a unit's readings. On a shared schedule the quadratic is
the same for all units, so its sum depends only on the mean and the covariance of their readings. Sigma points have
that mean and covariance exactly, and a fit to them takes a time that does not grow with the fleet.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import filled_up
from jaxprog.data.ragged import in_blocks, row_ranges
from jaxprog.inference.filters.base import filter_for
from jaxprog.inference.filters.parallel import is_linear
from jaxprog.inference.fitting.base import Fitter
from jaxprog.inference.fitting.likelihood import MaximumLikelihood
from jaxprog.model.base import Model
from jaxprog.model.dynamics import trial_step
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scale
from jaxprog.numerics.vectorising import bucket, evenly
from jaxprog.runtime.compilation import call_compiled, low_optimisation

# The fewest units that are replaced, which is also the size of the sample that gives the starting values.
_FEWEST_UNITS = 256
# The covariance of more readings a unit than this costs more than it saves.
_MOST_READINGS = 1024
# The usual schedule is the commonest among this many units.
_SURVEYED = 15


class SigmaUnits(NamedTuple):
    """Units that stand for a fleet: the sigma points, and then each unit that is off their schedule.

    Attributes:
        weights: how many of the fleet's units each stands for.
        sample: some of the fleet's own units.
    """

    readings: Rows
    weights: Float[np.ndarray, " units"]
    sample: Rows


def sigma_units(model: Model, fitter: Fitter, fleet: Fleet, scale: Scale) -> SigmaUnits | None:
    """In internal units, if they are exact for this model and stand for at least half of the fleet."""
    if len(fleet) < _FEWEST_UNITS or fleet.loads.size or fleet.censored is not None:
        return None
    usual = _usual_unit(fleet)
    size = int(usual.usable.sum())
    if size > _MOST_READINGS or len(fleet) < 4 * size or not _is_quadratic(model, fitter):
        return None
    is_regular, mean, covariance = _moments(fleet, usual)
    if is_regular.sum() < max(len(fleet) / 2, _FEWEST_UNITS, 4 * size):
        return None

    variances, axes = np.linalg.eigh(covariance)
    offsets = (axes * np.sqrt(size * variances.clip(0))).T
    few = fleet.take(np.append(np.full(2 * size, is_regular.argmax()), np.flatnonzero(~is_regular)))
    values = few.values.copy()
    points = values[: 2 * size * len(usual.time)].reshape(2 * size, *usual.values.shape)
    points[:, usual.usable] = np.concatenate([mean + offsets, mean - offsets])
    weights = np.ones(bucket(len(few), least=8, per_octave=2))
    weights[: 2 * size] = is_regular.sum() / (2 * size)
    sample = filled_up(fleet.take(evenly(len(fleet), _FEWEST_UNITS)), scale, _FEWEST_UNITS, False)
    return SigmaUnits(filled_up(few.replace(values=values), scale, len(weights), True), weights, sample)


def _usual_unit(fleet: Fleet) -> Fleet:
    units = [fleet.take([position]) for position in evenly(len(fleet), _SURVEYED)]
    patterns = [unit.time.tobytes() + unit.usable.tobytes() for unit in units]
    return units[patterns.index(Counter(patterns).most_common(1)[0][0])]


def _moments(fleet: Fleet, usual: Fleet) -> tuple[Bool[np.ndarray, " units"], np.ndarray, np.ndarray]:
    """Which units were read just when the usual one was; and the mean and the covariance of their readings."""
    is_regular, centre = np.zeros(len(fleet), bool), usual.values[usual.usable]
    total, products = np.zeros(len(centre)), np.zeros((len(centre), len(centre)))
    for units, block in in_blocks(fleet):
        alike = np.flatnonzero(block.lengths == len(usual.time))
        rows = row_ranges(block.offsets[alike], block.lengths[alike])[0].reshape(len(alike), len(usual.time))
        same = (block.time[rows] == usual.time).all(1) & (block.usable[rows] == usual.usable).all((1, 2))
        is_regular[units][alike[same]] = True
        deviations = block.values[rows[same]][:, usual.usable] - centre
        total, products = total + deviations.sum(0), products + deviations.T @ deviations
    shift = total / is_regular.sum()
    return is_regular, centre + shift, products / is_regular.sum() - np.outer(shift, shift)


def _is_quadratic(model: Model, fitter: Fitter) -> bool:
    """A user's function may have steps, which its derivative does not show, so only built-in models qualify."""
    if type(fitter) is not MaximumLikelihood or model.has_users_code:
        return False
    with low_optimisation():
        return filter_for(model, fitter.filter).is_exact_if_linear(model) and call_compiled(_is_linear, model)


def _is_linear(model: Model) -> bool:
    return is_linear(model, trial_step(0))
