"""From a user's `Readings` to the `Rows` that a model's filter steps through. A unit's fault becomes its status.

`filled` and `mean_per_age` state the rules for missing loads and repeated readings. They take one traced unit here,
and the NumPy rows of a whole `Fleet` in the shell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxprog.errors import InputError, listing
from jaxprog.model.base import Model
from jaxprog.model.loads import derived_loads, load_order
from jaxprog.model.readings import JUNK_FROM, Readings, Rows, UnsplitRows
from jaxprog.model.scale import Quantity
from jaxprog.model.status import Status
from jaxprog.numerics.segments import last_marked, running_max, segment_sum
from jaxprog.numerics.tracing import library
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


def prepare_plain(readings: Readings, names: tuple[str, ...], since: Float[Array, " units"] | None = None) -> Prepared:
    """`prepare` for a method that has no model. It takes the loads `names`, and one that is absent is missing."""
    readings = _one_fleet(readings)
    given, units = readings.load_names or names[: readings.loads.shape[-1]], len(readings.times)
    columns = [readings.loads[..., given.index(name)] if name in given else readings.times * np.nan for name in names]
    loads = jnp.stack(columns, axis=-1) if names else readings.loads[..., :0]
    trailing, since = jnp.full(units, since is None), jnp.zeros(units) if since is None else since
    items = readings.times, readings.values, loads, jnp.zeros(units, bool), since, None, trailing
    rows, status = each_unit(_unit_rows, (0, False), items)
    return Prepared(rows, status, readings.seeds, names)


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
        read: as in `load_order`.
        planned: the values only mark where readings are to be drawn, so the model cannot rule them out.
    """
    readings = _one_fleet(readings)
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
    return Prepared(kind(*rows._replace(load=derived_loads(model, rows.load))), status, readings.seeds, names)


def _one_fleet(readings: Readings) -> Readings:
    if not isinstance(readings, Readings):
        given = "an array" if hasattr(readings, "dtype") else f"a {type(readings).__name__}"
        raise InputError(
            f"Expected core.Readings, not {given}. Use core.Readings(times, values), or a Fleet's to_readings()."
        )
    if readings.times.ndim > 2:
        raise InputError(f"These readings are a batch of fleets, of shape {readings.times.shape}. Use jax.vmap.")
    # A `vmap` over the units leaves one unit without its axis.
    return jax.tree.map(lambda leaf: leaf[None], readings) if readings.times.ndim == 1 else readings


def _own_loads(model: Model, readings: Readings, read: bool) -> tuple[tuple[str, ...], Array, Bool[Array, " units"]]:
    """The names and the loads in the model's order, with impossible ones made missing; and the units that had any."""
    given = readings.load_names
    if given is None:
        own = tuple(dict.fromkeys(load_order(model, (), read)))
        given = (*own, *(f"load {place}" for place in range(len(own), readings.loads.shape[-1])))
        given = given[: readings.loads.shape[-1]]
    names = load_order(model, given, read)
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
    used &= jnp.abs(time) < jnp.inf
    age = jnp.maximum(running_max(jnp.where(used, time, since)), since)
    valid = used & (time >= age)
    time = jnp.where(valid, time, age)
    dt = jnp.diff(time, prepend=since)
    if load.size:
        held = jnp.full(load.shape[1], jnp.nan) if held is None else held
        load = jax.vmap(filled, (1, None, None, 0), 1)(jnp.where(valid[:, None], load, jnp.nan), 0, len(time), held)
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
    if averages_repeats:
        value = mean_per_age(value[:, 0], (dt > 0) | (position == 0))[:, None]
    return Rows(time, dt, value, load), status


def filled(load: Quantity, first: Quantity, end: Quantity, held: Quantity) -> Quantity:
    """A column of loads, in which a missing one is the unit's last known load, or else `held`, or else its next.

    Args:
        first, end: for each row, where its unit's rows begin and end.
        held: for each row, its unit's load before these rows; NaN if there is none.
    """
    xp = library(load)
    known = ~xp.isnan(load)
    before, after = last_marked(known), len(load) - 1 - last_marked(known[::-1])[::-1]
    later = xp.where(after < end, load[after.clip(max=len(load) - 1)], np.nan)
    return xp.where(before >= first, load[before], xp.where(xp.isnan(held), later, held))


def mean_per_age(value: Quantity, is_new_age: Quantity) -> Quantity:
    """A column of readings, in which those at one age that disagree become their mean, on the first of their rows."""
    xp = library(value)
    seen, visit = ~xp.isnan(value), xp.cumsum(is_new_age) - 1

    def total(column: Quantity) -> Quantity:
        return segment_sum(xp.where(seen, column, 0), visit, len(value))[visit]

    before = xp.append(-1, last_marked(seen)[:-1])
    is_repeat = (before >= 0) & (visit[before] == visit)
    disagree = total(is_repeat & (value != value[before])) > 0
    return xp.where(disagree, xp.where(seen & ~is_repeat, total(value) / total(seen).clip(1), np.nan), value)
