"""The verbs `predict`, `forecast` and `lifetime`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxprog.core.fitting import Solution, model_and_draws
from jaxprog.core.methods import MethodState, fitted_method
from jaxprog.core.tracking import State, blanked, track, tracked_state
from jaxprog.errors import InputError, check_choice, listing
from jaxprog.inference.filters.base import filter_for
from jaxprog.inference.tracking import ParameterDraws, Tracked, draw_count
from jaxprog.life.fleet_life import Life
from jaxprog.life.prediction import PredictionOptions, checked_paths, forecast_health, predict_life
from jaxprog.model.base import Model, channel_count
from jaxprog.model.law import Direction
from jaxprog.model.preparation import prepare
from jaxprog.model.readings import Readings, broadcast
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.model.schedules import Future, Schedule, future_of
from jaxprog.model.status import Status
from jaxprog.models.joint.fleet import failure_life
from jaxprog.numerics.draws import Key, Seed, key_words
from jaxprog.numerics.tracing import as_array, call_jitted
from jaxprog.numerics.vectorising import over_units

ArrayLoad = ArrayLike | Mapping[str, ArrayLike] | Schedule | Literal["past", "last"] | None


class _Request(NamedTuple):
    """The arguments of `predict`, with every number an array so that one program serves all of its values."""

    threshold: Array
    load: ArrayLoad
    direction: Array | None
    horizon: Array | None
    simulate: bool
    paths: int
    key: Key


def predict(
    model: Model | Solution,
    state: State | Readings,
    threshold: ArrayLike | None = None,
    *,
    load: ArrayLoad = None,
    direction: Direction | ArrayLike | None = None,
    horizon: Scalar | None = None,
    simulate: bool = False,
    paths: int = 1000,
    key: Seed = None,
) -> Life:
    """Each unit's remaining life, from its last reading until its true health first meets the threshold.

    Args:
        model: the one that tracked the state. A solution with draws gives the mixture over them.
        state: from `track`; or readings, to track with the model's own filter.
        threshold: a level of health, for all units or one for each. Without one, a `JointModel` fails by its hazards.
        load: the future load: a number or numbers by name, for all units or one for each; a `Schedule`; "past"; or
            "last". By default "past" for a model that names its loads, and otherwise "last".
        direction: "rising" or "falling", or +1 or -1 for each unit; by default, as seen from a new unit's health.
        horizon, simulate, paths, key: as in `jp.predict`.

    Returns:
        A `Life`, whose quantiles and probabilities have a first axis of units.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> readings = jp.core.Readings(jnp.arange(1.0, 4), jnp.array([[1.1, 1.9, 3.0]]))
        >>> life = jax.jit(jp.core.predict)(model, jp.core.track(model, readings), 10.0)
        >>> round(float(life.quantile(0.5)[0]), 1)
        7.0
    """
    if (method := fitted_method(model)) is not None:
        if threshold is None:
            raise InputError("On arrays, auto and fusion need a threshold.")
        known = track(model, state, key=key) if isinstance(state, Readings) else state
        if not (isinstance(known, MethodState) and type(known.model) is type(method)):
            raise InputError("The state was tracked with another model. Track the readings again with this one.")
        request = _request(threshold, load, direction, horizon, simulate, paths, key)
        return call_jitted(type(method).predict_arrays, method, known, request)
    if threshold is None:
        if load is not None or direction is not None:
            raise InputError("Without a threshold, load= and direction= would have no effect.")
        return call_jitted(
            failure_life, over_units, _tracked(model, state, key), None if horizon is None else as_array(horizon)
        )
    request = _request(threshold, load, direction, horizon, simulate, paths, key)
    return call_jitted(_predict, _tracked(model, state, key), request)


def forecast(
    model: Model | Solution,
    state: State | Readings,
    ahead: ArrayLike | Sequence[float],
    *,
    load: ArrayLoad = None,
    levels: ArrayLike | Sequence[float] = (0.05, 0.5, 0.95),
    paths: int = 1000,
    key: Seed = None,
) -> Float[Array, "units times levels"]:
    """Quantiles of each unit's true health in the future.

    Args:
        model, state, load, paths, key: as in `predict`.
        ahead: times after each unit's last reading: one, a vector, or a row for each unit.
        levels: of the quantiles.

    Returns:
        An array shaped (units, times, levels).

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> readings = jp.core.Readings(jnp.arange(1.0, 4), jnp.array([[1.1, 1.9, 3.0]]))
        >>> round(float(jp.core.forecast(model, readings, 2.0)[0, 0, 1]), 1)
        5.0
    """
    points = jnp.atleast_1d(as_array(ahead), as_array(levels))
    return call_jitted(
        _forecast, _tracked(model, state, key), *points, checked_paths(paths), key_words(key), as_arrays(load)
    )


def lifetime(
    model: Model | Solution,
    threshold: ArrayLike,
    *,
    load: ArrayLoad = None,
    direction: Direction | ArrayLike | None = None,
    horizon: Scalar | None = None,
    simulate: bool = False,
    paths: int = 4000,
    key: Seed = None,
) -> Life:
    """The life of a new unit that has not been read. `quantile(0.1)` of the result is B10.

    Args:
        model, threshold, load, direction, horizon, simulate, paths, key: as in `predict`.

    Returns:
        A `Life` with one row, or with one for each of several thresholds or constant loads.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> round(float(jp.core.lifetime(model, 10.0).quantile(0.1)[0]), 1)
        9.6
    """
    return call_jitted(
        _lifetime, *model_and_draws(model), _request(threshold, load, direction, horizon, simulate, paths, key)
    )


def first_loads(names: tuple[str, ...], future: Future) -> tuple[Future, dict[str, Quantity]]:
    """A new unit's future with its loads named, and the loads at its start, shaped (units, 1)."""
    if isinstance(future, str) or (names and future is None):
        raise InputError(f"A new unit has no past load. Give its {listing(names) or 'load'} in use with load=.")
    if future is None:
        return None, {}
    future = future._replace(loads=future.named(names or ("load",)))
    return future, {name: column[:, 0, :1] for name, column in future.loads.items()}


