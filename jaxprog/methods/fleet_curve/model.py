"""Units that run along one curve of any shape, each at its own wandering pace, and their robust filter."""

import math
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.inference.filters.sigma_points import UnscentedFilter
from jaxprog.life.quantile_laws import SCORES, TabulatedLaw, student_of_normal
from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.law import Law, Limit, Number
from jaxprog.model.parameters import positive, setting
from jaxprog.model.scale import LEVEL, NUMBER, TIME, VALUE, Dimension, Scalar, Scale, constant_scale
from jaxprog.numerics.matrices import gram, matmul
from jaxprog.numerics.special import normal_cdf, safe_sqrt

Knots = Float[Array | np.ndarray, " knots"]

# Beyond its ends the curve runs straight on, at the mean slope of this many pieces.
_END_PIECES = 3
# Nothing was seen out there: the standard deviation of log life for each e-fold by which the curve is prolonged.
_EXTRAPOLATION_SD = 0.5
# A pace is kept within this many e-folds of the fleet's.
_PACE_REACH = 8.0
# However dense the readings, each keeps at least this share of the weight of one that stands alone.
_LEAST_WEIGHT = 1 / 256
_CLIP = 3.0  # Standard deviations.
_DEGREES = 4.0
_LOG_PEAK = math.log(3 / 8)  # The density of that Student's t at zero.


class LogLife(NamedTuple):
    """Log remaining life as a centre and a spread, and the chance of having failed."""

    centre: Number
    spread: Number
    failed: Number


class CurveProcess(Model):
    """Health is initial_level + rise · (g(position) + offset), where g is the increasing curve through the knots.

    The state is (position, log pace, offset). Position advances by pace / span per unit of time, so a typical unit
    covers the curve, from 0 to 1, in the time `span`. Spreads are shares of `span` or of `rise`.

    Attributes:
        positions, heights: the knots of g.
        pace_sd: the spread of log pace over new units.
        wander, diffusion: those of the changes in log pace and in position, per square root of position.
        offset_sd, noise_sd: those of a unit's lasting offset and of a reading's error.
        spacing: readings closer than this have errors in common, and share the weight of one.
        degrees: of freedom of the Student's t that log life follows; few when the curve comes from few units.
    """

    _: KW_ONLY
    positions: Knots
    heights: Knots
    pace_sd: Scalar = positive(0.2)
    wander: Scalar = positive(0.1)
    diffusion: Scalar = positive(0.04)
    offset_sd: Scalar = positive(0.02)
    noise_sd: Scalar = positive(0.01)
    initial_level: Scalar = setting(0.0, LEVEL)
    rise: Scalar = setting(1.0, VALUE)
    span: Scalar = setting(1.0, TIME)
    spacing: Scalar = setting(0.0, TIME)
    degrees: Scalar = setting(10.0)

    default_filter: ClassVar[str] = "clipped"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (NUMBER, NUMBER, NUMBER)

    @property
    def name(self) -> str:  # type: ignore[override]
        """A property, so that the name finds `FleetCurve`, which learns this model."""
        return "fleet-curve"

    def initial(self) -> Gaussian:
        return Gaussian(jnp.zeros(3), jnp.diag(jnp.array([0.0, self.pace_sd, self.offset_sd]) ** 2))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return jnp.stack([x[0] + self._travel(x, step), x[1], x[2]])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "dim 2"]:
        travel = self._travel(x, step)
        own = safe_sqrt(self.diffusion**2 + (self.wander * travel) ** 2 / 12)
        return safe_sqrt(travel) * jnp.array([[own, self.wander * travel / 2], [0.0, self.wander], [0.0, 0.0]])

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return (self.initial_level + self.rise * (_interpolated(x[0], self.positions, self.heights) + x[2]))[None]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        crowded = (step.dt < self.spacing) & (step.start > 0)
        weight = jnp.where(crowded, jnp.maximum(step.dt / jnp.where(crowded, self.spacing, 1), _LEAST_WEIGHT), 1)
        return (self.noise_sd * jnp.abs(self.rise) / jnp.sqrt(weight))[None]

    def life_law(self, belief: Belief, now: Step, limit: Limit) -> Law:
        life = self.log_life(belief.moments(), (limit.threshold - self.initial_level) / self.rise)
        towards = limit.direction * self.rise > 0
        log_lives = jnp.log(self.span) + life.centre + life.spread * student_of_normal(SCORES, self.degrees)
        return TabulatedLaw(
            jnp.where(towards, log_lives, jnp.inf), jnp.where(towards, 0, 1 - 2 * life.failed) + life.failed
        )

    def log_life(self, belief: Gaussian, height: Number) -> LogLife:
        """The log time to `height`, in spans: log(distance / pace), with its variance by the delta method."""
        (position, log_pace, offset), covariance = belief.mean, belief.covariance
        reach = jnp.sqrt(covariance[2, 2]) + 1e-6
        short, end, far = (_interpolated(height - offset + k * reach, self.heights, self.positions) for k in (-1, 0, 1))
        stretch = (far - short) / (2 * reach)
        variance = jnp.maximum(covariance[0, 0] + stretch * (2 * covariance[0, 2] + stretch * covariance[2, 2]), 1e-16)
        ahead = end - position
        # Close to the mean of the distance, given that it is positive.
        distance = (ahead + jnp.sqrt(ahead**2 + 2.5 * variance)) / 2 + 1e-12
        of_distance = jnp.log1p(jnp.minimum(variance / distance**2, 1) + self.diffusion**2 / distance)
        shared = (covariance[0, 1] + stretch * covariance[1, 2]) / jnp.maximum(distance, jnp.sqrt(variance))
        unseen = _EXTRAPOLATION_SD * jnp.log(jnp.maximum(end / jnp.maximum(position, 1), 1))
        of_pace = covariance[1, 1] + self.wander**2 * jnp.minimum(distance, 1) / 3
        spread = jnp.sqrt(jnp.maximum(of_distance + of_pace + 2 * shared + unseen**2, 1e-12))
        return LogLife(jnp.log(distance) - log_pace, spread, normal_cdf(-ahead / jnp.sqrt(variance)))

    def scale(self, proposed: Scale | None = None) -> Scale:
        return proposed or constant_scale(self.initial_level, abs(self.rise), self.span)

    def _travel(self, x: Vector, step: Step) -> Number:
        return jnp.exp(jnp.clip(x[1], -_PACE_REACH, _PACE_REACH)) * step.dt / self.span


