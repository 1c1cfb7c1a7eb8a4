"""From a user's `Readings` to the `Rows` that a model's filter steps through. A fault becomes a status."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxprog.errors import InputError, listing
from jaxprog.model.base import Model
from jaxprog.model.readings import JUNK_FROM, Readings, Rows, UnsplitRows
from jaxprog.model.status import Status
from jaxprog.numerics.vectorising import each_unit


class Prepared(NamedTuple):
    """Rows in the user's units. A unit whose status is `DIVERGED` or above is left with padding only.

    Attributes:
        load_names: those of the first columns of the rows' loads, which the derived ones follow.
    """

    rows: Rows
    status: Int[Array, " units"]
    seeds: UInt32[Array, " units"]
    load_names: tuple[str, ...]


def prepare(
    model: Model,
    readings: Readings,
    trailing: Bool[ArrayLike, "#units"] | None = None,
    since: Float[Array, " units"] | None = None,
    held: Float[Array, "units columns"] | None = None,
    read: bool = True,
    planned: bool = False,
) -> Prepared:
    """Check, fill in and order the readings for a model. Each unit ends at its last reading.

    Args:
        trailing: the units that, if they have no reading, age through all their rows. None is every unit, read or not.
        since, held: the age from which each unit carries on, and its loads then.
        read: as in `Model.load_order`.
        planned: the values only mark where readings are to be drawn, so the model cannot rule them out.
    """
    if not isinstance(readings, Readings):
        given = "an array" if hasattr(readings, "dtype") else f"a {type(readings).__name__}"
        raise InputError(
            f"Expected core.Readings, not {given}. Use core.Readings(times, values), or a Fleet's to_readings()."
        )
    if readings.times.ndim > 2:
        raise InputError(f"These readings are a batch of fleets, of shape {readings.times.shape}. Use jax.vmap.")
    if readings.times.ndim == 1:  # One unit, as under a `vmap` over the units.
        readings = jax.tree.map(lambda leaf: leaf[None], readings)
    names, loads, impossible = _own_loads(model, readings, read)
    units = len(readings.times)
    since = jnp.zeros(units) if since is None else since
    held = None if held is None else held[:, : len(names)]
    trailing = None if trailing is None else jnp.broadcast_to(trailing, units)
    needed = len({each.name for each in model.load_ranges})
    values = readings.values
    if (rule := model.reading_range) is not None and not planned:
        values = jnp.where(rule.accepts(values) | jnp.isnan(values), values, jnp.inf)
    items = readings.times, values, loads, impossible, since, held, trailing
    rows, status = each_unit(_unit_rows, (needed, model.averages_repeats), items)
    rows = rows._replace(censored=readings.censored)
    kind = UnsplitRows if model.longest_step is not None and model.splits_gaps else Rows
    return Prepared(kind(*rows._replace(load=model.derived_loads(rows.load))), status, readings.seeds, names)


def _own_loads(model: Model, readings: Readings, read: bool) -> tuple[tuple[str, ...], Array, Bool[Array, " units"]]:
    """The names and the loads in the model's order, with impossible ones made missing; and the units that had any."""
    given = readings.load_names
    if given is None:
        own = tuple(dict.fromkeys(model.load_order((), read)))
        given = (*own, *(f"load {place}" for place in range(len(own), readings.loads.shape[-1])))
        given = given[: readings.loads.shape[-1]]
    names = model.load_order(given, read)
    if absent := [name for name in names if name not in given]:
        raise InputError(
            f"The model needs the load {listing(absent)}, but the readings have {listing(given) or 'none'}."
        )
    columns, impossible = [], jnp.zeros(len(readings.loads), bool)
    for name in names:
        load = readings.loads[..., given.index(name)]
        for each in (each for each in model.load_ranges if each.name == name):
            impossible |= jnp.any(~each.accepts(load) & ~jnp.isnan(load), axis=1)
            load = jnp.where(each.accepts(load), load, jnp.nan)
        columns.append(load)
    return names, jnp.stack(columns, axis=-1) if columns else readings.loads[..., :0], impossible


def _unit_rows(
    needed: int,
    averages_repeats: bool,
    time: Float[Array, " rows"],
    value: Float[Array, "rows channels"],
    load: Float[Array, "rows loads"],
    impossible: Bool[Array, ""],
    since: Float[Array, ""],
    held: Float[Array, " loads"] | None,
    trailing: Bool[Array, ""] | None,
) -> tuple[Rows, Int[Array, ""]]:
    usable, position = jnp.abs(value) < JUNK_FROM, jnp.arange(len(time))
    seen = usable.any(1)
    last = jnp.max(jnp.where(seen, position, -1))
    used = jnp.ones_like(seen) if trailing is None else (position <= last) | (trailing & (last < 0))
    known = ~jnp.isnan(load) & used[:, None]
    first = (
        jnp.where(known.any(0), jnp.take_along_axis(load, known.argmax(0)[None], 0)[0], jnp.nan)
        if load.size
        else load[0]
    )

    def carry_on(before: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (age, last_load), (time, load, used) = before, row
        valid = used & (time >= age) & (time < jnp.inf)
        time, load = jnp.where(valid, time, age), jnp.where(valid & ~jnp.isnan(load), load, last_load)
        return (time, load), (time, time - age, load, valid)

    start = since, first if held is None else jnp.where(jnp.isnan(held), first, held)
    time, dt, load, valid = jax.lax.scan(carry_on, start, (time, load, used))[1]
    troubles = {
        Status.BAD_TIME: jnp.any(seen & ~valid),
        Status.DIVERGED: jnp.isnan(load[0, :needed]).any() & valid.any(),
        Status.BAD_READING: impossible | jnp.any(jnp.abs(value) >= JUNK_FROM),
    }
    status = jnp.max(jnp.stack([jnp.where(found, int(code), 0) for code, found in troubles.items()]))
    sound = status < Status.DIVERGED
    value, dt = jnp.where(usable & sound, value, jnp.nan), jnp.where(sound, dt, 0)
    # Any finite load keeps the gradient of a unit that is left out from being NaN.
    load = jnp.where(sound, load, jnp.nan_to_num(load))
    return Rows(time, dt, _mean_per_age(value, dt) if averages_repeats else value, load), status


def _mean_per_age(value: Float[Array, "rows 1"], dt: Float[Array, " rows"]) -> Float[Array, "rows 1"]:
    """Readings at one age that disagree become their mean, on the first of their rows."""
    seen, position, visit = ~jnp.isnan(value), jnp.arange(len(dt))[:, None], jnp.cumsum(dt > 0)

    def by_age(reduce: Callable[..., Array], column: Array, blank: float) -> Array:
        return reduce(jnp.where(seen, column, blank), visit, len(dt) + 1, indices_are_sorted=True)[visit]

    mean = by_age(jax.ops.segment_sum, value, 0) / jnp.maximum(by_age(jax.ops.segment_sum, seen, 0), 1)
    disagree = by_age(jax.ops.segment_max, value, -jnp.inf) > by_age(jax.ops.segment_min, value, jnp.inf)
    is_first = position == by_age(jax.ops.segment_min, position, len(dt))
    return jnp.where(disagree, jnp.where(is_first, mean, jnp.nan), value)
