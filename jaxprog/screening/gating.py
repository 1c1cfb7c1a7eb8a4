"""The gate judges one unit's readings in order. It uses each, sets it aside, or holds it until more arrive."""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity
from jaxprog.screening.screen import WILD_AHEAD, WILD_BEHIND, Screen

# How many readings in a row confirm a step towards failure (ahead), and towards health (behind). Waiting longer is
# safe only in the second case.
_CONFIRM_AHEAD, _CONFIRM_BEHIND = 2, 3
_MEMORY = 0.8  # The forgetting factor of a unit's recent speed.
# In a unit's scatter, a step counts as this many deviations at most.
_CAP = 6.0

PLAUSIBLE, IMPLAUSIBLE = 0, -1


class Event(IntEnum):
    """Why a life begins.

    Attributes:
        FIRST: its first reading.
        REPLACED: its first reading was wrong, and a later one takes its place.
        RECOVERED, JUMPED: a confirmed step towards health, or towards failure.
    """

    NONE = 0
    FIRST = 1
    REPLACED = 2
    RECOVERED = 3
    JUMPED = 4


class Gate(NamedTuple):
    """What the gate remembers of one channel of a unit, in the units of a `Screen`. All zeros is a unit never read.

    Attributes:
        count, first, first_age: how many readings were used since the last `Event`, and the first of them.
        last, earlier, last_age: the last two of those.
        gained, expected, variance: recent sums of their steps and of a typical unit's; and a step's mean square error.
        latest, latest_age: the last reading, used or not.
        held: how many readings in a row are implausible but agree with each other.
        alarms: how many in a row are implausible and towards failure.
        steps, squares, repeats: how many steps there were, the sum of the standardised squares of those that went
            back or were held, and how many took no time.
        load, load_changed: the sum of the loads at the last row, and whether it has changed since a reading was used.
    """

    count: Quantity
    first: Quantity
    first_age: Quantity
    last: Quantity
    earlier: Quantity
    last_age: Quantity
    gained: Quantity
    expected: Quantity
    variance: Quantity
    latest: Quantity
    latest_age: Quantity
    held: Quantity
    alarms: Quantity
    steps: Quantity
    squares: Quantity
    repeats: Quantity
    load: Quantity
    load_changed: Quantity


class Verdicts(NamedTuple):
    """For each reading: `PLAUSIBLE`, `IMPLAUSIBLE`, or its place in a run that is held; and the `Event` it confirms.

    The new life begins with the first reading of that run.
    """

    run: Quantity
    event: Quantity


def gate_unit(screen: Screen, readings: Rows, gate: Gate) -> tuple[Gate, Verdicts]:
    """Judge the rows of one channel of one unit, and update its gate. The rows are in the screen's units."""
    return jax.lax.scan(partial(_step, screen), gate, (readings.time, readings.value[:, 0], readings.load.sum(1)))


def unlike_training(screen: Screen, gate: Gate, shift: Quantity, margin: float = 1.0) -> Quantity:
    """+1 for units that have worn far faster than any in training, -1 far slower or the wrong way, and otherwise 0.

    Args:
        shift: what to add to a unit's time to give its age.
        margin: multiplies the most wear that is plausible, and the noise.
    """
    gained, young, old = gate.last - gate.first, gate.first_age + shift, gate.last_age + shift
    noise = margin * np.maximum(3 * screen.step_sd(gate.last), screen.least_forward) + screen.back_by_load
    most = np.maximum(screen.most_wear(old) - screen.most_wear(young), screen.most_wear(old - young))
    least = np.minimum(screen.least_wear(old) - screen.least_wear(young), screen.least_wear(old - young))
    return (gained > margin * most + noise).astype(int) - (gained < least - noise)


def is_erratic(screen: Screen, gate: Gate) -> Quantity:
    """Whether a unit's readings zigzag, or repeat their times, more than those of any training unit."""
    noisy = (gate.steps >= 6) & (gate.squares > gate.steps * screen.scatter**2 + 2 * _CAP**2)
    return noisy | ((gate.repeats >= 3) & (gate.repeats > screen.repeats * (gate.steps + 1)))


def _step(screen: Screen, gate: Gate, row: tuple[Float[Array, ""], ...]) -> tuple[Gate, Verdicts]:
    age, wear, load = row
    # Before its first step, nothing shows how fast a unit wears under its loads.
    changed = (gate.load_changed > 0) | (load != gate.load) | (gate.count == 1)
    gate = gate._replace(load=load, load_changed=changed.astype(wear.dtype))
    verdict, seen = _judged(screen, gate, age, wear), ~jnp.isnan(wear)
    after = _choose(seen, _updated(screen, gate, age, wear, verdict), gate)
    return after, Verdicts(*(jnp.where(seen, code, 0).astype(jnp.int8) for code in verdict))


