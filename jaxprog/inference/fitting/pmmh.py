"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010)."""

import math
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog.inference.filters.base import run_filter
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.inference.fitting.base import Likelihood, over_read_units
from jaxprog.inference.fitting.iterated import check_particle_filter, likelihood_filter
from jaxprog.inference.fitting.posterior import Matrix, Peak, Points
from jaxprog.inference.fitting.samplers import Chains, Sampler, Target
from jaxprog.model.readings import Rows
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import gram, inverse, matmul, root
from jaxprog.numerics.optimise import Point

PerChain = Float[Array, " chains"]

# The independent proposal: its share of all proposals, its degrees of freedom, and its width over the posterior's.
_INDEPENDENT, _DEGREES, _WIDTH = 0.8, 8, 1.05
# The variance of the log-likelihood's estimate that gives the most effective draws for the work (Doucet et al. 2015).
_VARIANCE = 1.2
_PILOTS, _MOST_RUNS = 16, 64


class _State(NamedTuple):
    points: Points
    heights: PerChain
    mean: Point  # Of the posterior, as the warm-up has found it.
    covariance: Matrix


class PMMH(Sampler):
    """The exact posterior of any model, from a particle filter's unbiased estimate of the likelihood.

    Most proposals come from a Student-t distribution that the warm-up fits to the posterior. The rest are random-walk
    steps. Each unit's likelihood is averaged over as many runs of the filter, up to 64, as bring the variance of the
    fleet's log-likelihood near 1. So the cost grows with the square of the number of readings.

    Attributes:
        draws, warmup, samples, chains, priors: as in `NUTS`.
        filter: by default one of 512 particles, or a Rao-Blackwellised one of 64. It is run without rejuvenation.
    """

    _: KW_ONLY
    warmup: int = eqx.field(default=200, static=True)
    filter: ParticleFilter | None = None

    name: ClassVar[str] = "pmmh"
    advice: ClassVar[str] = "Raise the warmup or samples of jp.PMMH, or the particles of its filter"

    def __check_init__(self) -> None:
        check_particle_filter(self.filter)

    def run(
        self, likelihood: Likelihood, target: Target, peak: Peak, starts: Points, key: PRNGKeyArray
    ) -> tuple[Chains, Int[Array, ""]]:
        space, (pilot_key, walk_key) = likelihood.space, draws.split(key)
        filter, size = likelihood_filter(space.start, self.filter), space.size

        def estimates(points: Points, runs: Int[Array, ""] | int, key: PRNGKeyArray) -> Float[Array, "units chains"]:
            def of_unit(rows: Rows, key: PRNGKeyArray) -> PerChain:
                def once(point: Point, key: PRNGKeyArray) -> Array:
                    return run_filter(space.model(point), filter, rows, key).log_likelihood

                def add(run: Array, total: PerChain) -> PerChain:
                    found = jax.vmap(once)(points, draws.split(jax.random.fold_in(key, run), len(points)))
                    return jnp.logaddexp(total, jnp.where(jnp.isnan(found), -jnp.inf, found))

                return jax.lax.fori_loop(0, runs, add, jnp.full(len(points), -jnp.inf)) - jnp.log(runs)

            return over_read_units(of_unit, likelihood.readings, key)

        pilots = estimates(jnp.tile(peak.mode, (_PILOTS, 1)), 1, pilot_key)
        # The cap keeps one run that missed a rare event from setting the cost.
        variance = jnp.sum(jnp.minimum(jnp.nan_to_num(pilots.var(1, ddof=1), nan=jnp.inf), 8))
        runs = jnp.clip(jnp.ceil(variance / _VARIANCE), 1, _MOST_RUNS).astype(int)

        def advance(state: _State, number: Int[Array, ""]) -> tuple[_State, Points]:
            proposal_key, filter_key, accept_key = draws.split(jax.random.fold_in(walk_key, number), 3)
            proposed, log_odds = _proposal(proposal_key, state)
            proposed = jnp.where(number == 0, state.points, proposed)  # The first iteration evaluates the start.
            priors = jax.vmap(target.log_prior)(proposed)
            # A point that the prior rules out may be one at which the filter is slow.
            heights = priors + estimates(
                jnp.where(priors[:, None] > -jnp.inf, proposed, state.points), runs, filter_key
            ).sum(0)
            accept = jnp.log(draws.uniform(accept_key, heights.shape)) < heights - state.heights + log_odds
            points = jnp.where(accept[:, None], proposed, state.points)
            gain, deviations = jnp.where(number < self.warmup, 2 / (number + 10 * size), 0), points - state.mean
            covariance = state.covariance + gain * (gram(deviations) / len(points) - state.covariance)
            following = points, jnp.where(accept, heights, state.heights), state.mean + gain * deviations.mean(0)
            return _State(*following, covariance), points

        start = _State(starts, jnp.full(self.chains, -jnp.inf), starts.mean(0) / 2 + peak.mode / 2, gram(peak.root))
        points = jax.lax.scan(advance, start, jnp.arange(self.warmup + self.samples))[1]
        return points[self.warmup :].swapaxes(0, 1), jnp.zeros((), int)


def _proposal(key: PRNGKeyArray, state: _State) -> tuple[Points, PerChain]:
    """A point for each chain, and the log of the density of the move back over that of the move."""
    (chains, size), (normal_key, uniform_key) = state.points.shape, draws.split(key)
    normals, (kinds, lengths) = (
        draws.normal(normal_key, (chains, size + _DEGREES)),
        draws.uniform(uniform_key, (2, chains)),
    )
    steps = matmul(normals[:, :size], root(state.covariance))
    independent = state.mean + _WIDTH * steps / jnp.sqrt(jnp.mean(normals[:, size:] ** 2, axis=1, keepdims=True))
    # Short steps among them let a chain move even where the covariance is far too wide.
    walked = state.points + steps * (2.4 / math.sqrt(size) * lengths[:, None])

    def log_density(points: Points) -> PerChain:
        deviations = (points - state.mean) / _WIDTH
        distances = jnp.sum(matmul(deviations, inverse(state.covariance)) * deviations, axis=1)
        return -(_DEGREES + size) / 2 * jnp.log1p(distances / _DEGREES)

    is_independent = kinds < _INDEPENDENT
    log_odds = jnp.where(is_independent, log_density(state.points) - log_density(independent), 0)
    return jnp.where(is_independent[:, None], independent, walked), log_odds
