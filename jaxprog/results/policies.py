"""The results of the policy verbs, with their tables and summaries."""

import dataclasses
from typing import Self

import jax
import numpy as np

from jaxprog.data.lazy import pd
from jaxprog.policies.rates import PolicyRates
from jaxprog.policies.rules import AgeReplacement, RunToFailure
from jaxprog.policies.search import PolicyOptimum
from jaxprog.results.summaries import Block, Summarised, SummaryTable

_RATES = {
    "cost_rate": "cost per unit of time",
    "availability": "availability",
    "failure_rate": "failures per unit of time",
    "inspection_rate": "inspections per unit of time",
    "replacement_rate": "planned replacements per unit of time",
    "repair_rate": "repairs per unit of time",
}


class PolicyResult(Summarised, PolicyRates):
    """What a policy leads to in the long run, for one unit and its replacements. Rates are per unit of time.

    Attributes:
        cost_rate, failure_rate, inspection_rate: the means over the draws of a fit's parameters, if it has any.
        availability: the share of the time in which the unit works.
        replacement_rate, repair_rate: of those that are planned.
        standard_errors: of each of those by name, from the number of cycles.
        fit_sd: the standard deviation of each over the draws, which more cycles would not lower.
        notes: what the user should know about the result.
    """

    notes: tuple[str, ...] = dataclasses.field(default=(), kw_only=True)

    @classmethod
    def of(cls, rates: PolicyRates, notes: tuple[str, ...]) -> Self:
        plain = jax.tree.map(lambda leaf: leaf.item() if getattr(leaf, "ndim", 1) == 0 else leaf, vars(rates))
        return cls(**plain, notes=notes)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each result: its name, value, standard_error and fit_sd."""
        names = [name for name in (*_RATES, "saving") if name in self.standard_errors]
        rows = [(name, getattr(self, name), self.standard_errors[name], self.fit_sd[name]) for name in names]
        return pd.DataFrame(rows, columns=["name", "value", "standard_error", "fit_sd"])

    def blocks(self) -> list[Block]:
        """The sentences and tables of the summary."""
        return [self.policy.in_words(), self._table(), *self.notes]

    def _table(self) -> SummaryTable:
        names = [name for name in _RATES if getattr(self, name) or name in ("cost_rate", "failure_rate")]
        columns = {"in the long run": map(_RATES.get, names), "value": [f"{getattr(self, name):.4g}" for name in names]}
        for title, errors in {"standard error": self.standard_errors, "uncertainty of the fit": self.fit_sd}.items():
            if any(errors.values()):
                columns[title] = [f"{errors[name]:.2g}" if errors[name] > 1e-12 else "" for name in names]
        return SummaryTable.of(columns)


class OptimisedPolicy(PolicyResult, PolicyOptimum):
    """The best `policy` that was found, scored on fresh cycles. It has the attributes of a `PolicyResult`, and these.

    Attributes:
        best_age, age_cost_rate: the best fixed age, which is infinite if none pays, and its cost rate.
        failure_cost_rate: the cost rate of running to failure.
        saving: the share of `age_cost_rate` that the policy saves. `standard_errors` and `fit_sd` hold it too.
        tried, tried_cost_rates: the settings of every candidate by name, and its cost rate in the search.
    """

    def blocks(self) -> list[Block]:
        return [self.policy.in_words(), self.comparison(), self._table(), *self.notes]

    def comparison(self) -> str:
        """The saving, in words."""
        other = f"replacing at the best fixed age, {self.best_age:.4g}"
        other = other if np.isfinite(self.best_age) else "running to failure, which no fixed age improves on"
        error = np.hypot(self.standard_errors["saving"], self.fit_sd["saving"])
        return (
            f"It costs {self.cost_rate:.4g} per unit of time. That is {100 * abs(self.saving):.1f}%"
            f" (± {100 * error:.1f}) {'less' if self.saving >= 0 else 'more'} than {other}."
        )

    @property
    def without_inspections(self) -> AgeReplacement | RunToFailure:
        """The best policy that makes no inspections."""
        return AgeReplacement(self.best_age) if np.isfinite(self.best_age) else RunToFailure()
