"""Weak priors that take their scales from the data, so that they are the same in any units."""

from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxprog.inference.fitting.space import REACH, Space, fisher_z
from jaxprog.model.base import Model
from jaxprog.model.clocks import PowerClock
from jaxprog.model.parameters import parameters
from jaxprog.model.readings import Rows
from jaxprog.model.scale import NUMBER, Scalar
from jaxprog.numerics.optimise import Point, Value
from jaxprog.numerics.regression import mean_of

_DEGREES = 3.0
_REAL_SD = 2.5
# A normal on this scale in Fisher's z is nearly uniform in the correlation.
_CORRELATION_SD = 0.9
# Before any evidence, units are expected to differ by about this share of what they have in common.
_VARIATION = 0.25


@runtime_checkable
class HasSpeedPowers(Protocol):
    """A model in which the dimensions of some parameters do not say how they change with the speed of ageing."""

    def speed_powers(self) -> dict[str, Scalar]:
        """Ageing c times as fast is the same as multiplying each of those parameters by c to its power."""


class Prior(NamedTuple):
    """Independent priors on the entries of a `Space`.

    A positive parameter is half-t with three degrees of freedom (Gelman 2006): flat from zero up to its scale, so that
    a spread which the data cannot tell from zero takes every value that they allow. A correlation is nearly
    uniform, and any other parameter is broadly normal.

    Attributes:
        centre: the log of the half-t's scale over the starting value, or the normal's mean.
        sd: the normal's.
    """

    positive: Bool[Array, " size"]
    centre: Point
    sd: Point

    @staticmethod
    def of(space: Space, estimate: Point, readings: Scalar) -> "Prior":
        declared = parameters(space.start)
        means = [each for each in declared.values() if each.kind == "real" and each.dimension != NUMBER]
        scales = []
        for own in (declared[name] for name in space.free):
            # One unit says nothing of a spread, so its starting value is tiny; the mean in the same units is a guide.
            guides = [0.0, *(jnp.abs(each.value).max() for each in means if each.dimension == own.dimension)]
            # A curve passes through a few readings almost exactly, so their scatter about it is no guide either.
            if space.start.state_dimensions and own.dimension.value == 1:
                # The floor is one step's rise, and a diffusion's is that over the root of the step's time.
                guides.append(readings ** -max(1.0 + own.dimension.time, 0.0))
            start, mean = jnp.abs(jnp.ravel(own.value)), jnp.array(guides).max()
            scales.append(jnp.log(jnp.maximum(_VARIATION * mean / jnp.where(start > 0, start, jnp.inf), 1)))
        centre = jnp.where(space.positive, jnp.concatenate(scales), estimate)
        sd = _REAL_SD * jnp.maximum(jnp.abs(estimate), 1)
        for name, entries in space.split(np.arange(space.size)).items():
            if declared[name].kind == "correlation":
                centre, sd = (
                    centre.at[entries].set(-fisher_z(declared[name].value)),
                    sd.at[entries].set(_CORRELATION_SD),
                )
        return Prior(jnp.asarray(space.positive), centre, sd)

    def at_mean_load(self, space: Space, estimate: Point, rows: Rows) -> "Prior":
        """The prior that is flat in the rates at the test's mean load, whatever the stress laws' reference loads are.

        A prior that is flat in the rates at the highest load would favour large coefficients, and so long lives in use.
        The Jacobian between the two is the speed at the mean load to a power, which shifts the coefficients' means.
        """
        model = space.model(estimate)
        if not model.stress:
            return self
        powers = {name: _speed_power(model, name) * space.moves(name) for name in space.free}
        # In Laplace's approximation a mean rate moves the mode only through its spreads, when it is integrated out.
        of_spreads = sum(power for name, power in powers.items() if parameters(model)[name].kind == "positive")
        power = jnp.where(of_spreads != 0, sum(powers.values()), 0)
        durations = rows.dt * (rows.counts > 0)[:, None]

        def log_jacobian(point: Point) -> Value:
            speeds = space.model(point).speed(rows.load)
            return power * mean_of(jnp.log(jnp.where(speeds > 0, speeds, 1)), durations * (speeds > 0), None)

        return self._replace(centre=self.centre + ~self.positive * self.sd**2 * jax.grad(log_jacobian)(estimate))

    def log_density(self, point: Point) -> Value:
        """Up to a constant."""
        return self.terms(point).sum()

    def terms(self, point: Point) -> Point:
        """The log density of each entry."""
        # A `Space` squashes a positive entry, so the density is that of its log times the slope of the squashing.
        ratio = point / REACH
        offset = REACH * jnp.tanh(ratio) - self.centre
        half_t = offset - (_DEGREES + 1) / 2 * jnp.logaddexp(0, 2 * offset - np.log(_DEGREES))
        log_slope = -2 * jnp.logaddexp(ratio, -ratio)
        return jnp.where(self.positive, half_t + log_slope, -(((point - self.centre) / self.sd) ** 2) / 2)


def _speed_power(model: Model, name: str) -> Scalar:
    """The power of the speed of ageing to which a parameter is proportional, added up over its entries."""
    own, clock = parameters(model)[name], getattr(model, "clock", None)
    power = -own.dimension.time * (clock.exponent if isinstance(clock, PowerClock) else 1)
    if isinstance(model, HasSpeedPowers):
        power = model.speed_powers().get(name, power)
    return power * jnp.size(own.value)
