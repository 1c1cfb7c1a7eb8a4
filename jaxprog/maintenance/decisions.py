"""Maintenance decisions from predicted lives. Users reach these as methods of `RemainingLife`.

Units fail independently given that error. It is taken as one standard normal factor f, on which the probit of each
unit's chance is linear: a one-factor Gaussian copula.
"""

from statistics import NormalDist
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxprog.errors import InputError, listing, warn
from jaxprog.model.law import Law, Number
from jaxprog.model.status import Status
from jaxprog.numerics.lazy import special
from jaxprog.runtime.batching import map_units

PerUnit = Float[np.ndarray, " units"]

_FACTORS = np.linspace(-4, 4, 81)
# Chances beyond this are not told apart. A simulation's zero would otherwise have an infinite probit.
_LEAST_CHANCE = 1e-12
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


def count_of(chances: PerUnit, slopes: PerUnit) -> Float[np.ndarray, " units+1"]:
    """Entry k is the chance of k failures. Each unit keeps its own chance, whatever the slope of its probit in f."""
    if not slopes.any():
        return poisson_binomial(chances)
    intercepts, weights = special.ndtri(chances) * np.hypot(1, slopes), np.exp(-(_FACTORS**2) / 2)
    counts = [poisson_binomial(special.ndtr(intercepts + slopes * factor)) for factor in _FACTORS]
    return np.average(counts, axis=0, weights=weights)


def factor_slopes(chances: PerUnit, by_draw: Float[np.ndarray, "units draws"]) -> PerUnit:
    """From each unit's chance under equally likely draws of the shared error.

    The factor is the direction in which the draws move the expected count. A mixture over the few draws themselves
    would give a large fleet's count one narrow peak for each, and no tail beyond the last.
    """
    own, probits = (special.ndtri(np.clip(each, _LEAST_CHANCE, 1 - _LEAST_CHANCE)) for each in (chances, by_draw))
    probits = np.nan_to_num(probits - probits.mean(1, keepdims=True))
    factor = np.exp(-(own**2) / 2) @ probits
    return probits @ factor / (len(factor) * factor.std()) if factor.std() > 0 else np.zeros(len(chances))


def poisson_binomial(chances: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """The distribution of the number of independent events that happen, by convolving in pairs."""
    padded = np.pad(chances, (0, (1 << len(chances).bit_length()) - len(chances)))
    groups = np.stack([1 - padded, padded], axis=1)
    while len(groups) > 1:
        size = 2 * groups.shape[1] - 1
        spectra = np.fft.rfft(groups, 2 * size - 2)
        groups = np.fft.irfft(spectra[::2] * spectra[1::2])[:, :size]
    return np.maximum(groups[0, : len(chances) + 1], 0)


def ranking(life: "RemainingLife", within: float | PerUnit) -> "pd.DataFrame":
    table = life.to_frame().drop(columns=["p_failed", "p_never"])
    table.insert(1, "p_within", _risk(life, within))
    # Chances that round to 0 or to 1 are told apart by the early end of the interval.
    return table.sort_values(["p_within", "rul_p05"], ascending=[False, True], kind="stable", ignore_index=True)


def failure_count(life: "RemainingLife", within: float | PerUnit) -> Float[np.ndarray, " counts"]:
    if (lost := life.units[life.codes == Status.DIVERGED]).size:
        warn(f"The count of failures leaves out unit {listing(lost)}, whose prediction diverged.")
    chances, working = _risk(life, within), life.codes < Status.FAILED
    if (stale := life.codes == Status.STALE).any():
        warn(f"Units that have stopped reporting make {chances[stale].sum():.3g} of the failures that are expected.")
    # A period of zero has no chance under any draw, and laws take only positive times.
    period = np.minimum(_per_unit("within", within, len(chances)), life.horizon)
    floats = 200 + 8 * sum(np.size(leaf[0]) for leaf in jax.tree.leaves(life.law))
    by_draw = map_units(
        _cdf_by_draw, (), (life.law, np.where(period > 0, period, 1)), floats_per_unit=floats, precise=True
    )
    return count_of(chances[working], factor_slopes(chances[working], by_draw[working]))


def spares(life: "RemainingLife", within: float | PerUnit, level: float) -> int:
    if not 0 < level < 1:
        raise InputError(f"level is the chance that the spares are enough, between 0 and 1, not {level}.")
    enough = np.cumsum(failure_count(life, within))
    return int(np.searchsorted(enough[:-1], level))


def replacement_time(life: "RemainingLife", cost_ratio: float | PerUnit) -> PerUnit:
    """Age replacement (Barlow and Hunter 1960), with each unit's own life distribution and current age."""
    ratio = _per_unit("cost_ratio", cost_ratio, len(life.codes))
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


def _cdf_by_draw(law: Law, time: Number) -> Float[Array, " draws"]:
    return law.cdf_by_draw(time)


def _risk(life: "RemainingLife", within: float | PerUnit) -> PerUnit:
    period = _per_unit("within", within, len(life.codes))
    if not (period >= 0).all():
        raise InputError(f"within is a time from each unit's last reading, so it cannot be {period.min():g}.")
    if (beyond := (period > life.horizon) & (life.p_never > 0)).any():
        warn(
            f"The period is longer than the horizon of unit {listing(life.units[beyond])}, so later failures are"
            " not counted. Predict with a longer horizon."
        )
    return life.cdf(period[:, None])[:, 0]


def _per_unit(name: str, value: float | PerUnit, units: int) -> PerUnit:
    try:
        return np.broadcast_to(np.asarray(value, np.float64), units)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or one for each of the {units} units.") from None
