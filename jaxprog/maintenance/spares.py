"""How many units fail within a time, and the spares that this needs. These are methods of `RemainingLife`.

The error of a fit is shared by all units, and they fail independently given that error. It is taken as one standard
normal factor f, on which the probit of each unit's chance is linear: a one-factor Gaussian copula.
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxprog.errors import InputError, listing, warn
from jaxprog.maintenance.decisions import PerUnit, per_unit, risk_within
from jaxprog.model.law import Law, Number
from jaxprog.model.status import Status
from jaxprog.numerics.lazy import special
from jaxprog.runtime.batching import map_units

if TYPE_CHECKING:
    from jaxprog.results.remaining import RemainingLife

Counts = Float[np.ndarray, " counts"]

_FACTORS = np.linspace(-4, 4, 81)
# Chances beyond this are not told apart. A simulation's zero would otherwise have an infinite probit.
_LEAST_CHANCE = 1e-12
# A first life is cut into this many steps, and a replacement's life into about this many.
_FIRST_STEPS, _STEPS_PER_LIFE = 64, 128
_MOST_RENEWALS, _NEGLIGIBLE = 200, 1e-7
# Failures of replacements matter if more than this many are expected, and this share of the first failures.
_MATTERS, _SHARE_THAT_MATTERS = 0.5, 0.05


def failure_count(life: "RemainingLife", within: float | PerUnit, new: "RemainingLife | None" = None) -> Counts:
    if (lost := life.units[life.codes == Status.DIVERGED]).size:
        warn(f"The count of failures leaves out unit {listing(lost)}, whose prediction diverged.")
    chances, working = risk_within(life, within), life.codes < Status.FAILED
    if (stale := life.codes == Status.STALE).any():
        warn(f"Units that have stopped reporting make {chances[stale].sum():.3g} of the failures that are expected.")
    period = per_unit("within", within, len(chances))
    if new is not None and chances[working].any():
        return _with_renewals(life, period, new)
    return count_of(chances[working], _slopes(life, period)[working])


def spares(life: "RemainingLife", within: float | PerUnit, level: float, new: "RemainingLife | None") -> int:
    if not 0 < level < 1:
        raise InputError(f"level is the chance that the spares are enough, between 0 and 1, not {level}.")
    enough = np.cumsum(failure_count(life, within, new))
    if new is None and renewals_matter(life, within):
        warn(
            "In so long a period, replacements would fail too, and these spares do not cover that. To count their"
            " failures, give the life of a new unit: spares(within, new=jp.lifetime(fit, threshold))."
        )
    return int(np.searchsorted(enough[:-1], level))


def renewals_matter(life: "RemainingLife", within: float | PerUnit) -> bool:
    """Roughly: a new unit is taken to last as long as one of the working units is predicted to in all."""
    period, working = per_unit("within", within, len(life)), life.codes < Status.FAILED
    if not (first := np.where(working, life.cdf(period[:, None])[:, 0], 0)).sum() > _MATTERS:
        return False
    lives = life.quantile([0.125, 0.375, 0.625, 0.875])[working]
    whole = np.sort((life.age[working, None] + lives).ravel())
    second = np.searchsorted(whole, period[working, None] - lives).mean(1).sum() / len(whole)
    return bool(second > max(_MATTERS, _SHARE_THAT_MATTERS * first.sum()))


def _with_renewals(life: "RemainingLife", period: PerUnit, new: "RemainingLife") -> Counts:
    """Each unit starts a delayed renewal process. Its number of failures follows by convolution on a grid."""
    if not (hasattr(new, "law") and len(new) == 1 and new.codes[0] < Status.FAILED):
        raise InputError("new must be the life of one new unit, as jp.lifetime(fit, threshold) gives it.")
    working, typical = life.codes < Status.FAILED, min(new.quantile(0.5)[0], period.max())
    if not period.max() < _MOST_RENEWALS * typical:
        raise InputError(f"The period holds more than {_MOST_RENEWALS} lives of a new unit. Choose a shorter one.")
    # Every first life is cut where it is likely to end, however long the period is.
    ends = np.minimum(life.quantile([1e-4, 1 - 1e-4]), period[:, None])
    edges = np.nan_to_num(ends[:, :1] + np.diff(ends) * np.linspace(0, 1, _FIRST_STEPS))
    edges = np.column_stack([edges, period])
    first, left = (
        life.cdf(edges)[working],
        (period[:, None] - (edges + np.roll(edges, 1, 1).clip(max=edges)) / 2)[working],
    )
    slopes = _slopes(life, np.minimum(np.nan_to_num(life.quantile(0.5)), period))[working, None]
    step = typical / _STEPS_PER_LIFE
    times = step * np.arange(period.max() / step + 2)
    # Rounding each life to the nearest step has no bias.
    later, slope = new.cdf(times + step / 2)[0], _slopes(new, np.full(1, typical))[0]
    factors = _FACTORS[::2] if slope or slopes.any() else np.zeros(1)

    def counts(factor: float) -> Counts:
        shares, one = (
            np.diff(_given(first, slopes, factor), prepend=0),
            np.diff(_given(later, slope, factor), prepend=0),
        )
        at_least, total = [np.ones(len(first)), shares.sum(1)], one
        while at_least[-1].max() > _NEGLIGIBLE and len(at_least) < 10 * _MOST_RENEWALS:
            at_least.append(np.sum(shares * np.interp(left, times + step / 2, total.cumsum()), axis=1))
            total = np.fft.irfft(np.fft.rfft(total, 2 * len(one)) * np.fft.rfft(one, 2 * len(one)))[: len(one)]
        return sum_of_counts(-np.diff(np.transpose(at_least), append=0))

    found = [counts(factor) for factor in factors]
    found = [np.pad(each, (0, max(map(len, found)) - len(each))) for each in found]
    return np.average(found, axis=0, weights=np.exp(-(factors**2) / 2))


def _given(chances: np.ndarray, slopes: np.ndarray | float, factor: float) -> np.ndarray:
    """Chances under one value of the shared error. Over all its values they average to what they were."""
    return special.ndtr(special.ndtri(chances) * np.hypot(1, slopes) + slopes * factor)


def _slopes(life: "RemainingLife", time: PerUnit) -> PerUnit:
    """Of each working unit's probit in f, at a time."""
    working, slopes = life.codes < Status.FAILED, np.zeros(len(life))
    slopes[working] = factor_slopes(life.cdf(time[:, None])[working, 0], probits_by_draw(life, time)[working])
    return slopes


