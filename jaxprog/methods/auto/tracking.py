"""Follow one unit's readings with the lines and the filters that `auto` predicts from. Wear and age are scaled."""

from typing import NamedTuple

from jaxprog.methods.auto.features.reference import Reference
from jaxprog.methods.auto.features.trends import Snapshot, Trends, anchored, follow, smoothed, snapshot
from jaxprog.methods.auto.processes.filters import ProcessFilters, run_filters
from jaxprog.model.readings import Rows


class UnitSummary(NamedTuple):
    """All that is kept of a unit's readings. `filters` is None under a fit that has no processes."""

    trends: Trends
    filters: ProcessFilters | None

    @staticmethod
    def blank(reference: Reference, loads: int) -> "UnitSummary":
        processes = reference.processes
        return UnitSummary(Trends.blank(loads), processes and ProcessFilters.blank(processes.diffusion.shape))


def updated(reference: Reference, readings: Rows, before: UnitSummary) -> tuple[Trends, Snapshot]:
    """The unit after more readings. Its new filters are in the snapshot."""
    trends, _ = follow(anchored(before.trends, readings, reference.ages[0]), readings)
    if (models := reference.processes) is None or before.filters is None:
        return trends, snapshot(trends)
    filters, _ = run_filters(models.clock, models.diffusion, before.filters, readings.time, readings.value[:, 0])
    return trends, snapshot(trends)._replace(filters=filters)


def at_each_row(smooth: bool, readings: Rows) -> Snapshot:
    rows = snapshot(follow(Trends.blank(readings.load.shape[-1]), readings)[1])
    return smoothed(rows) if smooth else rows
