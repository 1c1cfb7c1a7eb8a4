"""The verbs `predict` and `forecast`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxprog.api.arguments import Source, tracked
from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import Filter, filter_for
from jaxprog.inference.fitting.base import is_read_once
from jaxprog.inference.fitting.laplace import Laplace
from jaxprog.life.prediction import checked_paths
from jaxprog.model.base import Model
from jaxprog.model.law import Direction
from jaxprog.model.schedules import Load, future_of
from jaxprog.model.status import Status
from jaxprog.numerics.draws import as_key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import predict_state
from jaxprog.results.remaining import RemainingLife, given_events
from jaxprog.results.state import State
from jaxprog.results.status import warn_of

# A fit to this many units knows even its variances well enough to predict under a few of its draws.
_NARROW_FROM = 100
_READ_ONCE = "The fit saw no unit twice, so it cannot tell how one goes on. It is for the lifetime of new units."
_AT_LIMITS = "Its censored readings were taken at their limits. The wiener, gamma and path models do better."


def predict(
    model: Source,
    fleet: Fleet | State,
    threshold: Threshold | None = None,
    *,
    load: Load | None = None,
    direction: Direction | None = None,
    horizon: float | None = None,
    filter: Filter | str | None = None,
    simulate: bool = False,
    paths: int = 1000,
    key: PRNGKeyArray | int | None = None,
) -> RemainingLife:
    """Each unit's remaining life, from its last reading until its true health first meets the threshold.

    Args:
        model: a fit or a model.
        fleet: readings, or a state that this model has tracked. Any events of the fleet are taken as known.
        threshold: in the units of the readings; one for all, one per unit in order, or a mapping from unit names.
            Text such as "80%" is a share of each unit's first reading. A fit to recorded failures needs none.
        load: the future load. A number, or numbers by name, for all units or one for each; a `Schedule`; a function
            that draws one of those from a NumPy generator, called once for every four `paths`; "past", to go on as
            so far; or "last". By default "past" for a model that names its loads, and otherwise "last".
        direction: whether failure is by "rising" or "falling"; by default, as seen from a new unit's health.
        horizon: how far to look past the last reading. By default a closed form looks for ever, and a simulation
            for 100 times the unit's age or expected life.
        filter: tracks the readings; by default the model's own.
        simulate: simulate first passage even where the model has a closed form.
        paths: simulated paths per unit.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.predict(model, fleet, threshold=10).quantile([0.05, 0.5, 0.95]).round(1)
        array([[6.6, 7. , 7.5]])
    """
    predictor, state = tracked(model, fleet, filter, as_key(key))
    options = {"direction": direction, "horizon": horizon, "simulate": simulate, "paths": paths, "load": load}
    posterior = model.posterior if isinstance(model, Fit) and model.unit_count >= _NARROW_FROM else None
    may_thin = posterior is not None and posterior.method == Laplace.name
    life = predict_state(predictor, state, threshold, as_key(key), **options, may_thin=may_thin)
    if isinstance(fleet, Fleet) and fleet.events is not None:
        life = given_events(life, fleet.events)
    life = _doubted(life, model, fleet, filter)
    warn_of(life.metadata, life.codes)
    return life


def _doubted(life: RemainingLife, source: Source, fleet: Fleet | State, filter: Filter | str | None) -> RemainingLife:
    """With the units marked whose readings the model cannot take for what they are."""
    model = source.model if isinstance(source, Fit) else source
    notes = np.full(len(life), "", object)
    if isinstance(source, Fit) and is_read_once(model):
        notes[life.metadata.count > 0] = _READ_ONCE
    limited = fleet.owner[fleet.censored != 0] if isinstance(fleet, Fleet) and fleet.censored is not None else []
    if len(limited) and not (isinstance(model, Model) and filter_for(model, filter).takes_censoring(model)):
        notes[limited] = _AT_LIMITS
    if not (doubted := notes != "").any():
        return life
    if (before := life.metadata.remarks) is not None:
        notes = np.array([f"{one} {other}".strip() for one, other in zip(before, notes, strict=True)], object)
    codes = np.maximum(life.codes, doubted * int(Status.DOUBTFUL))
    return dataclasses.replace(life, metadata=dataclasses.replace(life.metadata, remarks=notes), codes=codes)


def forecast(
    model: Source,
    fleet: Fleet | State,
    ahead: Float[ArrayLike, "..."] | Sequence[float],
    *,
    load: Load | None = None,
    levels: Sequence[float] = (0.05, 0.5, 0.95),
    filter: Filter | str | None = None,
    paths: int = 1000,
    key: PRNGKeyArray | int | None = None,
) -> Float[np.ndarray, "units times levels"]:
    """Quantiles of each unit's true health, at times `ahead` of its last reading.

    `ahead` is a time, a vector of times, or a row of them for each unit. The other arguments are as in `predict`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.forecast(model, fleet, ahead=2, levels=[0.5]).round(1).item()
        5.0
    """
    predictor, state = tracked(model, fleet, filter, as_key(key))
    times, units = np.atleast_2d(np.asarray(ahead, np.float64)), len(state.units)
    if times.ndim > 2 or len(times) not in (1, units) or not ((times >= 0) & np.isfinite(times)).all():
        raise InputError(f"ahead must hold finite times from 0 on: one, a vector, or a row for each of {units} units.")
    if not all(0 <= level <= 1 for level in levels):
        raise InputError(f"Quantile levels lie between 0 and 1, unlike {list(levels)}.")
    times = np.broadcast_to(times, (units, times.shape[1]))
    paths = checked_paths(paths)
    given = {} if load is None else {"load": future_of(load, units, paths, as_key(key))}
    bands = predictor.forecast(state, np.sort(times), np.asarray(levels, np.float64), paths, as_key(key), **given)
    warn_of(state.record, state.codes)
    return np.take_along_axis(bands, times.argsort().argsort()[..., None], axis=1)
