"""Maintenance decisions from predicted lives. Users reach these as methods of `RemainingLife`."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxprog.errors import InputError, listing, warn
from jaxprog.model.status import Status

PerUnit = Float[np.ndarray, " units"]

if TYPE_CHECKING:
    import pandas as pd

    from jaxprog.results.remaining import RemainingLife


# Replacement times are tried at these quantiles of life, and at equal steps between them.
_KNOTS = np.array([NormalDist().cdf(score) for score in np.linspace(-5, 4, 19)])
_STEPS_PER_KNOT = 8
# Operating time beyond this many median lives is not counted. Otherwise any chance of never failing would make the
# mean life infinite, and the cost rate of running to failure zero.
_LIVES_CREDITED = 3
_LEAST_SAVING = 1e-4


def ranking(life: "RemainingLife", within: float | PerUnit) -> "pd.DataFrame":
    table = life.to_frame().drop(columns=["p_failed", "p_never"])
    table.insert(1, "p_within", risk_within(life, within))
    # Chances that round to 0 or to 1 are told apart by the early end of the interval.
    return table.sort_values(["p_within", "rul_p05"], ascending=[False, True], kind="stable", ignore_index=True)


def replacement_time(life: "RemainingLife", cost_ratio: float | PerUnit) -> PerUnit:
    """Age replacement (Barlow and Hunter 1960), with each unit's own life distribution and current age."""
    ratio = per_unit("cost_ratio", cost_ratio, len(life.codes))
    if not ((ratio >= 1) & np.isfinite(ratio)).all():
        raise InputError("cost_ratio is failure cost divided by replacement cost. It must be finite and at least 1.")
    quantiles = np.nan_to_num(life.quantile(_KNOTS), nan=0, posinf=np.inf)
    median = quantiles[:, np.abs(_KNOTS - 0.5).argmin()]
    reach = np.minimum(_LIVES_CREDITED * (life.age + median) - life.age, life.horizon)
    lasting = np.isinf(reach)
    reach = np.where(lasting, 0, reach)[:, None]
    knots = np.hstack([0 * reach, np.minimum(quantiles, reach), reach])
    steps = np.repeat(np.diff(knots) / _STEPS_PER_KNOT, _STEPS_PER_KNOT, axis=1)
    steps = np.hstack([0 * reach, steps])

    times = np.cumsum(steps, axis=1)
    chance = life.cdf(times)
    service = life.age[:, None] + np.cumsum(steps * (1 - (chance + np.roll(chance, 1, axis=1)) / 2), axis=1)
    value = service / (1 + (ratio[:, None] - 1) * chance)  # The inverse of the cost per unit of time.
    pays = value.max(1) > (1 + _LEAST_SAVING) * value[:, -1]
    best = np.where(pays, times[np.arange(len(life.codes)), value.argmax(1)], np.inf)
    return np.where(life.codes == Status.DIVERGED, np.nan, np.where(life.codes == Status.FAILED, 0, best))


def risk_within(life: "RemainingLife", within: float | PerUnit) -> PerUnit:
    period = per_unit("within", within, len(life.codes))
    if not (period >= 0).all():
        raise InputError(f"within is a time from each unit's last reading, so it cannot be {period.min():g}.")
    if (beyond := (period > life.horizon) & (life.p_never > 0)).any():
        warn(
            f"The period is longer than the horizon of unit {listing(life.units[beyond])}, so later failures are"
            " not counted. Predict with a longer horizon."
        )
    return life.cdf(period[:, None])[:, 0]


def per_unit(name: str, value: float | PerUnit, units: int) -> PerUnit:
    try:
        return np.broadcast_to(np.asarray(value, np.float64), units)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or one for each of the {units} units.") from None
