"""The result of `plan`."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog.errors import warn
from jaxprog.model.base import Model, has_life_law
from jaxprog.model.parameters import assign, parameters
from jaxprog.numerics.draws import as_key
from jaxprog.qualification.optimal_design import log_quantile
from jaxprog.results.export import rounded
from jaxprog.results.summaries import Tabular, counted
from jaxprog.runtime.batching import map_units
from jaxprog.studies.replication import named_entries
from jaxprog.studies.running import study

if TYPE_CHECKING:
    import pandas as pd


class Plan(Tabular):
    """An accelerated test, as groups of units that are treated alike.

    Attributes:
        fixed: the parameters that the plan takes as known. Give them to `fit` as `freeze`.
        life: the quantile of life in use, under the planning model.
        standard_error: that of its logarithm, which is about its relative error.
        equal_allocation: the same for three even levels of each load, even times and groups of one size.
    """

    model: Model
    fixed: tuple[str, ...]
    threshold: float
    use: dict[str, np.ndarray]
    level: float
    group_loads: Float[np.ndarray, "groups loads"]
    group_times: Float[np.ndarray, "groups readings"]
    counts: Int[np.ndarray, " groups"]
    life: float
    standard_error: float
    equal_allocation: float

    @property
    def times(self) -> Float[np.ndarray, "units readings"]:
        """A row for each unit, as `simulate` and `study` take them."""
        return self.group_times.repeat(self.counts, axis=0)

    @property
    def loads(self) -> dict[str, Float[np.ndarray, "units 1"]]:
        """Each unit's, as `simulate` and `study` take them."""
        return {
            name: column.repeat(self.counts)[:, None] for name, column in zip(self.use, self.group_loads.T, strict=True)
        }

    def to_frame(self) -> "pd.DataFrame":
        """A row per group: its loads, its number of units, and the times at which they are read."""
        import pandas as pd

        times = [", ".join(f"{time:g}" for time in row) for row in self.group_times]
        return pd.DataFrame(
            dict(zip(self.use, self.group_loads.T, strict=True)) | {"units": self.counts, "times": times}
        )

    def confirm(self, replications: int = 500, *, key: PRNGKeyArray | int | None = None) -> float:
        """The standard error found by running the test so many times in a `study`. It allows for a small sample."""
        sizes: dict[str, Any] = {"replications": replications, "test_units": 1, "at": float(self.group_times.max())}
        runs = study(self.model, self.times, len(self.times), loads=self.loads, freeze=self.fixed, key=key, **sizes)
        table = runs.by_replication().query("~failed")
        estimates = {}
        for name, each in parameters(self.model).items():
            if set(columns := [f"{entry}:estimate" for entry in named_entries(name, each.value)]) <= set(table):
                estimates[name] = table[columns].to_numpy().reshape(-1, *np.shape(each.value))
        shared = self.model, self.threshold, self.use, self.level, as_key(key)
        logs = map_units(_log_life, shared, (estimates,), heavy=not has_life_law(self.model), precise=True)
        if lost := replications - int(np.isfinite(logs).sum()):
            warn(f"{lost} of {replications} simulated tests gave no finite life above zero, and are left out.")
        return float(np.std(logs[np.isfinite(logs)], ddof=1))

    def _heading(self) -> tuple[str, int]:
        return self.heading, len(self.counts)

    @property
    def heading(self) -> str:
        return (
            f"Plan for {counted(self.counts.sum(), 'unit')}. B{100 * self.level:g} of about {rounded(self.life)} would"
            f" be known to a factor of {np.exp(min(1.96 * self.standard_error, 99)):.3g} with 95% confidence.\nStandard"
            f" error of its logarithm: {self.standard_error:.3g}; with equal allocation, {self.equal_allocation:.3g}"
        )


def _log_life(model: Model, threshold: Array, use: dict, level: Array, key: PRNGKeyArray, values: dict) -> Array:
    return log_quantile(assign(model, values), threshold, use, level, key)
