"""Cross a gap in equal steps that are short enough for a model, when their number is known only at run time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.model.base import Model, Step
from jaxprog.numerics.derivatives import while_loop
from jaxprog.numerics.tracing import epsilon

Carry = TypeVar("Carry")


def substep_count(model: Model, step: Step) -> Float[Array, "*rows"]:
    assert model.longest_step is not None
    # A gap that exceeds the limit by no more than the rounding of its ends is not split.
    slack = 1e-9 * step.dt + 2 * epsilon() * step.time
    return jnp.maximum(jnp.ceil(jax.lax.stop_gradient((step.dt - slack) / model.longest_step)), 1)


def in_substeps(move: Callable[..., Carry], model: Model, args: tuple, carry: Carry, step: Step) -> Carry:
    """Repeat `carry = move(model, *args, carry, substep, to_go)`, where `to_go` counts the sub-steps down to 0."""

    def advance(fixed: tuple[Model, tuple, Step], state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        (model, args, step), to_go = fixed, state[0] - 1
        dt = step.dt / substep_count(model, step)
        return to_go, move(model, *args, state[1], step._replace(time=step.time - to_go * dt, dt=dt), to_go)

    start = jnp.nan_to_num(substep_count(model, step), nan=1, posinf=1).astype(int), carry
    return while_loop(lambda _, state: state[0] > 0, advance, (model, args, step), start)[1]
