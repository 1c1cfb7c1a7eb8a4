"""How far each baseline misses on the training fleet, by age. The encoder trusts and corrects them accordingly."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.methods.auto.features.baselines import BY_LONG_PACE
from jaxprog.methods.auto.features.cases import Cases
from jaxprog.methods.auto.features.landmarks import Landmarks
from jaxprog.numerics.vectorising import take_units

# Bands of age lie at equal steps of the log of the offset, from a unit that is nearly new to one near a typical life.
_BANDS, _FIRST_OFFSET, _LOG_STEP = 4, 0.035, 0.55
# Each band borrows this much weight from all ages, and its scatter this much from the life table's spread.
_POOLING, _PRIOR_WEIGHT = 0.02, 0.05


class BaselineErrors(NamedTuple):
    """The mean error of each baseline, and the log of its mean absolute deviation from that."""

    bias: Float[Array, "*bands baselines"]
    log_scatter: Float[Array, "*bands baselines"]

    def at(self, cases: Cases) -> "BaselineErrors":
        bands = _bands(cases)
        return BaselineErrors(bands @ self.bias, bands @ self.log_scatter)

    @staticmethod
    def of(landmarks: Landmarks) -> "BaselineErrors":
        """A censored unit is carried on at its recent pace, and counts for less the further that is."""
        cases, last = take_units(landmarks.cases, np.s_[:, :-1]), take_units(landmarks.cases, np.s_[:, -1:])
        unseen = landmarks.censored[:, None] * (jnp.exp(last.baselines[..., BY_LONG_PACE]) - last.offset)
        whole = landmarks.remaining + unseen + cases.offset
        errors = (jnp.log(whole)[..., None] - cases.baselines).reshape(-1, cases.baselines.shape[-1])
        bands = _bands(cases).reshape(-1, _BANDS)
        weights = (bands + _POOLING) * (landmarks.weights * (1 - unseen / whole) ** 2).reshape(-1, 1)
        total = weights.sum(0)[:, None]
        bias = weights.T @ errors / (total + 0.01)
        deviations = weights.T @ jnp.abs(errors - bands @ bias) + _PRIOR_WEIGHT * cases.spread[0].mean()
        return BaselineErrors(bias, jnp.log(deviations / (total + _PRIOR_WEIGHT) + 0.005))


def _bands(cases: Cases) -> Float[Array, "*cases bands"]:
    """Weights that interpolate between the bands."""
    position = jnp.clip(jnp.log(cases.offset / _FIRST_OFFSET) / _LOG_STEP, 0, _BANDS - 1)
    return jnp.maximum(1 - jnp.abs(position[..., None] - jnp.arange(_BANDS)), 0)
