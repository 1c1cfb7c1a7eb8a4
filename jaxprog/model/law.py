"""The interface of one unit's life distribution, which a model may give in closed form."""

import abc
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxprog.numerics.roots import root_given_limit

Number = Float[Array, ""]
Direction = Literal["rising", "falling"]

# A unit gets the status `FAILED` when the probability that it has crossed the threshold is above this.
FAILED_ABOVE = 0.95


class Limit(NamedTuple):
    """A threshold, and whether health rises (+1) or falls (-1) to meet it."""

    threshold: Float[Array, "*units"]
    direction: Float[Array, "*units"]

    def gap(self, health: Float[Array, "..."]) -> Float[Array, "..."]:
        """The distance from health to the threshold. Zero or less is failure."""
        return self.direction * (self.threshold - health)


class Law(eqx.Module):
    """The distribution of remaining life, given that the unit still works.

    Methods take scalars, and the shell runs them in float64.

    Only `cdf` and `p_failed` need be differentiable: a quantile's derivative follows from the first.
    """

    @abc.abstractmethod
    def cdf(self, time: Number) -> Number:
        """The probability of failure within `time`, which is positive and may be infinite."""

    @abc.abstractmethod
    def p_failed(self) -> Number:
        """The probability that health has crossed already."""

    def typical(self) -> Number:
        """Roughly the median, where the search for a quantile starts."""
        return jnp.ones(())

    def cdf_by_draw(self, time: Number) -> Float[Array, " draws"]:
        """`cdf` under equally likely draws of an error that all units share, such as the error of the parameters."""
        return self.cdf(time)[None]

    def incidence(self, time: Number) -> Float[Array, " causes"]:
        """The probability of failure by each cause within `time`."""
        return self.cdf(time)[None]

    def pdf(self, time: Number) -> Number:
        return jax.jvp(self.cdf, (time,), (jnp.ones_like(time),))[1]

    def quantile(self, level: Number) -> Number:
        """The time by which the probability of failure reaches `level`, or infinity if it never does."""

        def excess(chance: Number, mass: Number) -> Number:
            # On these axes most life distributions are nearly straight, and secant steps converge in a few tries.
            # A level out of reach would keep the whole batch searching, so its search ends at once, in NaN.
            return jnp.where(level < mass, ndtri(jnp.clip(chance / mass, 0, 1)) - ndtri(level / mass), jnp.nan)

        log_time, mass = root_given_limit(lambda x: self.cdf(jnp.exp(x)), excess, jnp.log(self.typical()))
        return jnp.where(level >= mass, jnp.inf, jnp.exp(log_time))
