"""The verb `lifetime`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxprog.api.arguments import Source
from jaxprog.api.predicting import predict
from jaxprog.core.predicting import first_loads
from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold, parse
from jaxprog.errors import InputError
from jaxprog.methods.state_space.preparation import prepared
from jaxprog.model.base import Model, Step, channel_count
from jaxprog.model.law import Direction
from jaxprog.model.loads import derived_loads, load_order
from jaxprog.model.schedules import Load, future_of
from jaxprog.model.status import Status
from jaxprog.models.state_space import health_is_reading
from jaxprog.numerics.draws import Seed, as_key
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
    key: Seed = None,
) -> RemainingLife:
    """The life distribution of a new unit. Returns a `RemainingLife`, whose `quantile(0.1)` is B10.

    Args:
        model: a fit, or a model with its parameters.
        threshold: a level of health, or a percentage of a typical new unit's, such as "70%".
        load: the use conditions, as in `predict`. A vector of constant loads gives a row for each.
        direction, horizon, simulate, paths, key: as in `predict`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> jp.lifetime(model, threshold=10).quantile([0.1, 0.5]).round(1)
        array([[ 9.6, 10. ]])
    """
    source = model.model if isinstance(model, Fit) else model
    if isinstance(source, Model) and isinstance(threshold, str):
        threshold = level_for_new_units(source, threshold)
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


def level_for_new_units(model: Model, threshold: Threshold) -> float:
    """One threshold as a level. A share is of the health of a typical new unit."""
    try:
        number, is_share = parse(threshold)
    except ValueError:
        number, is_share = np.nan, False
    if not np.isfinite(number):
        raise InputError(f"For new units, give one threshold: a number or a percentage like '70%', not {threshold!r}.")
    if not is_share:
        return number
    with jax.enable_x64(True):
        new = Step(jnp.zeros(()), jnp.zeros(()), derived_loads(model, jnp.ones(len(load_order(model, ())))))
        start, sd = map(float, model.health_moments(model.initial(), new))
    if abs(start) <= 3 * sd or not health_is_reading(model):
        raise InputError("A threshold in % is relative to a new unit's reading, which is about zero. Give a number.")
    return number * start
