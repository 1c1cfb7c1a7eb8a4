"""The closed loop for a block of units: inspect, filter, decide, and renew."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxprog.errors import InputError
from jaxprog.life.fleet_life import Life
from jaxprog.model.law import Number
from jaxprog.model.scale import Scalar
from jaxprog.numerics.tracing import Packed
from jaxprog.policies.costs import Counts
from jaxprog.policies.paths import Reading, Units
from jaxprog.policies.rules import Inspection, Policy

PerUnit = Float[Array, " units"]

MOST_INSPECTIONS = 10_000


class Observer(Protocol):
    """The model that a policy believes, with its filter."""

    def tracked(self, before: PyTree | None, reading: Reading) -> PyTree: ...

    def estimates(self, state: PyTree) -> tuple[PerUnit, Life]: ...


class Service(NamedTuple):
    """How maintenance is carried out. A `hidden` failure is found at the next inspection or planned replacement."""

    direction: Number
    lead_time: Scalar
    hidden: bool


class _Loop(NamedTuple):
    """Each unit after some inspections. `due` and `found` are infinite until a replacement is ordered, or a hidden
    failure is found."""

    turn: Int[Array, ""]
    running: Bool[Array, " units"]
    age: PerUnit
    due: PerUnit
    found: PerUnit
    inspections: PerUnit
    read_at: PerUnit
    reading: PerUnit
    state: Packed


def run_cycle(
    policy: Policy, observer: Observer, service: Service, units: Units, start: PerUnit, key: PRNGKeyArray
) -> tuple[Counts, PerUnit]:
    """Each unit from the age `start` until it is renewed, with its age then. A unit that is not new is read first.

    A unit's counts are NaN if the policy gives it a wait that is not positive, or never stops inspecting it.
    """
    limit, never = jnp.minimum(policy.age_limit, units.end), jnp.full_like(start, jnp.inf)

    def inspect(loop: _Loop) -> _Loop:
        seen = Inspection(
            loop.age, loop.reading, *service[:2], loop.read_at, lambda: observer.estimates(loop.state.unpack())
        )
        replace, wait = _decision(policy, seen)
        replace &= loop.running & (loop.turn > 0)
        stays = loop.running & ~replace
        due = jnp.where(replace, loop.age + service.lead_time, jnp.where(stays & ~(wait > 0), jnp.nan, loop.due))
        age = loop.age + wait
        goes_on, broken = stays & (wait > 0) & (age < limit), ~(age < units.life)
        inspected, running = goes_on & (service.hidden | ~broken), goes_on & ~broken
        found = jnp.where(inspected & broken, age, loop.found)
        age, turn = jnp.where(running, age, loop.age), loop.turn + 1

        reading = units.read(age, key + jnp.array([0, turn], jnp.uint32))
        # The filter must not take one reading for two.
        is_new = running & (reading.age > loop.read_at)
        state = observed(loop.state.unpack(), reading, is_new)
        read_at = jnp.where(is_new, reading.age, loop.read_at)
        return _Loop(turn, running, age, due, found, loop.inspections + inspected, read_at, reading.values[:, 0], state)

    def observed(before: PyTree | None, reading: Reading, is_new: Bool[Array, " units"]) -> Packed:
        reading = reading._replace(values=jnp.where(is_new[:, None], reading.values, jnp.nan))
        return Packed.of(observer.tracked(before, reading) if policy.predicts else None)

    due, found, inspections = never, never, 0 * start
    if policy.inspects:
        first, is_used = units.read(start, key), start > 0
        first = first._replace(age=is_used * first.age)
        latest = first.age, jnp.where(is_used, first.values[:, 0], jnp.nan), observed(None, first, is_used)
        loop = _Loop(jnp.asarray(0), start < limit, start, due, found, inspections, *latest)
        loop = jax.lax.while_loop(lambda loop: loop.running.any() & (loop.turn < MOST_INSPECTIONS), inspect, loop)
        due, found, inspections = jnp.where(loop.running, jnp.nan, loop.due), loop.found, loop.inspections

    planned = jnp.minimum(due, policy.age_limit)
    due = jnp.minimum(planned, jnp.where(units.life <= units.end, jnp.inf, units.end))
    failed = units.life <= due
    noticed = jnp.minimum(found, jnp.maximum(units.end, units.life)) if service.hidden else units.life
    end = jnp.where(failed, jnp.minimum(noticed + service.lead_time, due), due) + 0 * jnp.minimum(units.life, 1)
    replaced, downtime = ~failed & (planned <= units.end), jnp.where(failed, end - units.life, 0)
    counts = Counts(end - start, downtime, failed, replaced, 0 * start, inspections, ~failed & ~replaced)
    return Counts(*(column + 0 * end for column in counts)), end


def _decision(policy: Policy, seen: Inspection) -> tuple[Bool[Array, " units"], PerUnit]:
    try:
        replace, wait = policy.decide(seen)
        return jnp.broadcast_to(replace, seen.age.shape).astype(bool), jnp.broadcast_to(wait, seen.age.shape) * 1.0
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            "A policy must return (replace, wait), each a scalar or an array over the units, and use jnp.where in place"
            f" of Python's if. Yours failed: {str(error).splitlines()[0]}"
        ) from error
