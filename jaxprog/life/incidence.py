"""A life distribution given by each cause's cumulative incidence on a grid of times."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxprog.model.law import Law, Number
from jaxprog.model.scale import Quantity
from jaxprog.numerics.special import normal_cdf
from jaxprog.numerics.tracing import epsilon, fresh

# In typical lives, from 1e-4 to 100. Steps are 7% around half a life.
LOG_TIMES = 1.3 * np.sinh(np.linspace(-2.6, 2.1, 96)) - 0.7
TIMES = np.exp(LOG_TIMES)
# Beyond the grid, the probability of failure goes on as for a log-normal life with this spread.
_FAR, _FAR_SPREAD = 50.0, 2.0

Incidence = Float[Array, "times causes"]


class IncidenceLaw(Law):
    """The normal score of the probability of failure is linear in log time between the grid's points.

    Attributes:
        scores: at each of `TIMES` times `typical`.
        shares: each cause's share of the failures up to then.
    """

    scores: Quantity
    shares: Quantity
    life: Quantity

    @staticmethod
    def of(incidence: Incidence, typical: Quantity) -> "IncidenceLaw":
        """From one unit's cumulative incidence at `TIMES`."""
        total, least = incidence.sum(1), 4 * epsilon()
        scores = ndtri(jnp.clip(total, least, 1 - least))
        # Where the probability is too near 0 or 1 to resolve, it must still rise, so that every level has a quantile.
        scores = jax.lax.cummax(scores) + 1e-4 * (LOG_TIMES - LOG_TIMES.mean())
        shares = (incidence + least) / (total[:, None] + least * incidence.shape[1])
        return IncidenceLaw(scores, shares, jnp.asarray(typical))

    def p_failed(self) -> Number:
        return 0 * self.scores[0]

    def cdf(self, time: Number) -> Number:
        log_time = jnp.log(jnp.where(jnp.isinf(time), 1, time) / self.life)
        return jnp.where(jnp.isinf(time), 1, normal_cdf(jnp.interp(log_time, *self._table())))

    def quantile(self, level: Number) -> Number:
        life = self.life * jnp.exp(jnp.interp(ndtri(level), *self._table()[::-1]))
        return jnp.where(level >= 1, jnp.inf, life)

    def incidence(self, time: Number) -> Float[Array, " causes"]:
        log_time = jnp.clip(jnp.log(time / self.life), LOG_TIMES[0], LOG_TIMES[-1])
        return self.cdf(time) * jax.vmap(jnp.interp, (None, None, 1))(log_time, fresh(LOG_TIMES), self.shares)

    def _table(self) -> tuple[Array, Array]:
        ends = jnp.array([-_FAR, _FAR])
        log_times = np.concatenate([LOG_TIMES[:1] - _FAR, LOG_TIMES, LOG_TIMES[-1:] + _FAR])
        first, last = self.scores[np.array([0, -1])] + ends / _FAR_SPREAD
        return jnp.asarray(log_times), jnp.concatenate([first[None], self.scores, last[None]])


class GivenLog(Law):
    """A distribution conditioned on a maintenance log: the unit worked for a time after its last reading, or failed."""

    law: Law
    worked: Quantity
    failed: Quantity

    def p_failed(self) -> Number:
        return jnp.where(self.failed, 1, jnp.where(self.worked > 0, 0, self.law.p_failed()))

    def typical(self) -> Number:
        return self.law.typical() + self.worked

    def cdf(self, time: Number) -> Number:
        return self.incidence(time).sum()

    def cdf_by_draw(self, time: Number) -> Float[Array, " draws"]:
        before = jnp.where(self.worked > 0, self.law.cdf_by_draw(jnp.where(self.worked > 0, self.worked, 1)), 0)
        return jnp.where(before < 1, jnp.maximum(self.law.cdf_by_draw(time) - before, 0) / (1 - before), 1)

    def incidence(self, time: Number) -> Float[Array, " causes"]:
        before = jnp.where(self.worked > 0, self.law.incidence(jnp.where(self.worked > 0, self.worked, 1)), 0)
        return jnp.maximum(self.law.incidence(time) - before, 0) / (1 - before.sum())

    def quantile(self, level: Number) -> Number:
        before = jnp.where(self.worked > 0, self.law.cdf(jnp.where(self.worked > 0, self.worked, 1)), 0)
        return self.law.quantile(before + (1 - before) * level)
