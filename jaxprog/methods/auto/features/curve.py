"""The curve of wear that a fleet's units have in common."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.numerics.interpolation import first_passage
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.tracing import fresh

_BANDS, _ALTERNATIONS = 32, 5
# The bands of wear are narrowest at the start, where a unit may spend most of its life.
_EDGES = np.linspace(0, 1, _BANDS + 1) ** 2
# Stretches of the curve, by their edges. In wear, they are its first seventh, its first quarter, what follows that up
# to two thirds, its last third, and its last three quarters.
START, EARLY, MIDDLE, END, LATE = (0, 12), (0, 16), (16, 26), (26, _BANDS), (16, _BANDS)


class WearCurve(NamedTuple):
    """The time that a typical unit takes to reach each of `top * _EDGES`. Beyond either end it is straight."""

    top: Number
    times: Float[Array, " edges"]

    def time(self, wear: Array) -> Array:
        share, edges = wear / self.top, jnp.asarray(fresh(_EDGES))
        inside = jnp.clip(share, 0, 1)
        band = jnp.minimum(jnp.sqrt(inside) * _BANDS, _BANDS - 1).astype(int)
        along = (inside - edges[band]) / (edges[band + 1] - edges[band])
        time = self.times[band] + along * (self.times[band + 1] - self.times[band])
        return time + jnp.minimum(share, 0) * self.slowness(START) + jnp.maximum(share - 1, 0) * self.slowness(END)

    def slowness(self, stretch: tuple[int, int]) -> Number:
        """Time per `top` of wear."""
        low, high = stretch
        return (self.times[high] - self.times[low]) / float(_EDGES[high] - _EDGES[low])

    @staticmethod
    def of(
        ages: Float[Array, "units knots"], peaks: Float[Array, "units knots"], present: Bool[Array, " units"]
    ) -> "WearCurve":
        """Fit each unit's time in each band of wear as a factor for the band times a factor for the unit.

        Units whose readings stop early then do not bias the curve.
        """
        # Just short of the most wear, so that rounding cannot keep the furthest unit from crossing the last band.
        top = 0.999 * jnp.clip(jnp.max(jnp.where(present, peaks[:, -1], 0)), 0.01, 2)
        reached = first_passage(ages[:, None], peaks[:, None], top * jnp.asarray(fresh(_EDGES)))
        crossed = present[:, None] & jnp.isfinite(reached[:, 1:])
        sojourns, widths = jnp.where(crossed, jnp.diff(reached), 0), jnp.asarray(np.diff(_EDGES))

        def alternate(_: int, durations: Float[Array, " bands"]) -> Float[Array, " bands"]:
            expected = jnp.sum(crossed * durations, axis=1)
            slowness = (sojourns.sum(1) + 1e-4) / (expected + 1e-4)
            slowness /= jnp.exp(mean_of(jnp.log(slowness), expected))
            return jnp.where(crossed.any(0), mean_of(sojourns / slowness[:, None], crossed), widths) + 1e-4 * widths

        return WearCurve(top, jnp.append(0, jnp.cumsum(jax.lax.fori_loop(0, _ALTERNATIONS, alternate, widths))))