def _request(
    threshold: ArrayLike,
    load: ArrayLoad,
    direction: Direction | ArrayLike | None,
    horizon: Scalar | None,
    simulate: bool,
    paths: int,
    key: Seed,
) -> _Request:
    if isinstance(threshold, str):
        raise InputError(f"The core takes the threshold as a level of health, not {threshold!r}.")
    if isinstance(direction, str):
        check_choice("direction", direction, ("rising", "falling"))
        direction = 1 if direction == "rising" else -1
    signs, reach = (None if each is None else as_array(each) for each in (direction, horizon))
    if reach is not None and reach.ndim:
        raise InputError(f"horizon is one time for all units, but has shape {reach.shape}.")
    return _Request(
        as_array(threshold), as_arrays(load), signs, reach, bool(simulate), checked_paths(paths), key_words(key)
    )


def as_arrays(load: ArrayLoad) -> ArrayLoad:
    if callable(load):
        raise InputError(
            "A function that draws loads runs on the host. Draw them with JAX and use vmap, or use jp.predict."
        )
    if load is None or isinstance(load, str):
        return load
    return jax.tree.map(as_array, load, is_leaf=lambda node: isinstance(node, list | tuple))


def _tracked(source: Model | Solution, state: State | Readings, key: Seed) -> Tracked:
    """The tracked units, with this model and its draws in place of those that tracked them."""
    model, draws = model_and_draws(source)
    known = (state if isinstance(state, State) else track(source, state, key=key)).tracked
    if known.seeds.ndim > 1:
        raise InputError(f"This state is a batch of fleets, of shape {known.seeds.shape}. Use jax.vmap.")
    if type(model) is not type(known.model) or model.dim != known.model.dim:
        raise InputError("The state was tracked with another model. Track the readings again with this one.")
    if draws is not None and draw_count(draws) != draw_count(known.parameters):
        raise InputError("The state was tracked without these draws of the parameters. Track with the solution itself.")
    return dataclasses.replace(known, model=model, parameters=draws, draws=known.draws if draws else None)


def _predict(tracked: Tracked, request: _Request) -> Life:
    future = future_of(request.load, len(tracked.seeds), request.paths, request.key)
    return _life(tracked, request, future)


def _life(tracked: Tracked, request: _Request, future: Future) -> Life:
    threshold, _, direction, horizon, simulate, paths, key = request
    threshold = broadcast("threshold", threshold, tracked.seeds.shape)
    direction = (
        None if direction is None else broadcast("direction", jnp.where(direction < 0, -1, 1), tracked.seeds.shape)
    )
    invalid = ~jnp.isfinite(threshold) | (False if horizon is None else ~(horizon > 0))
    status = jnp.maximum(tracked.input_status, invalid * int(Status.DIVERGED))
    options = PredictionOptions(threshold, direction, horizon, simulate, paths, key, future)
    return predict_life(over_units, dataclasses.replace(tracked, input_status=status), options)[0]


def _forecast(tracked: Tracked, ahead: Array, levels: Array, paths: int, key: Key, load: ArrayLoad) -> Array:
    ahead = broadcast("ahead", ahead, (len(tracked.seeds), ahead.shape[-1]))
    valid, future = (ahead >= 0) & (ahead < jnp.inf), future_of(load, len(ahead), paths, key)
    bands = forecast_health(over_units, tracked, jnp.where(valid, ahead, 0), levels, paths, key, future)
    return blanked(tracked.status, jnp.where(valid[..., None] & (levels >= 0) & (levels <= 1), bands, jnp.nan))


def _lifetime(model: Model, draws: ParameterDraws | None, request: _Request) -> Life:
    future, loads = first_loads(model.load_names, future_of(request.load, None, request.paths, request.key))
    units = max([request.threshold.size, *map(len, loads.values())])
    blank = Readings(0.0, jnp.full((units, 1), jnp.nan), loads=loads)
    channels = channel_count(model, prepare(model, blank, read=False).rows.load[0, 0])
    blank = Readings(0.0, jnp.full((units, 1, channels), jnp.nan), loads=loads)
    tracked = tracked_state(
        model, draws, filter_for(model, None), jnp.asarray(request.key), blank, None, read=False
    ).tracked
    life = _life(tracked, request, future)
    return dataclasses.replace(life, status=jnp.where(life.status == Status.NO_READINGS, 0, life.status))
