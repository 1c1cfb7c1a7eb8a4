"""Fit `auto`'s regressions to a `Fleet`, and say how it went."""

from functools import cache
from importlib.resources import files

import jax
import numpy as np
from jaxtyping import Float

from jaxprog.core.numerics.vectorising import bucket, side_by_side, take_units
from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.padding import map_fleet
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.data.timeline import up_to_last_reading
from jaxprog.errors import listing
from jaxprog.methods.auto.learning import learn
from jaxprog.methods.auto.network import FOLDS, Weights
from jaxprog.methods.auto.predictor import Columns, PriorFitted, scale_of
from jaxprog.methods.auto.records import record
from jaxprog.methods.paths import Extent, read_twice
from jaxprog.results.fit import Fit
from jaxprog.results.summaries import SummaryTable, counted
from jaxprog.runtime.compilation import call_compiled, compiled_hastily

MOST_UNITS = 8192
# Shares of the most wear that was seen. The threshold takes the place of the nearest.
_LEVELS = np.array([0.06, 0.1, 0.16, 0.24, 0.34, 0.46, 0.6, 0.76, 0.92, 1.15, 1.6, 2.5])
# Up to this many units, a GPU takes all levels at once.
_SIDE_BY_SIDE = 2048


@cache
def shipped_weights() -> Weights:
    """The network that `python -m benchmarks.train_auto` trained."""
    with (files(__package__) / "network.npz").open("rb") as file:
        return dict(np.load(file))


@compiled_hastily()
def fit_network(fleet: Fleet, extent: Extent, threshold: Threshold | None) -> Fit:
    """Some unit must have been read at two ages, and `extent` must show some wear."""
    sample = read_twice(fleet, MOST_UNITS)
    columns, levels, shown = Columns.of(sample), _LEVELS.copy(), None
    if threshold is not None:
        typical = float(np.nanmedian(limits(threshold, None, admit(fleet).metadata)[0]))
        extent = _towards(typical, extent, sample)
        if (goal := extent.wear(typical)) > 0:
            shown = int(np.abs(np.log(levels / goal)).argmin())
            levels[shown] = goal
    used = up_to_last_reading(columns.aligned(sample))
    records = map_fleet(record, (levels,), used, scale_of(extent), floats_per_unit=64 * int(used.lengths.max()))
    size = bucket(len(used), per_octave=1 if len(used) <= 256 else 2)
    records = take_units(records, np.minimum(np.arange(size), len(used) - 1))
    records = records._replace(real=records.real & (np.arange(size) < len(used))[:, None])
    weights, in_turn = shipped_weights(), not side_by_side() or size > _SIDE_BY_SIDE
    reference, conditions, learnt = jax.device_get(call_compiled(learn, weights, records, columns.categorical, levels, in_turn))
    model = PriorFitted(extent, columns, weights, reference, conditions, levels, learnt)

    reached, notes = np.isfinite(records.lives[: len(used)]).sum(0), []
    if unused := fleet.labels.channels[1:]:
        notes.append(f"auto looks at {fleet.labels.channels[0]} alone, and not at {listing(unused)}.")
    if shown is not None and not reached[shown]:
        notes.append("No training unit has reached the threshold, so lives are extrapolated and cannot be back-tested.")
    details = _details(model, reached, shown, len(used))
    if len(used) == MOST_UNITS < len(fleet):
        details += (f"It learnt from {MOST_UNITS} of the {len(fleet)} units, evenly spread.",)
    return Fit(model, np.nan, True, 0, (), len(used), int(used.usable.sum()), tuple(notes), details=details)


def _towards(threshold: float, extent: Extent, fleet: Fleet) -> Extent:
    """A slight drift away from the threshold, as when an LED brightens at first, does not set the direction of wear."""
    distance = threshold - extent.start
    if distance * extent.rise >= 0 or abs(extent.rise) > abs(distance) / 2:
        return extent
    furthest = np.max((fleet.values[fleet.usable[:, 0], 0] - extent.start) / distance)
    return extent._replace(rise=distance * float(np.clip(furthest, 0.02, 1)))


def _details(
    model: PriorFitted, reached: Float[np.ndarray, " levels"], shown: int | None, units: int
) -> tuple[str | SummaryTable, ...]:
    learnt, extent = model.learnt, model.extent
    rows = [index for index in (4, 6, 8) if reached[index]] if shown is None else [shown]
    lives = learnt.lives.typical[rows] * extent.age
    table = {
        "level": [f"{level:.4g}" for level in extent.level(model.levels[rows])],
        "units reached": [str(count) for count in reached[rows]],
        "typical life": [f"{life:.4g}" for life in lives],
    }
    details: tuple[str | SummaryTable, ...] = ()
    if rows and units > 1 and reached[rows].all():
        table["error"] = [f"{error:.3g}" for error in learnt.error[rows] * lives]
        table["90% width"] = [f"{width:.3g}" for width in learnt.width[rows] * lives]
        table["covered"] = [f"{share:.0%}" for share in learnt.covered[rows]]
        details = (
            f"The last three columns are for the units that reached the level, held out in {counted(min(units, FOLDS), 'fold')}:"
            " the mean error of the median, and the mean width and the coverage of the 90% interval. Intervals are"
            " then recalibrated on all held-out units, as far as there are many.",
        )
    if rows:
        details = (SummaryTable.of(table), *details)
    if names := model.columns.names:
        explained = [f"{share:.0%}" for share in model.conditions.explained]
        details += (SummaryTable.of({"load": names, "variation in pace explained": explained}),)
    return details
