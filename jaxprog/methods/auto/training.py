"""Fit `auto`'s regressions to a `Fleet`, and write the fit's summary."""

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.padding import map_fleet
from jaxprog.data.paths import Extent, PathSummary, read_twice
from jaxprog.data.thresholds import Threshold, limits
from jaxprog.data.timeline import up_to_last_reading
from jaxprog.methods.auto.columns import LoadColumns
from jaxprog.methods.auto.features.conditions import Conditions
from jaxprog.methods.auto.features.records import Record, record
from jaxprog.methods.auto.features.reference import Reference
from jaxprog.methods.auto.fitted import towards
from jaxprog.methods.auto.learning import FURTHEST_LEVEL, LEVELS, AtLevel, learn
from jaxprog.methods.auto.network.layers import shipped_weights
from jaxprog.methods.auto.network.regressions import FOLDS
from jaxprog.methods.auto.predictor import PriorFitted
from jaxprog.numerics.platforms import side_by_side
from jaxprog.numerics.vectorising import bucket, take_units
from jaxprog.results.fit import Fit
from jaxprog.results.summaries import SummaryTable, counted
from jaxprog.results.trend_tracking import scale_of
from jaxprog.runtime.batching import join_units, on_each_core
from jaxprog.runtime.compilation import call_compiled, low_optimisation, repeated_calls

MOST_UNITS = 8192
# Compiling takes far longer than a fit to this many units, so smaller fleets are padded to one of these sizes.
_SMALL, _MEDIUM = 64, 256
# Up to this many units, a GPU takes all levels at once.
_SIDE_BY_SIDE = 2048
# On a CPU, the levels of a larger fleet are learnt in this many parts, which can run on different cores.
_CPU_PARTS = 4
# Without a threshold, the summary shows the grid levels nearest to these fractions of the largest wear in training.
_SHOWN = (0.35, 0.6, 0.95)

_TOLD = ("wear stays straight", "a knee is to be expected")

Details = tuple[str | SummaryTable, ...]


@low_optimisation()
def fit_network(fleet: Fleet, extent: Extent, threshold: Threshold | None, told: Float[np.ndarray, " shapes"]) -> Fit:
    """Some unit must have been read at two ages, and `extent` must show some wear. `told` is as in `Reference`."""
    sample = read_twice(fleet, MOST_UNITS)
    levels, failure = LEVELS.copy(), None
    if threshold is not None:
        typical = float(np.nanmedian(limits(threshold, None, admit(fleet).metadata)[0]))
        extent = towards(typical, extent, PathSummary.of_fleet(sample))
        if (goal := min(extent.wear(typical), FURTHEST_LEVEL)) > 0:
            failure = int(np.abs(np.log(levels / goal)).argmin())
            levels[failure] = goal

    columns, weights = LoadColumns.of(sample), shipped_weights()
    used = up_to_last_reading(columns.aligned(sample))
    records = _records(used, extent, levels)
    at_once = None if side_by_side() and len(records.real) <= _SIDE_BY_SIDE else 1
    parts = 1 if side_by_side() or len(records.real) <= _SMALL else _CPU_PARTS

    def learnt_from(records: Record) -> tuple[Reference, Conditions, AtLevel]:
        def at_levels(places: Int[np.ndarray, " n"]) -> tuple[Reference, Conditions, AtLevel]:
            own = records._replace(lives=records.lives[:, places])
            return jax.device_get(
                call_compiled(learn, weights, own, columns.categorical, told, levels[places], at_once)
            )

        with repeated_calls(parts > 1):
            found = list(on_each_core(at_levels, np.split(np.arange(len(levels)), parts)))
        return *found[0][:2], join_units([each[2] for each in found])

    reference, conditions, learnt = learnt_from(records)
    blind = learnt_from(records.without_loads())[1:] if conditions.matters.any() else None
    model = PriorFitted(extent, columns, weights, reference, conditions, levels, learnt, blind)

    reached, notes = np.isfinite(records.lives[: len(used)]).sum(0), []
    if failure is not None and not reached[failure]:
        notes.append("No training unit has reached the threshold, so lives are extrapolated and cannot be back-tested.")
    details = details_of(model, reached, failure, len(used))
    if told.any():
        details += (f"The fit was told that {_TOLD[int(told.argmax())]}. Its intervals hold only if that is so.",)
    if len(used) == MOST_UNITS < len(fleet):
        details += (f"The fit used an evenly spaced sample of {MOST_UNITS} of the {len(fleet)} units.",)
    return Fit(model, np.nan, True, 0, (), len(used), int(used.usable.sum()), tuple(notes), details=details)


def _records(fleet: Fleet, extent: Extent, levels: Float[np.ndarray, " levels"]) -> Record:
    """Padded with copies of the last unit, which are marked as not real."""
    units = len(fleet)
    records = map_fleet(record, (levels,), fleet, scale_of(extent), floats_per_unit=64 * int(fleet.lengths.max()))
    position = np.arange(_SMALL if units <= _SMALL else bucket(units, least=_MEDIUM, per_octave=2))
    records = take_units(records, np.minimum(position, units - 1))
    return records._replace(real=records.real & (position < units)[:, None])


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
