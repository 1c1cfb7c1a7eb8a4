"""Iterated filtering, for a model whose step can only be simulated."""

import dataclasses
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.base import run_filter
from jaxprog.inference.filters.conditional import steps_of
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.inference.filters.rao_blackwell import RaoBlackwellisedFilter, has_regimes
from jaxprog.inference.fitting.base import Estimate, Fitter, Likelihood, over_read_units
from jaxprog.inference.fitting.scoring import scored
from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model, Particles, Vector
from jaxprog.model.checks import check_functions
from jaxprog.model.readings import Rows, UnsplitRows
from jaxprog.model.substeps import propagated
from jaxprog.numerics import draws
from jaxprog.numerics.optimise import Point, Value
from jaxprog.numerics.resampling import systematic
from jaxprog.numerics.storing import in_large_loop
from jaxprog.numerics.vectorising import each_heavy_unit, take_units

# In the coordinates of a `Space`: the spread of the first swarm; that of the first and of the last step of its random
# walk; and the spread to which the walk is held where the readings say nothing.
_FIRST_SPREAD, _FIRST_STEP, _LAST_STEP, _WIDEST = 0.5, 0.05, 0.012, 1.5
_LEAST_VISITS = 8


def likelihood_filter(model: Model, given: ParticleFilter | None) -> ParticleFilter:
    """The filter that estimates a likelihood without bias: the one given, or one that suits the model."""
    if given is None:
        return (
            RaoBlackwellisedFilter(64, attempts=64)
            if has_regimes(model)
            else ParticleFilter(512, attempts=64, rejuvenate=False)
        )
    return dataclasses.replace(given, rejuvenate=False)


def check_particle_filter(given: object) -> None:
    if given is not None and not isinstance(given, ParticleFilter):
        raise InputError(f"filter must be a ParticleFilter, such as ParticleFilter(1000), not {given!r}.")


def particle_log_likelihoods(
    model: Model, filter: ParticleFilter, readings: Rows, key: PRNGKeyArray
) -> Float[Array, " units"]:
    """An estimate of each unit's log-likelihood, from draws of its own."""
    return over_read_units(lambda rows, key: run_filter(model, filter, rows, key).log_likelihood, readings, key)


