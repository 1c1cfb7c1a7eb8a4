"""Censored likelihoods and incidences of mixtures of log-location-scale lives, with components for each cause.

A component is a distribution of log(remaining life + offset), given that the remaining life is positive. With the
unit's age as the offset, it is a distribution of whole life, given survival so far.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, logsumexp
from jaxtyping import Array, Bool, Float

from jaxprog.life.incidence import Incidence
from jaxprog.model.events import Events

PerComponent = Float[Array, "causes components"]
_LOG_ROOT_TWO_PI = 0.9189385332046727
_NO_TIME = 1e-12


class LifeMixture(NamedTuple):
    """For one case.

    Attributes:
        is_weibull: the components are Weibull, and not log-normal. If it is None, they are log-logistic.
    """

    logits: PerComponent
    location: PerComponent
    log_scale: PerComponent
    offset: Float[Array, ""]
    is_weibull: Bool[Array, ""] | None

    def log_likelihood(self, remaining: Events) -> Float[Array, ""]:
        """The log density of an exact failure, or the log chance of an interval or of survival."""
        is_interval = remaining.failed & ~remaining.is_exact
        low, density = self.logs(remaining.working)
        high = self.logs(jnp.where(is_interval, remaining.failed_by, remaining.working))[0]
        between = jnp.log(
            -jnp.expm1(jnp.where(is_interval, jnp.minimum(high - low, -8 * jnp.finfo(low.dtype).eps), -1))
        )
        each = jnp.where(remaining.is_exact, density, low + is_interval * between)
        allowed = remaining.allows(len(self.logits))[:, None]
        return logsumexp(jnp.where(allowed, self.logits + each, -jnp.inf)) - logsumexp(self._entering())

    def incidence(self, times: Float[Array, " times"]) -> Incidence:
        lost = jax.vmap(lambda time: self.logs(time)[0])(times) - self.logs(0.0)[0]
        return -jnp.sum(jax.nn.softmax(self._entering(), axis=None) * jnp.expm1(jnp.minimum(lost, 0)), axis=-1)

    def _entering(self) -> PerComponent:
        return self.logits + self.logs(0.0)[0]

    def logs(self, time: Float[Array, ""] | float) -> tuple[PerComponent, PerComponent]:
        """Of each component's survival and density, before it is truncated."""
        log_time = jnp.log(time + self.offset + _NO_TIME)
        z = (log_time - self.location) * jnp.exp(-self.log_scale)
        if self.is_weibull is None:
            survival, density = -jax.nn.softplus(z), z - 2 * jax.nn.softplus(z)
        else:
            hazard = jnp.exp(jnp.minimum(z, 10)) * (1 + jnp.maximum(z - 10, 0))  # Finite, and still rising.
            survival = jnp.where(self.is_weibull, -hazard, _log_normal_survival(z))
            density = jnp.where(self.is_weibull, z - hazard, -(z**2) / 2 - _LOG_ROOT_TWO_PI)
        return survival, density - self.log_scale - log_time


def _log_normal_survival(z: Array) -> Array:
    """Several times as fast as `log_ndtr`. Beyond 8 it goes on by Mills' ratio."""
    near, far = jnp.minimum(z, 8), jnp.maximum(z, 8)
    return jnp.log(erfc(near / 2**0.5) / 2) - (far**2 - 64) / 2 - jnp.log(far / 8)
