"""The growth of a fatigue crack by the law of Paris and Erdogan (1963)."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxprog.errors import InputError, check_choice
from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.parameters import positive, real, setting
from jaxprog.model.readings import Rows
from jaxprog.model.scale import PER_TIME, RATE, VALUE, Dimension, Quantity, Scalar
from jaxprog.model.stress import LoadRange
from jaxprog.models.state_space import integrate
from jaxprog.models.trend import Number
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.special import exprel, safe_sqrt
from jaxprog.numerics.tracing import fresh, is_traced

# Each takes the length over the width. They are Feddersen's secant, and the polynomial of Brown and Srawley (1966).
_GEOMETRIES: dict[str, Callable[[Array], Array]] = {
    "infinite": jnp.ones_like,
    "centre": lambda share: jnp.cos(jnp.pi * jnp.minimum(share, 0.475)) ** -0.5,
    "edge": lambda share: jnp.polyval(jnp.array([30.39, -21.72, 10.55, -0.231, 1.12]), jnp.minimum(share, 0.8)),
}
# The law takes a crack to infinity in a finite time. It is stopped at this logarithm of its growth.
_MOST_GROWTH = 7.0
_SUBSTEPS = 4
_NODES = (np.arange(16) + 0.5) / 16


class ParisLaw(Model):
    """da/dN = C · (Y(a) · Δσ · √(πa))^exponent for a crack of length a, with a log-normal C for each unit.

    The state is the integral of da / a^(exponent/2), which grows steadily in an infinite plate, and log(C / median).
    For a stress range Δσ that varies, give `stress=jp.InversePower(...)`.

    Attributes:
        geometry: the factor Y. "infinite" is constant; "centre" is for a crack of half-length a and "edge" for one of
            length a, in a plate of a `width`. Or a `jax.numpy` function of the length.
        rate, rate_sd: the median of da/dN at the initial length, and the spread of its logarithm over units.
        diffusion: how far growth wanders, as a share of the initial length per square root of time.
    """

    geometry: str | Callable[..., ArrayLike] = eqx.field(default="infinite", static=True)
    _: KW_ONLY
    width: Quantity = setting(None, VALUE)
    initial_length: Scalar = real(1.0, VALUE)
    initial_sd: Scalar = positive(0.0, VALUE)
    rate: Scalar = positive(0.01, RATE)
    rate_sd: Scalar = positive(0.0)
    exponent: Scalar = real(3.0)
    diffusion: Scalar = positive(0.0, Dimension(time=PER_TIME.time / 2))
    noise_sd: Scalar = positive(0.0, VALUE)

    name: ClassVar[str] = "paris"

    def __check_init__(self) -> None:
        if not callable(self.geometry):
            check_choice("geometry", self.geometry, _GEOMETRIES)
        if (self.width is None) == (self.geometry in ("centre", "edge")):
            raise InputError('The geometries "centre" and "edge" need width=, and no other takes it.')
        if not is_traced(self) and not 0 < self.initial_length < (float("inf") if self.width is None else self.width):
            raise InputError(f"initial_length must be above 0 and below any width, not {self.initial_length:g}.")

    def factor(self, length: ArrayLike) -> Array:
        """The geometry factor Y."""
        if callable(self.geometry):
            return jnp.asarray(self.geometry(length), float)
        return _GEOMETRIES[self.geometry](jnp.asarray(length, float) / (1.0 if self.width is None else self.width))

    def coefficient(self, stress_range: ArrayLike) -> Array:
        """The median C, given the stress range at which `rate` holds."""
        intensity = self.factor(self.initial_length) * stress_range * jnp.sqrt(jnp.pi * self.initial_length)
        return self.rate / intensity**self.exponent

    @property
    def dim(self) -> int:
        return 2

    @property
    def has_users_code(self) -> bool:
        return callable(self.geometry) or super().has_users_code

    @property
    def reading_range(self) -> LoadRange:
        return LoadRange("A crack's length", lambda value: value > 0, "above 0")

    def initial(self) -> Gaussian:
        return Gaussian(jnp.zeros(2), jnp.diag(jnp.array([self.initial_sd / self.initial_length, self.rate_sd]) ** 2))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        pace = self.rate / self.initial_length * jnp.exp(x[1])

        def speed(damage: Vector, _: Number) -> Vector:
            return pace * (self.factor(self._length(damage)) / self.factor(self.initial_length)) ** self.exponent

        damage = x[:1] + pace * step.dt if self.geometry == "infinite" else integrate(speed, x[:1], step, _SUBSTEPS)
        return jnp.concatenate([damage, x[1:]])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "2 1"]:
        return jnp.array([[self.diffusion * safe_sqrt(step.dt)], [0.0]])

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return self._length(x[:1])

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return jnp.array([self.noise_sd])

    def _length(self, damage: Array) -> Array:
        """a₀ · (1 - q · damage)^(-1/q) for q = exponent/2 - 1, in a form that is smooth through q = 0."""
        bend = (1 - self.exponent / 2) * damage
        growth = damage / exprel(jnp.log1p(jnp.maximum(bend, 1e-6 - 1)))
        return self.initial_length * jnp.exp(jnp.minimum(growth, _MOST_GROWTH))

    @property
    def guesses_rates(self) -> bool:
        return True

    def step_sizes(self) -> dict[str, Quantity]:
        return {"exponent": 1.0, "initial_length": self.initial_sd + self.noise_sd}

    def pinned(self, level: Scalar) -> dict[str, Scalar]:
        return {"initial_length": level, "initial_sd": 0.0}

    def guess(self, readings: Rows) -> Self:
        """The exponent that makes each unit's damage most nearly a straight line."""
        ages, lengths = jax.vmap(self.steps)(readings).time, readings.value[..., 0]
        seen = ~jnp.isnan(lengths)
        first = mean_of(jnp.take_along_axis(lengths, seen.argmax(1)[:, None], 1)[:, 0], seen.any(1), None)
        growth, centre = jnp.log(jnp.where(seen, lengths, first) / first), mean_of(ages, seen, 1)
        spans = ages - centre[:, None]

        def slowness(growth: Array, exponent: Number) -> Array:
            """The damage per unit of the logarithm of length."""
            shape = jnp.vectorize(self.factor)(first * jnp.exp(growth)) / self.factor(first)
            return jnp.exp((1 - exponent / 2) * growth) / shape**exponent

        def under(exponent: Number) -> tuple[Number, Number, Array, Array]:
            damage = growth * jax.vmap(lambda node: slowness(node * growth, exponent))(fresh(_NODES)).mean(0)
            paces = mean_of(spans * damage, seen, 1) / (mean_of(spans**2, seen, 1) + 1e-30)
            starts = mean_of(damage, seen, 1) - paces * centre
            errors = (damage - starts[:, None] - paces[:, None] * ages) * jnp.exp(growth) / slowness(growth, exponent)
            # The median, since one crack in unstable growth would dominate a mean.
            return (
                first * (1.5 * jnp.nanmedian(jnp.where(seen, jnp.abs(errors), jnp.nan)) + 1e-5),
                exponent,
                paces,
                starts,
            )

        candidates = jax.vmap(under)(jnp.linspace(0, 8, 17))
        noise, exponent, paces, starts = (column[candidates[0].argmin()] for column in candidates)
        oldest, logs, grows = jnp.max(ages * seen), jnp.log(jnp.where(paces > 0, paces, 1)), paces > 0
        mean = jnp.where(grows.any(), mean_of(logs, grows, None), jnp.log(0.1 / oldest))
        start = mean_of(starts, seen.any(1), None)
        length = jnp.maximum(self.replace(initial_length=first, exponent=exponent)._length(start), first / 10)
        return self.replace(
            initial_length=length,
            initial_sd=jnp.hypot(noise, first * jnp.sqrt(mean_of((starts - start) ** 2, seen.any(1), None))),
            rate=first * jnp.exp(mean) * (length / first) ** (exponent / 2),
            rate_sd=jnp.sqrt(mean_of((logs - mean) ** 2, grows, None) + 1e-3),
            exponent=exponent,
            diffusion=noise / first / jnp.sqrt(oldest),
            noise_sd=noise,
        )
