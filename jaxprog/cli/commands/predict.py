"""`jaxprog predict`."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Option

import jaxprog as jp
from jaxprog.api.arguments import Source, as_predictor, fleet_for, same_model
from jaxprog.api.recommending import life_of_replacements
from jaxprog.cli.models import LoadOption, ModelChoice, future_load
from jaxprog.cli.options import (
    ConfidenceOption,
    DirectionOption,
    EventsOption,
    File,
    FitOption,
    FormatOption,
    OptionalThreshold,
    Reader,
    WithinOption,
    check_fit_options,
    grouped,
    loaded,
    threshold_of,
)
from jaxprog.cli.output import Format, new_axes, save_plot, show, tell
from jaxprog.data.lazy import pd
from jaxprog.errors import InputError, listing
from jaxprog.methods.choice import unscreened
from jaxprog.methods.cross_validation import quietly
from jaxprog.results.remaining import given_events
from jaxprog.runtime.atomic import check_writable, locked


@grouped
def predict(
    file: File,
    choice: ModelChoice,
    reader: Reader,
    threshold: OptionalThreshold = None,
    events: EventsOption = None,
    train: Annotated[Path | None, Option(metavar="FILE", help="Fit to this table instead of FILE.")] = None,
    fit: FitOption = None,
    state: Annotated[
        Path | None, Option(metavar="FILE", help="Add the readings to this saved state, and predict all its units.")
    ] = None,
    retire: Annotated[
        list[str] | None,
        Option(
            metavar="UNIT", help="Remove this unit from the state, or with 'stale' all such units; repeat it for more."
        ),
    ] = None,
    load: LoadOption = None,
    within: WithinOption = None,
    confidence: ConfidenceOption = 0.95,
    cost_ratio: Annotated[
        float | None,
        Option(metavar="RATIO", help="Failure cost divided by planned replacement cost. Adds replace_in."),
    ] = None,
    format: FormatOption = Format.table,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Save a fan plot here.")] = None,
    plot_unit: Annotated[
        str | None, Option(metavar="UNIT", help="The unit to plot; by default the next to fail.")
    ] = None,
    direction: DirectionOption = None,
    horizon: Annotated[float | None, Option(metavar="TIME", help="How far to look past each last reading.")] = None,
    wait: Annotated[
        float, Option(metavar="SECONDS", min=0, help="Seconds to wait while another job is using the state.")
    ] = 600,
) -> None:
    """Predict the remaining life of each unit in FILE. With --state, running twice on one file is safe."""
    check_fit_options(threshold, events, fit, choice.given + ["--train"] * (train is not None))
    if state is not None and fit is None:
        raise InputError("--state needs a saved fit. Run jaxprog fit FILE --out FIT, and give --fit FIT.")
    if state is not None and plot is not None:
        raise InputError("A state keeps no readings to plot. Plot from a file of the whole history, without --state.")
    if plot_unit is not None and plot is None:
        raise InputError("--plot-unit needs --plot FILE.")
    if retire and state is None:
        raise InputError("--retire removes units from a state, so it needs --state FILE.")
    for path in filter(None, (state, plot)):
        check_writable(path)
    if events is not None and state is not None:
        raise InputError("A state cannot store events. Predict from a file of the whole history, without --state.")
    options: dict[str, Any] = {"direction": direction, "horizon": horizon, "load": future_load(load)}
    model, source = choice.build(), None if fit is None else loaded(fit, Source, "fit")
    tables = [(file, events)] if train is None else [(file, None), (train, events)]
    fleets = [reader.read(path, log, sensors=threshold is None) for path, log in tables]
    level = threshold_of(threshold, *fleets)
    if source is None:
        source = jp.fit(model, fleets[-1], threshold=level, screen=not choice.no_screen)
        tell(source.summary())

    fleet = fleets[0] if state is not None and state.exists() else fleet_for(source, fleets[0], events=True)
    waiting = partial(tell, f"Another job is using {state}. Waiting up to {wait:g} s (--wait).")
    with nullcontext() if state is None else locked(state, wait, waiting):
        known = _known(state, source)
        tracked = jp.track(source, fleet) if known is None else jp.update(known, fleet)
        new = tracked.record.count.sum() - (0 if known is None else known.record.count.sum())
        tracked = _without(tracked, retire) if retire else tracked
        life = jp.predict(source, tracked, level, **options)
        life = life if fleet.events is None else given_events(life, fleet.events)
        new_life = None if within is None else life_of_replacements(source, life, within, options["load"])
        show(_decisions(life, within, confidence, cost_ratio, new_life), format)
        # The state is saved last, so a run that fails leaves it as it was.
        if state is not None:
            if known is None or not tracked.record.same_as(known.record):
                jp.save(state, tracked)
            tell(f"State saved to {state}; units: {len(life)}, new readings: {new}")
    if plot is not None:
        save_plot(jp.plots.fan(source, fleet, level, unit=plot_unit, ax=new_axes(), **options), plot)


def _known(path: Path | None, source: Source) -> jp.State | None:
    if path is None or not path.exists():
        return None
    known = loaded(path, jp.State, "state")
    if not same_model(as_predictor(known.model), unscreened(as_predictor(source))):
        raise InputError(
            f"The state in {path} was tracked with another fit. Use that fit, or start a new state from a file of"
            " the whole history."
        )
    return known


def _without(state: jp.State, names: list[str]) -> jp.State:
    """A unit that is gone already is no error, so that running twice stays safe."""
    units = state.units.astype(str)
    if absent := sorted(set(names) - {"stale", *units}):
        tell(f"The state has no unit {listing(absent)} to retire.")
    retired = units[np.isin(units, names) | (state.stale & ("stale" in names and "stale" not in units))]
    tell(f"Retired: {listing(retired, 40) or 'none'}")
    return jp.retire(state, retired)


def _decisions(
    life: jp.RemainingLife, within: float | None, level: float, cost_ratio: float | None, new: jp.RemainingLife | None
) -> "pd.DataFrame":
    """The table of lives, with a column for each decision that was asked for. Spares go to standard error."""
    table = life.to_frame() if within is None else life.ranking(within)
    if within is not None:
        chances, failed = life.failure_count(within), (life.status == "failed").sum()
        tell(f"Failures expected within {within:g}: {np.arange(len(chances)) @ chances:.3g}")
        with nullcontext() if new is None else quietly():
            spares = life.spares(within, level)
        tell(f"Spares for {100 * level:g}% confidence: {spares}, plus {failed} for units that have already failed")
        if new is not None:
            tell(f"Spares if the failures of replacements count too: {life.spares(within, level, new=new)}")
    if cost_ratio is not None:
        times = dict(zip(life.units, life.replacement_time(cost_ratio), strict=True))
        table.insert(table.columns.get_loc("status"), "replace_in", table.unit.map(times))
    return table
