"""`jaxprog backtest`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxprog as jp
from jaxprog.cli.options import DirectionOption, File, FormatOption, OptionalThreshold, Reader, grouped, threshold_of
from jaxprog.cli.output import Format, save_plot, say, show, tell
from jaxprog.data.lazy import pd
from jaxprog.errors import InputError


class Row(StrEnum):
    fleet = "fleet"
    unit = "unit"
    case = "case"


@grouped
def backtest(
    file: File,
    reader: Reader,
    threshold: OptionalThreshold = None,
    events: Annotated[
        Path | None, Option(metavar="FILE", help="A log of failures for FILE, in place of a threshold.")
    ] = None,
    model: Annotated[str, Option(metavar="NAME", help="The model's name.")] = "auto",
    train: Annotated[
        Path | None, Option(metavar="FILE", help="Fit once to this table, instead of cross-validating on FILE.")
    ] = None,
    folds: Annotated[
        int | None, Option(metavar="COUNT", help="The number of cross-validation folds; by default 3.")
    ] = None,
    at: Annotated[
        list[float] | None, Option(metavar="AGE", help="Predict only at this age; repeat it for more.")
    ] = None,
    every: Annotated[int | None, Option(metavar="COUNT", help="Predict at one in every COUNT readings.")] = None,
    date: Annotated[
        str | None, Option(metavar="DATE", help="Fit to what was known on this date, and predict from there.")
    ] = None,
    coverage: Annotated[
        float, Option(metavar="SHARE", help="The share of true lives that the intervals should contain.")
    ] = 0.9,
    by: Annotated[Row, Option(help="Print a row for the fleet, each unit or each prediction.")] = Row.fleet,
    format: FormatOption = Format.table,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Save the alpha-lambda and calibration plots here.")
    ] = None,
    plot_unit: Annotated[
        str | None, Option(metavar="UNIT", help="The unit of the alpha-lambda plot; by default all.")
    ] = None,
    direction: DirectionOption = None,
    horizon: Annotated[float | None, Option(metavar="TIME", help="How far to look past each reading.")] = None,
) -> None:
    """Predict at past readings of the units in FILE, using only the readings up to then, and score the results."""
    if train is not None and folds is not None:
        raise InputError("--train fits once, so --folds would have no effect. Give one of them.")
    if threshold is None and (events is None or train is not None):
        raise InputError("Give --threshold. Without --train, you may give --events instead.")
    fleets = [reader.read(file, events, sensors=threshold is None), *([] if train is None else [reader.read(train)])]
    level = threshold_of(threshold, *fleets)
    source = model if train is None else jp.fit(model, fleets[1], threshold=level)
    options: dict[str, Any] = {"direction": direction, "horizon": horizon, "coverage": coverage, "date": date}
    result = jp.backtest(source, fleets[0], level, folds=folds, at=at or None, every=every, **options)

    if by == Row.fleet and format == Format.table:
        say(result.summary())
    else:
        tell(result.summary())
        counts = {"cases": len(result.censored), "censored": result.censored.sum()}
        tables = {Row.unit: result.by_unit, Row.case: result.to_frame}
        show(tables[by]() if by in tables else pd.DataFrame([counts | result.scores()]), format)
    if plot is not None:
        from matplotlib.figure import Figure

        left, right = Figure(figsize=(12, 4.5), layout="constrained").subplots(1, 2, width_ratios=(3, 2))
        jp.plots.alpha_lambda(result, unit=plot_unit, ax=left)
        save_plot(jp.plots.calibration(result, ax=right), plot)
