"""A user's own model, from plain functions: of its step, or of its differential equation."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxprog.errors import InputError
from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.names import unwrapped
from jaxprog.model.parameters import positive, real, setting
from jaxprog.model.scale import Quantity
from jaxprog.models.varying import Varying
from jaxprog.numerics.matrices import inverse, matmul, root
from jaxprog.numerics.special import safe_sqrt
from jaxprog.numerics.tracing import is_traced

_GAMMA = 1 - 0.5**0.5


def as_pytree(function: Callable | None) -> Callable | None:
    """A plain function becomes part of the model's structure, so that every leaf of the model is a number."""
    return jax.tree_util.Partial(function) if callable(function) and jax.tree_util.all_leaves([function]) else function


class StateSpaceModel(Model):
    """A model made of `jax.numpy` functions of one unit's state `x`. `load` is the vector of the fleet's loads.

    Attributes:
        initial_mean, initial_sd: the state at time 0.
        step: `step(x, t, dt, load)` is the state at `t + dt`, given the state at `t`. It must honour any `dt`.
        process_sd: additive noise on each state, per square root of time.
        measure: `measure(x, t, load)` is the reading without noise: a scalar, or one entry per channel.
        noise_sd: additive noise on the reading: a scalar, or one entry per channel.
        initial_correlation, process_correlation: correlation matrices, where the states are not independent.
        step_noise, measure_noise: for noise that is not additive or not Gaussian. That many standard normal draws
            are passed to the function as a last argument, to use as it likes.
        health: `health(x, t, load)` is what the threshold applies to; by default the first channel.
        max_step: longer gaps are split into sub-steps. Set it when `step` is an approximation such as Euler's.
    """

    _: KW_ONLY
    initial_mean: Quantity = real()
    initial_sd: Quantity = positive()
    step: Callable[..., ArrayLike] = eqx.field(converter=as_pytree)
    measure: Callable[..., ArrayLike] = eqx.field(converter=as_pytree)
    process_sd: Quantity = positive(0.0)
    noise_sd: Quantity = positive(0.0)
    initial_correlation: Quantity = setting(None)
    process_correlation: Quantity = setting(None)
    step_noise: int = eqx.field(default=0, static=True)
    measure_noise: int = eqx.field(default=0, static=True)
    health: Callable[..., ArrayLike] | None = eqx.field(default=None, converter=as_pytree)
    max_step: Quantity = setting(None)

    def __check_init__(self) -> None:
        if np.ndim(self.initial_mean) > 1:
            raise InputError(f"initial_mean must be a vector, not of shape {np.shape(self.initial_mean)}.")
        dim = self.dim
        for name in ("initial_sd", "process_sd"):
            if (shape := np.shape(getattr(self, name))) not in ((), (dim,)):
                raise InputError(f"{name} has shape {shape}, but the state has shape {(dim,)}.")
        for name in ("initial_correlation", "process_correlation"):
            _check_correlation(name, getattr(self, name), dim)
        if self.max_step is not None and not is_traced(self.max_step) and self.max_step <= 0:
            raise InputError(f"max_step must be positive, not {self.max_step}.")

    @property
    def dim(self) -> int:
        return np.size(self.initial_mean)

    @property
    def step_normals(self) -> int:
        return self.step_noise

    @property
    def measure_normals(self) -> int:
        return self.measure_noise

    @property
    def longest_step(self) -> Quantity:
        return self.max_step

    def initial(self) -> Gaussian:
        mean = jnp.atleast_1d(jnp.asarray(self.initial_mean))
        sd = jnp.broadcast_to(self.initial_sd, mean.shape)
        correlation = jnp.eye(len(mean)) if self.initial_correlation is None else self.initial_correlation
        return Gaussian(mean, sd[:, None] * correlation * sd)

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        after = called("step", self.step, x, step.start, step.dt, step.load, *[normals][: self.step_noise])
        return shaped("step", after, x.shape, "the state")

    def process_root(self, x: Vector, step: Step) -> Float[Array, " dim"] | Float[Array, "dim dim"]:
        sd = jnp.broadcast_to(self.process_sd, x.shape) * safe_sqrt(step.dt)
        if self.process_correlation is None:
            return sd
        return sd[:, None] * root(jnp.asarray(self.process_correlation)).T

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        reading = called("measure", self.measure, x, step.time, step.load, *[normals][: self.measure_noise])
        shape = np.shape(self.noise_sd) or jnp.asarray(reading).shape[:1] or (1,)
        return shaped("measure", reading, shape, "noise_sd" if np.ndim(self.noise_sd) else "a reading")

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        shape = self.expected_reading(x, step, jnp.zeros(self.measure_noise)).shape
        return jnp.broadcast_to(self.noise_sd, shape)

    @property
    def has_users_code(self) -> bool:
        return True

    def health_of(self, x: Vector, step: Step) -> Float[Array, ""]:
        if self.health is None:
            return super().health_of(x, step)
        return shaped("health", called("health", self.health, x, step.time, step.load), (), "the threshold")


