"""A future load in compiled code: a change of time for stress laws, and each step's loads for other models."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxprog.model.law import Law, Number
from jaxprog.model.scale import Quantity
from jaxprog.numerics.derivatives import implicit_root
from jaxprog.numerics.tracing import library


class Ramp(eqx.Module):
    """The running integral of rates that are constant between knots. After the end it repeats, or keeps the last."""

    knots: Float[Array, " stretches+1"]
    totals: Float[Array, "stretches+1 ..."]
    rates: Float[Array, "stretches ..."]
    repeats: bool = eqx.field(static=True)

    @staticmethod
    def of(durations: Quantity, rates: Quantity, repeats: bool) -> "Ramp":
        """One for each unit and scenario, from arrays with the axes (units, scenarios, stretches)."""
        xp = library(durations, rates)

        def running(amounts: Quantity) -> Quantity:
            return xp.concatenate([xp.zeros_like(amounts[:, :, :1]), xp.cumsum(amounts, axis=2)], axis=2)

        lengths = durations if rates.ndim == 3 else durations[..., None]
        return Ramp(running(durations), running(lengths * rates), rates, repeats)

    def locate(self, time: Number) -> tuple[Number, Array, Number]:
        """The whole cycles before a time, its stretch, and how far into that it lies."""
        cycles = jnp.floor(time / self.knots[-1]) if self.repeats else jnp.zeros_like(time)
        within = jnp.maximum(time - cycles * self.knots[-1], 0)
        stretch = jnp.minimum(jnp.searchsorted(self.knots, within, side="right"), len(self.rates)) - 1
        return cycles, stretch, within - self.knots[stretch]

    def __call__(self, time: Number) -> Array:
        endless = jnp.isinf(time)
        cycles, stretch, into = self.locate(jnp.where(endless, 0, time))
        rate = self.rates[stretch]
        total = (
            cycles * self.totals[-1] + self.totals[stretch] + jnp.where(jnp.isinf(rate) & (into == 0), 0, rate * into)
        )
        limit = jnp.where((self.rates[-1] == 0) & (not self.repeats), self.totals[-1], jnp.inf)
        return jnp.where(endless, limit, jnp.where(jnp.isfinite(cycles), total, jnp.inf))


class Pace(eqx.Module):
    """Effective age as a function of the time after the last reading, which lies at `start` on the ramp."""

    ramp: Ramp
    start: Number

    def elapsed(self, time: Number) -> Number:
        return jnp.maximum(self.ramp(self.start + time) - self.ramp(self.start), 0)

    def duration(self, elapsed: Number) -> Number:
        """The inverse of `elapsed`. Infinite and NaN lives stay as they are."""
        return implicit_root(Pace._inverse, lambda time, pace, elapsed: pace.elapsed(time) - elapsed, self, elapsed)

    def _inverse(self, elapsed: Number) -> Number:
        inverse = Ramp(self.ramp.totals, self.ramp.knots, 1 / self.ramp.rates, self.ramp.repeats)
        time = jnp.maximum(inverse(self.ramp(self.start) + elapsed) - self.start, 0)
        return jnp.where(jnp.isfinite(elapsed), time, elapsed)


class LoadProfile(eqx.Module):
    """The loads that a model's own functions see, by effective age.

    Attributes:
        held: the loads that stay as they were at the last reading.
        averaged: a step may span several stretches, and is given their mean.
    """

    ramp: Ramp
    pace: Pace
    held: Bool[Array, " loads"]
    averaged: bool = eqx.field(static=True)

    def load(self, elapsed: Number, dt: Number, held: Float[Array, " loads"]) -> Float[Array, " loads"]:
        start = self.pace.ramp(self.pace.start) + elapsed
        load = self.ramp.rates[self.ramp.locate(start + dt / 2)[1]]
        if self.averaged and len(self.ramp.rates) > 1:
            # Over a very short step the difference would be mostly rounding error.
            load = jnp.where(
                dt > 1e-4 * start, (self.ramp(start + dt) - self.ramp(start)) / jnp.where(dt > 0, dt, 1), load
            )
        return jnp.where(self.held, held, load)

    def room(self, elapsed: Number) -> Number:
        """The longest step that stays within one stretch, where that matters."""
        if self.averaged:
            return jnp.full_like(elapsed, jnp.inf)
        start = self.pace.ramp(self.pace.start) + elapsed
        # A step that ended just short of a knot, by rounding, has reached it.
        slack = 8 * jnp.finfo(start.dtype).eps * start
        _, stretch, into = self.ramp.locate(start + slack)
        endless = (stretch == len(self.ramp.rates) - 1) & (not self.ramp.repeats)
        left = jnp.maximum(self.ramp.knots[stretch + 1] - self.ramp.knots[stretch] - into, 0)
        return jnp.where(endless, jnp.inf, left + slack)

    def usual_room(self) -> Number | float:
        """The mean length of a stretch if the schedule repeats and so always limits the steps; otherwise infinity."""
        if self.averaged or not self.ramp.repeats:
            return jnp.inf
        return self.ramp.knots[-1] / jnp.sum(jnp.diff(self.ramp.knots) > 0)


class UnderLoad(Law):
    """A distribution in effective age, converted to calendar time and averaged over the scenarios of `pace`."""

    law: Law
    pace: Pace

    def _durations(self, elapsed: Number) -> Float[Array, " scenarios"]:
        return jax.vmap(Pace.duration, (0, None))(self.pace, elapsed)

    def _elapsed(self, time: Number) -> Float[Array, " scenarios"]:
        return jax.vmap(Pace.elapsed, (0, None))(self.pace, time)

    def cdf(self, time: Number) -> Number:
        elapsed = self._elapsed(time)
        chances = jax.vmap(lambda each: self.law.cdf(each))(jnp.where(elapsed == 0, 1, elapsed))
        return jnp.where(elapsed == 0, 0, chances).mean()

    def cdf_by_draw(self, time: Number) -> Float[Array, " draws"]:
        elapsed = self._elapsed(time)
        chances = jax.vmap(lambda each: self.law.cdf_by_draw(each))(jnp.where(elapsed == 0, 1, elapsed))
        return jnp.where(elapsed[:, None] == 0, 0, chances).mean(0)

    def pdf(self, time: Number) -> Number:
        elapsed = self._elapsed(time)
        speed = jax.vmap(lambda pace: pace.ramp.rates[pace.ramp.locate(pace.start + time)[1]])(self.pace)
        return jnp.where(elapsed == 0, 0, speed * jax.vmap(lambda each: self.law.pdf(each))(elapsed)).mean()

    def p_failed(self) -> Number:
        return self.law.p_failed()

    def typical(self) -> Number:
        time = 1 / jnp.mean(1 / self._durations(self.law.typical()))
        return jnp.where(jnp.isfinite(time) & (time > 0), time, self.law.typical())

    def quantile(self, level: Number) -> Number:
        if len(self.pace.start) > 1:
            return super().quantile(level)
        return self._durations(self.law.quantile(level))[0]
