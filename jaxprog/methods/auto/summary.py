"""The tables and text in the summary of an `auto` fit."""

import numpy as np
from jaxtyping import Int

from jaxprog.methods.auto.network.regressions import FOLDS
from jaxprog.methods.auto.predictor import PriorFitted
from jaxprog.results.summaries import SummaryTable, counted

# Without a threshold, the summary shows the grid levels nearest to these fractions of the largest wear in training.
_SHOWN = (0.35, 0.6, 0.95)

Details = tuple[str | SummaryTable, ...]


def details_of(model: PriorFitted, reached: Int[np.ndarray, " levels"], failure: int | None, units: int) -> Details:
    """`reached` counts the units that reached each level of the grid, and `failure` is the threshold's place in it."""
    nearest = (int(np.abs(model.levels - share).argmin()) for share in _SHOWN)
    rows = [row for row in nearest if reached[row]] if failure is None else [failure]
    details = _lives(model, reached, rows, units) if rows else ()
    if names := model.columns.names:
        explained = [f"{share:.0%}" for share in model.conditions.explained]
        details += (SummaryTable.of({"load": names, "variance of log wear rate explained": explained}),)
    return details


def _lives(model: PriorFitted, reached: Int[np.ndarray, " levels"], rows: list[int], units: int) -> Details:
    lives, held_out = model.learnt.lives.typical[rows] * model.extent.age, model.learnt.held_out
    table = {
        "level": [f"{level:.4g}" for level in model.extent.level(model.levels[rows])],
        "units reached": [str(count) for count in reached[rows]],
        "typical life": [f"{life:.4g}" for life in lives],
    }
    if units == 1 or not reached[rows].all():
        return (SummaryTable.of(table),)
    table["error"] = [f"{error:.3g}" for error in held_out.error[rows] * lives]
    table["90% width"] = [f"{width:.3g}" for width in held_out.width[rows] * lives]
    table["covered"] = [f"{share:.0%}" for share in held_out.covered[rows]]
    return (
        SummaryTable.of(table),
        f"The last three columns come from cross-validation in {counted(min(units, FOLDS), 'fold')}, on the units that"
        " reached the level. They give the mean absolute error of the median, the mean width of the 90% interval, and"
        " how often that interval held the true life. The intervals are then recalibrated, more strongly the more"
        " units there are.",
    )
