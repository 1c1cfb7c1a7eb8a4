"""A user's own model, given as a differential equation."""

from collections.abc import Callable
from dataclasses import KW_ONLY

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxprog.errors import InputError
from jaxprog.model.base import Normals, Step, Vector
from jaxprog.models.state_space import StateSpaceModel, as_pytree, called, shaped
from jaxprog.numerics.matrices import inverse, matmul

_GAMMA = 1 - 0.5**0.5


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
