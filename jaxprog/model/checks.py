"""Refuse the usual faults of a user's model, while it is traced and before they can give a wrong answer."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.model.base import Model, Step
from jaxprog.model.dynamics import draws_own_steps, sampled_parts
from jaxprog.model.parameters import check_scalars
from jaxprog.numerics.dependence import constants, overruns

_TRACES = 3
_PARTICLES = 7


def check_functions(model: Model, step: Step) -> None:
    """Trace the user's functions, and look for wrong shapes, indices past the end, and draws on the host."""
    if not model.has_users_code:
        return
    programs = [_traced(model, step) for _ in range(_TRACES)]
    for index, length in overruns(programs[0]):
        raise InputError(
            f"A function of the model reads entry {index} of a vector of length {length}. The number of states is"
            f" {model.dim}, and the number of loads is {step.load.shape[-1]}. Check each index, and the fleet's loads."
        )
    # Tracing runs a function once, so a draw on the host shows as a constant that differs between traces.
    if len({tuple(constants(program)) for program in programs}) > 1:
        raise InputError(
            "The model's functions give other numbers each time they are run, as a draw from NumPy or `random` does."
            " They are compiled, so that draw would be made once and never again. For noise, give process_sd or"
            " noise_sd; or step_noise= or measure_noise=, which pass standard normal draws to the function. In a"
            " class, declare step_normals or measure_normals."
        )


def _traced(model: Model, step: Step) -> ClosedJaxpr:
    try:
        return jax.make_jaxpr(partial(_functions, model))(step, np.zeros(2, np.uint32))
    except InputError:
        raise
    except (TypeError, ValueError):
        check_scalars(model, users_too=True)
        raise
    except IndexError as error:
        raise InputError(
            f"A function of the model uses an index that does not exist: {error}. The number of states is {model.dim},"
            f" and the number of loads is {step.load.shape[-1]}."
        ) from error


def _functions(model: Model, step: Step, key: PRNGKeyArray) -> tuple[Array, ...]:
    start = model.sample_initial(key, _PARTICLES)
    check_particles("sample_initial", start, (model.dim, _PARTICLES))
    check_particles("propagate", moved := model.propagate(key, start, step), start.shape)
    x, normals = moved[:, 0], jnp.zeros(model.measure_normals)
    if not draws_own_steps(model):  # An index is easier to read outside `vmap`.
        x = model.advance(x, step, jnp.zeros(model.step_normals)) + model.process_root(x, step).sum()
    reading = model.expected_reading(x, step, normals)
    return reading, model.reading_log_density(reading, x, step, normals), model.health_of(x, step)


def check_particles(method: str, particles: Array, shape: tuple[int, ...]) -> None:
    """Refuse particles of another shape than (states, particles)."""
    if jnp.shape(particles) != shape:
        raise InputError(
            f"`{method}` returned particles of shape {jnp.shape(particles)}, but they must have shape {shape}: a row"
            " for each state, and a column for each particle."
        )


def require_reading_method(model: Model, to_draw: bool) -> None:
    """A model with its own distribution of readings needs a density to be filtered, and draws to be simulated."""
    parts = sampled_parts(model)
    weighs, draws = "reading_log_density" in parts or "weigh" in parts, "sample_reading" in parts
    if weighs != draws and weighs == to_draw:
        has, lacks = ("reading_log_density", "sample_reading")[:: 1 if weighs else -1]
        raise InputError(f"The model has its own {has}, so it also needs a {lacks} for the same distribution.")
