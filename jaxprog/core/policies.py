"""The verbs `evaluate_policy` and `optimise_policy`."""

import dataclasses
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxprog.core.fitting import Solution, model_and_draws
from jaxprog.core.methods import FittedMethod, fitted_method
from jaxprog.core.predicting import predict
from jaxprog.core.tracking import track, update
from jaxprog.errors import InputError, listing
from jaxprog.inference.filters.base import Filter
from jaxprog.life.fleet_life import Life
from jaxprog.model.base import Model
from jaxprog.model.law import FAILED_ABOVE
from jaxprog.model.readings import Readings
from jaxprog.model.scale import Scalar
from jaxprog.model.status import Status
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Key, Seed, key_words
from jaxprog.numerics.tracing import call_jitted, is_traced
from jaxprog.numerics.vectorising import UnitMap, over_units, take_units
from jaxprog.policies.costs import Costs, Repair, checked_amount
from jaxprog.policies.cycles import Service
from jaxprog.policies.paths import Reading
from jaxprog.policies.rates import PolicyRates, rates_of
from jaxprog.policies.rules import Policy
from jaxprog.policies.search import PolicyOptimum, alone, optimum
from jaxprog.policies.simulation import Scenario, simulate_cycles, surveyed

CYCLES, STEPS = 131_072, 256
# The paths of a prediction inside the loop, for a model that has no closed form.
_PATHS = 128

Ranges = Mapping[str, tuple[float, float] | None]


class Believer(NamedTuple):
    """An `Observer` that tracks and predicts with the core's own verbs."""

    model: Model | FittedMethod | None
    filter: Filter | str | None
    threshold: Scalar
    direction: Scalar

    def tracked(self, before: PyTree | None, reading: Reading) -> PyTree:
        readings = Readings(reading.age[:, None], reading.values[:, None], loads=reading.loads)
        return track(self.model, readings, filter=self.filter) if before is None else update(before, readings)  # type: ignore[arg-type]

    def estimates(self, state: PyTree) -> tuple[Array, Life]:
        life = predict(self.model, state, self.threshold, direction=self.direction, paths=_PATHS)  # type: ignore[arg-type]
        # The prediction's own status needs the chance of ever failing, which would double the work of each inspection.
        failed = jax.vmap(lambda law: law.p_failed())(life.law) > FAILED_ABOVE
        return state.health, dataclasses.replace(life, status=jnp.maximum(state.status, failed * int(Status.FAILED)))


def evaluate_policy(
    model: Model | Solution,
    policy: Policy,
    threshold: Scalar,
    costs: Costs,
    *,
    cycles: int = CYCLES,
    key: Seed = None,
    **options: Any,
) -> PolicyRates:
    """The long-run rates of a maintenance policy, by simulation. They are NaN if a typical unit never fails.

    Args:
        model: the truth: a model, or a solution, whose draws are used.
        policy, threshold, costs, cycles, key, options: as in `jp.evaluate_policy`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> costs = jp.Costs(inspection=0.05, replacement=1.0, failure=6.0)
        >>> round(float(jp.core.evaluate_policy(model, jp.RunToFailure(), 10.0, costs, cycles=1000).cost_rate), 2)
        0.6
    """
    scenario = scenario_of(model, policy, threshold, costs, cycles, **options)
    return call_jitted(_evaluate, scenario, policy, costs, int(cycles), key_words(key))


def optimise_policy(
    model: Model | Solution,
    policy: Policy,
    threshold: Scalar,
    costs: Costs,
    *,
    search: Ranges | None = None,
    cycles: int = CYCLES,
    key: Seed = None,
    **options: Any,
) -> PolicyOptimum:
    """A policy's best settings. Compiled code cannot refuse one at the edge of its range, so check `at_edge`.

    Args:
        model, policy, threshold, costs, search, cycles, key, options: as in `jp.optimise_policy`.

    Examples:
        >>> # After the example of jp.core.evaluate_policy.
        >>> best = jp.core.optimise_policy(model, jp.AgeReplacement(5), 10.0, costs)
        >>> round(float(best.policy.age))
        9
    """
    scenario, ranges = scenario_of(model, policy, threshold, costs, cycles, **options), _Fixed(search or {})
    return call_jitted(_optimise, scenario, policy, costs, ranges, int(cycles), key_words(key))