def _interpolated(at: Number, given: Knots, wanted: Knots) -> Number:
    """Linear interpolation that runs on past both ends. A sum over all pieces needs no search."""
    inside = jnp.sum(jnp.diff(wanted) * jnp.clip((at - given[:-1]) / jnp.diff(given), 0, 1))
    before = (wanted[_END_PIECES] - wanted[0]) / (given[_END_PIECES] - given[0])
    after = (wanted[-1] - wanted[-1 - _END_PIECES]) / (given[-1] - given[-1 - _END_PIECES])
    return wanted[0] + inside + before * jnp.minimum(at - given[0], 0) + after * jnp.maximum(at - given[-1], 0)


class ClippedFilter(UnscentedFilter):
    """An unscented filter for one channel, in which a reading pulls no harder than one three deviations out would.

    This is the robust update of Masreliez and Martin (1977) with Huber's score. The covariance is the one that the
    reduced gain really leaves, so the filter soon follows a lasting change. Innovations are scored by Student's t.
    """

    name: ClassVar[str] = "clipped"

    def step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray
    ) -> tuple[Gaussian, Float[Array, ""]]:
        if len(value) > 1:
            return super().step(model, belief, step, value, key)
        mean, rows = self.joint(model, belief.moments(), step)
        covariances, seen = matmul(rows[:, -1], rows), ~jnp.isnan(value[0])
        variance = jnp.where(covariances[-1] > 0, covariances[-1], 1)
        innovation, sd = jnp.where(seen, value[0] - mean[-1], 0), jnp.sqrt(variance)
        gain = seen * covariances[:-1] / (variance * jnp.maximum(jnp.abs(innovation) / (_CLIP * sd), 1))
        after = Gaussian(mean[:-1] + gain * innovation, gram(rows[:, :-1] - rows[:, -1:] * gain))
        density = _LOG_PEAK - (_DEGREES + 1) / 2 * jnp.log1p((innovation / sd) ** 2 / _DEGREES) - jnp.log(sd)
        return after, jnp.where(seen, density, 0)

    def unrolls(self, model: Model) -> bool:
        # The fleet curve sums over its knots at each sigma point, which would unroll into a huge program.
        return False
