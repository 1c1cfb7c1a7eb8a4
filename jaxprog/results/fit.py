"""The result of a fit."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from jaxprog.data.ragged import Labels
from jaxprog.model.names import describe
from jaxprog.model.parameters import parameters
from jaxprog.results.summaries import Block, Summarised, SummaryTable, counted, shown

if TYPE_CHECKING:
    from jaxprog.screening.records import Screens


class Posterior(eqx.Module):
    """The distribution of the free parameters given the training fleet, by name and in the user's units.

    Attributes:
        draws: a few equally weighted, well-spread draws along the first axis. Predictions average over them.
        samples: every draw that the method made.
        r_hat, effective_size, divergences: the diagnostics of a sampler.
    """

    method: str
    draws: dict[str, np.ndarray]
    samples: dict[str, np.ndarray]
    r_hat: dict[str, np.ndarray] = eqx.field(default_factory=dict)
    effective_size: dict[str, np.ndarray] = eqx.field(default_factory=dict)
    divergences: int = 0

    def __len__(self) -> int:
        return len(next(iter(self.draws.values())))


class Fit(Summarised, eqx.Module):
    """A fitted model, and how the fit went.

    Attributes:
        model, log_likelihood: at the maximum of the likelihood. A method without one gives a NaN log-likelihood.
        estimated: the parameters that were free.
        unit_count, reading_count: how many the fit used.
        notes: what the user should know about it.
        trace: each free parameter after each iteration, in the user's units, if the fitter keeps them.
        details: sentences and tables that the method adds to the summary.
        standard_errors: of the free parameters, from the observed information.
        unidentified: the parameters that the data do not determine. Their standard errors come from the posterior.
        posterior: the draws of the parameters that predictions from this fit average over.
        screens: the limits of plausible readings, learnt from the training fleet and applied to later readings.
        not_estimated: the parameters that kept their values, because the likelihood does not depend on them.
        labels: the training fleet's headers, by which other fleets are lined up with it.
        tested: the lowest and the highest value of each load that has a stress law, in the training fleet.
        ignored: the loads and facts by which the units' wear differs, and that the model does not use.
    """

    model: Any
    log_likelihood: float
    converged: bool
    iterations: int
    estimated: tuple[str, ...]
    unit_count: int
    reading_count: int
    notes: tuple[str, ...] = ()
    trace: dict[str, np.ndarray] = eqx.field(default_factory=dict)
    details: tuple[str | SummaryTable, ...] = ()
    standard_errors: dict[str, float | np.ndarray] = eqx.field(default_factory=dict)
    unidentified: tuple[str, ...] = ()
    posterior: Posterior | None = None
    screens: "Screens | None" = None
    not_estimated: tuple[str, ...] = ()
    labels: Labels | None = None
    tested: dict[str, tuple[float, float]] = eqx.field(default_factory=dict)
    ignored: tuple[str, ...] = ()

    @property
    def parameters(self) -> dict[str, float | np.ndarray]:
        """The model's parameters by name, in the user's units."""
        if isinstance(own := getattr(self.model, "parameters", None), dict):
            return own
        return {name: each.value for name, each in parameters(self.model).items()}

    def blocks(self) -> list[Block]:
        """The sentences and tables of the summary."""
        units = counted(self.unit_count, "unit")
        blocks: list[Block] = [
            f"{describe(self.model)} fitted to {f'{self.reading_count} readings of ' * bool(self.reading_count)}{units}"
        ]
        if not (np.isnan(self.log_likelihood) and self.converged):
            outcome = "converged" if self.converged else "NOT converged"
            after = f" after {self.iterations} iterations" * bool(self.reading_count)
            blocks.append(f"log-likelihood {self.log_likelihood:.2f}, {outcome}{after}")
        # A combination of models estimates nothing itself, and describes its members in `details`.
        if self.parameters and (self.estimated or not self.details):
            blocks.append(self._parameter_table())
        if (posterior := self.posterior) is not None:
            diverged = f", {posterior.divergences} divergences" if posterior.r_hat else ""
            blocks.append(
                f"Predictions average over {len(posterior)} draws of the parameters ({posterior.method}{diverged})."
            )
        return [*blocks, *self.details, *self.notes]

    def _parameter_table(self) -> SummaryTable:
        values = self.parameters
        extras: dict[str, tuple[Mapping, str]] = {"standard error": (self.standard_errors, ".3g")}
        if self.posterior is not None:
            extras |= {"R-hat": (self.posterior.r_hat, ".3f"), "effective size": (self.posterior.effective_size, ".0f")}
        columns: dict[str, Iterable] = {"parameter": values, "estimate": values.values()}
        for title, (column, style) in extras.items():
            if column:
                columns[title] = [shown(column.get(name, ""), style) for name in values]
        remarks = dict.fromkeys(self.estimated, "") | dict.fromkeys(self.unidentified, "(not identified)")
        remarks |= dict.fromkeys(self.not_estimated, "(not estimated)")
        return SummaryTable.of(columns | {"": [remarks.get(name, "(fixed)") for name in values]})
