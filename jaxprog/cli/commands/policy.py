"""`jaxprog policy`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import jaxprog as jp
from jaxprog.api.recommending import KINDS, recommend
from jaxprog.cli.models import ModelChoice, UseOption, future_load
from jaxprog.cli.options import (
    CostChoice,
    File,
    FitOption,
    NewUnitThreshold,
    Reader,
    check_fit_options,
    grouped,
    loaded,
    threshold_of,
)
from jaxprog.cli.output import save_plot, say, tell
from jaxprog.errors import InputError
from jaxprog.results.summaries import as_text
from jaxprog.runtime.atomic import check_writable


@grouped
def policy(
    file: File,
    threshold: NewUnitThreshold,
    prices: CostChoice,
    choice: ModelChoice,
    reader: Reader,
    fit: FitOption = None,
    kind: Annotated[str, Option(metavar="|".join(KINDS), help="The policy with inspections.")] = "control-limit",
    load: UseOption = None,
    lead_time: Annotated[float, Option(metavar="TIME", help="From ordering a replacement to making it.")] = 0.0,
    hidden: Annotated[bool, Option("--hidden", help="A failure is found only at the next inspection.")] = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Save a plot of cost against the settings here.")] = None,
) -> None:
    """Recommend when to inspect and when to replace units like those in FILE, given three costs."""
    check_fit_options(threshold, None, fit, choice.given)
    if (costs := prices.build()) is None:
        raise InputError("Give --inspection-cost, --replacement-cost and --failure-cost.")
    if plot is not None:
        check_writable(plot)
    fleet = reader.read(file)
    if not isinstance(level := threshold_of(threshold, fleet), float | str):
        raise InputError("A policy takes one threshold for all units: a number, or a percentage such as 80%.")
    if fit is None:
        source = jp.fit(choice.build(), fleet, threshold=level, screen=not choice.no_screen)
        tell(source.summary())
    else:
        source = loaded(fit, jp.Fit, "fit")
    time = (source.labels or fleet.labels).time
    advice = recommend(source, level, costs, time, kind, load=future_load(load), lead_time=lead_time, hidden=hidden)
    say("\n".join(map(as_text, advice.blocks)))
    if plot is not None:
        from matplotlib.figure import Figure

        pair = Figure(figsize=(11, 4.2), layout="constrained").subplots(1, 2, sharey=True)
        for name, ax in zip(advice.best.tried, pair, strict=True):
            jp.plots.policy_costs(advice.best, name, ax=ax)
        save_plot(pair[0], plot)
