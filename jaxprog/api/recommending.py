"""What the command line and the report advise: the cheapest of a few policies, and when spares need renewals."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxprog.api.arguments import Source
from jaxprog.api.policies import searched
from jaxprog.api.predicting import lifetime
from jaxprog.errors import InputError, check_choice
from jaxprog.maintenance.spares import renewals_matter
from jaxprog.methods.cross_validation import quietly
from jaxprog.model.schedules import Load
from jaxprog.policies.costs import Costs
from jaxprog.policies.rules import ControlLimit, PredictiveInspection, RiskLimit
from jaxprog.results.policies import OptimisedPolicy
from jaxprog.results.remaining import RemainingLife
from jaxprog.results.summaries import Block, SummaryTable

# The first round of a search covers each setting's whole range, so these starting values hardly matter.
KINDS = {
    "control-limit": ControlLimit(1, 1),
    "risk-limit": RiskLimit(1, 0.01),
    "predictive": PredictiveInspection(0.01, 1),
}


class Recommendation(NamedTuple):
    """`best` is the best policy with inspections. `blocks` say which policy to follow, and compare it with others."""

    best: OptimisedPolicy
    blocks: list[Block]


def recommend(
    model: Source, threshold: float | str, costs: Costs, time: str, kind: str = "control-limit", **options: Any
) -> Recommendation:
    """`time` is the name of the unit of time, and `options` are those of `optimise_policy`."""
    check_choice("The policy", kind, KINDS)
    best = searched(model, KINDS[kind], threshold, costs, **options)
    rows = {best.policy.label: best.cost_rate}
    if np.isfinite(best.best_age):
        rows[f"replacement at age {best.best_age:.4g}"] = best.age_cost_rate
    if not options.get("hidden"):
        rows["run to failure"] = best.failure_cost_rate
    costs_by_policy = {
        "policy": rows,
        "cost per unit of time" + f" ({time})" * (time != "time"): [f"{rate:.4g}" for rate in rows.values()],
    }

    if best.saving > 2 * best.standard_errors["saving"]:
        advice = [best.policy.in_words(), best.comparison()]
        failing = 100 * best.failure_rate / (best.failure_rate + best.replacement_rate)
        advice.append(f"About {failing:.1f}% of the units then fail before they are replaced.")
        if edges := [name for name, side in best.at_edge.items() if side]:
            advice.append(f"The {' and the '.join(edges)} lies at the edge of the search, so a better one may exist.")
    else:
        advice = [
            best.without_inspections.in_words(),
            f"Inspections do not pay at these costs. The best policy with them is this: {best.policy.in_words()}",
        ]
    return Recommendation(best, [*advice, SummaryTable.of(costs_by_policy), *best.notes])


def life_of_replacements(model: Source, life: RemainingLife, within: float, load: Load | None) -> RemainingLife | None:
    """The life of a new unit, if replacements could fail within the time and that life can be predicted."""
    levels = np.unique(life.threshold)
    if renewals_matter(life, within):
        with suppress(InputError), quietly():
            new = lifetime(model, None if np.isnan(levels).any() else float(np.median(levels)), load=load)
            return new if len(new) == 1 and new.quantile(0.5)[0] > within / 100 else None
    return None
