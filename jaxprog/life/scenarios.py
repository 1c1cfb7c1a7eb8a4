"""Convert a future load into the arrays that the prediction of one tracked fleet needs."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxprog.errors import InputError, listing
from jaxprog.inference.tracking import Tracked
from jaxprog.life.load_profile import LoadProfile, Pace, Ramp
from jaxprog.model.base import Model, Step
from jaxprog.model.dynamics import draws_own_steps, moved_health
from jaxprog.model.loads import AveragesLoads, derived_loads, load_order
from jaxprog.model.parameters import assign
from jaxprog.model.scale import Quantity
from jaxprog.model.schedules import Future, Scenarios
from jaxprog.model.stress import LoadRange
from jaxprog.numerics.tracing import is_traced, library
from jaxprog.numerics.vectorising import take_units

# The duty cycle that represents a unit's past repeats this many times over the unit's age.
_CYCLES = 16


class LoadScenarios(NamedTuple):
    """Arrays with axes (units, scenarios, ...), in the internal time of the state.

    Attributes:
        profile: None if the loads act only through stress laws.
    """

    pace: Pace
    profile: LoadProfile | None


class _Plan(NamedTuple):
    durations: Quantity
    loads: Quantity
    speeds: Quantity
    repeat: bool = False
    from_birth: bool = False


def load_scenarios(tracked: Tracked, future: Future) -> LoadScenarios | None:
    """The scenarios under the estimated parameters. None if the loads stay as they were at the last reading."""
    return _scenarios(tracked, future, tracked.model, tracked.estimate.now)


def scenarios_by_draw(tracked: Tracked, future: Future) -> LoadScenarios | None:
    """With an axis of draws after that of units, if the parameters have draws."""
    central = load_scenarios(tracked, future)
    if central is None or tracked.parameters is None or tracked.draws is None:
        return central

    def under(values: dict[str, Quantity], now: Step) -> LoadScenarios | None:
        return _scenarios(tracked, future, assign(tracked.model, values), now)

    values, now = tracked.parameters, tracked.draws.now
    if is_traced((tracked, future)):
        return jax.vmap(under, (0, 1), 1)(values, now)
    each = [under(take_units(values, draw), take_units(now, np.s_[:, draw])) for draw in range(now.time.shape[1])]
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *each)


def _scenarios(tracked: Tracked, future: Future, model: Model, now: Step) -> LoadScenarios | None:
    if future is None and not model.load_names:
        return None
    xp = library(tracked, future)
    held = xp.asarray(now.load, float)
    reads = _reads_loads(model, held.shape[1])
    if not (reads or model.stress):
        if isinstance(future, Scenarios):
            raise InputError(
                "This model takes no account of loads, so load= would have no effect. Give it a stress law, as in"
                " jp.WienerProcess(stress=jp.Arrhenius('temp_c', 'celsius')), and a fleet that has that load."
            )
        return None
    if isinstance(future, Scenarios):
        plan = _given(model, future, tracked.load_names)
    elif future == "last":
        plan = _steady(held, model.speed(held))
    else:
        plan = _as_before(tracked, model, now._replace(load=held), reads and not isinstance(model, AveragesLoads))

    durations = plan.durations / tracked.scale.time
    ramp = Ramp.of(durations, plan.speeds, plan.repeat)
    start = tracked.time[:, None] * plan.from_birth / tracked.scale.time
    if plan.repeat:
        start = start % ramp.knots[..., -1]

    def for_each_unit(array: Quantity) -> Quantity:
        return xp.broadcast_to(array, (len(held), durations.shape[1], *array.shape[2:]))

    pace = jax.tree.map(for_each_unit, Pace(ramp, start))
    if not reads:
        return LoadScenarios(pace, None)
    unknown = xp.isnan(plan.loads)
    loads = Ramp.of(durations * plan.speeds, xp.where(unknown, 0, plan.loads), plan.repeat)
    profile = LoadProfile(
        jax.tree.map(for_each_unit, loads), pace, for_each_unit(unknown.any(2)), isinstance(model, AveragesLoads)
    )
    return LoadScenarios(pace, profile)


def _given(model: Model, future: Scenarios, available: tuple[str, ...]) -> _Plan:
    order = load_order(model, available)
    given = future.named(model.load_names or order)
    if unknown := [name for name in given if name not in order]:
        raise InputError(f"There is no load {listing(unknown)}. The loads are {listing(order)}.")
    if absent := [name for name in model.load_names if name not in given]:
        raise InputError(f"The model also needs the future {listing(absent)}. Give every one of its loads by name.")
    xp = library(model, future)
    table = xp.stack([given.get(name, np.full(future.durations.shape, np.nan)) for name in order], axis=-1)
    sound = (future.durations >= 0) & (future.durations < np.inf)
    for rule in load_rules(model, given):
        sound &= (accepted := rule.accepts(given[rule.name]))
        if xp is np and not accepted.all((1, 2)).any():
            raise InputError(f"{rule.fault(given[rule.name][~accepted][0])} in the future.")
    # Where only some units' loads are impossible, NaN speeds mark those as diverged.
    with np.errstate(all="ignore"):
        speeds, loads = xp.where(sound, model.speed(table), np.nan), derived_loads(model, table)
    return _Plan(future.durations, loads, speeds, future.repeat, future.from_birth)


def load_rules(model: Model, given: Mapping[str, Quantity]) -> list[LoadRange]:
    """The valid range of each future load."""
    own = [each for each in model.load_ranges if each.name in model.load_names]
    return own + [LoadRange(name, lambda load: abs(load) < np.inf, "a finite number") for name in given]


def _steady(loads: Quantity, speeds: Quantity) -> _Plan:
    return _Plan(np.ones((len(loads), 1, 1)), loads[:, None, None], speeds[:, None, None])


def _as_before(tracked: Tracked, model: Model, now: Step, cycle: bool) -> _Plan:
    """Ageing goes on at its mean speed so far. A model that needs the loads themselves gets a duty cycle."""
    xp, aged = library(tracked), tracked.time > 0
    age = xp.where(aged, tracked.time, 1)
    if not cycle:
        speeds = xp.asarray(now.time, float) * tracked.scale.time / age if model.stress else 1
        return _steady(tracked.past.mean(), xp.where(aged, speeds, model.speed(now.load)))
    shares, levels = tracked.past.duty_cycle()
    levels = xp.where(xp.isnan(levels), now.load[:, None], levels)[:, None]
    return _Plan((shares * age[:, None] / _CYCLES)[:, None], levels, model.speed(levels), shares.shape[1] > 1)


def _reads_loads(model: Model, columns: int) -> bool:
    """Whether the model's own functions touch a step's loads, which their traced program shows."""

    def uses(load: Array, x: Array, time: Array) -> tuple[Array, ...]:
        step, normals = Step(time, time, load), jnp.zeros(model.step_normals)
        if draws_own_steps(model):
            return moved_health(model, np.zeros(2, np.uint32), x[:, None], step)  # type: ignore[arg-type]
        return model.advance(x, step, normals), model.process_root(x, step), model.health_of(x, step)

    if not columns:
        return False
    program = jax.make_jaxpr(uses)(np.ones(columns), np.ones(model.dim), 1.0).jaxpr
    used = [*program.outvars, *(source for equation in program.eqns for source in equation.invars)]
    return any(source is program.invars[0] for source in used)
