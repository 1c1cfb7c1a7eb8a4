"""Filtered or smoothed estimates at every row of a fleet."""

import numpy as np
from jaxtyping import Float, Shaped

from jaxprog.data.lazy import pd
from jaxprog.results.summaries import Tabular, counted


class History(Tabular):
    """Estimates at each step that the filter took, sub-steps included. Shorter units are padded with NaN."""

    units: Shaped[np.ndarray, " units"]
    time: Float[np.ndarray, "units rows"]
    mean: Float[np.ndarray, "units rows dim"]
    covariance: Float[np.ndarray, "units rows dim dim"]
    health: Float[np.ndarray, "units rows"]
    health_sd: Float[np.ndarray, "units rows"]

    def to_frame(self) -> "pd.DataFrame":
        real = ~np.isnan(self.time)
        columns = {name: getattr(self, name)[real] for name in ("time", "health", "health_sd")}
        return pd.DataFrame({"unit": np.repeat(self.units, real.sum(1)), **columns})

    def _heading(self) -> tuple[str, int]:
        return f"History of {counted(len(self.units), 'unit')}", int(np.sum(~np.isnan(self.time)))
