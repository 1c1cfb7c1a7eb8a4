"""The verbs `track`, `update` and `smooth`."""

import dataclasses
from typing import Any

from jaxtyping import PRNGKeyArray

from jaxprog.api.arguments import Source, as_fleet, as_predictor
from jaxprog.data.fleet import Fleet
from jaxprog.data.merge import with_columns
from jaxprog.data.metadata import admit
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.methods.choice import tracker_of
from jaxprog.numerics.draws import as_key
from jaxprog.numerics.tracing import is_traced
from jaxprog.results.history import History
from jaxprog.results.state import State
from jaxprog.results.status import warn_of
from jaxprog.results.summaries import counted


def track(
    model: Source,
    fleet: Fleet,
    *,
    filter: Filter | str | None = None,
    history: bool = False,
    key: PRNGKeyArray | int | None = None,
) -> Any:
    """Estimate each unit's state at its last reading. The result is a `State`.

    With a Gaussian filter, `jax.grad` of the state's `log_likelihood` works on the model's parameters.

    Args:
        model: a fit or a model.
        filter: a filter or its name; by default the model's own.
        history: also keep the estimate at every row, as `state.history`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.track(model, fleet).health.round(2)
        array([2.98])
    """
    predictor, fleet = as_predictor(model), as_fleet(fleet)
    state = predictor.track(fleet, as_key(key), filter=filter)
    if history:
        state = dataclasses.replace(state, history=predictor.history(fleet, as_key(key), filter=filter))
    return _announced(state)


def update(state: State, fleet: Fleet) -> Any:
    """Carry a tracked state on with new readings and new units, without the old readings.

    A reading from before a unit's last one is left out, and so is one that was used already; a warning counts them,
    unless they are just the unit's whole history again. Another reading at the time of the last one is used. Loads
    that are logged after the last reading wait for the next.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.update(jp.track(model, fleet.until(2)), fleet).health.round(2)
        array([2.98])
    """
    if not isinstance(state, State):
        raise InputError(f"Expected a state from jp.track, not a {type(state).__name__}.")
    if (events := as_fleet(fleet, events=True).events) is not None and events.failed.any():
        raise InputError("A state cannot take in failures, since they begin new lives. Track the whole history again.")
    fleet = as_fleet(fleet)
    updated = tracker_of(state).update(state, fleet)
    _warn_of_left_out(fleet, state)
    return _announced(updated)


def smooth(
    model: Source, fleet: Fleet, *, filter: Filter | str | None = None, key: PRNGKeyArray | int | None = None
) -> History:
    """Estimate each unit's state at every row from all of its readings, earlier and later.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.smooth(model, fleet).health.round(2)
        array([[1.02, 1.97, 2.98]])
    """
    return as_predictor(model).history(as_fleet(fleet), as_key(key), filter=filter, smooth=True)


def _warn_of_left_out(fleet: Fleet, state: State) -> None:
    arrivals = admit(with_columns(fleet, state.record.labels, state.metadata.labels), state.record)
    if arrivals.left_out is not None and (count := arrivals.left_out.sum()):
        warn(
            f"Unit {listing(arrivals.metadata.units[arrivals.left_out > 0])}: {counted(count, 'reading')} left"
            " out, as repeated or older than the unit's last. To use a late or corrected reading, track the whole"
            " history again."
        )


def _announced(state: State) -> State:
    if not is_traced(state):
        warn_of(state.record, state.codes)
    return state
