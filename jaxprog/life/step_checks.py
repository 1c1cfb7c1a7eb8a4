"""Find a user's step whose effect depends on how often it is taken. A prediction chooses its own number of steps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxprog.errors import InputError
from jaxprog.inference.tracking import Tracked
from jaxprog.life.passage import STEPS_PER_LIFE, longest_from, step_ahead
from jaxprog.model.base import Model, Particles, Step
from jaxprog.model.beliefs import Belief
from jaxprog.model.parameters import to_internal
from jaxprog.model.scale import Quantity
from jaxprog.model.status import Status
from jaxprog.numerics import draws
from jaxprog.numerics.tracing import is_traced, library
from jaxprog.numerics.vectorising import UnitMap

_DRAWS = 16
# A step of no length may change health by this share of what a usual one does, since users guard against dt = 0.
_NEGLIGIBLE = 0.05


def step_status(unit_map: UnitMap, tracked: Tracked, keeps_loads: bool) -> Quantity:
    """`DOUBTFUL` where the last load marks an event, such as a repair, and `keeps_loads` would repeat it for ever.

    A step that ignores `dt` is an error; or `DIVERGED`, in compiled code.
    """
    if not tracked.model.has_users_code:
        return 0
    model, own = to_internal(tracked.model, tracked.scale), (tracked.estimate.belief, tracked.estimate.now)
    ignores_dt, has_event = unit_map(_faults, (model,), own, floats_per_unit=16 * _DRAWS * model.dim)
    if not is_traced(ignores_dt) and ignores_dt.any():
        raise InputError(
            "The model's step changes health even when dt is 0, so a prediction would depend on its number of steps."
            " Make the change in proportion to dt, as in x + 0.1 * dt, and any noise in proportion to its square root."
        )
    return library(ignores_dt).maximum(
        ignores_dt * int(Status.DIVERGED), (has_event & keeps_loads) * int(Status.DOUBTFUL)
    )


def _faults(model: Model, belief: Belief, now: Step) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    start_key, wear_key, first_key, second_key = draws.split(jnp.zeros(2, jnp.uint32), 4)
    dt = jnp.minimum(jnp.where(now.time > 0, now.time, 1) / STEPS_PER_LIFE, longest_from(model, None, jnp.zeros(())))
    # A unit that has just been repaired would not show a second repair, so it is worn a little first.
    sampled = belief.sample(start_key, _DRAWS)
    worn = model.propagate(wear_key, sampled, step_ahead(now._replace(load=0 * now.load), jnp.zeros(()), dt))
    start = jnp.where(jnp.isfinite(worn).all(), worn, sampled)

    def health(particles: Particles) -> Array:
        return jax.vmap(model.health_of, (1, None))(particles, now)

    def changes(step: Step) -> tuple[Array, Array]:
        """Health after a step of no length under this step's loads, and its mean change in the step itself."""
        # The first step may set a state that is a function of the others, which is no fault.
        once = model.propagate(first_key, start, now._replace(load=step.load))
        return health(once), jnp.abs(health(model.propagate(second_key, once, step)) - health(once)).mean()

    steps = now, step_ahead(now, jnp.zeros(()), dt), now._replace(load=0 * now.load)
    (loaded, _, unloaded), (still, usual, idle) = jax.vmap(changes)(jax.tree.map(lambda *each: jnp.stack(each), *steps))
    least = _NEGLIGIBLE * usual + 1e-5 * jnp.abs(loaded).mean()
    return (still > least) & ~(idle <= least), jnp.abs(loaded - unloaded).mean() > least
