"""The result of `shelf_life`."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Shaped

from jaxprog.results.export import rounded
from jaxprog.results.summaries import Tabular

if TYPE_CHECKING:
    import pandas as pd

POOLINGS = ("separate lines", "common slope", "one line")


class ShelfLife(Tabular):
    """Shelf life by ICH Q1E.

    Attributes:
        pooling: "separate lines", "common slope" or "one line", as the tests at the level 0.25 allow.
        p_slopes, p_intercepts: of those tests. The second is NaN unless the slopes are pooled.
        observed: the oldest age at a reading.
        lives: where each batch's confidence limit for its mean meets the acceptance limit.
    """

    pooling: str
    p_slopes: float
    p_intercepts: float
    residual_sd: float
    observed: float
    batches: Shaped[np.ndarray, " batches"]
    intercepts: Float[np.ndarray, " batches"]
    slopes: Float[np.ndarray, " batches"]
    lives: Float[np.ndarray, " batches"]

    @property
    def life(self) -> float:
        """The shortest shelf life of any batch."""
        return float(self.lives.min())

    def to_frame(self) -> "pd.DataFrame":
        """A row per batch: batch, intercept, slope and shelf_life."""
        import pandas as pd

        columns = {"batch": self.batches, "intercept": self.intercepts, "slope": self.slopes, "shelf_life": self.lives}
        return pd.DataFrame(columns)

    def _heading(self) -> tuple[str, int]:
        tests = {"slopes": self.p_slopes, "intercepts": self.p_intercepts}
        told = "".join(f"; equal {name}, p = {chance:.3g}" for name, chance in tests.items() if not np.isnan(chance))
        heading = f"Shelf life {rounded(self.life)}, from readings up to age {self.observed:g} ({self.pooling}{told})"
        return heading, len(self.lives)
