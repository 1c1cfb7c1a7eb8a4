"""The verbs `track`, `update`, `retire` and `smooth`."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxprog.api.arguments import Source, as_fleet, as_predictor, fleet_for
from jaxprog.data.binding import in_time_of, with_channels
from jaxprog.data.fleet import Fleet
from jaxprog.data.merge import with_columns
from jaxprog.data.metadata import UnitMetadata, admit
from jaxprog.data.ragged import positions_of
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.methods.choice import tracker_of
from jaxprog.model.status import Status
from jaxprog.numerics.draws import as_key
from jaxprog.numerics.tracing import is_traced
from jaxprog.results.retiring import only_units, silence_after
from jaxprog.results.state import History, State
from jaxprog.results.status import warn_of
from jaxprog.results.summaries import counted


def track(
    model: Source,
    fleet: Fleet,
    *,
    filter: Filter | str | None = None,
    history: bool = False,
    key: PRNGKeyArray | int | None = None,
) -> State:
    """Estimate each unit's state at its last reading.

    With a Gaussian filter, `jax.grad` of the state's `log_likelihood` works on the model's parameters.

    Args:
        model: a fit or a model. A fit also screens the readings, and allows for the error of its parameters.
        fleet: each unit's readings since it was new.
        filter: a filter or its name; by default the model's own.
        history: also keep the estimate at every row, as `state.history`.
        key: a JAX key or a seed, for a particle filter. The default is a fixed seed.

    Returns:
        A `State`, to pass to `update` or `predict`. Its `health`, `time` and `status` have shape (units,).

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.track(model, fleet).health.round(2)
        array([2.98])
    """
    predictor, fleet = as_predictor(model), fleet_for(model, fleet)
    state = predictor.track(fleet, as_key(key), filter=filter)
    if history:
        state = dataclasses.replace(state, history=predictor.history(fleet, as_key(key), filter=filter))
    return _with_warnings(state)


def update(state: State, fleet: Fleet) -> State:
    """Add new readings and new units to a state. The old readings are not needed.

    A reading is left out if it is older than the unit's last one, or was used already. A warning counts such readings,
    unless they are exactly the unit's whole history. A different reading at the time of the last one is used. Loads
    that are logged after the last reading are kept until the next reading. A unit that has missed several readings
    gets the status `stale`.

    Args:
        state: from `track` or `update`. It is not changed.
        fleet: the new readings, with the same columns as before. Units and columns are matched by name.

    Returns:
        A new `State`. It holds the old units in their order, and then the new ones.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.update(jp.track(model, fleet.until(2)), fleet).health.round(2)
        array([2.98])
    """
    if not isinstance(state, State):
        raise InputError(f"Expected a state from jp.track, not a {type(state).__name__}.")
    if (events := as_fleet(fleet, events=True).events) is not None and events.failed.any():
        raise InputError("A failure begins a new life, so update cannot add one. Track the whole history again.")
    fleet = _lined_up(as_fleet(fleet), state.record)
    updated = tracker_of(state).update(state, fleet)
    updated = dataclasses.replace(updated, silence=silence_after(state, updated.record))
    arrivals = admit(with_columns(fleet, state.record.labels, state.metadata.labels), state.record)
    if arrivals.left_out is not None and (count := arrivals.left_out.sum()):
        warn(
            f"Unit {listing(arrivals.metadata.units[arrivals.left_out > 0])}: {counted(count, 'reading')} left"
            " out, as repeated or older than the unit's last. To use a late or corrected reading, track the whole"
            " history again."
        )
    return _with_warnings(updated)


def retire(state: State, units: Iterable) -> State:
    """Returns the `state` without the named `units`. One that is read again later comes back as a new unit.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> state = jp.track(model, jp.Fleet.from_arrays([1, 2], [[1.1, 1.9], [0.9, 2.1]], units=["A", "B"]))
        >>> jp.retire(state, ["A"]).units.tolist()
        ['B']
    """
    if not isinstance(state, State):
        raise InputError(f"Expected a state from jp.track, not a {type(state).__name__}.")
    names = units if isinstance(units, Iterable) and not isinstance(units, str) else [units]
    if not len(kept := np.delete(np.arange(len(state.units)), positions_of(state.record.tail, names))):
        raise InputError("That would retire every unit. Start a new state instead.")
    return only_units(state, kept)


def smooth(
    model: Source, fleet: Fleet, *, filter: Filter | str | None = None, key: PRNGKeyArray | int | None = None
) -> History:
    """Estimate each unit's state at every row from all of its readings, both earlier and later.

    Args:
        model: a fit or a model.
        fleet: each unit's readings since it was new.
        filter: a filter or its name; by default the model's own.
        key: a JAX key or a seed, for a particle filter. The default is a fixed seed.

    Returns:
        A `History`. Its `time` and `health` have shape (units, rows), with NaN after a unit's last row.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]])
        >>> jp.smooth(model, fleet).health.round(2)
        array([[1.02, 1.97, 2.98]])
    """
    return as_predictor(model).history(fleet_for(model, fleet), as_key(key), filter=filter, smooth=True)


def _lined_up(fleet: Fleet, known: UnitMetadata) -> Fleet:
    """With the state's channels, on the state's clock."""
    stamps, are_dates = fleet.time + fleet.start[fleet.owner], fleet.labels.dated
    if len(stamps) and (
        known.labels.dated is False if are_dates else known.labels.dated and stamps.max() < known.start.min()
    ):
        new, old = ("dates", "ages") if are_dates else ("ages", "dates")
        raise InputError(f"The new readings have {new}, but the state was tracked with {old}. Give them on its clock.")
    fleet = in_time_of(fleet, known.labels, "the state")
    return with_channels(fleet, known.labels.channels, "the state") if fleet.observed.any() else fleet


def _with_warnings(state: State) -> State:
    if not is_traced(state):
        warn_of(state.record, np.maximum(state.codes, state.stale * int(Status.STALE)))
    return state