def probits_by_draw(life: "RemainingLife", time: PerUnit) -> Float[np.ndarray, "units draws"]:
    """How each equally likely draw of the shared error moves the probit of each unit's chance of failure by a time."""
    # A period of zero has no chance under any draw, and laws take only positive times.
    time = np.minimum(time, life.horizon)
    floats = 200 + 8 * sum(np.size(leaf[0]) for leaf in jax.tree.leaves(life.law))
    items = life.law, np.where(time > 0, time, 1)
    by_draw = map_units(_cdf_by_draw, (), items, floats_per_unit=floats, precise=True)
    probits = special.ndtri(np.clip(by_draw, _LEAST_CHANCE, 1 - _LEAST_CHANCE))
    return np.nan_to_num(probits - probits.mean(1, keepdims=True))


def _cdf_by_draw(law: Law, time: Number) -> Float[Array, " draws"]:
    return law.cdf_by_draw(time)


def count_of(chances: PerUnit, slopes: PerUnit) -> Float[np.ndarray, " units+1"]:
    """Entry k is the chance of k failures. Each unit keeps its own chance, whatever the slope of its probit in f."""
    if not slopes.any():
        return poisson_binomial(chances)
    counts = [poisson_binomial(_given(chances, slopes, factor)) for factor in _FACTORS]
    return np.average(counts, axis=0, weights=np.exp(-(_FACTORS**2) / 2))


def factor_slopes(chances: PerUnit, probits: Float[np.ndarray, "units draws"]) -> PerUnit:
    """From each unit's chance, and its `probits_by_draw`.

    The factor is the direction in which the draws move the expected count. A mixture over the few draws themselves
    would give a large fleet's count one narrow peak for each, and no tail beyond the last.
    """
    own = special.ndtri(np.clip(chances, _LEAST_CHANCE, 1 - _LEAST_CHANCE))
    factor = np.exp(-(own**2) / 2) @ probits
    return probits @ factor / (len(factor) * factor.std()) if factor.std() > 0 else np.zeros(len(chances))


def poisson_binomial(chances: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n+1"]:
    """The distribution of the number of independent events that happen."""
    return sum_of_counts(np.stack([1 - chances, chances], axis=1))


def sum_of_counts(each: Float[np.ndarray, "n counts"]) -> Counts:
    """The distribution of the sum of independent counts, each given by a row, by convolving in pairs."""
    groups = np.zeros((1 << len(each).bit_length(), each.shape[1]))
    groups[: len(each)], groups[len(each) :, 0] = each, 1
    while len(groups) > 1:
        size = 2 * groups.shape[1] - 1
        spectra = np.fft.rfft(groups, 2 * size - 2)
        groups = np.fft.irfft(spectra[::2] * spectra[1::2])[:, :size]
    return np.maximum(groups[0, : len(each) * (each.shape[1] - 1) + 1], 0)
