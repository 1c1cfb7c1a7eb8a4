"""Particle Gibbs with ancestor sampling (Lindsten, Jordan and Schön 2014)."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.fitting.base import Likelihood
from jaxprog.inference.fitting.complete_data import ConditionalPaths, Paths, require_density
from jaxprog.inference.fitting.posterior import Matrix, Peak, Points, covariance_root
from jaxprog.inference.fitting.samplers import Chains, Sampler, Target
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.optimise import Point, Value

_LEAPFROGS, _ACCEPTANCE, _LONGEST = 4, 0.8, 0.6


class ParticleGibbs(Sampler):
    """The exact posterior of a model with a transition density, at a cost in proportion to the number of readings.

    Each iteration draws every unit's path by conditional SMC, and then the parameters given the paths by Hamiltonian
    Monte Carlo. A parameter that the paths determine far better than the readings do moves slowly, as a very small
    `noise_sd` does. R-hat then shows it, and `PMMH` does better.

    Attributes:
        draws, warmup, samples, chains, priors: as in `NUTS`.
        particles: how many to each unit.
    """

    _: KW_ONLY
    samples: int = eqx.field(default=1000, static=True)
    particles: int = eqx.field(default=32, static=True)

    name: ClassVar[str] = "particle-gibbs"
    advice: ClassVar[str] = "Raise the warmup, samples or particles of jp.ParticleGibbs, or use jp.PMMH"

    def __check_init__(self) -> None:
        if self.particles < 2:
            raise InputError(f"particles must be at least 2, not {self.particles}.")

    def run(
        self, likelihood: Likelihood, target: Target, peak: Peak, starts: Points, key: PRNGKeyArray
    ) -> tuple[Chains, Int[Array, ""]]:
        space, readings, paths = likelihood.space, likelihood.readings, ConditionalPaths(self.particles)
        require_density(space.start, readings, "Particle Gibbs", 'uncertainty="pmmh"')

        def height(drawn: Paths, point: Point) -> Value:
            return paths.log_density(space.model(point), readings, drawn) + target.log_prior(point)

        def chain(start: Point, key: PRNGKeyArray) -> Points:
            def advance(state: tuple[Point, Paths, Value], number: Int[Array, ""]) -> tuple[tuple, Point]:
                (point, drawn, length), (path_key, move_key) = state, draws.split(jax.random.fold_in(key, number + 1))
                drawn = paths.draw(space.model(point), readings, drawn, path_key)[0]
                point, chance = _hamiltonian_move(partial(height, drawn), point, length * axes, move_key)
                gain = jnp.where(number < self.warmup, 2 / jnp.sqrt(number + 4), 0)
                return (point, drawn, jnp.minimum(length * jnp.exp(gain * (chance - _ACCEPTANCE)), _LONGEST)), point

            drawn = paths.first(space.model(start), readings, jax.random.fold_in(key, 0))
            axes = covariance_root(-jax.hessian(partial(height, drawn))(start), 1.0)[0]
            iterations = jnp.arange(self.warmup + self.samples)
            return jax.lax.scan(advance, (start, drawn, jnp.full((), _LONGEST / 2)), iterations)[1][self.warmup :]

        return jax.vmap(chain)(starts, draws.split(key, self.chains)), jnp.zeros((), int)


def _hamiltonian_move(
    height: Callable[[Point], Value], point: Point, axes: Matrix, key: PRNGKeyArray
) -> tuple[Point, Value]:
    """The next point, and the probability with which the move was accepted. A leapfrog step is 1 along the `axes`."""
    momentum_key, uniform_key = draws.split(key)
    first, (level, jitter) = draws.normal(momentum_key, point.shape), draws.uniform(uniform_key, (2,))
    axes = axes * (0.5 + jitter)

    def leapfrog(carry: tuple[Point, Point], share: Value) -> tuple[tuple[Point, Point], tuple[Point, Value]]:
        value, gradient = jax.value_and_grad(height)(carry[0])
        momentum = carry[1] + share * matmul(axes, gradient)
        return (carry[0] + matmul(axes, momentum), momentum), (carry[0], value)

    shares = jnp.array([0.5, *[1.0] * (_LEAPFROGS - 1), 0.5])
    (_, last), (points, values) = jax.lax.scan(leapfrog, (point, first), shares)
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(values[-1] - values[0] + jnp.sum(first**2 - last**2) / 2, 0)))
    return jnp.where(level < chance, points[-1], point), chance
