"""The verb `shelf_life`."""

import jax
import numpy as np

from jaxprog.api.arguments import as_fleet, check_confidence
from jaxprog.data.conditions import explains
from jaxprog.data.fleet import Fleet
from jaxprog.data.headers import plain
from jaxprog.data.lazy import pd
from jaxprog.data.quantities import is_temperature, time_unit
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.qualification.stability import POOLINGS, ShelfLife, stability
from jaxprog.qualification.stress_choice import varying_loads
from jaxprog.runtime.compilation import call_compiled

_YEAR = 8766.0  # Hours.
# Times of no stated unit may be months if they stay below this.
_MOST_MONTHS, _MOST_CONDITIONS = 120, 8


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
    If the rate of change differs between storage conditions, only those that were observed longest are used.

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
    fleet = fleet.keep(fleet.usable[:, 0])
    if batch is not None:
        check_choice("batch", batch, fleet.labels.loads)
    fleet, names, position = _long_term(fleet, batch)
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
    _check_reach(result, fleet.labels.time)
    return result


def _check_reach(result: ShelfLife, clock: str) -> None:
    """ICH Q1E allows twice the period observed, and no more than 12 months beyond it."""
    unit = time_unit(clock)
    year = 12.0 if unit is None else _YEAR / unit.size if unit.kind == "hours" else np.inf
    limit = min(2 * result.observed, result.observed + year)
    if result.life > 2 * result.observed:
        warn(
            f"The shelf life is over twice the period observed. ICH Q1E allows an extrapolation to {limit:.4g} at most."
        )
    elif result.life > limit and (unit is not None or result.observed <= _MOST_MONTHS):
        assumed = ", if the times are months" * (unit is None)
        warn(
            f"The shelf life is over 12 months beyond the period observed{assumed}."
            f" ICH Q1E allows an extrapolation to {limit:.4g} at most."
        )


def _long_term(fleet: Fleet, batch: str | None) -> tuple[Fleet, np.ndarray, np.ndarray]:
    """The rows of the storage conditions that were observed longest, and a batch for each of those in each batch."""
    labels, table = pd.Series(_batches(fleet, batch)), fleet.to_frame()
    for name in (name for name in fleet.labels.loads if name != batch):
        level, levels = pd.factorize(table[name], use_na_sentinel=False)
        # A batch that is young and fast must not be left out as if it were an accelerated condition.
        is_batch = {"batch", "lot"} & set(plain(name).split())
        if is_batch or not (1 < len(levels) <= _MOST_CONDITIONS and _changes_slope(fleet, level)):
            if name in varying_loads(fleet):
                warn(f"The readings differ in {name}. A shelf life is for one storage condition: select its rows.")
            continue
        durations = pd.Series(fleet.time).groupby(level).max().to_numpy()
        is_long = durations >= 0.75 * durations.max()
        fleet, table, labels, level = fleet.keep(kept := is_long[level]), table[kept], labels[kept], level[kept]
        if is_mixed := len(set(zip(labels, level, strict=True))) > labels.nunique():
            labels = labels.astype(str) + ", " + table[name].astype(str).to_numpy()
        if is_mixed or not is_long.all() or is_temperature(name):
            warn(
                f"The rate of change differs with {name}, and a shelf life is for one storage condition. This one is"
                f" from {name} {listing(levels[is_long])}, which was observed longest. To choose, select its rows."
            )
    position, names = pd.factorize(labels)
    return fleet, np.asarray(names), position


def _changes_slope(fleet: Fleet, level: np.ndarray) -> bool:
    """Whether a slope for each level fits better than one for all. Each level has its own intercept in both."""
    own = np.eye(level.max() + 1)[level]

    def left_by(slopes: np.ndarray) -> tuple[float, int]:
        solution, _, rank, _ = np.linalg.lstsq(design := np.column_stack([own, slopes]), fleet.values[:, 0])
        return float(np.sum((fleet.values[:, 0] - design @ solution) ** 2)), len(level) - int(rank)

    return explains(*left_by(fleet.time), *left_by(own * fleet.time[:, None])) < 0.01


def _batches(fleet: Fleet, column: str | None) -> np.ndarray:
    """Each row's batch."""
    position, names = pd.factorize(fleet.units[fleet.owner] if column is None else fleet.to_frame()[column])
    if (position < 0).any():
        raise InputError(f"Unit {fleet.units[fleet.owner[position.argmin()]]} has a reading without a {column}.")
    return np.asarray(names)[position]
