"""Choose a model's clock from the readings, by the Bayesian information criterion (Schwarz 1978)."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.inference.fitting.base import Fitter, Likelihood
from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model
from jaxprog.model.clocks import Clock, ExponentialClock, LinearClock, PowerClock, Times
from jaxprog.model.parameters import assign, real, setting
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Scalar

CLOCKS: tuple[type[Clock], ...] = (LinearClock, PowerClock, ExponentialClock)


class _AnyClock(Clock):
    """Entry `kind` of `CLOCKS`, in internal units. The kind is data, so that one program fits them all."""

    bend: Scalar = real(0.0)
    kind: Scalar = setting(0.0)

    def _clocks(self) -> tuple[Clock, Clock]:
        power, growth = (jnp.where(self.kind == kind, self.bend, 0) for kind in (1, 2))
        return PowerClock().bent(power), ExponentialClock().bent(growth)

    def elapsed(self, age: Times, duration: Times) -> Times:
        power, other = (clock.elapsed(age, duration) for clock in self._clocks())
        return jnp.where(self.kind == 1, power, other)

    def duration(self, age: Times, elapsed: Times) -> Times:
        power, other = (clock.duration(age, elapsed) for clock in self._clocks())
        return jnp.where(self.kind == 1, power, other)

    def bent(self, bend: Scalar) -> Self:
        return self.replace(bend=bend)


def clock_scores(
    fitter: Fitter, model: Model, free: tuple[str, ...], readings: Rows, key: PRNGKeyArray
) -> Float[Array, " clocks"]:
    """For each of `CLOCKS`, the greatest log-likelihood less ½ log(readings) for a bend; -inf where the fit failed."""
    model = model.replace(clock=_AnyClock())

    def score(kind: Scalar) -> Float[Array, ""]:
        start = Space(assign(model, {"clock.kind": kind}), (*free, "clock.bend")).guessed(readings)
        likelihood = Likelihood(fitter, start, readings, key)
        value = likelihood.maximum().log_likelihood - (kind > 0) * jnp.log(likelihood.reading_count) / 2
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    return jax.lax.map(score, jnp.arange(len(CLOCKS), dtype=float))
