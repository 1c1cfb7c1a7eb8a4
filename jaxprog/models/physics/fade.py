"""The fade of a battery's capacity with time and with use."""

from dataclasses import KW_ONLY
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.clocks import PowerClock
from jaxprog.model.parameters import positive, real
from jaxprog.model.readings import Rows
from jaxprog.model.scale import RATE, VALUE, Quantity, Scalar
from jaxprog.model.stress import LoadRange
from jaxprog.numerics.least_squares import solve_positive
from jaxprog.numerics.matrices import gram, matmul
from jaxprog.numerics.regression import mean_of


class BatteryFade(Model):
    """capacity = initial_level - calendar · t^exponent - cycle · N, after a time t and N cycles.

    The first loss is the growth of the solid-electrolyte interphase, which goes as √t if diffusion limits it. A stress
    law speeds up that term alone. Each cell draws its own level and coefficients, which are the state.

    Attributes:
        cycling: the name of the load that holds cycles, or charge, per unit of time. Without one, N is the age.
    """

    cycling: str | None = eqx.field(default=None, static=True)
    _: KW_ONLY
    initial_level: Scalar = real(1.0, VALUE)
    initial_sd: Scalar = positive(0.0, VALUE)
    calendar: Scalar = real(0.0, RATE)
    calendar_sd: Scalar = positive(0.0, RATE)
    exponent: Scalar = positive(0.5)
    cycle: Scalar = real(0.0, RATE)
    cycle_sd: Scalar = positive(0.0, RATE)
    noise_sd: Scalar = positive(0.0, VALUE)

    name: ClassVar[str] = "battery-fade"
    default_filter: ClassVar[str] = "kalman"

    @property
    def dim(self) -> int:
        return 3

    @property
    def load_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*super().load_names, *([self.cycling] if self.cycling else []))))

    @property
    def load_ranges(self) -> tuple[LoadRange, ...]:
        own = [LoadRange(self.cycling, _is_a_rate, "a number from 0 up")] if self.cycling else []
        return (*super().load_ranges, *own)

    def initial(self) -> Gaussian:
        sd = jnp.array([self.initial_sd, self.calendar_sd, self.cycle_sd])
        return Gaussian(jnp.array([self.initial_level, self.calendar, self.cycle]), jnp.diag(sd**2))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return jnp.concatenate([x[:1] - jnp.sum(x[1:] * self._exposures(step)), x[1:]])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "3 1"]:
        return jnp.zeros((3, 1))

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return x[:1]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.array([self.noise_sd])

    def _exposures(self, step: Step) -> Float[Array, "*rows 2"]:
        """What a step adds to t^exponent and to N. Its length is in effective age, but N counts in calendar time."""
        speed = self.speed(step.load)
        rate = step.load[..., self.load_names.index(self.cycling)] if self.cycling else 1.0
        cycles = rate * step.dt / jnp.where(speed > 0, speed, 1)
        return jnp.stack([PowerClock(self.exponent).elapsed(step.start, step.dt), cycles], axis=-1)

    @property
    def guesses_rates(self) -> bool:
        return True

    def step_sizes(self) -> dict[str, Quantity]:
        pairs: dict[str, tuple] = {"calendar": (self.calendar, self.calendar_sd), "cycle": (self.cycle, self.cycle_sd)}
        rates = {name: abs(mean) + sd for name, (mean, sd) in pairs.items()}
        return rates | {"initial_level": 10 * (self.initial_sd + self.noise_sd)}

    def pinned(self, level: Scalar) -> dict[str, Scalar]:
        return {"initial_level": level, "initial_sd": 0.0}

    def guess(self, readings: Rows) -> Self:
        """One regression through all readings."""
        values = readings.value[..., 0].ravel()
        seen, losses = ~jnp.isnan(values), jnp.cumsum(self._exposures(jax.vmap(self.steps)(readings)), axis=1)
        terms = jnp.where(seen[:, None], jnp.column_stack([jnp.ones_like(values), -losses.reshape(-1, 2)]), 0)
        point = solve_positive(gram(terms) * (1 + 1e-6 * jnp.eye(3)), matmul(jnp.nan_to_num(values), terms))
        scatter = jnp.sqrt(mean_of((values - matmul(terms, point)) ** 2, seen, None) + 1e-10 * point[0] ** 2)
        sizes = mean_of(terms**2, seen[:, None], 0)
        means = dict(zip(("initial_level", "calendar", "cycle"), point, strict=True))
        spreads = zip(
            ("initial_sd", "calendar_sd", "cycle_sd"), scatter / jnp.sqrt(jnp.where(sizes > 0, sizes, 1)), strict=True
        )
        return self.replace(**means, **dict(spreads), noise_sd=scatter / 2)


def _is_a_rate(load: Quantity) -> Quantity:
    return (load >= 0) & (load < np.inf)
