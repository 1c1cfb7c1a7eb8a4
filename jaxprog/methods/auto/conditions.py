"""Any number of loads and categories as a fixed number of regressors: a low-rank Gaussian process over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.methods.auto.records import mean_of
from jaxprog.methods.auto.trends import Snapshot

RANK = 24
_SCREENED = 256


class Conditions(NamedTuple):
    """A kernel, linear plus squared-exponential, and its pivoted Cholesky factor on the training units.

    Attributes:
        mean, sd: standardise the numeric loads.
        explained: the share of the variance of log life that each load explains alone, out of sample.
        weights: each load's part in the kernel.
        pivots, projection: the regressors are the kernel with the pivots, times the projection.
    """

    categorical: Bool[Array, " loads"]
    mean: Float[Array, " loads"]
    sd: Float[Array, " loads"]
    explained: Float[Array, " loads"]
    weights: Float[Array, " loads"]
    pivots: Float[Array, "rank loads"]
    projection: Float[Array, "rank rank"]

    def standardised(self, unit: Snapshot) -> Float[Array, "*units loads"]:
        """A missing number counts as the mean. A missing category stays NaN, and so equals no other."""
        numbers = jnp.clip(jnp.nan_to_num((unit.mean_load - self.mean) / self.sd), -6, 6)
        return jnp.where(self.categorical, unit.load, numbers)

    def kernel(self, a: Array, b: Array) -> Array:
        linear = jnp.sum(self.weights * jnp.where(self.categorical, a == b, a * b), axis=-1)
        local = jnp.exp(-jnp.sum(self.weights * self.distances(a, b), axis=-1))
        return 0.5 * (linear + local) * self.weights.any()

    def distances(self, a: Array, b: Array) -> Array:
        return jnp.where(self.categorical, 2.0 * (a != b), (a - b) ** 2)

    def regressors(self, unit: Snapshot) -> tuple[Float[Array, "*units rank"], Float[Array, "*units"]]:
        """The regressors, and the prior variance that they leave out, which is large for loads that are new or missing."""
        loads = self.standardised(unit)
        regressors = self.kernel(loads[..., None, :], self.pivots) @ self.projection
        known = jnp.nan_to_num(loads, nan=-1)
        missing = jnp.sum(self.weights * (jnp.isnan(unit.load) & ~self.categorical), axis=-1)
        return regressors, jnp.maximum(self.kernel(known, known) - jnp.sum(regressors**2, axis=-1), 0) + 2 * missing


def conditions_of(
    categorical: Bool[Array, " loads"], units: Snapshot, real: Bool[Array, " units"], log_lives: Float[Array, " units"]
) -> Conditions:
    """From one snapshot of each training unit. Real units come first."""
    values = jnp.where(categorical, units.load, units.mean_load)
    known = real[:, None] & jnp.isfinite(values)
    mean = mean_of(values, known)
    sd = jnp.sqrt(mean_of((values - mean) ** 2, known))
    varies = sd > 1e-4 * jnp.abs(mean) + 1e-20
    blank = jnp.zeros((RANK, len(categorical))), jnp.zeros((RANK, RANK))
    conditions = Conditions(categorical, mean, jnp.where(varies, sd, jnp.inf), 0 * sd, 0 * sd, *blank)
    loads = conditions.standardised(units)

    explained = varies * _explained(conditions, loads, real, log_lives)
    weights = varies * (explained + 0.02 + 0.5 / real.sum())
    conditions = conditions._replace(explained=explained, weights=weights / jnp.maximum(weights.sum(), 1e-12))

    def pivot(rank: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        factor, left, pivots, projection = carry
        # Ties, which designed experiments are full of, go to the first unit whatever the rounding.
        best = jnp.argmax(left >= 0.99 * left.max())
        scale = jnp.where(left[best] > 2e-3, jax.lax.rsqrt(jnp.maximum(left[best], 2e-3)), 0)
        column = scale * (conditions.kernel(loads, loads[best]) - factor @ factor[best])
        direction = scale * ((jnp.arange(RANK) == rank) - projection @ factor[best])
        left = jnp.maximum(left - column**2, 0)
        return factor.at[:, rank].set(column), left, pivots.at[rank].set(loads[best]), projection.at[:, rank].set(direction)

    complete = real & ~jnp.any(jnp.isnan(loads) & varies, axis=1)
    start = jnp.zeros((len(real), RANK)), complete * conditions.kernel(loads, loads), *blank
    pivots, projection = jax.lax.fori_loop(0, RANK, pivot, start)[2:]
    return conditions._replace(pivots=pivots, projection=projection)


def _explained(conditions: Conditions, loads: Array, real: Array, log_lives: Array) -> Float[Array, " loads"]:
    """The leave-one-out R² of a kernel smoother on each load."""
    index = jnp.arange(min(len(real), _SCREENED))
    sample = jnp.where(real.sum() > len(index), index * real.sum() // len(index), index)
    loads, real, y = loads[sample], real[sample], log_lives[sample]
    y = jnp.where(real, y - mean_of(y, real), 0)
    near = jnp.exp(-3 * conditions.distances(loads[:, None], loads)) * (real & (index[:, None] != index))[..., None]
    errors = y[:, None] - jnp.sum(near * y[:, None], axis=1) / (near.sum(1) + 0.3)
    return jnp.clip(1 - (mean_of(errors**2, real[:, None]) + 1e-8) / (mean_of(y**2, real) + 1e-8), 0, 1)
