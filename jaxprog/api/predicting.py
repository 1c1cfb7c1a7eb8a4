"""The verbs `predict`, `forecast` and `lifetime`."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from jaxprog.api.arguments import Source, fleet_for, tracked
from jaxprog.core.predicting import first_loads
from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold, parse
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import Filter, filter_for
from jaxprog.inference.fitting.base import is_read_once
from jaxprog.inference.fitting.laplace import Laplace
from jaxprog.life.prediction import checked_paths
from jaxprog.methods.state_space.preparation import prepared
from jaxprog.model.base import Model, Step, channel_count
from jaxprog.model.law import Direction
from jaxprog.model.loads import derived_loads, load_order
from jaxprog.model.schedules import Future, Load, Scenarios, future_of
from jaxprog.model.status import Status
from jaxprog.models.state_space import health_is_reading
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.qualification.extrapolation import far_outside, warn_of_use
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import predict_state
from jaxprog.results.remaining import RemainingLife, given_events
from jaxprog.results.state import State
from jaxprog.results.status import add_sentence, warn_of

# From this many units on, the posterior is so narrow that a few of its draws are enough for a prediction.
_NARROW_FROM = 100
_READ_ONCE = "Each training unit was read once, so the fit cannot follow one unit. Use it for the life of new units."
_AT_LIMITS = "Its censored readings were taken at their limits. The wiener, gamma and path models allow for them."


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
    """Predict each unit's remaining life: the time from its last reading until its true health meets the threshold.

    Args:
        model: a fit or a model.
        fleet: readings, or a state that this model has tracked. Any events of the fleet are taken as known.
        threshold: in the units of the readings: a number, an array of shape (units,), or a mapping from unit names.
            Text such as "80%" is a share of each unit's first reading. A fit to recorded failures needs none.
        load: the future load. It may be a number or an array of shape (units,); a mapping from load names to those;
            a `Schedule`; or a function that draws one of these from a NumPy generator, and is called once for every
            four `paths`. "past" continues each unit's loads so far, and "last" holds its last load. The default is
            "past" for a model that names its loads, and otherwise "last".
        direction: whether health fails by "rising" or "falling". By default, from a new unit towards the threshold.
        horizon: how far to look past the last reading. By default a closed form has no limit, and a simulation stops
            at 100 times the unit's age or expected life.
        filter: a filter or its name; by default the model's own.
        simulate: simulate first passage even where the model has a closed form.
        paths: the number of simulated paths per unit.
        key: a JAX key or a seed, for simulations and particle filters. The default is a fixed seed.

    Returns:
        A `RemainingLife`, which holds a distribution for each unit. Its `quantile(levels)` has shape (units, levels),
        and `to_frame()` gives a table with each unit's status.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.predict(model, fleet, threshold=10).quantile([0.05, 0.5, 0.95]).round(1)
        array([[6.6, 7. , 7.5]])
    """
    fleet = fleet if isinstance(fleet, State) else fleet_for(model, fleet, events=True)
    predictor, state = tracked(model, fleet, filter, as_key(key))
    load = _checked_future(model, load, len(state.units), paths, key)
    options = {"direction": direction, "horizon": horizon, "simulate": simulate, "paths": paths, "load": load}
    posterior = model.posterior if isinstance(model, Fit) and model.unit_count >= _NARROW_FROM else None
    may_thin = posterior is not None and posterior.method == Laplace.name
    life = predict_state(predictor, state, threshold, as_key(key), **options, may_thin=may_thin)
    if isinstance(fleet, Fleet) and fleet.events is not None:
        life = given_events(life, fleet.events)
    life = _doubted(life, model, fleet, filter)
    life = dataclasses.replace(life, codes=np.maximum(life.codes, state.stale * int(Status.STALE)))
    warn_of(life.metadata, life.codes)
    return life


def _checked_future(source: Source, load: Load | None, units: int, paths: int, key: Seed) -> Future:
    future = future_of(load, units, checked_paths(paths), as_key(key))
    if isinstance(source, Fit) and source.tested and isinstance(future, Scenarios):
        warn_of_use(source, future.named(source.model.load_names))
    return future


def _doubted(life: RemainingLife, source: Source, fleet: Fleet | State, filter: Filter | str | None) -> RemainingLife:
    """Mark the units whose readings the model cannot use correctly as doubtful."""
    model = source.model if isinstance(source, Fit) else source
    at_limits = np.zeros(len(life), bool)
    if isinstance(fleet, Fleet) and fleet.censored is not None:
        is_handled = isinstance(model, Model) and filter_for(model, filter).takes_censoring(model)
        at_limits[fleet.owner[fleet.censored != 0]] = not is_handled
    unfollowed = (life.metadata.count > 0) & (isinstance(source, Fit) and is_read_once(model)) & ~at_limits
    doubts = {_READ_ONCE: unfollowed, _AT_LIMITS: at_limits}
    if isinstance(source, Fit):
        loads = dict(zip(life.metadata.labels.loads, life.metadata.load.T, strict=True))
        doubts |= {f"Its {words}": far & (life.time > 0) for words, far in far_outside(source, loads).items()}
    if not (doubtful := np.any(list(doubts.values()), axis=0)).any():
        return life
    notes = np.full(len(life), "", object) if life.metadata.remarks is None else life.metadata.remarks.copy()
    for sentence, units in doubts.items():
        add_sentence(notes, units, sentence)
    codes = np.maximum(life.codes, doubtful * int(Status.DOUBTFUL))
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
    """Predict each unit's true health at future times.

    Args:
        model, fleet, load, filter, paths, key: as in `predict`.
        ahead: times after each unit's last reading: a number, or an array of shape (times,) or (units, times).
        levels: the probabilities of the quantiles, between 0 and 1.

    Returns:
        The quantiles of health, in an array of shape (units, times, levels).

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.forecast(model, fleet, ahead=2, levels=[0.5]).round(1).item()
        5.0
    """
    fleet = fleet if isinstance(fleet, State) else fleet_for(model, fleet)
    predictor, state = tracked(model, fleet, filter, as_key(key))
    times, units = np.atleast_2d(np.asarray(ahead, np.float64)), len(state.units)
    if times.ndim > 2 or len(times) not in (1, units) or not ((times >= 0) & np.isfinite(times)).all():
        raise InputError(f"ahead must hold finite times from 0 on: one, a vector, or a row for each of {units} units.")
    if not all(0 <= level <= 1 for level in levels):
        raise InputError(f"Quantile levels lie between 0 and 1, unlike {list(levels)}.")
    times = np.broadcast_to(times, (units, times.shape[1]))
    paths = checked_paths(paths)
    given = {} if load is None else {"load": _checked_future(model, load, units, paths, key)}
    bands = predictor.forecast(state, np.sort(times), np.asarray(levels, np.float64), paths, as_key(key), **given)
    warn_of(state.record, state.codes)
    return np.take_along_axis(bands, times.argsort().argsort()[..., None], axis=1)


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
    # auto can do without its loads, so it names them only if some are given.
    optional = getattr(getattr(source, "columns", None), "names", ()) if load is not None else ()
    future, loads = first_loads(getattr(source, "load_names", optional), future_of(load, None, paths, as_key(key)))
    warn_of_use(model, {}, are_new=True)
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

    def new_health() -> tuple[float, float]:
        with jax.enable_x64(True):
            new = Step(jnp.zeros(()), jnp.zeros(()), derived_loads(model, jnp.ones(len(load_order(model, ())))))
            start, sd = map(float, model.health_moments(model.initial(), new))
        return start * health_is_reading(model), sd

    return level_given_start(threshold, new_health)


def level_given_start(threshold: Threshold | None, new_reading: Callable[[], tuple[float, float]]) -> float:
    """`new_reading` gives the mean and the standard deviation of a new unit's reading, which only a share needs."""
    try:
        number, is_share = parse(threshold)
    except ValueError:
        number, is_share = np.nan, False
    if not np.isfinite(number):
        raise InputError(f"For new units, give one threshold: a number or a percentage like '70%', not {threshold!r}.")
    if not is_share:
        return number
    start, sd = new_reading()
    if abs(start) <= 3 * sd:
        raise InputError("A threshold in % is relative to a new unit's reading, which is about zero. Give a number.")
    return number * start
