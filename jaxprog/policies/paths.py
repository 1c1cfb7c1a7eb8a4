"""The units that a policy acts on: simulated on a grid of ages, or recorded.

A block of simulated units is drawn once, and every candidate policy then meets the same units.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog.life.passage import crossing_share, failing_side, has_bridge, health_variance, typical_life
from jaxprog.model.base import Model, Particles, Step
from jaxprog.model.beliefs import WeightedParticles
from jaxprog.model.checks import check_functions, require_reading_method
from jaxprog.model.law import Limit, Number
from jaxprog.model.preparation import prepare
from jaxprog.model.readings import Readings, Rows, UnsplitRows
from jaxprog.model.scale import LEVEL, TIME, Scale
from jaxprog.model.substeps import propagated
from jaxprog.numerics import draws
from jaxprog.numerics.vectorising import take_units

PerUnit = Float[Array, " units"]
Loads = dict[str, Array]

_PILOTS, _LONGEST_SEARCH, _MOST_SHORT_STEPS = 256, 1e6, 20_000
# A repaired unit whose own new path has failed by its new age takes one from among this many neighbours.
_STAND_INS = 16


class Reading(NamedTuple):
    """One reading of each unit, with the age at which it was taken."""

    age: PerUnit
    values: Float[Array, "units channels"]
    loads: Loads


class Units(Protocol):
    """`life` is each unit's age at failure, and `end` the age beyond which nothing is known of it."""

    @property
    def life(self) -> PerUnit: ...

    @property
    def end(self) -> PerUnit | Number: ...

    def read(self, age: PerUnit, key: PRNGKeyArray) -> Reading: ...


class Grid(NamedTuple):
    """Ages from 0 to `horizon` in `steps` steps, which are about even up to `life` and then grow with age."""

    life: Number
    horizon: Number
    steps: int

    def age(self, position: Array) -> Array:
        return self.life * jnp.sinh(position * jnp.arcsinh(self.horizon / self.life) / self.steps)

    def position(self, age: Array) -> Array:
        return jnp.arcsinh(age / self.life) * self.steps / jnp.arcsinh(self.horizon / self.life)


def rows_at(model: Model, scale: Scale, ages: Float[Array, " ages"], loads: Loads) -> Rows:
    """One unit's rows at these ages, in internal units."""
    plan = Readings(ages, jnp.zeros_like(ages)[None], loads=loads)
    return take_units(prepare(model, plan, planned=True).rows.to_internal(scale), 0)


def new_unit(model: Model, scale: Scale, rows: Rows, threshold: Number) -> tuple[Number, Number, Number]:
    """Roughly a typical life, a new unit's mean health, and the direction of failure. `model` is in internal units."""
    now, level = Step(jnp.zeros(()), jnp.zeros(()), rows.load[0]), scale.to_internal(threshold, LEVEL)
    check_functions(model, now)
    pilots, direction = model.sample_initial(jnp.zeros(2, jnp.uint32), _PILOTS), failing_side(model, now, level)
    reach = jnp.asarray(_LONGEST_SEARCH if model.longest_step is None else _MOST_SHORT_STEPS * model.longest_step)
    life = typical_life(model, WeightedParticles.even(pilots), now, Limit(level, direction), jnp.ones(()), reach, None)
    health = jax.vmap(model.health_of, (1, None))(pilots, now).mean()
    life = jnp.where(direction * (level - health) > 0, life / model.speed(now.load), 0)
    return scale.to_user(life, TIME), scale.to_user(health, LEVEL), direction


