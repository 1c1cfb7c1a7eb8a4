"""Simulate renewal cycles in blocks, under candidate policies that all meet the same units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxprog.inference.filters.base import scale_for
from jaxprog.inference.tracking import ParameterDraws, draw_count
from jaxprog.model.base import Model
from jaxprog.model.law import Limit, Number
from jaxprog.model.parameters import assign, to_internal
from jaxprog.model.scale import LEVEL, Scalar
from jaxprog.numerics import draws
from jaxprog.numerics.draws import Key
from jaxprog.numerics.vectorising import UnitMap, each_heavy_unit, take_units
from jaxprog.policies.costs import Counts, Repair
from jaxprog.policies.cycles import Observer, Service, run_cycle
from jaxprog.policies.paths import Grid, Loads, SimulatedUnits, new_unit, rows_at, simulated_units
from jaxprog.policies.rules import Policy

# Cycles are simulated this many at a time, and summed in this many batches, whose spread gives the standard errors.
BLOCK, BATCHES = 1024, 8
# By default, no unit is followed for longer than this many typical lives.
_LIVES_FOLLOWED = 10


class Scenario(NamedTuple):
    """Everything but the policy and the costs.

    Attributes:
        model, draws: the truth, and the draws of its parameters.
        life, new: roughly a typical life, and a new unit's mean health. `surveyed` fills them in, and the direction.
    """

    model: Model
    draws: ParameterDraws | None
    observer: Observer
    threshold: Scalar
    loads: Loads
    service: Service
    repair: Repair | None
    horizon: Scalar | None
    steps: int
    life: Scalar = np.nan
    new: Scalar = np.nan


class Candidates(NamedTuple):
    """Policies of one kind, with a leading axis on each setting. Those that are not `wanted` only fill a shape."""

    policies: Policy
    wanted: Array | np.ndarray
    may_repair: bool = True


def surveyed(scenario: Scenario) -> Scenario:
    scale = scale_for(scenario.model)
    rows = rows_at(scenario.model, scale, jnp.zeros(1), scenario.loads)
    life, new, direction = new_unit(to_internal(scenario.model, scale), scale, rows, jnp.asarray(scenario.threshold))
    observer = scenario.observer._replace(direction=direction)  # type: ignore[attr-defined]
    service = scenario.service._replace(direction=direction)
    horizon = _LIVES_FOLLOWED * life if scenario.horizon is None else scenario.horizon
    return scenario._replace(life=life, new=new, service=service, observer=observer, horizon=horizon)


def simulate_cycles(
    unit_map: UnitMap, scenario: Scenario, groups: tuple[Candidates, ...], cycles: int, key: Key
) -> tuple[Counts, ...]:
    """For each group, counts with the axes (candidates, draws, batches). Each draw gets whole blocks of cycles."""
    count = draw_count(scenario.draws)
    blocks = np.arange(count * -(-cycles // (BLOCK * count)))
    floats = BLOCK * (scenario.steps * scenario.model.dim + 64 * sum(len(group.wanted) for group in groups))
    found = unit_map(
        _block, (scenario, groups, key), (blocks,), heavy=True, floats_per_unit=floats, description="Simulating cycles"
    )

    def by_draw(sums: Array) -> Array:
        return sums.reshape(-1, count, *sums.shape[1:]).transpose(2, 1, 0, 3).reshape(sums.shape[1], count, -1)

    return jax.tree.map(lambda sums: by_draw(sums.astype(float)), found)


def _block(scenario: Scenario, groups: tuple[Candidates, ...], key: PRNGKeyArray, index: Int[Array, ""]) -> tuple:
    truth, scale, repair = scenario.model, scale_for(scenario.model), scenario.repair
    grid = Grid(jnp.asarray(scenario.life), jnp.asarray(scenario.horizon), scenario.steps)
    rows = rows_at(truth, scale, grid.age(jnp.arange(grid.steps + 1)), scenario.loads)
    if scenario.draws is not None:
        truth = assign(truth, take_units(scenario.draws, index % draw_count(scenario.draws)))
    model, (start_key, path_key, reading_key) = (
        to_internal(truth, scale),
        draws.split(jax.random.fold_in(key, index), 3),
    )
    limit = Limit(scale.to_internal(scenario.threshold, LEVEL), scenario.service.direction)
    # A unit keeps its own start, and with it its random effects, on the new path that it takes after each repair.
    start, lives = model.sample_initial(start_key, BLOCK), 1 + (repair.most if repair else 0)
    keys = draws.split(path_key, lives), draws.split(reading_key, lives)

    def drawn(key: PRNGKeyArray) -> tuple:
        return simulated_units(model, scale, grid, scenario.loads, rows, limit, start, key)[5:]

    paths, common = jax.lax.map(drawn, keys[0]), (model, scale, grid, model.steps(rows), scenario.loads)

    def counted(group: Candidates, policy: Policy) -> Counts:
        def one_life(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Counts]:
            (is_left, age), (own, key, may_repair) = carry, row
            units = SimulatedUnits(*common, *own)
            units = units.working_at(age) if repair else units
            counts, end = run_cycle(policy, scenario.observer, scenario.service, units, age, key)
            repaired = counts.replacements * may_repair
            counts = counts._replace(replacements=counts.replacements - repaired, repairs=repaired)
            younger = (1 - repair.effect) * end if repair else age
            return (is_left * repaired, younger), Counts(*(_in_batches(is_left * column) for column in counts))

        used = lives if group.may_repair else 1
        own = take_units((paths, keys[1]), np.s_[:used])
        each = jax.lax.scan(one_life, (jnp.ones(BLOCK), jnp.zeros(BLOCK)), (*own, np.arange(used) < used - 1))[1]
        return Counts(*(column.sum(0) for column in each))

    def of_group(group: Candidates) -> Counts:
        def if_wanted(policy: Policy, wanted: Array) -> Counts:
            return jax.lax.cond(wanted, lambda: counted(group, policy), lambda: blank)

        blank = Counts(*jnp.full((len(Counts._fields), BATCHES), jnp.nan))
        return each_heavy_unit(if_wanted, (), (group.policies, group.wanted))

    return tuple(map(of_group, groups))


def _in_batches(column: Number) -> Array:
    return column.reshape(BATCHES, -1).sum(1)
