"""What the Markov chain samplers share: their settings, the user's priors, and the choice of draws for predictions."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog.errors import InputError, listing
from jaxprog.inference.fitting.base import Likelihood
from jaxprog.inference.fitting.posterior import Finished, Peak, Points, Uncertainty
from jaxprog.inference.fitting.priors import Prior
from jaxprog.inference.fitting.space import Space
from jaxprog.model.scale import Scale
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import gram, matmul
from jaxprog.numerics.optimise import Point, Value

Chains = Float[Array, "chains samples size"]


class Distribution(Protocol):
    """A NumPyro distribution of one number, or of each entry of a parameter."""

    def support(self, value: Array) -> Array: ...

    def log_prob(self, value: Array) -> Array: ...

    def sample(self, key: PRNGKeyArray) -> Array: ...


class Target(eqx.Module):
    """The prior of a sampler, in the coordinates of a `Space`: the user's where one is given, and else the weak one."""

    space: Space
    weak: Prior
    given: Mapping[str, Distribution]
    scale: Scale

    def _values(self, point: Point) -> dict[str, Array]:
        return self.space.user_values(point, self.scale)

    def terms(self, point: Point) -> Point:
        """The log density of each entry."""
        terms, places = self.weak.terms(point), self.space.split(np.arange(len(point)))
        values, slopes = jax.jvp(self._values, (point,), (jnp.ones_like(point),))
        for name, prior in self.given.items():
            is_inside, moves = prior.support(values[name]), self.space.moves(name)
            inside = jnp.where(is_inside, values[name], prior.sample(jax.random.key(0)))
            own = prior.log_prob(inside) + jnp.log(jnp.where(moves, slopes[name], 1))
            terms = terms.at[places[name]].set(
                jnp.where(moves, jnp.where(is_inside, own, -jnp.inf), terms[places[name]])
            )
        return terms

    def log_prior(self, point: Point) -> Value:
        return self.terms(point).sum()

    def allowed(self, point: Point, key: PRNGKeyArray) -> Point:
        """The point, with a draw from the prior for each entry that the prior rules out."""
        if not self.given:
            return point
        wanted = self._values(point)
        for (name, prior), own in zip(self.given.items(), jax.random.split(key, len(self.given)), strict=True):
            wanted[name] = jnp.broadcast_to(prior.sample(own), wanted[name].shape)
        return jnp.where(jnp.isfinite(self.terms(point)), point, self._point_of(wanted))

    def limits(self) -> tuple[Point, Point]:
        """The lowest and the highest value of each entry that the prior allows."""

        def limit(bound: str, none: float) -> Point:
            given = {name: getattr(prior.support, bound, none) for name, prior in self.given.items()}
            like = self._values(jnp.zeros(self.space.size))
            wanted = {name: jnp.where(self.space.moves(name), given.get(name, none), none) for name in like}
            return self._point_of({name: jnp.broadcast_to(wanted[name], like[name].shape) for name in like})

        return limit("lower_bound", -np.inf), limit("upper_bound", np.inf)

    def _point_of(self, wanted: dict[str, Array]) -> Point:
        """The inverse of `_values`, by bisection. A value that cannot be reached gives an entry far from 0."""

        def flat(values: dict[str, Array]) -> Point:
            return jnp.concatenate([jnp.ravel(values[name]) for name in self.space.free])

        def bisect(done: Array, low: Point) -> Point:
            trial = low + 16 * 0.5**done
            return jnp.where(flat(self._values(jnp.sinh(trial))) <= flat(wanted), trial, low)

        return jnp.sinh(jax.lax.fori_loop(0, 30, bisect, jnp.full(self.space.size, -16.0)))


class Sampler(Uncertainty):
    """Markov chains on the parameters, which start near the posterior's mode.

    Attributes:
        draws: how many of the samples a prediction averages over.
        warmup, samples: iterations of each chain.
        priors: a NumPyro distribution for any of the free parameters, by name and in the user's units. The others keep
            the weak priors.
    """

    draws: int = eqx.field(default=64, static=True)
    _: KW_ONLY
    warmup: int = eqx.field(default=300, static=True)
    samples: int = eqx.field(default=500, static=True)
    chains: int = eqx.field(default=4, static=True)
    priors: Mapping[str, Distribution] = eqx.field(default_factory=dict, converter=dict)
    _scale: Scale = eqx.field(default=Scale(), repr=False)

    def __check_init__(self) -> None:
        if self.warmup < 0 or self.samples < 4 or self.chains < 1:
            raise InputError(f"{type(self).__name__} needs a warmup from 0, samples from 4 and chains from 1.")
        for name, prior in self.priors.items():
            if not hasattr(prior, "log_prob") or len(getattr(prior, "event_shape", ())):
                raise InputError(f"The prior of {name} must be a NumPyro distribution of one number, not {prior!r}.")

    def rescaled(self, scale: Scale) -> Self:
        return dataclasses.replace(self, _scale=scale)

    @abc.abstractmethod
    def run(
        self, likelihood: Likelihood, target: Target, peak: Peak, starts: Points, key: PRNGKeyArray
    ) -> tuple[Chains, Int[Array, ""]]:
        """The samples after the warm-up, and the number of divergences."""

    def drawn(self, likelihood: Likelihood, finished: Sequence[Finished]) -> tuple[Points, Points, Int[Array, ""]]:
        space, peak = likelihood.space, Peak.of(*finished[-2:])
        if unknown := [name for name in self.priors if name not in space.free]:
            raise InputError(
                f"There is a prior for {listing(unknown)}, but the free parameters are {listing(space.free, 30)}."
            )
        target = Target(space, finished[-1][1].prior, self.priors, self._scale)
        start_key, prior_key, walk_key = jax.random.split(jax.random.fold_in(likelihood.key, 1), 3)
        starts = peak.mode + matmul(draws.normal(start_key, (self.chains, space.size)) / 2, peak.root)
        starts = jax.vmap(target.allowed)(starts, jax.random.split(prior_key, self.chains))
        chains, divergences = self.run(likelihood, target, peak, starts, walk_key)
        samples = chains.reshape(-1, space.size)
        return representatives(samples, self.draws), samples, divergences


def representatives(samples: Points, count: int) -> Points:
    """The subset, of many tried, whose moments are nearest the whole's; nudged to the same means and spreads."""
    if count >= len(samples):
        return samples
    mean, sd, rng = samples.mean(0), samples.std(0) + 1e-30, np.random.default_rng(0)
    scores = jnp.column_stack([jnp.ones(len(samples)), (samples - mean) / sd])
    subsets = scores[np.array([rng.choice(len(scores), count, replace=False) for _ in range(1000)])]
    misfit = jnp.sum((jax.vmap(gram)(subsets) / count - gram(scores) / len(scores)) ** 2, axis=(1, 2))
    best = subsets[misfit.argmin(), :, 1:]
    return mean + sd * (best - best.mean(0)) / (best.std(0) + 1e-30)