def _judged(screen: Screen, gate: Gate, age: Array, wear: Array) -> Verdicts:
    is_first, ahead = gate.count == 0, wear > gate.last
    back, forward, typical = _limits(screen, gate, gate.last, age - gate.last_age)
    # The limits cover both of the last two readings, so that one poor reading cannot make good ones look wrong.
    low, high = jnp.minimum(gate.last, gate.earlier) - back, jnp.maximum(gate.last, gate.earlier) + forward

    jump = gate.latest - gate.last
    back_of_held, forward_of_held, typical_of_held = _limits(screen, gate, gate.latest, age - gate.latest_age)
    agrees = _within(wear - gate.latest, -back_of_held, forward_of_held + 4 * jnp.maximum(jump, 0))
    agrees &= (gate.held > 0) & (ahead == (jump > 0))
    nearer_held = jnp.abs(wear - gate.latest - typical_of_held) < jnp.abs(wear - gate.last - typical) / 2
    fits, alone = ~screen.is_implausible(wear, age), gate.count == 1
    bad_start = alone & screen.is_implausible(gate.first, gate.first_age)
    plausible = is_first | (_within(wear, low, high) & ~(agrees & nearer_held) & ~(bad_start & fits))

    # An error code repeats exactly. But a repeat towards failure may be a real step, read with few digits.
    stuck = (wear == gate.latest) & (~ahead | (jnp.abs(wear - screen.wear(0.0)) <= 1e-6 * jnp.abs(wear)))
    top = jnp.where(is_first, screen.most_wear(age) + screen.new_within, high) + WILD_AHEAD
    bottom = jnp.minimum(gate.last, 0) - jnp.where(is_first, WILD_AHEAD + screen.new_within, WILD_BEHIND + back)
    wild = (~_within(wear, bottom, top) | (stuck & ~plausible)) & ~(bad_start & fits)
    run = jnp.where(wild, IMPLAUSIBLE, jnp.where(plausible, PLAUSIBLE, 1 + jnp.where(agrees, gate.held, 0)))

    replaces = bad_start | (alone & fits)
    needed = jnp.where(bad_start & fits, 1, jnp.where(ahead | replaces, _CONFIRM_AHEAD, _CONFIRM_BEHIND))
    step = jnp.where(replaces, Event.REPLACED, jnp.where(ahead, Event.JUMPED, Event.RECOVERED))
    return Verdicts(run, jnp.where(run >= needed, step, jnp.where(is_first & ~wild, Event.FIRST, Event.NONE)))


def _updated(screen: Screen, gate: Gate, age: Array, wear: Array, verdict: Verdicts) -> Gate:
    run, begins, used = verdict.run, verdict.event != Event.NONE, verdict.run == PLAUSIBLE
    first, first_age = jnp.where(run > 1, gate.latest, wear), jnp.where(run > 1, gate.latest_age, age)
    begun = Gate(*[jnp.zeros_like(wear)] * len(gate))._replace(
        count=jnp.maximum(run, 1),
        first=first,
        first_age=first_age,
        last=wear,
        earlier=first,
        last_age=age,
        gained=wear - first,
        expected=screen.advance(first, age - first_age),
    )

    rise, dt = wear - gate.last, age - gate.last_age
    typical = screen.advance(gate.last, dt)
    speed = (jnp.maximum(gate.gained, 0) + screen.noise) / (gate.expected + screen.noise)
    error = (rise - speed * typical) ** 2 / jnp.maximum(dt / screen.interval, 1)
    repeats_bad_start = (gate.count == 1) & (rise == 0) & screen.is_implausible(gate.first, gate.first_age)
    carried = gate._replace(
        count=gate.count + ~repeats_bad_start,
        last=wear,
        earlier=gate.last,
        last_age=age,
        gained=_MEMORY * gate.gained + rise,
        expected=_MEMORY * gate.expected + typical,
        variance=gate.variance + (error - gate.variance) / 10,
        load_changed=0,
    )

    after = _choose(begins, begun, _choose(used, carried, gate))
    counts = ~begins & (run != IMPLAUSIBLE) & (gate.load_changed * screen.forward_by_load == 0)
    square = jnp.where(used, jnp.clip(rise / screen.step_sd(gate.last), -_CAP, 0), _CAP) ** 2
    return after._replace(
        load=gate.load,
        latest=wear,
        latest_age=age,
        held=jnp.where(begins, 0, jnp.maximum(run, 0)),
        alarms=jnp.where(~used & ~begins & (rise > 0), gate.alarms + 1, 0),
        steps=after.steps + counts,
        squares=after.squares + jnp.where(counts, square, 0),
        repeats=after.repeats + (counts & (age == gate.latest_age) & (wear != gate.latest)),
    )


def _limits(screen: Screen, gate: Gate, wear: Array, dt: Array) -> tuple[Array, Array, Array]:
    """How far a reading may fall back and go forward in `dt` from a given wear, and how far a typical unit goes."""
    sd, stretch = screen.step_sd(wear), jnp.sqrt(jnp.maximum(dt / screen.interval, 1))
    own = 5 * jnp.sqrt(gate.variance)
    back = jnp.maximum(jnp.maximum(screen.back * sd, own), screen.least_back)
    forward = jnp.maximum(jnp.maximum(screen.forward * sd, own), screen.least_forward)
    # The highest speed that agrees with the fleet and with the unit's own recent steps.
    slowest, fastest = ((gate.gained + side * 2 * sd) / (gate.expected + 1e-9) for side in (-1, 1))
    speed = jnp.maximum(jnp.clip(screen.fastest, slowest, fastest), 1)
    typical = screen.advance(wear, dt)
    most = screen.advance(wear, 1.25 * speed * dt)
    # A unit may be idle, so a step back is measured from zero progress. Over a long gap, drift exceeds diffusion.
    back, forward = jnp.maximum(back, back * stretch - typical / 2), most + forward * stretch
    return back + gate.load_changed * screen.back_by_load, forward + gate.load_changed * screen.forward_by_load, typical


def _within(value: Array, low: Array, high: Array) -> Array:
    return (value >= low) & (value <= high)


def _choose(flag: Array, one: Gate, other: Gate) -> Gate:
    return Gate(*(jnp.where(flag, a, b).astype(b.dtype) for a, b in zip(one, other, strict=True)))
