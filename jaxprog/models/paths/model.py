"""The general path model of Lu and Meeker (1993)."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxprog.errors import InputError, check_choice
from jaxprog.life.laws import OnClock
from jaxprog.model.base import Step, Vector
from jaxprog.model.beliefs import Belief
from jaxprog.model.clocks import Clock, Times
from jaxprog.model.law import Law, Limit
from jaxprog.model.parameters import as_numbers, correlations, positive, real
from jaxprog.model.readings import Rows
from jaxprog.model.scale import PER_TIME, RATE, VALUE, Quantity, Scalar
from jaxprog.models.paths.effects import RandomEffects
from jaxprog.models.paths.filter import PathFilter
from jaxprog.models.paths.law import LineLaw
from jaxprog.models.paths.least_squares import best_line, best_point, spreads
from jaxprog.models.paths.likelihood import MixedEffects
from jaxprog.models.paths.shapes import SHAPES
from jaxprog.numerics.matrices import matmul, root
from jaxprog.numerics.tracing import is_traced, library

_OPTIONAL = ("slope", "slope_sd", "exponent", "growth", "rate", "rate_sd", "coefficients", "coefficients_sd")


class PathModel(RandomEffects):
    """response(reading) = intercept + path(effective age) + N(0, noise_sd²), with coefficients of each unit's own.

    The coefficients are jointly normal over units, and are the state, with the intercept first. A fit to units that
    were each read once lets only the intercept vary: `intercept_sd` is then the residual, and `noise_sd` is 0.

    Attributes:
        path: "linear" (slope·t), "square-root" (slope·√t), "power" (slope·t^exponent), "exponential"
            (slope·(exp(growth·t) - 1) / growth), "logarithmic" (slope·log(1 + rate·t)) or "saturating"
            (slope·(1 - exp(-rate·t))). Or `path(age, coefficients)`, a `jax.numpy` function of one age that gives the
            change since age 0.
        response: "identity" or "log". Health and thresholds stay in the units of the readings.
        intercept, intercept_sd, slope, slope_sd: means and spreads over units, on the scale of the response.
        exponent, growth, rate: the same for every unit, except on the saturating path. There the slope and the rate
            are log-normal: `slope` and `rate` are medians, and `slope_sd` and `rate_sd` spreads of logarithms.
            Its state is the intercept, and the logarithms of the two over their medians.
        coefficients, coefficients_sd: the means and spreads of a function's. A fit starts from `coefficients`, and
            keeps a spread at 0 if it is given so beside others that are not.
        correlation: of the slope and the intercept. With more coefficients, taken in order with the intercept last,
            a vector for the pairs (1, 2), (1, 3), (2, 3), (1, 4), ...: that of (i, j) is given those before i.
    """

    path: str | Callable[..., ArrayLike] = eqx.field(default="linear", static=True)
    _: KW_ONLY
    response: Literal["identity", "log"] = eqx.field(default="identity", static=True)
    intercept: Scalar = real(0.0, VALUE)
    intercept_sd: Scalar = positive(0.0, VALUE)
    slope: Quantity = real(None, RATE)
    slope_sd: Quantity = positive(None, RATE)
    exponent: Quantity = positive(None)
    growth: Quantity = real(None, PER_TIME)
    rate: Quantity = positive(None, PER_TIME)
    rate_sd: Quantity = positive(None)
    coefficients: Quantity = real(None)
    coefficients_sd: Quantity = positive(None)
    correlation: Quantity = correlations(None)
    noise_sd: Scalar = positive(0.0)

    name: ClassVar[str] = "path"
    default_fitter: ClassVar[str] = MixedEffects.name

    def __post_init__(self) -> None:
        for name, default in self._defaults().items():
            if getattr(self, name) is None:
                setattr(self, name, as_numbers(default))

    def _defaults(self) -> dict[str, Quantity]:
        """The parameters that this path has."""
        if callable(self.path):
            shape = np.shape(self.coefficients)
            if len(shape) != 1 or not shape[0]:
                raise InputError(
                    "A path function needs coefficients=, a vector of its coefficients or of guesses at them."
                )
            pairs = shape[0] * (shape[0] + 1) // 2
            return {"coefficients": np.zeros(shape), "coefficients_sd": np.zeros(shape), "correlation": np.zeros(pairs)}
        check_choice("path", self.path, SHAPES)
        built_in = SHAPES[self.path]
        own = {} if built_in.parameter is None else {built_in.parameter: built_in.default}
        varying = {"rate_sd": 0.0, "correlation": np.zeros(3)} if self.path == "saturating" else {"correlation": 0.0}
        return {"slope": 1.0, "slope_sd": 0.0, **own, **varying}

    def __check_init__(self) -> None:
        check_choice("response", self.response, ("identity", "log"))
        defaults, label = self._defaults(), "A path function" if callable(self.path) else f"The {self.path} path"
        for name in (*_OPTIONAL, "correlation"):
            value = getattr(self, name)
            if value is not None and name not in defaults:
                raise InputError(f"{label} has no {name}. Its parameters are {', '.join(defaults)}.")
            if name in defaults and np.shape(value) != np.shape(defaults[name]):
                raise InputError(f"{label} needs {name} of shape {np.shape(defaults[name])}, not {np.shape(value)}.")
            if name in ("rate", "exponent") and value is not None and not is_traced(value) and value == 0:
                raise InputError(f"{label} would be flat with {name} 0.")

    @property
    def default_filter(self) -> str:  # type: ignore[override]
        return PathFilter.name if self.noise_shape is None else "particle"

    @property
    def has_users_code(self) -> bool:
        return callable(self.path) or super().has_users_code

    @property
    def is_linear(self) -> bool:
        return not callable(self.path) and self.path != "saturating"

    def _clock(self, value: Quantity = None) -> Clock:
        """A built-in path for a slope of 1, at its own parameter or at `value`."""
        shape = SHAPES[str(self.path)]
        return shape.clock(getattr(self, shape.parameter) if value is None and shape.parameter else value)

    def effects(self) -> tuple[Vector, Vector]:
        if callable(self.path):
            mean, sd = self.coefficients, self.coefficients_sd
        elif self.is_linear:
            mean, sd = self.slope, self.slope_sd
        else:
            mean, sd = jnp.zeros(2), jnp.array([self.slope_sd, self.rate_sd])
        return jnp.append(self.intercept, mean), jnp.append(self.intercept_sd, sd)

    def change(self, coefficients: Float[Array, " coefficients"], age: Float[Array, ""]) -> Float[Array, ""]:
        if self.is_linear:
            return coefficients[0] * self._clock()(age)
        if not callable(self.path):
            return -self.slope * jnp.exp(coefficients[0]) * jnp.expm1(-self.rate * jnp.exp(coefficients[1]) * age)
        # A root or a power has no derivative at age 0.
        change = jnp.asarray(self.path(jnp.where(age > 0, age, 1e-12), coefficients), float)
        if change.shape not in ((), (1,)):
            raise InputError(f"The function `path` returned shape {change.shape}, but one age needs shape ().")
        return jnp.where(age > 0, change.reshape(()), 0)

    # Remaining life.

    @property
    def is_closed_form(self) -> bool:
        return self.is_linear

    def life_law(self, belief: Belief, now: Step, limit: Limit) -> Law:
        moments, clock = belief.moments(), self._clock()
        possible = jnp.asarray(self.response != "log") | (limit.threshold > 0)
        # A threshold that no reading can have lies far below every path.
        level = jnp.where(possible, self.to_response(jnp.where(possible, limit.threshold, 1)), -1e3)
        to_gap = limit.direction * jnp.array([[-1.0, 0.0], [-clock(now.time), 1.0]])
        mean = matmul(moments.mean, to_gap) + jnp.array([limit.direction * level, 0])
        return OnClock(LineLaw(mean, matmul(root(moments.covariance), to_gap), possible), clock, now.time)

    # Fitting.

    @property
    def guesses_rates(self) -> bool:
        return not callable(self.path)

    def pinned(self, level: Scalar) -> dict[str, Scalar]:
        alone = {"correlation": 0.0} if self.is_linear else {}
        intercept = library(level).log(level) if self.response == "log" else level
        return {"intercept": intercept, "intercept_sd": 0.0, **alone}

    def step_sizes(self) -> dict[str, Quantity]:
        # The intercept's own size says only where the readings' origin lies.
        sizes = {"intercept": 10 * (self.intercept_sd + self.noise_sd)}
        return sizes | ({"slope": abs(self.slope) + self.slope_sd} if self.is_linear else {})

    def speed_powers(self) -> dict[str, Scalar]:
        powers = {"square-root": 0.5, "power": self.exponent, "logarithmic": 0.0, "saturating": 0.0}
        return dict.fromkeys(("slope", "slope_sd"), powers.get(str(self.path), 1.0))

    def guess(self, readings: Rows) -> Self:
        ages: Times = jax.vmap(self.steps)(readings).time
        values = self.to_response(readings.value[..., 0])
        if callable(self.path):
            point = best_point(self.path_at, self.effects()[0], ages, values)
            found = {"intercept": point[0], "coefficients": point[1:]}
        else:
            shape = SHAPES[self.path]
            oldest = jnp.max(jnp.where(jnp.isnan(values), 0, ages))
            # An even number, so that no growth starts at 0, which would leave the search without a scale.
            candidates = shape.candidate(jnp.linspace(-1, 1, 20 if shape.parameter else 1), oldest)
            best, intercept, slope = best_line(jax.vmap(lambda value: self._clock(value)(ages))(candidates), values)
            found = {"intercept": intercept, "slope": slope} | (
                {shape.parameter: candidates[best]} if shape.parameter else {}
            )
        model = self.replace(**found)

        sd, noise = spreads(model.path_at, model.effects()[0], ages, values)
        if callable(self.path):
            given = self.coefficients_sd > 0
            others = {"coefficients_sd": jnp.where(given | ~given.any(), sd[1:], 0)}
        elif self.is_linear:
            others = {"slope_sd": sd[1]}
        else:
            others = {"slope_sd": jnp.minimum(sd[1], 0.5), "rate_sd": jnp.minimum(sd[2], 0.5)}
        return model.replace(intercept_sd=sd[0], noise_sd=noise, correlation=0 * self.correlation, **others)
