"""Find a policy's best settings: grids that shrink around the best so far, all on the same simulated units."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxprog.errors import InputError, listing
from jaxprog.model.scale import Quantity
from jaxprog.numerics.draws import Key
from jaxprog.numerics.platforms import side_by_side
from jaxprog.numerics.tracing import is_staging, is_traced, library, looped
from jaxprog.numerics.vectorising import UnitMap, take_units
from jaxprog.policies.costs import Costs
from jaxprog.policies.rates import PolicyRates, cost_of, rates_of
from jaxprog.policies.rules import AgeReplacement, Policy, Span
from jaxprog.policies.simulation import Candidates, Scenario, simulate_cycles

# The points along each axis of a grid, by its number of axes. More settings get this many random points.
_POINTS, _RANDOM_POINTS = {1: 13, 2: 7, 3: 5}, 160
_ROUNDS, _SHRINKING = 5, 0.45
# The search simulates this share of the cycles on which the winner is scored.
_SEARCH_SHARE = 8
# A setting this near to an end of its range is at the edge. It must then be cheaper by this share to win.
_EDGE, _EDGE_PENALTY = 0.004, 1e-3


class PolicyOptimum(PolicyRates):
    """The best policy that was found, scored on fresh cycles. `standard_errors` and `fit_sd` also hold "saving".

    Attributes:
        best_age, age_cost_rate: the best fixed age, which is infinite if none pays, and its cost rate.
        failure_cost_rate: that of running to failure.
        saving: the share of `age_cost_rate` that the policy saves.
        tried, tried_cost_rates: the settings of every candidate, and its cost rate on the cycles of the search.
        at_edge: for each setting, -1 or +1 if it lies at the start or the end of its range, and otherwise 0.
    """

    best_age: Quantity
    age_cost_rate: Quantity
    failure_cost_rate: Quantity
    saving: Quantity
    tried: dict[str, Quantity]
    tried_cost_rates: Quantity
    at_edge: dict[str, Quantity]


class _Box(NamedTuple):
    """A policy's settings as points of the unit cube."""

    policy: Policy
    spans: dict[str, Span]
    may_repair: bool

    @property
    def offsets(self) -> Float[np.ndarray, "points settings"]:
        count = len(self.spans)
        if count not in _POINTS:
            return np.random.default_rng(0).uniform(-1, 1, (_RANDOM_POINTS, count))
        return np.array(list(itertools.product(np.linspace(-1, 1, _POINTS[count]), repeat=count)))

    def values(self, points: Quantity) -> dict[str, Quantity]:
        return {
            name: low * (high / low) ** points[..., axis] if is_log else low + (high - low) * points[..., axis]
            for axis, (name, (low, high, is_log)) in enumerate(self.spans.items())
        }

    def start(self) -> Quantity:
        xp, given = library(self), self.policy.settings
        shares = [
            xp.log(given[name] / low) / xp.log(high / low) if is_log else (given[name] - low) / (high - low)
            for name, (low, high, is_log) in self.spans.items()
        ]
        return xp.clip(xp.nan_to_num(xp.stack(shares), nan=0.5), 0, 1)

    def candidates(self, values: Mapping[str, Quantity], size: int | None = None) -> Candidates:
        """Copies of the last, which are not simulated, fill them up to `size`."""
        count = len(next(iter(values.values())))
        index, xp = np.arange(size or count), library(self, values)
        settings = {name: xp.full(count, value) for name, value in self.policy.settings.items()} | dict(values)
        policies = self.policy.with_settings(take_units(settings, np.minimum(index, count - 1)))
        return Candidates(policies, index < count, self.may_repair)


def alone(policy: Policy) -> Candidates:
    """One policy, whose arrays gain the leading axis."""
    return Candidates(jax.tree.map(lambda leaf: library(leaf).asarray(leaf)[None], policy), np.ones(1, bool))