class SimulatedUnits(NamedTuple):
    """True states on the grid, in internal units. Those after the last failure in the block are not drawn.

    Attributes:
        path: the column of `states` that each unit follows.
        rounding: added to an age's position on the grid before it is rounded down, so that the rounding has no bias.
    """

    model: Model
    scale: Scale
    grid: Grid
    steps: Step
    loads: Loads
    states: Float[Array, "ages dim units"]
    life: PerUnit
    path: Int[Array, " units"]
    rounding: PerUnit

    @property
    def end(self) -> Number:
        return self.grid.horizon

    def read(self, age: PerUnit, key: PRNGKeyArray) -> Reading:
        index = jnp.clip(jnp.nan_to_num(self.grid.position(age)) + self.rounding, 0, self.grid.steps).astype(int)
        at = self.steps._replace(time=self.steps.time[index], dt=self.steps.dt[index], load=self.steps.load[0])
        keys, states = draws.numbered(key, len(age)), self.states[index, :, self.path]
        values = jax.vmap(self.model.sample_reading, (0, 0, Step(0, 0, None)))(keys, states, at)  # type: ignore[arg-type]
        ages = self.grid.age(jnp.arange(self.grid.steps + 1))
        return Reading(ages[index], self.scale.to_user(values, LEVEL), self.loads)

    def working_at(self, age: PerUnit) -> "SimulatedUnits":
        """Given that each unit still works at an age."""
        candidates = (self.path + jnp.arange(_STAND_INS)[:, None]) % len(age)
        path = jnp.take_along_axis(candidates, jnp.argmax(self.life[candidates] > age, axis=0)[None], 0)[0]
        return self._replace(life=jnp.maximum(self.life[path], age), path=path)


def simulated_units(
    model: Model, scale: Scale, grid: Grid, loads: Loads, rows: Rows, limit: Limit, start: Particles, key: PRNGKeyArray
) -> SimulatedUnits:
    """Walk new units until all have failed. Crossings between the grid's ages are found as in `first_passage`."""
    require_reading_method(model, to_draw=True)
    steps, count, (walk_key, bridge_key, rounding_key) = model.steps(rows), start.shape[1], draws.split(key, 3)

    def gaps(particles: Particles, step: Step) -> PerUnit:
        return limit.gap(jax.vmap(model.health_of, (1, None))(particles, step))

    def advance(carry: tuple) -> tuple:
        index, particles, states, running, (_, gap_before, *_), last = *carry, carry[-1]
        step, (move_key, cross_key) = take_units(steps, index), draws.split(walk_key + jnp.uint32(index))
        moved = propagated(model, move_key, particles, step, isinstance(rows, UnsplitRows))
        gap = gaps(moved, step)
        crossed, variance = gap <= 0, jnp.zeros(count)
        if has_bridge(model):
            variance = jax.vmap(health_variance, (None, 1, None))(model, particles, step)
            crossed |= variance * jnp.log(draws.uniform(cross_key, (count,))) < -2 * gap_before * gap
        record = gap_before, gap, variance, index
        kept = tuple(jnp.where(running, new, old) for new, old in zip(record, last, strict=True))
        return index + 1, moved, states.at[index].set(moved), running & ~crossed, kept

    gap, zeros = gaps(start, take_units(steps, 0)), jnp.zeros(count)
    states = jnp.zeros((grid.steps + 1, *start.shape)).at[0].set(start)
    carry = jnp.asarray(1), start, states, gap > 0, (zeros, gap, zeros, zeros)
    *_, states, running, (before, after, variance, index) = jax.lax.while_loop(
        lambda carry: carry[3].any() & (carry[0] <= grid.steps), advance, carry
    )
    life = grid.age(index - 1 + crossing_share(bridge_key, before, jnp.abs(after), variance))
    life = jnp.where(jnp.isnan(after), jnp.nan, jnp.where(running, jnp.inf, jnp.maximum(life, 0)))
    rounding = draws.uniform(rounding_key, (count,))
    return SimulatedUnits(model, scale, grid, steps, loads, states, life, jnp.arange(count), rounding)


class RecordedUnits(NamedTuple):
    """Histories, padded with NaN after each unit's last reading. An inspection finds the latest reading so far."""

    readings: Readings
    life: PerUnit
    end: PerUnit

    def read(self, age: PerUnit, key: PRNGKeyArray) -> Reading:
        times, names = self.readings.times, self.readings.load_names or ()
        count = jnp.sum(times <= age[:, None] * (1 + 1e-6), axis=1)
        row = jnp.arange(len(age)), jnp.maximum(count - 1, 0)
        values = jnp.where(count[:, None] > 0, self.readings.values[row], jnp.nan)
        loads = {name: self.readings.loads[row][:, place, None] for place, name in enumerate(names)}
        return Reading(jnp.where(count > 0, times[row], 0), values, loads)
