"""Models that are Gaussian once a regime, such as a mode or a count of shocks, is known."""

import abc
from typing import ClassVar

from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.model.base import Model, Particles, Step
from jaxprog.numerics import draws

Regimes = Float[Array, "regime_states count"]


class RegimeModel(Model):
    """A model whose last `regime_states` states are drawn by `switch`, and whose other states are Gaussian given them.

    In a step the regime switches first. `advance` and `process_root` then get a state that holds the new regime, and
    must leave it as it is. The default filter draws only the regimes, and runs a Kalman filter for each particle. That
    is exact if the other states are linear.
    """

    regime_states: ClassVar[int] = 1
    default_filter: ClassVar[str] = "rao-blackwellised"
    may_be_static: ClassVar[bool] = False
    sampled: ClassVar[tuple[str, ...]] = ("propagate",)

    @abc.abstractmethod
    def switch(self, key: PRNGKeyArray, regimes: Regimes, step: Step) -> Regimes:
        """Draw each particle's regime for the step, from its regime in the step before."""

    def propagate(self, key: PRNGKeyArray, particles: Particles, step: Step) -> Particles:
        (switch_key, move_key), first = draws.split(key), -self.regime_states
        regimes = self.switch(switch_key, particles[first:], step)
        return super().propagate(move_key, particles.at[first:].set(regimes), step).at[first:].set(regimes)
