"""Tracking for the predictors that use no state-space filter: `auto`, the life regression and the survival models.

Each keeps recursive least-squares lines (`Line`) for a unit, in a record of fixed size that it updates row by row.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import map_fleet
from jaxprog.data.paths import Extent
from jaxprog.data.ragged import PerUnit
from jaxprog.errors import InputError
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scale
from jaxprog.results.state import History
from jaxprog.runtime.batching import join_units

PerRow = Float[np.ndarray, "units rows"]


def scale_of(extent: Extent) -> Scale:
    return Scale(extent.start, extent.rise, extent.age)


def refuse_filter(name: str, filter: object) -> None:
    if filter is not None:
        raise InputError(f"{name} does not let you choose a filter, so filter= cannot be given. Fit a model by name.")


def update_trends(
    update: Callable[..., PyTree],
    shared: tuple,
    rows: Fleet,
    scale: Scale,
    since: PerUnit | None,
    blank: PyTree,
    known: PyTree | None,
) -> PyTree:
    """Call `update(*shared, readings, record)` for each unit of `rows`, and stack the results.

    Args:
        since: the age up to which each unit was tracked before.
        blank: the record of one unit that has no readings.
        known: the records of the units that were tracked before. They come first in `rows`.
    """
    new = len(rows) - (0 if known is None else len(jax.tree.leaves(known)[0]))
    blanks = jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], new, axis=0), blank)
    items = blanks if known is None else join_units([known, blanks]), rows.lengths > 0
    return map_fleet(_update_unit, (update, shared), rows, scale, items, since=since, description="Tracking")


def _update_unit(
    update: Callable[..., PyTree], shared: tuple, readings: Rows, record: PyTree, has_rows: Bool[Array, ""]
) -> PyTree:
    # A unit without new rows is padded with another unit's loads, so mark them as missing.
    return update(*shared, readings._replace(load=jnp.where(has_rows, readings.load, jnp.nan)), record)


def health_history(rows: Fleet, health: PerRow, sd: PerRow) -> History:
    """A history whose only state is health, from estimates at the padded rows of a fleet."""
    real = np.arange(max(rows.lengths.max(), 1)) < rows.lengths[:, None]
    time = np.full(real.shape, np.nan)
    time[real] = rows.time
    health, sd = (np.where(real, each[:, : real.shape[1]], np.nan) for each in (health, sd))
    return History(rows.units, time, health[..., None], sd[..., None, None] ** 2, health, sd)
