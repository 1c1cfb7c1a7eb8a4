"""The verb `lifetime`."""

import dataclasses

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxprog.api.arguments import Source
from jaxprog.api.predicting import predict
from jaxprog.core.model import Model, channel_count
from jaxprog.core.numerics.draws import as_key
from jaxprog.core.schedules import Load, future_of
from jaxprog.core.status import Status
from jaxprog.core.verbs.predicting import Direction, first_loads
from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.methods.state_space.preparation import prepared
from jaxprog.results.fit import Fit
from jaxprog.results.remaining import RemainingLife


def lifetime(
    model: Source,
    threshold: Threshold | None = None,
    *,
    load: Load | None = None,
    direction: Direction | None = None,
    horizon: float | None = None,
    simulate: bool = False,
    paths: int = 4000,
    key: PRNGKeyArray | int | None = None,
) -> RemainingLife:
    """The life of a new unit that has not been read. `quantile([0.1, 0.5])` of the result is B10 and the median.

    Args:
        load: the use conditions, as in `predict`. Several values of a constant load give a row each.
    """
    source = model.model if isinstance(model, Fit) else model
    future, loads = first_loads(getattr(source, "load_names", ()), future_of(load, None, paths, as_key(key)))
    count = max(map(len, loads.values()), default=1)
    units = ["new"] if count == 1 else [f"new {index + 1}" for index in range(count)]
    blank = Fleet.from_arrays(0.0, np.full((count, 1, 1), np.nan), loads=loads, units=units)
    if isinstance(source, Model) and (channels := channel_count(source, prepared(source, blank).loads[0])) > 1:
        blank = Fleet.from_arrays(0.0, np.full((count, 1, channels), np.nan), loads=loads, units=units)
    life = predict(
        model,
        blank,
        threshold,
        load=None if threshold is None and isinstance(source, Model) else future,
        direction=direction,
        horizon=horizon,
        simulate=simulate,
        paths=paths,
        key=key,
    )
    return dataclasses.replace(life, codes=np.where(life.codes == Status.NO_READINGS, Status.OK, life.codes))
