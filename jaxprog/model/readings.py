"""Readings as arrays: as a user gives them, and as a filter steps through them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from jaxprog.errors import InputError
from jaxprog.model.events import Events
from jaxprog.model.scale import LEVEL, TIME, Scale
from jaxprog.numerics.tracing import as_array, fresh, unmasked

# Instruments write 9.9e37 and the like for a reading that is out of range.
JUNK_FROM = 1e30


class Rows(NamedTuple):
    """One unit's rows, or a fleet's with a leading axis. A row with dt = 0 and no value changes nothing: padding.

    Attributes:
        censored: -1 where the first channel's reading is known only to lie below its value, and +1 above.
    """

    time: Float[Array, "*units rows"]
    dt: Float[Array, "*units rows"]
    value: Float[Array, "*units rows channels"]
    load: Float[Array, "*units rows loads"]
    censored: Float[Array, "*units rows"] | None = None

    @property
    def counts(self) -> Int[Array, "*units"]:
        """The number of readings that are not missing."""
        return jnp.sum(~jnp.isnan(self.value), axis=(-2, -1))

    @property
    def exact_counts(self) -> Int[Array, "*units"]:
        """The number of readings that are not censored. Their likelihood is a density, so it depends on their units."""
        if self.censored is None:
            return self.counts
        return self.counts - jnp.sum((self.censored != 0) & ~jnp.isnan(self.value[..., 0]), axis=-1)

    def to_internal(self, scale: Scale) -> Self:
        time, dt = scale.to_internal(self.time, TIME), scale.to_internal(self.dt, TIME)
        return self._replace(time=time, dt=dt, value=scale.to_internal(self.value, LEVEL))


class UnsplitRows(Rows):
    """Rows whose gaps may exceed the model's longest step, and must be crossed in sub-steps."""


class ScheduledRows(Rows):
    """Rows of units that were all read at the same distinct times, in every channel, and have no loads.

    Only padding is missing, or a whole unit that is padding. So the covariances of a linear model serve all units.
    """

    @property
    def seen(self) -> Bool[Array, "*units rows"]:
        return (self.dt > 0) | (jnp.arange(self.dt.shape[-1]) == 0)


class Readings(eqx.Module):
    """A fleet as a pytree of arrays, each with a leading axis of units and in the floating-point type in force.

    Args:
        times: the age at each reading, in order; it broadcasts to (units, readings).
        values: shaped (units, readings[, channels]), or a vector for one unit. NaN is missing, and pads a short unit.
        loads: what was in force from the row before up to each row. A mapping from names to arrays that broadcast
            to (units, readings), or an array (units, readings[, loads]) in the model's order. NaN is the last known.
        seeds: a whole number for each unit, from which its random draws follow; by default its position.
        events: how each unit's life ended, for a `JointModel`.
        censored: -1 where the first channel is known only to lie below its value, +1 above, and 0 where it is exact.
    """

    times: Float[Array, "units readings"]
    values: Float[Array, "units readings channels"]
    loads: Float[Array, "units readings loads"]
    seeds: UInt32[Array, " units"]
    load_names: tuple[str, ...] | None = eqx.field(static=True)
    events: Events | None
    censored: Float[Array, "units readings"] | None

    def __init__(
        self,
        times: ArrayLike | Sequence,
        values: ArrayLike | Sequence,
        *,
        loads: Mapping[str, ArrayLike] | ArrayLike | None = None,
        seeds: ArrayLike | None = None,
        events: Events | None = None,
        censored: ArrayLike | None = None,
    ) -> None:
        values = as_array(values)
        if not 1 <= values.ndim <= 3 or not values.size:
            raise InputError(f"values must be shaped (units, readings[, channels]), not {values.shape}.")
        self.values = jnp.atleast_3d(values)
        shape = self.values.shape[:2]
        self.times = broadcast("times", times, shape)
        self.seeds = broadcast("seeds", jnp.arange(shape[0]) if seeds is None else seeds, shape[:1], jnp.uint32)
        self.censored = None if censored is None else jnp.sign(broadcast("censored", censored, shape))
        self.events = None if events is None else _checked_events(events, shape[:1])
        if isinstance(loads, Mapping | None):
            columns = [broadcast(name, load, shape) for name, load in (loads or {}).items()]
            self.loads = jnp.stack(columns, axis=-1) if columns else jnp.zeros((*shape, 0))
            self.load_names = tuple(loads or ())
        else:
            table = as_array(loads)
            table = table if table.ndim == 3 else table[..., None]
            self.loads, self.load_names = broadcast("loads", table, (*shape, table.shape[-1])), None


def _checked_events(events: Events, shape: tuple[int, ...]) -> Events:
    """A record whose ages are out of order becomes NaN."""
    if not jnp.issubdtype(jnp.asarray(fresh(events[1])).dtype, jnp.number):
        raise InputError(
            "failed_by is an age, not a flag. For durations and flags, give"
            " Events(durations, jnp.where(flags, durations, jnp.inf))."
        )
    kinds = zip(Events._fields, Events(*events), (float, float, int, float), strict=True)
    events = Events(*(broadcast(name, ages, shape, kind) for name, ages, kind in kinds))
    is_ordered = (events.entry >= 0) & (events.entry <= events.working) & (events.working <= events.failed_by)
    return events._replace(working=jnp.where(is_ordered, events.working, jnp.nan))


def broadcast(name: str, array: ArrayLike | Sequence, shape: tuple[int, ...], dtype: DTypeLike = float) -> Array:
    """An argument as an array of a shape, or an error that names it."""
    array = jnp.asarray(fresh(unmasked(array))).astype(dtype)
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, which does not broadcast to {shape}.") from None
