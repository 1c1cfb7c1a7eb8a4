"""The forecast of wear that a unit's lives imply, so that the fan's band and the life cannot disagree."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxprog.life.quantile_laws import SCORES
from jaxprog.numerics.interpolation import interpolated
from jaxprog.numerics.special import normal_cdf
from jaxprog.numerics.tracing import fresh

# Lives are found to this many levels, from this many standard deviations below a unit's wear to this much above it.
STEPS, _BELOW, _ABOVE = 128, 4, 30.0


def gaps_to_levels(sd: Float[np.ndarray, " units"]) -> Float[np.ndarray, "units steps"]:
    """From a unit's wear, whose standard deviation is given, to each level. They are densest around zero."""
    unit = np.maximum(sd, 1e-3)
    steps = np.linspace(np.arcsinh(-_BELOW * sd / unit), np.arcsinh(_ABOVE / unit), STEPS, axis=1)
    return unit[:, None] * np.sinh(steps)


def wear_ahead(
    chances: Float[Array, " chances"],
    levels: Float[Array, " steps"],
    margins: Float[Array, " steps"],
    log_lives: Float[Array, "steps scores"],
    ahead: Float[Array, " times"],
) -> Float[Array, "times chances"]:
    """Quantiles of one unit's wear: it exceeds a level at a time just as often as the life to that level is shorter.

    Args:
        margins: how many standard deviations of the present wear each level lies above it.
    """
    # The quantile of life, given that the level is still ahead, at which the chance of being below it falls to each.
    share = 1 - chances / jnp.maximum(normal_cdf(margins)[:, None], 1e-12)
    scores = ndtri(jnp.clip(share, 1e-6, 1 - 1e-6))
    times = jnp.exp(jax.vmap(interpolated, (0, None, 0))(scores, jnp.asarray(fresh(SCORES)), log_lives))
    times = jax.lax.cummax(jnp.where(share > 0, times, 0), axis=0)
    inside = jax.vmap(interpolated, (None, 1, None), 1)(ahead, times, levels)
    overrun = jnp.maximum(ahead[:, None] / jnp.maximum(times[-1], 1e-30) - 1, 0)
    return inside + (levels[-1] - levels[0]) * overrun
