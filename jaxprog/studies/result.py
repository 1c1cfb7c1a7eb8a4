"""The results of a study, as tables."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxprog.data.lazy import pd
from jaxprog.errors import InputError, listing
from jaxprog.model.base import Model
from jaxprog.model.parameters import parameters
from jaxprog.results import export
from jaxprog.results.summaries import Report, as_text, counted
from jaxprog.studies.design import Cell
from jaxprog.studies.replication import Outcomes, named_entries

Column = Float[np.ndarray, " replications"]

_SCORES = (
    *("life:coverage", "life:interval_score", "life:width", "life:bias", "life:squared_error"),
    *("life:beyond_horizon", "life:units", "health:bias", "health:squared_error", "fit:converged", "fit:iterations"),
)
_PAIRED = ("life:coverage", "life:interval_score", "life:width", "life:squared_error", "health:squared_error")
_PAIRED_TITLE = "Paired differences between the methods:"
# The settings that choose how a fleet is analysed, and do not change the fleet.
_METHODS = ("fit", "method", "filter", "uncertainty", "freeze")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Every replication of every cell of the grid.

    Attributes:
        assumed, estimated: for each cell, the model that was fitted and its free parameters.
    """

    cells: tuple[Cell, ...]
    assumed: tuple[Model, ...]
    estimated: tuple[tuple[str, ...], ...]
    outcomes: tuple[Outcomes, ...]

    @property
    def failed(self) -> int:
        """How many replications gave a result that is not finite. They are left out of every mean."""
        return int(sum(outcomes["failed"].sum() for outcomes in self.outcomes))

    def to_frame(self) -> "pd.DataFrame":
        """A row per cell and metric: the settings, quantity, metric, value, standard_error, replications and failed."""
        rows = []
        for position, (cell, outcomes) in enumerate(zip(self.cells, self.outcomes, strict=True)):
            sound = outcomes["failed"] == 0
            for quantity, metric, column in self._measures(position):
                row = _summarised(metric, column[sound & ~np.isnan(column)])
                rows.append(cell.labels | {"quantity": quantity} | row | {"failed": int((~sound).sum())})
        return pd.DataFrame(rows)

    def differences(self, by: str | None = None) -> "pd.DataFrame":
        """Each score's paired difference from that at the first value of a setting, with its standard error.

        Cells that differ only in their method meet the same fleets, so this error is far smaller than each score's own.

        Args:
            by: the setting; by default the one that chooses a method, such as `fit` or `filter`.
        """
        names = list(self.cells[0].labels)
        by = by or next((name for name in _METHODS if name in names), None)
        if by not in names:
            raise InputError(f"by= must name a setting of the grid, which has {listing(names) or 'none'}.")
        rows, first = [], self.cells[0].labels[by]
        for cell, outcomes in zip(self.cells, self.outcomes, strict=True):
            if cell.labels[by] == first:
                continue
            base = self.outcomes[[each.labels for each in self.cells].index(cell.labels | {by: first})]
            for score in (score for score in _PAIRED if score in outcomes and score in base):
                pairs = np.stack([outcomes[score], base[score]])
                own, other = pairs[:, (outcomes["failed"] == 0) & (base["failed"] == 0) & ~np.isnan(pairs).any(0)]
                quantity, metric = score.split(":")
                if metric == "squared_error":  # These have the mean and the error of the root, to first order.
                    own, other = ((each / np.sqrt(each.mean()) + np.sqrt(each.mean())) / 2 for each in (own, other))
                row = _summarised(metric.replace("squared_error", "rmse"), own - other)
                rows.append(cell.labels | {"minus": first, "quantity": quantity} | row)
        return pd.DataFrame(rows).rename(columns={"value": "difference"})

    def by_replication(self) -> "pd.DataFrame":
        """A row per replication: the settings, whether it failed, its scores and its estimates."""
        tables = [
            pd.DataFrame(cell.labels | {"replication": np.arange(len(outcomes["failed"]))} | outcomes)
            for cell, outcomes in zip(self.cells, self.outcomes, strict=True)
        ]
        return pd.concat(tables, ignore_index=True).astype({"failed": bool})

    @property
    def notes(self) -> tuple[str, ...]:
        """The replications that failed or did not converge, cell by cell."""
        notes = []
        for cell, outcomes in zip(self.cells, self.outcomes, strict=True):
            where = f" with {listing(f'{name}={label}' for name, label in cell.labels.items())}" * bool(cell.labels)
            failed, total = np.flatnonzero(outcomes["failed"]), len(outcomes["failed"])
            if failed.size:
                notes.append(
                    f"{failed.size} of {total} replications{where} failed, with a result that is not finite or"
                    f" a worker that died, and are left out: number {listing(failed)}."
                )
            if stalled := np.sum((outcomes.get("fit:converged") == 0) & (outcomes["failed"] == 0)):
                notes.append(
                    f"{stalled} of {total} fits{where} did not converge, and are scored with their last estimates."
                )
        return tuple(notes)

    @property
    def heading(self) -> str:
        each = len(self.outcomes[0]["failed"])
        return f"Study of {counted(len(self.cells), 'setting')} x {each} replications; {self.failed} failed"

    def summary(self) -> str:
        """The table and the notes, as text."""
        blocks = [self.heading, export.to_text(self.to_frame())]
        if self._compares_methods:
            blocks += [_PAIRED_TITLE, export.to_text(self.differences())]
        return Report("\n".join([*blocks, *(as_text(note) for note in self.notes)]))

    @property
    def _compares_methods(self) -> bool:
        by = next((name for name in _METHODS if name in self.cells[0].labels), None)
        return by is not None and len({cell.labels[by] for cell in self.cells}) > 1

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        paired = export.to_html(self.differences(), _PAIRED_TITLE) if self._compares_methods else ""
        return export.to_html(self.to_frame(), " ".join([f"{self.heading}.", *self.notes])) + paired

    def _measures(self, position: int) -> Iterator[tuple[str, str, Column]]:
        outcomes, truth = self.outcomes[position], self.cells[position].design.model
        for score in filter(outcomes.__contains__, _SCORES):
            quantity, metric = score.split(":")
            yield quantity, metric, outcomes[score]
        true, assumed = parameters(truth), parameters(self.assumed[position])
        alike = type(truth) is type(self.assumed[position]) and true.keys() == assumed.keys()
        moved = [
            name
            for name, each in true.items()
            if alike and each.kind == "setting" and self.estimated[position]
            for entry, value in named_entries(name, each.value).items()
            if np.any(np.abs(outcomes[f"{entry}:estimate"] - value) > 1e-9 * abs(value))
        ]
        # A fit may move a setting. A reference changes the meaning of every rate, and any other that of its own part.
        parts = {name.rpartition(".")[0] for name in moved if not name.endswith(".reference")}
        for name in self.estimated[position]:
            comparable = alike and not (moved and true[name].dimension.time) and name.rpartition(".")[0] not in parts
            for entry, value in named_entries(name, (true if comparable else assumed)[name].value).items():
                estimates = outcomes[f"{entry}:estimate"]
                yield entry, "mean", estimates
                if comparable:
                    yield entry, "bias", estimates - value
                    yield entry, "squared_error", (estimates - value) ** 2


def _summarised(metric: str, column: Column) -> dict[str, object]:
    """A mean with its Monte-Carlo standard error. A mean square becomes its root, by the delta method."""
    count = len(column)
    mean = column.mean() if count else np.nan
    error = column.std(ddof=1) / np.sqrt(count) if count > 1 else np.nan
    if metric == "squared_error":
        metric, mean, error = "rmse", np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else error
    return {"metric": metric, "value": mean, "standard_error": error, "replications": count}
