"""The distribution of the number of failures among units whose predictions share an error.

Units fail independently given that error. It is taken as one standard normal factor f, on which the probit of each
unit's chance is linear: a one-factor Gaussian copula.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

PerUnit = Float[np.ndarray, " units"]

_FACTORS = np.linspace(-4, 4, 81)
# Chances beyond this are not told apart. A simulation's zero would otherwise have an infinite probit.
_LEAST_CHANCE = 1e-12


def count_of(chances: PerUnit, slopes: PerUnit) -> Float[np.ndarray, " units+1"]:
    """Entry k is the chance of k failures. Each unit keeps its own chance, whatever the slope of its probit in f."""
    if not slopes.any():
        return poisson_binomial(chances)
    intercepts, weights = ndtri(chances) * np.hypot(1, slopes), np.exp(-(_FACTORS**2) / 2)
    counts = [poisson_binomial(ndtr(intercepts + slopes * factor)) for factor in _FACTORS]
    return np.average(counts, axis=0, weights=weights)


def factor_slopes(chances: PerUnit, by_draw: Float[np.ndarray, "units draws"]) -> PerUnit:
    """From each unit's chance under equally likely draws of the shared error.

    The factor is the direction in which the draws move the expected count. A mixture over the few draws themselves
    would give a large fleet's count one narrow peak for each, and no tail beyond the last.
    """
    own, probits = (ndtri(np.clip(each, _LEAST_CHANCE, 1 - _LEAST_CHANCE)) for each in (chances, by_draw))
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