class _Fixed(dict):
    """Ranges that pass into a compiled program as constants."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(repr(self))


def evaluated(
    unit_map: UnitMap, scenario: Scenario, policy: Policy, costs: Costs, cycles: int, key: Key
) -> PolicyRates:
    (counts,) = simulate_cycles(unit_map, scenario, (alone(policy),), cycles, key)
    return rates_of(policy, take_units(counts, 0), costs, scenario.repair)


def _evaluate(scenario: Scenario, *arguments: Any) -> PolicyRates:
    return evaluated(over_units, surveyed(scenario), *arguments)


def _optimise(scenario: Scenario, *arguments: Any) -> PolicyOptimum:
    return optimum(over_units, surveyed(scenario), *arguments)


def scenario_of(
    source: Model | Solution,
    policy: Policy,
    threshold: Scalar,
    costs: Costs,
    cycles: int,
    *,
    believed: Any = None,
    filter: Filter | str | None = None,
    load: ArrayLike | Mapping[str, ArrayLike] | None = None,
    lead_time: Scalar = 0.0,
    hidden: bool = False,
    repair: Repair | None = None,
    horizon: Scalar | None = None,
    steps: int = STEPS,
    **unknown: object,
) -> Scenario:
    """Check the arguments of the verbs."""
    model, draws = model_and_draws(source)
    if unknown:
        raise InputError(f"There is no option {listing(unknown)}.")
    if isinstance(model, JointModel):
        raise InputError("A policy is simulated up to a threshold, but a JointModel fails by its hazards.")
    for name, count in {"cycles": cycles, "steps": steps}.items():
        if not (isinstance(count, Integral) and count >= 8):
            raise InputError(f"{name} must be a whole number of at least 8, not {count!r}.")
    if not isinstance(repair, Repair | None):
        raise InputError(f"repair must be a jp.Repair, not {repair!r}.")
    if horizon is not None and not is_traced(horizon) and not checked_amount("horizon", horizon):
        raise InputError("horizon must be a positive age, not 0.")
    service = service_of(policy, costs, lead_time, hidden)
    if isinstance(threshold, str) or jnp.ndim(threshold):
        raise InputError(f"A policy takes one threshold, as a level of health, not {threshold!r}.")
    observer = Believer(believed_model(model if believed is None else believed), filter, threshold * 1.0, 1.0)
    loads, reach = _loads(model, load), None if horizon is None else horizon * 1.0
    return Scenario(model, draws, observer, threshold * 1.0, loads, service, repair, reach, int(steps))


def service_of(policy: Policy, costs: Costs, lead_time: Scalar, hidden: bool) -> Service:
    if not isinstance(policy, Policy):
        raise InputError(f"Expected a policy, such as jp.ControlLimit(interval=2, level=6), not {policy!r}.")
    if not isinstance(costs, Costs):
        raise InputError(f"Expected costs, such as jp.Costs(inspection=0.05, replacement=1, failure=6), not {costs!r}.")
    if hidden and not (policy.inspects or policy.settings):
        raise InputError("A hidden failure would never be found, because this policy neither inspects nor replaces.")
    return Service(1.0, checked_amount("lead_time", lead_time), bool(hidden))  # type: ignore[arg-type]


def believed_model(source: Any) -> Model | FittedMethod:
    """A policy believes the estimates of the parameters, since tracking their draws would be many times as slow."""
    return fitted_method(source) or model_and_draws(source)[0]


def _loads(model: Model, load: ArrayLike | Mapping[str, ArrayLike] | None) -> dict[str, Any]:
    names = model.load_names or model.load_columns
    if not isinstance(load, Mapping | None) and len(names) != 1:
        raise InputError(f"Give each load by name. The model's loads are {listing(names) or 'none'}.")
    given = {} if load is None else dict(load) if isinstance(load, Mapping) else {names[0]: load}
    if absent := [name for name in names if name not in given]:
        raise InputError(f"The model needs the {listing(absent)} at which the units run. Give it with load=.")
    if not model.has_users_code and (unused := [name for name in given if name not in names]):
        raise InputError(f"The model takes no account of {listing(unused)}, so load= would have no effect.")
    try:
        return {name: value if is_traced(value) else float(value) for name, value in given.items()}  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError("A policy is simulated under constant loads, so give one number for each.") from None
