"""Which of a model's methods define its dynamics, and so which filters and fitters can be right for it.

A model has one definition. If a user's class overrides a method that draws or weighs particles, that method is the
definition, and the Gaussian methods beside it are not used. The built-in wear and path models override such methods
too, but their Gaussian methods give the exact moments.
"""

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxprog.errors import InputError, listing
from jaxprog.model.base import Model, Particles, Step
from jaxprog.model.names import describe, is_built_in
from jaxprog.model.parameters import assign, parameters
from jaxprog.model.readings import Rows
from jaxprog.numerics.dependence import Dependence, dependence

_SAMPLING = "sample_initial", "propagate", "transition", "reading_log_density", "weigh", "sample_reading"
# The number of loads with which a function is traced where the fleet is not known.
TRIAL_LOADS = 16
KEY = "a key"  # No parameter can have this name.


def overridden(model: Model, method: str) -> bool:
    """Whether the method is the user's own."""
    return not is_built_in(next(kind for kind in type(model).__mro__ if method in vars(kind)))


def sampled_parts(model: Model) -> tuple[str, ...]:
    """The methods that define the model in place of its Gaussian ones. A built-in class lists its own in `sampled`."""
    return tuple(name for name in _SAMPLING if overridden(model, name) or name in getattr(model, "sampled", ()))


def draws_own_steps(model: Model) -> bool:
    """Whether the step is known only through `propagate`."""
    return not {"propagate", "transition"}.isdisjoint(sampled_parts(model))


def prefers_particles(model: Model) -> bool:
    """Whether the defaults are particle methods: the model needs them, asks for them, or has a step that jumps."""
    if sampled_parts(model) or (overridden(model, "default_filter") and model.default_filter == "particle"):
        return True
    if not (model.has_users_code and model.step_normals):
        return False
    given = {"normals": np.zeros(model.step_normals), "x": np.ones(model.dim), "step": trial_step(TRIAL_LOADS)}
    try:
        found = dependence(lambda given: model.advance(**given), given)
    except (TypeError, ValueError):  # It takes another number of loads, or has a fault that the first filter names.
        return False
    return any("normals" in names for names in found.discrete)


def has_transition_density(model: Model) -> bool:
    """Whether `transition_log_density` is the density of what `propagate` draws."""
    if type(model).transition_log_density is Model.transition_log_density:
        return not (draws_own_steps(model) or model.step_normals)
    # A user's class that draws other steps than its built-in parent cannot use the parent's density.
    return overridden(model, "transition_log_density") or not overridden(model, "propagate")


def require_gaussian(model: Model, what: str, remedy: str) -> None:
    """Refuse a model whose Gaussian methods are not its definition."""
    if parts := sampled_parts(model):
        raise InputError(
            f"{what} needs a Gaussian model, but {describe(model)} is defined by its own {listing(parts)}. {remedy}"
        )


def trial_step(loads: int) -> Step:
    """A step with which to trace a model's functions."""
    return Step(np.ones(()), np.ones(()), np.ones(loads))  # type: ignore[arg-type]


def moved_health(model: Model, key: PRNGKeyArray, particles: Particles, step: Step) -> tuple[Particles, Array]:
    """The particles after a step, and their health."""
    moved = model.propagate(key, particles, step)
    return moved, jax.vmap(model.health_of, (1, None))(moved, step)


def likelihood_dependence(model: Model, loads: int, channels: int) -> Dependence:
    """How the likelihood depends on each parameter, and on the random `KEY` of a particle filter."""

    def weights(given: dict[str, PyTree]) -> tuple[Float[Array, "dim 2"], Float[Array, "2"]]:
        key, row = given[KEY], given["a row"]
        own = assign(model, {name: given[name] for name in parameters(model)})
        step = jax.tree.map(lambda column: column[0], own.steps(row))
        particles = own.propagate(key, own.sample_initial(key, 2), step)
        return particles, own.weigh(key, particles, step, row.value[0])

    row = Rows(np.ones(1), np.ones(1), np.ones((1, channels)), np.ones((1, loads)))  # type: ignore[arg-type]
    values = {name: each.value for name, each in parameters(model).items()}
    return dependence(weights, values | {KEY: np.zeros(2, np.uint32), "a row": row})
