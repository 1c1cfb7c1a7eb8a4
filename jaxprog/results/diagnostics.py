"""The result of `diagnose`."""

import dataclasses

import numpy as np

from jaxprog.data.lazy import pd
from jaxprog.data.ragged import Labels
from jaxprog.errors import check_choice
from jaxprog.model.base import Model
from jaxprog.numerics.lazy import special
from jaxprog.results.export import to_text
from jaxprog.results.summaries import Report, as_text

_MOST_GROUPS = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """How well a fitted model describes its fleet.

    Attributes:
        residuals: a row per reading: unit, time, the loads, censored and residual. Under the model the residuals are
            independent and standard normal.
        speeds: a row per test condition: its loads, its speed of ageing by the stress laws, and its own with a 95%
            interval. They are relative to the fastest condition. None if that could not be estimated.
        statistic, p_value: the likelihood-ratio test of the laws against those own speeds. NaN if there is none.
    """

    model: Model
    labels: Labels
    residuals: "pd.DataFrame"
    speeds: "pd.DataFrame | None" = None
    statistic: float = np.nan
    p_value: float = np.nan
    notes: tuple[str, ...] = ()

    def by(self, column: str) -> "pd.DataFrame":
        """The number, mean and standard deviation of the residuals, grouped by "unit", "time" or a load.

        `score` is the mean divided by its standard error, and should rarely exceed ±3. Over 12 values are binned.
        """
        check_choice("column", column, self.residuals.columns[:-2])
        groups = self.residuals[column]
        if column != "unit" and groups.dtype.kind == "f" and groups.nunique() > _MOST_GROUPS:
            groups = groups.groupby(pd.qcut(groups, _MOST_GROUPS, duplicates="drop"), observed=True).transform("mean")
        table = self.residuals.residual.groupby(groups, sort=column != "unit").agg(count="size", mean="mean", sd="std")
        return table.assign(score=table["mean"] * table["count"] ** 0.5).reset_index()

    @property
    def findings(self) -> tuple[str, ...]:
        """In sentences: the residuals, any pattern in them, and the test of the stress laws."""
        residuals = self.residuals.residual
        found = [
            f"The {len(residuals)} residuals have mean {residuals.mean():z.2f} and standard deviation"
            f" {residuals.std():.2f} (expected: 0 and 1). The largest absolute value is {residuals.abs().max():.1f}."
        ]
        for column in self.residuals.columns[:-2]:
            table = self.by(column)
            worst = table.iloc[table.score.abs().argmax()]
            if 2 * special.ndtr(-abs(worst.score)) * len(table) < 0.01:
                where = worst[column] if isinstance(worst[column], str) else f"{worst[column]:g}"
                found.append(f"At {column} {where} their mean is {worst['mean']:.2f}, significantly different from 0.")
        if not np.isnan(self.p_value):
            verdict = "One stress law fits all the conditions"
            if self.p_value < 0.05:
                verdict = "The stress law does not fit all the conditions, so the ageing mechanism may differ"
            found.append(f"{verdict} (likelihood ratio {self.statistic:.2f}, p = {self.p_value:.2g}).")
        return (*found, *self.notes)

    def summary(self) -> str:
        """The findings and the speeds, as text."""
        speeds = [] if self.speeds is None else [to_text(self.speeds)]
        return Report("\n".join([*map(as_text, self.findings), *speeds]))

    def __repr__(self) -> str:
        return str(self.summary())
