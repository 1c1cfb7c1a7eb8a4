"""Errors and warnings that the predictors of `auto` share."""

import numpy as np
from jaxtyping import Bool, Float

from jaxprog.data.paths import Extent
from jaxprog.errors import InputError, listing, warn
from jaxprog.model.schedules import Future
from jaxprog.model.status import Status
from jaxprog.results.remaining import RemainingLife

# Warn when a prediction goes beyond this many times the oldest age, or the largest wear, in the training data.
_FAR = 3.0


def refuse_load(load: Future) -> None:
    if load is not None:
        raise InputError("A blend of models ignores loads. For load=, fit auto alone, or a model with a stress law.")


def warn_if_away(extent: Extent, life: RemainingLife, away: Bool[np.ndarray, " units"]) -> bool:
    """Warn of working units whose readings move `away` from their threshold, and return whether there are any."""
    if (units := life.units[away & (life.codes < Status.FAILED)]).size:
        warn(
            f"The training fleet's readings {'rise' if extent.rise > 0 else 'fall'}, away from the threshold of unit"
            f" {listing(units)}, so it is predicted never to fail. Check the threshold and direction=."
        )
    return units.size > 0


def warn_if_far(extent: Extent, life: RemainingLife, median: Float[np.ndarray, " units"]) -> None:
    late = life.time + np.minimum(median, life.horizon) > _FAR * np.maximum(life.time, extent.age)
    worn = np.maximum(np.abs(life.health - extent.start), abs(extent.rise))
    deep = (np.abs(life.threshold - extent.start) > _FAR * worn) & (median <= life.horizon)
    if (far := (late | deep) & (life.codes < Status.FAILED)).any():
        warn(
            f"The forecast for unit {listing(life.units[far])} reaches far beyond anything observed: the training"
            f" readings end at age {extent.age:.4g} and at {extent.level(1.0):.4g}. It assumes that the wear"
            " curve continues with the same shape. A back-test cannot check this."
        )
