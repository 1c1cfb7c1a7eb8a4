"""Smoothing by backward simulation (Godsill, Doucet and West 2004), at a cost linear in the particles.

Weighing every particle as a predecessor of every path is quadratic. Here a path starts from its particle's true
parent and makes a few Metropolis-Hastings moves to other predecessors (Bunch and Godsill 2013), which keeps the same
distribution however few are accepted (Dau and Chopin 2023).
"""

from typing import Any, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxprog.model.base import Model, Particles, Step, Vector
from jaxprog.model.beliefs import WeightedParticles
from jaxprog.model.dynamics import has_transition_density
from jaxprog.numerics import draws
from jaxprog.numerics.resampling import Resampler, ancestors_by, systematic
from jaxprog.numerics.vectorising import take_units

Indices = Int[Array, " paths"]

_MOVES = 3


class Generation(WeightedParticles):
    """Particles, with a record of whether and with which key they were resampled, from which their parents follow.

    Attributes:
        first: they are drawn from the initial distribution.
        size: their effective sample size, 1 / Σw².
        rejuvenated: they have been moved by a kernel, at this step or an earlier one.
        degenerate: too few distinct ones were left for their spread to be trusted.
        bent: the model has been far from linear in a static state, so no kernel may move them.
        unmoved: the states that no step has changed in any particle.
        errors: for each static state, the Monte-Carlo variance of its mean, over the square of its variance.
    """

    resampled: Bool[Array, ""]
    key: UInt32[Array, "2"]
    first: Bool[Array, ""]
    size: Float[Array, ""]
    rejuvenated: Bool[Array, ""]
    degenerate: Bool[Array, ""]
    bent: Bool[Array, ""]
    unmoved: Bool[Array, " dim"]
    errors: Float[Array, " dim"]

    @classmethod
    def of(cls, particles: Particles, **more: Any) -> Self:
        """Equally weighted particles at age 0."""
        (dim, count), log_weights = particles.shape, WeightedParticles.even(particles).log_weights
        no, size, key = jnp.array(False), jnp.full((), count, log_weights.dtype), jnp.zeros(2, jnp.uint32)
        states = jnp.ones(dim, bool), jnp.zeros(dim, log_weights.dtype)
        return cls(particles, log_weights, no, key, ~no, size, no, no, no, *states, **more)


@runtime_checkable
class Rejoins(Protocol):
    """A model with a constant in its state, which can join one particle's past to another's future all the same."""

    def future_log_density(self, x: Vector, after: Vector, step: Step, last: Vector, end: Step) -> Float[Array, ""]: ...

    def rejoined(self, path: Float[Array, "rows dim"]) -> Float[Array, "rows dim"]: ...


def can_precede(candidates: Particles, parents: Particles, after: Particles) -> Bool[Array, " count"]:
    """Whether a step from each candidate would leave the same states unchanged as that from the true parent.

    A user's density usually omits a constant state, such as a unit's rate. Paths that differ in it must not join.
    """
    return jnp.all((candidates == after) == (parents == after), axis=0)


def backward_paths(
    model: Model,
    history: Generation,
    steps: Step | None,
    paths: int,
    key: PRNGKeyArray,
    resampler: Resampler | str = "systematic",
) -> Float[Array, "rows dim paths"]:
    """Whole trajectories of one unit given all its readings, from the filter's particles at each row.

    Without `steps` or a transition density, each path keeps to its particle's ancestors.
    """
    rows, _, count = history.particles.shape
    last_key, walk_key = jax.random.split(key)
    chosen = systematic(last_key, jnp.exp(history.log_weights[-1]), paths)
    last, end = history.particles[-1][:, chosen], take_units(steps, -1)

    def link(x: Vector, after: Vector, last: Vector, step: Step) -> Float[Array, ""]:
        if isinstance(model, Rejoins):
            return model.future_log_density(x, after, step, last, end)
        return model.transition_log_density(after, x, step)

    def back(carry: tuple[Indices, Array], row: Array) -> tuple[tuple[Indices, Array], Array]:
        (chosen, after), step, earlier = carry, take_units(steps, row), history.particles[row - 1]
        pool = ancestors_by(resampler, history.key[row], jnp.exp(history.log_weights[row - 1]), count)
        parents = jnp.where(history.resampled[row], pool[chosen], chosen)
        if steps is None or not has_transition_density(model):
            return (parents, earlier[:, parents]), earlier[:, parents]
        picks, chances = draws.uniform(jax.random.fold_in(walk_key, row), (2, _MOVES, paths))
        candidates = jnp.concatenate([parents[None], pool[jnp.minimum((picks * count).astype(int), count - 1)]])
        links = jax.vmap(lambda some: jax.vmap(link, (1, 1, 1, None))(earlier[:, some], after, last, step))(candidates)

        chosen, current = parents, links[0]
        for candidate, offered, chance in zip(candidates[1:], links[1:], chances, strict=True):
            accept = (jnp.log(chance) < offered - current) & (step.dt > 0)
            if not isinstance(model, Rejoins):
                accept &= can_precede(earlier[:, candidate], earlier[:, parents], after)
            chosen, current = jnp.where(accept, candidate, chosen), jnp.where(accept, offered, current)
        return (chosen, earlier[:, chosen]), earlier[:, chosen]

    _, states = jax.lax.scan(back, (chosen, last), jnp.arange(1, rows), reverse=True)
    states = jnp.concatenate([states, last[None]])
    return jax.vmap(model.rejoined, 2, 2)(states) if isinstance(model, Rejoins) else states
