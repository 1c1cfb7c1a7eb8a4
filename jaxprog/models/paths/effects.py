"""A path whose coefficients differ between units, as a state-space model whose state never moves."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.censoring import noise_log_likelihood
from jaxprog.model.names import describe
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.model.stress import LoadRange
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import gram
from jaxprog.numerics.special import normal_log_density, safe_sqrt


class RandomEffects(Model):
    """What the filter and the fitter need of a path model. The state is the intercept, then the other coefficients."""

    response: eqx.AbstractVar[str]
    noise_sd: eqx.AbstractVar[Scalar]
    correlation: eqx.AbstractVar[Quantity]

    @abc.abstractmethod
    def effects(self) -> tuple[Vector, Vector]:
        """The mean and standard deviation of the state over units."""

    @abc.abstractmethod
    def change(self, coefficients: Float[Array, " coefficients"], age: Float[Array, ""]) -> Float[Array, ""]:
        """The change in the response since age 0."""

    @property
    @abc.abstractmethod
    def is_linear(self) -> bool:
        """Whether the path is linear in the state."""

    def path_at(self, x: Vector, age: Float[Array, ""]) -> Float[Array, ""]:
        return x[0] + self.change(x[1:], age)

    def deviations(self) -> Float[Array, "dim dim"]:
        """Rows whose Gram matrix is the state's covariance. The last moves the intercept alone.

        Any partial correlations make a valid covariance (Lewandowski, Kurowicka and Joe 2009).
        """
        sd, partial = self.effects()[1], iter(jnp.atleast_1d(self.correlation))
        columns = []
        for column in range(len(sd)):
            entries, rest = [], jnp.ones(())
            for _ in range(column):
                share = next(partial)
                entries.append(rest * share)
                rest = rest * safe_sqrt(1 - share**2)
            columns.append(jnp.pad(jnp.stack([*entries, rest]), (0, len(sd) - column - 1)))
        return jnp.stack([columns[-1], *columns[:-1]], axis=1) * sd

    def to_response(self, reading: Quantity) -> Quantity:
        return jnp.log(reading) if self.response == "log" else reading

    def from_response(self, response: Quantity) -> Quantity:
        # The cap is far beyond any threshold, and finite in float32.
        return jnp.exp(jnp.minimum(response, 80)) if self.response == "log" else response

    def log_jacobian(self, response: Quantity) -> Quantity:
        """What turns the log density of a response into that of its reading."""
        return -response if self.response == "log" else jnp.zeros_like(response)

    @property
    def reading_range(self) -> LoadRange | None:
        positive = LoadRange("A reading", lambda value: value > 0, "above 0 for a log response")
        return positive if self.response == "log" else None

    def initial(self) -> Gaussian:
        return Gaussian(self.effects()[0], gram(self.deviations()))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return x

    def process_root(self, x: Vector, step: Step) -> Vector:
        return jnp.zeros_like(x)

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return self.from_response(self.path_at(x, step.time))[None]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        """The noise on the scale of the readings, to first order, for the general Gaussian filters."""
        return self.noise_sd * jnp.exp(-self.log_jacobian(self.path_at(x, step.time)))[None]

    def reading_log_density(self, value: Reading, x: Vector, step: Step, normals: Normals) -> Float[Array, ""]:
        seen = ~jnp.isnan(value[0])
        response = self.to_response(jnp.where(seen, value[0], 1))
        score = (response - self.path_at(x, step.time)) / self.noise_sd
        density = normal_log_density(score, 1.0) if self.noise_shape is None else self.noise_shape.log_prob(score)
        density += self.log_jacobian(response) - jnp.log(self.noise_sd)
        return jnp.where(seen, noise_log_likelihood(self.noise_shape, score, density, step), 0)

    def sample_reading(self, key: PRNGKeyArray, x: Vector, step: Step) -> Reading:
        sample = draws.normal if self.noise_shape is None else self.noise_shape.sample
        return self.from_response(self.path_at(x, step.time) + self.noise_sd * sample(key, (1,)))


def as_path(model: Model, what: str, remedy: str) -> RandomEffects:
    if not isinstance(model, RandomEffects) or model.noise_shape is not None:
        raise InputError(
            f"{what} is for a PathModel read with Gaussian noise, and this {describe(model)} model is not one. {remedy}"
        )
    return model
