"""Any number of loads and categories as a fixed number of regressors: a low-rank Gaussian process over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.methods.auto.features.records import Record
from jaxprog.methods.auto.features.reference import Reference
from jaxprog.methods.auto.features.trends import WHOLE, Snapshot
from jaxprog.numerics.regression import mean_of

RANK = 24
# The relevance of each load is judged on at most this many units.
_MOST_JUDGED = 256
# Numeric loads are clipped at this many standard deviations.
_FURTHEST_LOAD = 6
# A load matters if it explains this share of the variation between units.
_MATTERS = 0.1
# The factorisation stops once no unit has more of the kernel's variance left than this.
_TOLERANCE = 2e-3

Loads = Float[Array, "*units loads"]


class Conditions(NamedTuple):
    """A kernel, linear plus squared-exponential, and its pivoted Cholesky factor on the training units.

    Attributes:
        mean, sd: standardise the numeric loads. A load that does not vary has an infinite sd.
        explained: the share of the variance of log pace that each load explains alone, out of sample.
        weights: each load's part in the kernel.
        pivots, projection: the regressors are the kernel with the pivots, times the projection.
    """

    categorical: Bool[Array, " loads"]
    mean: Loads
    sd: Loads
    explained: Loads
    weights: Loads
    pivots: Float[Array, "rank loads"]
    projection: Float[Array, "rank rank"]

    @property
    def matters(self) -> Bool[Array, " loads"]:
        return self.explained > _MATTERS

    def standardised(self, unit: Snapshot) -> Loads:
        """A missing number counts as the mean. A missing category stays NaN, and so equals no other."""
        numbers = jnp.clip(jnp.nan_to_num((unit.mean_load - self.mean) / self.sd), -_FURTHEST_LOAD, _FURTHEST_LOAD)
        return jnp.where(self.categorical, unit.load, numbers)

    def kernel(self, a: Loads, b: Loads) -> Number:
        linear = jnp.sum(self.weights * jnp.where(self.categorical, a == b, a * b), axis=-1)
        local = jnp.exp(-jnp.sum(self.weights * self.squared_distances(a, b), axis=-1))
        return 0.5 * (linear + local) * self.weights.any()

    def squared_distances(self, a: Loads, b: Loads) -> Loads:
        """Two categories are as far apart as two standardised numbers are on average."""
        return jnp.where(self.categorical, 2.0 * (a != b), (a - b) ** 2)

    def regressors(self, unit: Snapshot) -> tuple[Float[Array, "*units rank"], Number]:
        """The regressors; and the prior variance that they leave out, which is large for new or missing loads."""
        loads = self.standardised(unit)
        regressors = self.kernel(loads[..., None, :], self.pivots) @ self.projection
        filled = jnp.nan_to_num(loads, nan=-1)
        left_out = jnp.maximum(self.kernel(filled, filled) - jnp.sum(regressors**2, axis=-1), 0)
        return regressors, left_out + 2 * jnp.sum(self.weights * (jnp.isnan(unit.load) & ~self.categorical), axis=-1)


def conditions_of(reference: Reference, records: Record, categorical: Bool[Array, " loads"]) -> Conditions:
    """The kernel of a fleet whose padding comes last. Each load weighs by how well it explains the units' paces."""
    units, present = records.latest, records.present
    values = jnp.where(categorical, units.load, units.mean_load)
    known = present[:, None] & jnp.isfinite(values)
    mean = mean_of(values, known)
    sd = jnp.sqrt(mean_of((values - mean) ** 2, known))
    varies = sd > 1e-4 * jnp.abs(mean) + 1e-20
    unfactorised = jnp.zeros((RANK, len(categorical))), jnp.zeros((RANK, RANK))
    conditions = Conditions(categorical, mean, jnp.where(varies, sd, jnp.inf), 0 * sd, 0 * sd, *unfactorised)
    loads = conditions.standardised(units)

    log_paces = jnp.log(reference.paces(units, jnp.ones(()))[:, WHOLE])
    explained = varies * _explained(conditions, loads, present, log_paces)
    # A load that explains nothing alone keeps some weight: it may act with another, or the fleet be too small to tell.
    weights = varies * (explained + 0.02 + 0.5 / present.sum())
    conditions = conditions._replace(explained=explained, weights=weights / jnp.maximum(weights.sum(), 1e-12))
    return _factorised(conditions, loads, present & ~jnp.any(jnp.isnan(loads) & varies, axis=1))


def _factorised(conditions: Conditions, loads: Loads, eligible: Bool[Array, " units"]) -> Conditions:
    """With the pivots and the projection. Each step takes the unit that the pivots so far explain least."""

    def add_pivot(rank: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        factor, variance, pivots, projection = carry
        # Ties, which designed experiments are full of, go to the first unit whatever the rounding.
        best = jnp.argmax(variance >= 0.99 * variance.max())
        scale = jnp.where(variance[best] > _TOLERANCE, jax.lax.rsqrt(jnp.maximum(variance[best], _TOLERANCE)), 0)
        column = scale * (conditions.kernel(loads, loads[best]) - factor @ factor[best])
        direction = scale * ((jnp.arange(RANK) == rank) - projection @ factor[best])
        return (
            factor.at[:, rank].set(column),
            jnp.maximum(variance - column**2, 0),
            pivots.at[rank].set(loads[best]),
            projection.at[:, rank].set(direction),
        )

    factor, variance = jnp.zeros((len(loads), RANK)), eligible * conditions.kernel(loads, loads)
    start = factor, variance, conditions.pivots, conditions.projection
    *_, pivots, projection = jax.lax.fori_loop(0, RANK, add_pivot, start)
    return conditions._replace(pivots=pivots, projection=projection)


def _explained(conditions: Conditions, loads: Loads, present: Bool[Array, " units"], response: Number) -> Loads:
    """The leave-one-out R² of a kernel smoother on each load, whose estimates are shrunk a little to the mean."""
    index = jnp.arange(min(len(present), _MOST_JUDGED))
    sample = jnp.where(present.sum() > len(index), index * present.sum() // len(index), index)
    loads, present, response = loads[sample], present[sample], response[sample]
    centred = jnp.where(present, response - mean_of(response, present), 0)[:, None]
    others = present & (index[:, None] != index)
    nearness = jnp.exp(-3 * conditions.squared_distances(loads[:, None], loads)) * others[..., None]
    errors = centred - jnp.sum(nearness * centred, axis=1) / (nearness.sum(1) + 0.3)
    unexplained, total = (mean_of(each**2, present[:, None]) + 1e-8 for each in (errors, centred))
    return jnp.clip(1 - unexplained / total, 0, 1)
