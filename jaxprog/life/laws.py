"""Life distributions that are built from others, by a change of time or as a mixture."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from jaxprog.model.clocks import Clock
from jaxprog.model.law import FAILED_ABOVE, Law, Number
from jaxprog.numerics.vectorising import in_any_unit, take_units

# An error of this size in the variance of a normal score moves the probability below a 5% quantile by 0.0005.
_SCORE_VARIANCE = 0.006


class OnClock(Law):
    """A distribution in a clock's time, converted to the calendar time of a unit that is `age` old."""

    law: Law
    clock: Clock
    age: Number

    def cdf(self, time: Number) -> Number:
        return self.law.cdf(self.clock.elapsed(self.age, time))

    def p_failed(self) -> Number:
        return self.law.p_failed()

    def typical(self) -> Number:
        time = self.clock.duration(self.age, self.law.typical())
        return jnp.where(jnp.isfinite(time), time, self.law.typical())

    def pdf(self, time: Number) -> Number:
        elapsed, speed = jax.jvp(lambda time: self.clock.elapsed(self.age, time), (time,), (jnp.ones_like(time),))
        return self.law.pdf(elapsed) * speed

    def quantile(self, level: Number) -> Number:
        return self.clock.duration(self.age, self.law.quantile(level))


class Stretched(Law):
    """A distribution whose times are multiplied by a factor."""

    law: Law
    factor: Number | Float[np.ndarray, " units"]

    def cdf(self, time: Number) -> Number:
        return self.law.cdf(time / self.factor)

    def p_failed(self) -> Number:
        return self.law.p_failed()

    def typical(self) -> Number:
        return self.law.typical() * self.factor

    def pdf(self, time: Number) -> Number:
        return self.law.pdf(time / self.factor) / self.factor

    def quantile(self, level: Number) -> Number:
        return self.law.quantile(level) * self.factor


class EitherLaw(Law):
    """For each unit, one of two distributions: `other` where `is_other` is set, and `usual` elsewhere."""

    usual: Law
    other: Law
    is_other: Bool[Array | np.ndarray, "*units"]

    def cdf(self, time: Number) -> Number:
        return jnp.where(self.is_other, self.other.cdf(time), self.usual.cdf(time))

    def p_failed(self) -> Number:
        return jnp.where(self.is_other, self.other.p_failed(), self.usual.p_failed())

    def quantile(self, level: Number) -> Number:
        return jnp.where(self.is_other, self.other.quantile(level), self.usual.quantile(level))


class MixtureLaw(Law):
    """A weighted mixture of distributions of one class.

    Attributes:
        members: stacked along a first axis.
        weights: each member's probability given that the unit still works. A member of weight 0 may hold NaN.
        failed: the probability that health has crossed already.
    """

    members: Law
    weights: Float[Array, " members"]
    failed: Number

    def _average(self, function: Callable[[Law], Number]) -> Number:
        return jnp.sum(self.weights * jnp.where(self.weights > 0, jax.vmap(function)(self.members), 0))

    def cdf(self, time: Number) -> Number:
        return jnp.minimum(self._average(lambda law: law.cdf(time)), 1)

    def cdf_by_draw(self, time: Number) -> Float[Array, " members"]:
        """The members are draws of the parameters, which are the same for every unit."""
        return jnp.where(self.weights > 0, jax.vmap(lambda law: law.cdf(time))(self.members), self.cdf(time))

    def pdf(self, time: Number) -> Number:
        return self._average(lambda law: law.pdf(time))

    def p_failed(self) -> Number:
        return self.failed

    def typical(self) -> Number:
        return jnp.exp(self._average(lambda law: jnp.clip(jnp.log(law.typical()), -100, 100)))


class MirroredMixture(MixtureLaw):
    """A mixture over antithetic pairs of parameter draws. The closer the members are, the fewer pairs are used.

    A pair cancels the parameters' error to first order. It has no reverse-mode derivative.

    Attributes:
        pairs: how many are used. Members i and i + half of all are a pair.
    """

    pairs: Int[Array, ""]

    @staticmethod
    def pairs_for(mixture: MixtureLaw) -> Int[Array, ""]:
        """The number of pairs that gives the variance of the members' normal scores to within `_SCORE_VARIANCE`."""
        weights, half = mixture.weights, len(mixture.weights) // 2
        variance = jnp.var(ndtri(mixture.cdf_by_draw(mixture.typical())))
        wanted = jnp.ceil(2 * (variance / _SCORE_VARIANCE) ** 2)
        pairs = jnp.where((wanted < half) & (weights.min() > 0.9 * weights.max()), jnp.maximum(wanted, 1), half)
        # A failed unit's distribution is not used, so it must not lengthen its batch's loop.
        return jnp.where(mixture.failed > FAILED_ABOVE, 1, pairs).astype(int)

    def _average(self, function: Callable[[Law], Number]) -> Number:
        def add(carry: tuple[Array, Number, Number]) -> tuple[Array, Number, Number]:
            rank, total, so_far = carry
            index = rank // 2 + rank % 2 * (len(self.weights) // 2)
            weight = jnp.where(rank < 2 * self.pairs, self.weights[index], 0)
            value = function(take_units(self.members, index))
            return rank + 1, total + jnp.where(weight > 0, weight * value, 0), so_far + weight

        # With one counter for all units, a member is a slice and not a gather.
        start = jnp.zeros((), int), jnp.zeros(()), jnp.zeros(())
        _, total, weight = jax.lax.while_loop(lambda carry: in_any_unit(carry[0] < 2 * self.pairs), add, start)
        return total / jnp.where(weight > 0, weight, 1)
