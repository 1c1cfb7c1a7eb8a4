"""What a user asks of a prediction."""

import numpy as np
from jaxtyping import UInt32

from jaxprog.data.metadata import UnitMetadata
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.errors import InputError
from jaxprog.life.prediction import PredictionOptions, checked_paths
from jaxprog.model.law import Direction
from jaxprog.model.schedules import Load, future_of


def prediction_options(
    metadata: UnitMetadata,
    threshold: Threshold,
    key: UInt32[np.ndarray, "2"],
    *,
    direction: Direction | None = None,
    horizon: float | None = None,
    simulate: bool = False,
    paths: int = 1000,
    load: Load | None = None,
    may_thin: bool = False,
) -> PredictionOptions:
    if horizon is not None and not 0 < horizon < np.inf:
        raise InputError(f"horizon must be a positive, finite time, not {horizon}.")
    paths = checked_paths(paths)
    future = future_of(load, len(metadata), paths, key)
    levels, signs, relative = limits(threshold, direction, metadata)
    return PredictionOptions(
        levels, signs, horizon and float(horizon), simulate, paths, key, future, relative, may_thin
    )
