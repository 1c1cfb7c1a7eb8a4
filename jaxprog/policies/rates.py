"""Long-run rates from the counts of simulated cycles, by the renewal-reward theorem."""

from typing import NamedTuple

import equinox as eqx

from jaxprog.model.scale import Quantity
from jaxprog.numerics.tracing import library
from jaxprog.policies.costs import Costs, Counts, Repair
from jaxprog.policies.rules import Policy


class PolicyRates(eqx.Module):
    """What a policy leads to in the long run, for one unit and its replacements. Rates are per unit of time.

    Attributes:
        availability: the share of the time in which the unit works.
        replacement_rate, repair_rate: of those that are planned.
        unfinished: the share of cycles that reached the horizon, or the end of a record.
        standard_errors: of each result, from the number of cycles.
        fit_sd: the standard deviation of each result over the draws of a fit's parameters. It is 0 without draws.
    """

    policy: Policy
    cost_rate: Quantity
    availability: Quantity
    failure_rate: Quantity
    inspection_rate: Quantity
    replacement_rate: Quantity
    repair_rate: Quantity
    unfinished: Quantity
    standard_errors: dict[str, Quantity]
    fit_sd: dict[str, Quantity]


class Ratio(NamedTuple):
    """An estimate for each draw, and what each batch adds to its error, to first order."""

    value: Quantity  # (draws,)
    errors: Quantity  # (draws, batches)

    @staticmethod
    def of(amounts: Quantity, lengths: Quantity) -> "Ratio":
        total = lengths.sum(-1, keepdims=True)
        value = amounts.sum(-1, keepdims=True) / total
        return Ratio(value[..., 0], (amounts - value * lengths) / total)

    def summary(self) -> tuple[Quantity, Quantity, Quantity]:
        """The mean over the draws, its standard error, and the spread of the draws beyond their own errors."""
        xp, (draws, batches) = library(self), self.errors.shape
        variance = (self.errors**2).sum(-1).mean() * batches / max(batches - 1, 1)
        between = xp.maximum(self.value.var() - variance * (draws - 1) / draws, 0)
        return self.value.mean(), xp.sqrt(variance / draws), xp.sqrt(between)

    def saving_over(self, other: "Ratio") -> "Ratio":
        """1 less the ratio of the means. Draws and batches are paired, so errors that both have cancel."""
        whole, share = other.value.mean(), self.value.mean() / other.value.mean()
        value = 1 - share + (share * other.value - self.value) / whole
        return Ratio(value, (share * other.errors - self.errors) / whole)


def cost_of(counts: Counts, costs: Costs, repair: Repair | None) -> Ratio:
    return Ratio.of(costs.of(counts, repair), counts.length)


def rates_of(policy: Policy, counts: Counts, costs: Costs, repair: Repair | None) -> PolicyRates:
    """From counts with the axes (draws, batches)."""
    amounts = {
        "cost_rate": costs.of(counts, repair),
        "availability": counts.length - counts.downtime,
        "failure_rate": counts.failures,
        "inspection_rate": counts.inspections,
        "replacement_rate": counts.replacements,
        "repair_rate": counts.repairs,
    }
    found = {name: Ratio.of(amount, counts.length).summary() for name, amount in amounts.items()}
    means, errors, spreads = ({name: each[part] for name, each in found.items()} for part in range(3))
    unfinished = counts.unfinished.sum() / (counts.failures + counts.replacements + counts.unfinished).sum()
    return PolicyRates(policy, **means, unfinished=unfinished, standard_errors=errors, fit_sd=spreads)
