"""Refuse a user's model whose functions draw random numbers on the host."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array

from jaxprog.errors import InputError
from jaxprog.model.base import Model, Step

_TRACES = 3


def refuse_host_randomness(model: Model, step: Step) -> None:
    """Tracing runs a function once, so a draw from NumPy or `random` would be one constant for every unit and step.

    Such a draw shows as a constant that differs from one trace to the next.
    """
    if not model.has_users_code:
        return

    def constants() -> list[bytes]:
        def functions(step: Step) -> tuple[Array, ...]:
            x = model.advance(model.initial().mean, step, jnp.zeros(model.step_normals))
            reading = model.expected_reading(x, step, jnp.zeros(model.measure_normals))
            return reading, model.process_root(x, step), model.reading_sd(x, step), model.health_of(x, step)

        return list(_constants(jax.make_jaxpr(functions)(step)))

    if len({tuple(constants()) for _ in range(_TRACES)}) > 1:
        raise InputError(
            "The model's functions give other numbers each time they are run, as a draw from NumPy or `random` does."
            " They are compiled, so that draw would be made once and never again. For noise, give process_sd or"
            " noise_sd; or step_noise= or measure_noise=, which pass standard normal draws to the function. In a"
            " class, declare step_normals or measure_normals."
        )


def _constants(program: ClosedJaxpr | Jaxpr) -> Iterator[bytes]:
    jaxpr = program.jaxpr if isinstance(program, ClosedJaxpr) else program
    sources = (*jaxpr.outvars, *(source for equation in jaxpr.eqns for source in equation.invars))
    for value in (*getattr(program, "consts", ()), *(each.val for each in sources if isinstance(each, Literal))):
        if not isinstance(value, jax.Array):  # One on a device, or traced, is not a fresh draw on the host.
            yield np.asarray(value).tobytes()
    for inner in jax.tree.leaves([list(equation.params.values()) for equation in jaxpr.eqns]):
        if isinstance(inner, ClosedJaxpr | Jaxpr):
            yield from _constants(inner)
