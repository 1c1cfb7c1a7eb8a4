"""A forecast's uncertainty as a set of quantile paths, and the time at which each path reaches a threshold."""

from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.model.law import Limit
from jaxprog.numerics.interpolation import first_passage

Floats = TypeVar("Floats", Array, np.ndarray)

_FURTHEST = 25  # Times the reach of the forecaster's own run.
_FAR_POINTS = 32


class Errors(NamedTuple):
    """The error model of a forecast m(h), h steps ahead. The path that is z standard deviations more worn is

        m(h · exp(pace · z)) + z · (offset + wander · √h)

    `pace` is the error in the log wear rate. It widens the band where wear is steep, as after a knee, and it still
    applies at horizons longer than those of the back-test.
    """

    pace: float
    offset: float
    wander: float

    def band(self, path: Floats, scores: Floats, ahead: Floats) -> Floats:
        """Levels shaped (..., scores, times), for a `path` shaped (..., steps). Works in NumPy and in JAX."""
        xp: ModuleType = jnp if isinstance(path, jax.Array) else np
        paced = ahead * xp.exp(xp.clip(self.pace * scores[:, None], -20, 20))
        return along(path, paced) + scores[:, None] * (self.offset + self.wander * xp.sqrt(ahead))


def along(path: Floats, ahead: Floats) -> Floats:
    """A path's level between its steps. Past its end it goes on at the mean rate of its last quarter."""
    xp: ModuleType = jnp if isinstance(path, jax.Array) else np
    end = path.shape[-1] - 1
    quarter = max(end // 4, 1)
    rate = (path[..., -1:] - path[..., -1 - quarter : -quarter]) / quarter
    index = xp.minimum(ahead, end).astype(int)
    return path[..., index] + (ahead - index) * xp.concatenate([xp.diff(path), rate], axis=-1)[..., index]


def steps_ahead(reach: int) -> Float[np.ndarray, " times"]:
    """The times at which quantile paths are evaluated: every step up to `reach`, then geometrically spaced."""
    return np.concatenate([np.arange(reach), np.geomspace(reach, _FURTHEST * reach, _FAR_POINTS)])


def crossings(ahead: Float[Array, " times"], fan: Float[Array, "paths times"], limit: Limit) -> Float[Array, " paths"]:
    """When each path first meets the limit: infinite if it never does, and NaN if it starts beyond."""
    gap = limit.gap(fan)
    return jnp.where(gap[:, 0] <= 0, jnp.nan, first_passage(ahead, -gap, 0.0))
