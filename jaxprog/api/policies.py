"""The verbs `evaluate_policy`, `optimise_policy` and `replay_policy`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxprog import core
from jaxprog.api.arguments import Source, as_fleet, fleet_for
from jaxprog.api.predicting import level_for_new_units
from jaxprog.api.simulating import simulated_model
from jaxprog.core.policies import CYCLES, STEPS, Believer, Ranges, believed_model, evaluated, scenario_of, service_of
from jaxprog.data.cases import first_crossings
from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import gaps
from jaxprog.errors import InputError, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.life.scenarios import load_rules
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.numerics.vectorising import take_units
from jaxprog.policies.costs import Costs, Counts, Repair
from jaxprog.policies.cycles import MOST_INSPECTIONS, Service, run_cycle
from jaxprog.policies.paths import RecordedUnits
from jaxprog.policies.rates import PolicyRates, rates_of
from jaxprog.policies.rules import Policy
from jaxprog.policies.search import optimum
from jaxprog.policies.simulation import Scenario, surveyed
from jaxprog.qualification.extrapolation import warn_of_use
from jaxprog.results.fit import Fit
from jaxprog.results.policies import OptimisedPolicy, PolicyResult
from jaxprog.results.summaries import counted
from jaxprog.runtime.batching import map_units
from jaxprog.runtime.compilation import call_compiled, low_optimisation
from jaxprog.screening.judging import judge_rows

# A result is in doubt if more than this share of the cycles reach the horizon.
_MOST_UNFINISHED = 0.01
_FEW_UNITS = 30


def evaluate_policy(
    model: Source,
    policy: Policy,
    threshold: float | str,
    costs: Costs,
    *,
    believed: Source | None = None,
    filter: Filter | str | None = None,
    load: ArrayLike | Mapping[str, ArrayLike] | None = None,
    lead_time: float = 0.0,
    hidden: bool = False,
    repair: Repair | None = None,
    horizon: float | None = None,
    cycles: int = CYCLES,
    steps: int = STEPS,
    key: Seed = None,
) -> PolicyResult:
    """Simulate units under a maintenance policy, each until it is replaced. Returns a `PolicyResult` of long-run rates.

    Args:
        model: the truth: a model or a fit. Each draw of a fit's parameters gets a share of the cycles.
        policy, costs: such as `ControlLimit(interval=2, level=6)`, and a `Costs`.
        threshold: the true health at which a unit fails, or a percentage of a typical new unit's.
        believed, filter: the model or fit, and its filter, with which the policy predicts; by default the truth's
            estimates. Give another to find what a wrong model costs.
        load: the constant loads at which units run.
        lead_time: from ordering a replacement to making it. The unit runs on meanwhile, or is down if it has failed.
        hidden: a failure is found only at the next inspection or planned replacement.
        repair: a `Repair`, to make in place of planned replacements.
        horizon: no unit is followed beyond this age; by default about ten typical lives.
        cycles, steps, key: the number of units, the number of ages at which their paths are drawn, and the seed.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.5, noise_sd=0.1)
        >>> costs = jp.Costs(inspection=0.05, replacement=1.0, failure=6.0)
        >>> round(jp.evaluate_policy(model, jp.ControlLimit(interval=2, level=6), 10, costs).cost_rate, 2)
        0.17
    """
    options: dict[str, Any] = {"believed": believed, "filter": filter, "load": load, "lead_time": lead_time}
    options |= {"hidden": hidden, "repair": repair, "horizon": horizon, "steps": steps}
    scenario, notes = _scenario(model, policy, threshold, costs, cycles, options)
    rates = evaluated(map_units, scenario, policy, costs, int(cycles), as_key(key))
    return PolicyResult.of(rates, notes + _checked(rates, scenario))


def optimise_policy(
    model: Source,
    policy: Policy,
    threshold: float | str,
    costs: Costs,
    *,
    search: Ranges | None = None,
    cycles: int = CYCLES,
    key: Seed = None,
    **options: Any,
) -> OptimisedPolicy:
    """Find the settings of `policy` with the lowest cost rate. Returns an `OptimisedPolicy`, scored on fresh cycles.

    A best setting at the edge of its range is an error, since a better one may lie beyond it.

    Args:
        search: by the name of a setting, the lowest and highest value to try, or None to keep it as it is. The default
            ranges follow from the typical life and the threshold.
        model, policy, threshold, costs, cycles, key, options: as in `evaluate_policy`.

    Examples:
        >>> # After the example of jp.evaluate_policy.
        >>> best = jp.optimise_policy(model, jp.ControlLimit(interval=2, level=6), 10, costs)
        >>> round(best.cost_rate, 2)
        0.16
    """
    best = searched(model, policy, threshold, costs, search=search, cycles=cycles, key=key, **options)
    for name, side in best.at_edge.items():
        if side:
            tried = best.tried[name]
            raise InputError(
                f"The best {name} is {best.policy.settings[name]:.4g}, at the edge of the values that were searched"
                f" ({tried.min():.4g} to {tried.max():.4g}). {best.comparison()} A simpler policy may suit these costs."
                f" Otherwise widen the range with search={{{name!r}: (low, high)}}, or keep {name} as it is with None."
            )
    return best


def searched(
    model: Source,
    policy: Policy,
    threshold: float | str,
    costs: Costs,
    *,
    search: Ranges | None = None,
    cycles: int = CYCLES,
    key: Seed = None,
    **options: Any,
) -> OptimisedPolicy:
    """`optimise_policy`, with a setting at the edge of its range left for the caller to judge."""
    if not isinstance(search, Mapping | None):
        raise InputError("search must map the names of settings to ranges, as in search={'interval': (1, 10)}.")
    scenario, notes = _scenario(model, policy, threshold, costs, cycles, options)
    with np.errstate(invalid="ignore", divide="ignore"):
        best = optimum(map_units, scenario, policy, costs, search or {}, int(cycles), as_key(key))
    return OptimisedPolicy.of(best, notes + _checked(best, scenario))


def _scenario(
    model: Source, policy: Policy, threshold: float | str, costs: Costs, cycles: int, options: dict[str, Any]
) -> tuple[Scenario, tuple[str, ...]]:
    truth, draws, notes = simulated_model(model, threshold)
    believed, level = options.get("believed"), level_for_new_units(truth, threshold)
    options = options | {"believed": believed.model if isinstance(believed, Fit) else believed}
    source = core.Solution(truth, *[np.zeros(())] * 4, draws)  # type: ignore[arg-type, call-arg]
    scenario = scenario_of(source, policy, level, costs, cycles, **options)
    for rule in load_rules(truth, scenario.loads):
        if not rule.accepts(np.asarray(scenario.loads[rule.name])):
            raise InputError(f"In load=, {rule.fault(float(scenario.loads[rule.name]))}.")
    warn_of_use(model, {name: np.full((1, 1, 1), value) for name, value in scenario.loads.items()}, are_new=True)
    with low_optimisation():
        scenario = jax.device_get(call_compiled(surveyed, scenario))
    if not 0 < scenario.life < np.inf:
        cause = "is past" if scenario.life == 0 else "never reaches"
        raise InputError(f"A typical new unit, whose health is {scenario.new:.4g}, {cause} the threshold of {level:g}.")
    return scenario, notes


def _checked(rates: PolicyRates, scenario: Scenario | None = None) -> tuple[str, ...]:
    """Refuse a result that is not a number, and warn of cycles that did not end."""
    if not np.isfinite(rates.cost_rate):
        raise InputError(
            f"Some cycles could not be finished. The policy must give every unit a positive wait, and at most"
            f" {MOST_INSPECTIONS} inspections; and the model's states must stay finite."
        )
    if scenario is None or rates.unfinished <= _MOST_UNFINISHED:
        return ()
    warn(
        note := f"{rates.unfinished:.0%} of the units were still in service at age {scenario.horizon:.4g}, where the"
        " simulation ends. The rates depend on that horizon."
    )
    return (note,)


def replay_policy(
    fleet: Fleet,
    policy: Policy,
    threshold: float,
    costs: Costs,
    *,
    believed: Source | None = None,
    filter: Filter | str | None = None,
    lead_time: float = 0.0,
    hidden: bool = False,
) -> PolicyResult:
    """What a policy would have cost on recorded histories. Returns a `PolicyResult`.

    Each unit is one cycle, and the standard errors come from their spread. An inspection finds the unit's latest
    reading, and it fails where its readings first meet the threshold. A record that ends before the unit is replaced
    counts with its time and its inspections.

    Args:
        fleet: histories from new, which the believed fit should not have seen.
        believed: the fit or model with which the policy predicts, such as a fit of auto.
        policy, threshold, costs, filter, lead_time, hidden: as in `evaluate_policy`.

    Examples:
        >>> costs = jp.Costs(inspection=0.05, replacement=1.0, failure=6.0)
        >>> result = jp.replay_policy(jp.alloy_a(), jp.ControlLimit(interval=0.01, level=1.2), 1.3, costs)
        >>> result.failure_rate
        0.0
    """
    service, fleet = service_of(policy, costs, lead_time, hidden), as_fleet(fleet)
    if policy.predicts and believed is None:
        raise InputError("This policy predicts, so it needs believed=: a fit to other units, or a model.")
    if isinstance(threshold, str) or np.ndim(threshold) or not np.isfinite(threshold):
        raise InputError(f"A replay takes one finite threshold, as a level of health, not {threshold!r}.")
    fleet = fleet if believed is None else fleet_for(believed, fleet)
    if isinstance(believed, Fit) and believed.screens is not None:
        fleet = judge_rows(believed.screens, fleet).cleaned
    fleet = fleet.keep(fleet.usable[:, 0]).replace(censored=None)
    if not len(fleet := fleet.take(np.flatnonzero(fleet.lengths > 1))):
        raise InputError("A replay needs units that were read at least twice, and there is none.")
    first = np.median(fleet.values[fleet.offsets[:-1], 0])
    direction = 1.0 if threshold > first else -1.0
    ends = first_crossings(fleet, np.full(len(fleet), float(threshold)), np.full(len(fleet), direction))
    model = believed and believed_model(believed.model if isinstance(believed, Fit) else believed)
    observer = Believer(model or None, filter, float(threshold), direction)
    with jax.enable_x64(True):
        last = fleet.time[fleet.offsets[1:] - 1]
        units = RecordedUnits(fleet.to_readings(), np.where(ends.failed, ends.age, np.inf), last)  # type: ignore[arg-type]
        counts = jax.device_get(
            call_compiled(_replayed, policy, observer, service._replace(direction=direction), units)  # type: ignore[arg-type]
        )
    rates = rates_of(policy, take_units(counts, None), costs, None)
    notes = [
        f"The replay rests on {counted(len(fleet), 'unit')}, of which {counts.failures.sum():.0f} would have failed and"
        f" {counts.unfinished.sum():.0f} had records that end too early to tell."
        + " With so few, the standard errors are themselves uncertain."
        * (len(fleet) < _FEW_UNITS)
    ]
    if np.median(gaps(fleet)[gaps(fleet) > 0]) * rates.inspection_rate > 1.05:
        notes.append("The policy inspects more often than the units were read, so some inspections found old readings.")
        warn(notes[-1])
    return PolicyResult.of(rates, _checked(rates) + tuple(notes))


def _replayed(policy: Policy, observer: Believer, service: Service, units: RecordedUnits) -> Counts:
    return run_cycle(policy, observer, service, units, jnp.zeros_like(units.end), jnp.zeros(2, jnp.uint32))[0]