def health_is_reading(model: Model) -> bool:
    """Whether a model's health is in the units of its first channel."""
    if isinstance(model, Varying):
        return health_is_reading(model.model)
    return model.health is None if isinstance(model, StateSpaceModel) else type(model).health_of is Model.health_of


def called(name: str, function: Callable[..., ArrayLike], *arguments: ArrayLike) -> ArrayLike:
    """The result of a user's function, with its two usual faults put in words."""
    try:
        return function(*arguments)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"The function `{name}` needs the value of one of its arguments, but JAX traces it without values. Use"
            " jax.numpy in place of NumPy or math, and jnp.where in place of if."
        ) from error
    except TypeError as error:
        if _accepts(function, arguments):
            raise
        wanted = ["x", "t", *["dt"] * (name == "step"), "load", "noise"][: len(arguments)]
        raise InputError(f"The function `{name}` must take the arguments ({', '.join(wanted)}): {error}.") from error


def _accepts(function: Callable[..., ArrayLike], arguments: tuple) -> bool:
    try:
        inspect.signature(unwrapped(function)).bind(*arguments)  # type: ignore[arg-type]
    except TypeError:
        return False
    return True


def shaped(function: str, result: ArrayLike, shape: tuple[int, ...], owner: str) -> Float[Array, "..."]:
    array = jnp.asarray(result, float)
    if array.shape != shape and {array.shape, shape} != {(), (1,)}:
        raise InputError(f"The function `{function}` returned shape {array.shape}, but {owner} has shape {shape}.")
    return array.reshape(shape)


def _check_correlation(name: str, matrix: Quantity, dim: int) -> None:
    if matrix is None or is_traced(matrix):
        return
    if np.shape(matrix) != (dim, dim):
        raise InputError(f"{name} has shape {np.shape(matrix)}, but {dim} states need {(dim, dim)}.")
    if not (
        np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1) and np.linalg.eigvalsh(matrix)[0] > -1e-6
    ):
        raise InputError(f"{name} must be symmetric, with ones on its diagonal and no negative eigenvalue.")


def integrate(rate: Callable[[Vector, Float[Array, ""]], Vector], x: Vector, step: Step, substeps: int) -> Vector:
    """The solution of dx/dt = rate(x, t) after a step, by the Rosenbrock method ROS2 (Verwer et al. 1999).

    It is of second order whatever matrix stands for the Jacobian, and with the true one a decay of any speed is stable.
    Growth is left out of the matrix, which it could make singular.
    """
    length = step.dt / substeps

    def advance(index: Array, x: Vector) -> Vector:
        time = step.start + index * length
        slopes = jax.jacfwd(rate)(x, time)
        damping = inverse(jnp.eye(len(x)) - _GAMMA * length * (slopes - jnp.diag(jnp.maximum(jnp.diag(slopes), 0))))
        first = matmul(damping, rate(x, time))
        second = matmul(damping, rate(x + length * first, time + length) - 2 * first)
        return x + length * (1.5 * first + 0.5 * second)

    return jax.lax.fori_loop(0, substeps, advance, x)


class RateModel(StateSpaceModel):
    """A `StateSpaceModel` whose state follows dx/dt = `rate(x, t, load)`. An unknown constant is a state of rate 0.

    Attributes:
        rate: a `jax.numpy` function, which must be finite at t = 0 too.
        substeps: each gap between readings is crossed in so many steps; `max_step` splits long gaps first. The error
            falls with the square of the step.
    """

    _: KW_ONLY
    rate: Callable[..., ArrayLike] = eqx.field(converter=as_pytree)
    substeps: int = eqx.field(default=8, static=True)
    step: None = eqx.field(default=None, init=False, repr=False)  # type: ignore[assignment]

    def __check_init__(self) -> None:
        if not isinstance(self.substeps, int) or self.substeps < 1:
            raise InputError(f"substeps must be a whole number of at least 1, not {self.substeps!r}.")

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        def rate(x: Vector, time: Float[Array, ""]) -> Vector:
            change = called("rate", self.rate, x, time, step.load, *[normals][: self.step_noise])
            return shaped("rate", change, x.shape, "the state")

        return integrate(rate, x, step, self.substeps)
