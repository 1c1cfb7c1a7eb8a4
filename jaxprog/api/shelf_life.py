"""The verb `shelf_life`."""

import jax
import numpy as np

from jaxprog.api.arguments import as_fleet, check_confidence
from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.qualification.stability import POOLINGS, ShelfLife, stability
from jaxprog.qualification.stress_choice import varying_loads
from jaxprog.runtime.compilation import call_compiled


def shelf_life(
    fleet: Fleet,
    *,
    lower: float | None = None,
    upper: float | None = None,
    batch: str | None = None,
    confidence: float = 0.95,
) -> ShelfLife:
    """The age at which the confidence limit for the mean of `fleet` first meets an acceptance limit (ICH Q1E).

    Returns a `ShelfLife`. Batches share a slope, and then an intercept, unless a test at the level 0.25 rejects that.

    Args:
        lower, upper: the acceptance limits.
        confidence: the confidence level: one-sided with one acceptance limit, and two-sided with both.
        batch: the column that groups units into batches; by default each unit is one.

    Examples:
        >>> batch = jp.Fleet.from_arrays([0, 6, 12, 18, 24], [[100.1, 97.9, 96.1, 93.9, 92.0]])
        >>> round(jp.shelf_life(batch, lower=90).life)
        29
    """
    fleet = as_fleet(fleet)
    limits = np.array([-np.inf if lower is None else lower, np.inf if upper is None else upper], float)
    if not (limits[0] < limits[1] and np.isfinite(limits).any()):
        raise InputError("Give the acceptance limit as lower= or upper=, or both with the lower one below the upper.")
    check_confidence(confidence)
    if fleet.censored is not None:
        raise InputError(
            "ICH Q1E's regression needs exact readings, but some are censored. Fit a jp.PathModel instead."
        )
    if mixed := [name for name in varying_loads(fleet) if name != batch]:
        warn(f"The readings differ in {listing(mixed)}. A shelf life is for one storage condition: select its rows.")
    fleet = fleet.keep(fleet.usable[:, 0])
    if batch is not None:
        check_choice("batch", batch, fleet.labels.loads)
    names, position = _batches(fleet, batch)
    ages = np.bincount(np.unique(np.column_stack([position, fleet.time]), axis=0)[:, 0].astype(int))
    if not len(names) or (ages < 2).any() or len(position) <= 2 * len(names):
        raise InputError(
            "Each batch needs readings at two ages, and at least one batch needs a third reading. If the units are"
            " samples from batches, name that column with batch=."
        )
    with jax.enable_x64(True):
        given = fleet.time, fleet.values[:, 0], position, len(names), limits, float(confidence)
        found = jax.device_get(call_compiled(stability, *given))
    numbers = map(float, (found.p_slopes, found.p_intercepts, found.residual_sd, fleet.time.max()))
    result = ShelfLife(POOLINGS[found.pooling], *numbers, names, *found.lines[:2], found.lives)  # type: ignore[arg-type, call-arg]
    if result.life > 2 * result.observed:
        warn("The shelf life is over twice the period observed. ICH Q1E does not allow so long an extrapolation.")
    return result


def _batches(fleet: Fleet, column: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Their names, and each row's position among them."""
    position, names = pd.factorize(fleet.units[fleet.owner] if column is None else fleet.to_frame()[column])
    if (position < 0).any():
        raise InputError(f"Unit {fleet.units[fleet.owner[position.argmin()]]} has a reading without a {column}.")
    return np.asarray(names), position