def optimum(
    unit_map: UnitMap,
    scenario: Scenario,
    policy: Policy,
    costs: Costs,
    ranges: Mapping[str, tuple[float, float] | None],
    cycles: int,
    key: Key,
) -> PolicyOptimum:
    """The best fixed age is searched for beside the policy. `scenario` has been surveyed."""
    is_core = is_traced((scenario, policy, costs, key)) or is_staging()
    xp, by_age = jax.numpy if is_core else np, AgeReplacement(1.0)
    typical = scenario.life, scenario.new, scenario.threshold
    boxes = _Box(policy, _spans(policy, typical, ranges), True), _Box(by_age, by_age.spans(*typical), False)

    def one_round(best: tuple, reach: Quantity) -> tuple[tuple, tuple]:
        points = [
            xp.vstack([xp.clip(centre, reach, 1 - reach) + reach * box.offsets, centre])
            for box, centre in zip(boxes, best, strict=True)
        ]
        groups = tuple(box.candidates(box.values(each)) for box, each in zip(boxes, points, strict=True))
        counts = simulate_cycles(unit_map, scenario, groups, -(-cycles // _SEARCH_SHARE), key)
        rates = [cost_of(each, costs, scenario.repair).value.mean(-1) for each in counts]
        charged = (rate * (1 + _EDGE_PENALTY * _side(each).any(1)) for rate, each in zip(rates, points, strict=True))
        best = tuple(each[xp.where(xp.isnan(c), np.inf, c).argmin()] for each, c in zip(points, charged, strict=True))
        return best, (points[0], rates[0])

    best, reaches = tuple(xp.asarray(box.start()) for box in boxes), 0.5 * _SHRINKING ** np.arange(_ROUNDS)
    best, (points, rates) = looped(one_round, best, reaches, is_core)

    settings, age = boxes[0].values(best[0]), boxes[1].values(best[1])["age"]
    age = xp.where(_side(best[1])[0] > 0, np.inf, age)
    # On a CPU the unused places cost nothing, and the search's program serves again.
    sizes = [None if is_core or side_by_side() else len(box.offsets) + 1 for box in boxes]
    finalists = {name: value[None] for name, value in settings.items()}, {"age": xp.stack([age, xp.asarray(np.inf)])}
    groups = tuple(box.candidates(*each) for box, each in zip(boxes, zip(finalists, sizes, strict=True), strict=True))
    own, by_ages = simulate_cycles(unit_map, scenario, groups, cycles, key ^ np.array([0x5C0E, 0], np.uint32))
    found = rates_of(policy.with_settings(settings), take_units(own, 0), costs, scenario.repair)
    fixed, to_failure = (cost_of(take_units(by_ages, row), costs, None) for row in range(2))
    saving, error, spread = cost_of(take_units(own, 0), costs, scenario.repair).saving_over(fixed).summary()
    errors = {"standard_errors": found.standard_errors | {"saving": error}, "fit_sd": found.fit_sd | {"saving": spread}}
    return PolicyOptimum(
        **vars(found) | errors,  # type: ignore[arg-type]
        best_age=age,
        age_cost_rate=fixed.value.mean(),
        failure_cost_rate=to_failure.value.mean(),
        saving=saving,
        tried=boxes[0].values(points.reshape(-1, points.shape[-1])),
        tried_cost_rates=rates.ravel(),
        at_edge=dict(zip(settings, _side(best[0]), strict=True)),
    )


def _side(points: Quantity) -> Quantity:
    return (points > 1 - _EDGE) * 1 - (points < _EDGE) * 1


def _spans(policy: Policy, typical: tuple, ranges: Mapping[str, tuple[float, float] | None]) -> dict[str, Span]:
    spans = policy.spans(*typical)
    if unknown := [name for name in ranges if name not in spans]:
        raise InputError(f"The policy has no setting {listing(unknown)}. It has {listing(spans) or 'none'}.")
    for name, ends in ranges.items():
        if ends is None:
            del spans[name]
        elif np.shape(ends) != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
            raise InputError(f"The range of {name} must be two finite numbers, the lower first, or None; not {ends}.")
        else:
            for end in ends:  # The policy's own checks.
                type(policy).__dict__.get("__check_init__", id)(policy.with_settings({name: float(end)}))
            spans[name] = Span(float(ends[0]), float(ends[1]), spans[name].is_log and ends[0] > 0)
    if not spans:
        raise InputError("The policy has no setting to optimise. Use evaluate_policy.")
    if zero := [name for name, span in spans.items() if not is_traced(span) and span.low == span.high]:
        raise InputError(f"{listing(zero)} starts at 0, which says nothing of its size. Give its range with search=.")
    return spans
