"""Split a long gap between readings into equal sub-steps that are no longer than the model's `longest_step`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxprog.model.base import Model, Particles, Step
from jaxprog.model.scale import Quantity
from jaxprog.numerics.derivatives import while_loop
from jaxprog.numerics.tracing import library

Carry = TypeVar("Carry")


def substep_count(time: Quantity, dt: Quantity, longest: Quantity) -> Quantity:
    """How many equal steps of at most `longest` cross a gap of `dt` that ends at `time`."""
    xp = library(time, dt, longest)
    # A gap that exceeds the limit by no more than the rounding of its ends is not split.
    slack = 1e-9 * dt + 2 * np.finfo(time.dtype).eps * time
    return xp.maximum(xp.ceil((dt - slack) / longest), 1)


def in_substeps(move: Callable[..., Carry], model: Model, args: tuple, carry: Carry, step: Step) -> Carry:
    """Repeat `carry = move(model, *args, carry, substep, to_go)`, where `to_go` counts the sub-steps down to 0."""

    def advance(fixed: tuple[Model, tuple, Step], state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        (model, args, step), to_go = fixed, state[0] - 1
        dt = step.dt / substep_count(step.time, step.dt, model.longest_step)
        return to_go, move(model, *args, state[1], step._replace(time=step.time - to_go * dt, dt=dt), to_go)

    start = jnp.nan_to_num(substep_count(step.time, step.dt, model.longest_step), nan=1, posinf=1).astype(int), carry
    return while_loop(lambda _, state: state[0] > 0, advance, (model, args, step), start)[1]


def propagated(model: Model, key: PRNGKeyArray, particles: Particles, step: Step, split: bool) -> Particles:
    """Draw the particles' states after a step, in sub-steps if it is still to be `split`."""
    return in_substeps(_draw, model, (key,), particles, step) if split else model.propagate(key, particles, step)


def _draw(model: Model, key: PRNGKeyArray, particles: Particles, step: Step, to_go: Array) -> Particles:
    return model.propagate(jax.random.fold_in(key, to_go), particles, step)
