"""The verbs `track`, `update` and `smooth`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxprog.core.fitting import Solution, model_and_draws
from jaxprog.core.methods import MethodState, fitted_method
from jaxprog.errors import InputError, listing
from jaxprog.inference.filters.base import Filter, filter_for, scale_for, smoother_for
from jaxprog.inference.tracking import ParameterDraws, Tracked, UnitState, bound, track_unit, unit_history
from jaxprog.model.base import Model
from jaxprog.model.loads import PastLoads
from jaxprog.model.parameters import to_internal
from jaxprog.model.preparation import Prepared, prepare
from jaxprog.model.readings import Readings
from jaxprog.model.scale import LEVEL
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Seed, key_words
from jaxprog.numerics.tracing import call_jitted
from jaxprog.numerics.vectorising import over_units


class State(eqx.Module):
    """Each unit at its last reading, in the user's units and under the estimated parameters.

    Attributes:
        time: the unit's age.
        log_likelihood: of its readings so far.
        status: its `Status`.
    """

    time: Float[Array, " units"]
    mean: Float[Array, "units dim"]
    covariance: Float[Array, "units dim dim"]
    health: Float[Array, " units"]
    log_likelihood: Float[Array, " units"]
    status: Int[Array, " units"]
    tracked: Tracked = eqx.field(repr=False)
    filter: Filter = eqx.field(repr=False)
    key: UInt32[Array, "2"] = eqx.field(repr=False)


class Smoothed(NamedTuple):
    """Each unit at each row, given all of its readings. A row without a valid time repeats the one before."""

    time: Float[Array, "units readings"]
    mean: Float[Array, "units readings dim"]
    covariance: Float[Array, "units readings dim dim"]
    health: Float[Array, "units readings"]
    health_sd: Float[Array, "units readings"]
    status: Int[Array, " units"]


def track(
    model: Model | Solution, readings: Readings, *, filter: Filter | str | None = None, key: Seed = None
) -> State:
    """Estimate each unit's state at its last reading. A solution's draws of the parameters are tracked as well.

    Args:
        model: a model, or a `Solution`.
        readings: a fleet, with values shaped (units, readings, channels).
        filter: a filter or its name; by default the model's own.
        key: a seed or a JAX key, for a particle filter.

    Returns:
        A `State`, whose arrays have a first axis of units. That of auto or fusion has `time`, `health` and `status`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> readings = jp.core.Readings(jnp.arange(1.0, 4), jnp.array([[1.1, 1.9, 3.0]]))
        >>> round(float(jp.core.track(model, readings).health[0]), 1)
        3.0
    """
    if (method := fitted_method(model)) is not None:
        return call_jitted(type(method).track_arrays, method, readings, None, filter, key_words(key))  # type: ignore[return-value]
    model, draws = model_and_draws(model)
    return call_jitted(tracked_state, model, draws, filter_for(model, filter), key_words(key), readings, None)


def update(state: State, readings: Readings) -> State:
    """Continue tracking with later readings of the same units.

    Args:
        state: from `track` or `update`.
        readings: the new ones, with the units in the same order. NaN stands for no new reading. Rows after a unit's
            last reading are not used, so send a load that was logged then with the next reading.

    Returns:
        The new `State`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> readings = jp.core.Readings(jnp.arange(1.0, 4), jnp.array([[1.1, 1.9, 3.0]]))
        >>> later = jp.core.Readings(readings.times + 3, readings.values + 3)
        >>> jp.core.update(jp.core.track(model, readings), later).time.tolist()
        [6.0]
    """
    if isinstance(state, MethodState):
        if isinstance(readings, Readings) and readings.seeds.size != state.seeds.size:
            raise InputError(
                f"The state has {state.seeds.size} units, but the new readings have {readings.seeds.size}."
            )
        return call_jitted(type(state.model).track_arrays, state.model, readings, state, None, key_words(None))  # type: ignore[return-value]
    if not isinstance(state, State):
        raise InputError(f"Expected a state from core.track, not a {type(state).__name__}.")
    known = state.tracked
    return call_jitted(tracked_state, known.model, known.parameters, state.filter, state.key, readings, known)


def smooth(
    model: Model | Solution, readings: Readings, *, filter: Filter | str | None = None, key: Seed = None
) -> Smoothed:
    """Estimate each unit's state at every row from all of its readings, earlier and later.

    Args:
        model, readings, filter, key: as in `track`.

    Returns:
        `Smoothed`, whose arrays have the first axes (units, readings).

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> readings = jp.core.Readings(jnp.arange(1.0, 4), jnp.array([[1.1, 1.9, 3.0]]))
        >>> [round(float(health), 1) for health in jp.core.smooth(model, readings).health[0]]
        [1.0, 2.0, 3.0]
    """
    model = model_and_draws(model)[0]
    filter = smoother_for(model, filter)
    return call_jitted(_smooth, model, filter, key_words(key), readings)


def tracked_state(
    model: Model,
    draws: ParameterDraws | None,
    filter: Filter,
    key: Array,
    readings: Readings,
    known: Tracked | None,
    read: bool = True,
) -> State:
    if known is None:
        scale, (rows, status, seeds, names) = scale_for(model), prepare(model, readings, True, read=read)
        counted, past = jnp.zeros(len(seeds), int), PastLoads.of(rows.dt, rows.load)
    else:
        scale, seeds, counted = known.scale, known.seeds, known.counts
        rows, status, _, names = _later(known, readings)
        # `NO_READINGS` is the only status that new readings can clear.
        status = jnp.maximum(status, jnp.where(known.input_status == Status.NO_READINGS, 0, known.input_status))
        past = PastLoads(known.past.sums + PastLoads.of(rows.dt, rows.load).sums)

    def run(parameters: ParameterDraws | None, before: UnitState | None) -> UnitState:
        function, shared = bound(track_unit, model, parameters, scale, key, filter.heavy)
        items = rows.to_internal(scale), seeds, counted, None, before and (before.belief, before.now)
        state = over_units(function, (*shared, filter), items, heavy=filter.heavy, uneven=filter.is_uneven(model))
        return state.added_to(0 if before is None else before.log_likelihood, rows.exact_counts, scale)

    estimate, members = (
        run(None, known.estimate if known else None),
        run(draws, known.draws if known else None) if draws else None,
    )
    counts = counted + rows.counts
    status = jnp.maximum(status, (counts == 0) * int(Status.NO_READINGS))
    tracked = Tracked(model, scale, estimate, seeds, rows.time[:, -1], counts, status, past, names, draws, members)
    shown = (
        scale.states_to_user(estimate.moments.mean, model.state_dimensions),
        scale.covariances_to_user(estimate.moments.covariance, model.state_dimensions),
        tracked.health,
        estimate.log_likelihood,
    )
    mean, covariance, health, log_likelihood = blanked(status, shown)
    return State(tracked.time, mean, covariance, health, log_likelihood, tracked.status, tracked, filter, key)


def blanked(status: Int[Array, " units"], results: PyTree) -> PyTree:
    """Results with NaN for each unit whose readings could not be used."""
    unused = status >= Status.DIVERGED
    return jax.tree.map(lambda leaf: jnp.where(unused.reshape(-1, *[1] * (leaf.ndim - 1)), jnp.nan, leaf), results)


def _later(known: Tracked, readings: Readings) -> Prepared:
    """New readings, with their loads in the order of the old."""
    if isinstance(readings, Readings):
        if readings.seeds.size != len(known.seeds):
            raise InputError(
                f"The state has {len(known.seeds)} units, but the new readings have {readings.seeds.size}."
            )
        wanted, given = tuple(dict.fromkeys(known.load_names)), readings.load_names
        if (readings.loads.shape[-1] < len(wanted)) if given is None else (set(wanted) - set(given)):
            raise InputError(f"The state was tracked with the loads {listing(wanted)}, so the new readings need them.")
        loads = {
            name: readings.loads[..., place if given is None else given.index(name)]
            for place, name in enumerate(wanted)
        }
        values = readings.values.reshape(-1, *readings.values.shape[-2:])
        readings = Readings(readings.times, values, loads=loads, censored=readings.censored)
    return prepare(known.model, readings, known.counts == 0, known.time, known.estimate.now.load)


def _smooth(model: Model, filter: Filter, key: PRNGKeyArray, readings: Readings) -> Smoothed:
    scale, (rows, status, seeds, _) = scale_for(model), prepare(model, readings)
    shared, items = (to_internal(model, scale), filter, key, True), (rows.to_internal(scale), seeds)
    moments, health, health_sd, filtered = over_units(
        unit_history, shared, items, heavy=filter.heavy, uneven=filter.is_uneven(model)
    )
    estimates = (
        scale.states_to_user(moments.mean, model.state_dimensions),
        scale.covariances_to_user(moments.covariance, model.state_dimensions),
        scale.to_user(health, LEVEL),
        health_sd * scale.value,
    )
    troubles = (
        filtered,
        (rows.counts == 0) * int(Status.NO_READINGS),
        ~jnp.isfinite(moments.mean).all((1, 2)) * int(Status.DIVERGED),
    )
    return Smoothed._make((rows.time, *blanked(status, estimates), jnp.stack([status, *troubles]).max(0)))