class IteratedFiltering(Fitter):
    """IF2 (Ionides et al. 2015) finds the maximum roughly, and Fisher scoring on the filter's likelihood finishes.

    In IF2 each particle has parameters of its own, which take a shrinking random walk while the filter passes through
    one unit after another (Bretó, Ionides and King 2020). Scoring also gives the standard errors, and decides whether
    the fit has converged.

    Attributes:
        filter: for scoring; by default one of 512 particles, or a Rao-Blackwellised one of 64.
        swarms, particles: IF2 is run this many times side by side, with this many particles each. The run with the
            highest likelihood is kept.
        steps: IF2 filters this many rows in all, and at least 8 whole units.
        iterations: the most steps of scoring.
    """

    filter: ParticleFilter | None = None
    _: KW_ONLY
    swarms: int = eqx.field(default=4, static=True)
    particles: int = eqx.field(default=512, static=True)
    steps: int = eqx.field(default=4000, static=True)
    iterations: int = eqx.field(default=30, static=True)

    name: ClassVar[str] = "iterated-filtering"
    is_exact: ClassVar[bool] = False
    takes_censoring: ClassVar[bool] = True
    advice: ClassVar[str] = (
        "Use more particles, as in method=jp.IteratedFiltering(jp.ParticleFilter(4000)), or start from other values"
    )

    def __check_init__(self) -> None:
        check_particle_filter(self.filter)
        if min(self.swarms, self.particles - 1, self.steps, self.iterations) < 1:
            raise InputError("IteratedFiltering needs at least 1 swarm, 2 particles, 1 step and 1 iteration.")

    def is_smooth(self, model: Model) -> bool:
        return False

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        return particle_log_likelihoods(model, likelihood_filter(model, self.filter), readings, key)

    def search(self, likelihood: Likelihood) -> Estimate:
        filter = likelihood_filter(likelihood.space.start, self.filter)
        return scored(likelihood, filter, *self.approach(likelihood), self.iterations, weight=0)

    def approach(self, likelihood: Likelihood) -> tuple[Point, Point]:
        """The estimate of IF2, and the spread of the swarm about it."""
        space, readings = likelihood.space, likelihood.readings
        check_functions(space.start, take_units(space.start.steps(take_units(readings, 0)), 0))
        visits = max(-(-self.steps // readings.time.shape[1]), _LEAST_VISITS)
        is_read = readings.counts > 0
        # Neighbouring units often share a test condition, so they are taken in a random order.
        shuffled = jnp.argsort(jnp.where(is_read, draws.uniform(likelihood.key, is_read.shape), 2))
        order = shuffled[jnp.arange(visits) % jnp.maximum(is_read.sum(), 1)]
        keys = draws.split(jax.random.fold_in(likelihood.key, 0), self.swarms)
        runs = each_heavy_unit(_swarm, (space, readings, order, self.particles), (keys,))
        later = jax.tree.map(lambda column: column[:, visits // 2 :].mean(1), runs)
        best = take_units(later, jnp.argmax(later.log_likelihood))
        return best.mean, jnp.clip(jnp.sqrt(best.variance), 1e-3, 0.1)


class _Visit(NamedTuple):
    """The swarm after one unit, and that unit's log-likelihood under the walking parameters."""

    mean: Point
    variance: Point
    log_likelihood: Value


def _resampled(key: PRNGKeyArray, *swarm: Array) -> tuple[Array, ...]:
    """The arrays, of which the last holds the weights, with equally weighted particles along their last axis."""
    chosen = systematic(key, swarm[-1], len(swarm[-1]))
    return *(each.at[..., chosen].get(mode="promise_in_bounds") for each in swarm[:-1]), jnp.ones_like(swarm[-1])


def _swarm(space: Space, readings: Rows, order: Int[Array, " visits"], count: int, key: PRNGKeyArray) -> _Visit:
    length, (first_key, walk_key) = readings.time.shape[1], draws.split(key)

    def born(point: Point, key: PRNGKeyArray) -> Vector:
        return space.model(point).sample_initial(key, 1)[:, 0]

    def move(row: Rows, point: Point, x: Vector, age: Value, key: PRNGKeyArray) -> tuple[Vector, Value, Value]:
        model, move_key, weigh_key = space.model(point), key, ~key
        # Under a stress law, each particle's own parameters give it an effective age of its own.
        step = take_units(steps_of(model, take_units(row, None), age), 0)
        x = jnp.where(
            step.dt > 0, propagated(model, move_key, x[:, None], step, isinstance(readings, UnsplitRows)), x[:, None]
        )
        return x[:, 0], step.time, model.weigh(weigh_key, x, step, row.value)[0]

    def advance(swarm: tuple[Particles, Particles, Array, Array], given: tuple) -> tuple[tuple, Value]:
        (row, sd, key), seen = given, ~jnp.isnan(given[0].value).all()
        walk_key, move_key, resample_key = draws.split(key, 3)
        # A branch keeps XLA from fusing the gather with the draws, which it could then not vectorise.
        points, states, ages, before = jax.lax.cond(seen, _resampled, lambda _, *same: same, resample_key, *swarm)
        sd = in_large_loop(jnp.where(seen, sd, 0))
        points = points * (1 - (sd / _WIDEST) ** 2 / 2) + sd * 12**0.5 * (draws.uniform(walk_key, points.shape) - 0.5)
        each = jax.vmap(move, (None, 1, 1, 0, 0), (1, 0, 0))
        states, ages, gain = each(row, points, states, ages, draws.numbered(move_key, count))
        gain = jnp.where(seen, jnp.where(jnp.isfinite(gain), gain, -1e30), 0)
        weights = before * jnp.exp(gain - gain.max())
        # The floor keeps one reading that no particle reached from deciding between the swarms.
        return (points, states, ages, weights), seen * jnp.maximum(gain.max() + jnp.log(weights.mean()), -30)

    def visit(swarm: tuple[Particles, Array], given: tuple) -> tuple[tuple[Particles, Array], _Visit]:
        (points, weights), number, (birth_key, rows_key) = swarm, given[0], draws.split(given[1])
        progress = (number + jnp.arange(length) / length) / len(order)
        sd = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** progress
        start = points, jax.vmap(born, (1, 0), 1)(points, draws.split(birth_key, count)), jnp.zeros(count), weights
        rows = take_units(readings, order[number]), sd, draws.split(rows_key, length)
        (points, _, _, weights), gains = jax.lax.scan(advance, start, rows)
        return (points, weights), _Visit(points.mean(1), points.var(1), gains.sum())

    start = _FIRST_SPREAD * draws.normal(first_key, (space.size, count)), jnp.ones(count)
    return jax.lax.scan(visit, start, (jnp.arange(len(order)), draws.split(walk_key, len(order))))[1]
