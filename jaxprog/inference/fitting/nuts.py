"""The full posterior, by NumPyro's No-U-Turn sampler on the marginal likelihood."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.fitting.base import Likelihood
from jaxprog.inference.fitting.posterior import Finished, Peak, Points, Uncertainty
from jaxprog.inference.fitting.priors import Prior
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import gram, matmul


class NUTS(Uncertainty):
    """Hoffman and Gelman (2014). The filter integrates out every unit's states, so only the parameters are sampled.

    Attributes:
        draws: how many of the samples a prediction averages over.
        warmup, samples: iterations of each chain.
        acceptance: the rate that the step size is tuned to. Raise it if transitions diverge.
    """

    draws: int = eqx.field(default=64, static=True)
    _: KW_ONLY
    warmup: int = eqx.field(default=300, static=True)
    samples: int = eqx.field(default=500, static=True)
    chains: int = eqx.field(default=4, static=True)
    acceptance: float = 0.9

    name: ClassVar[str] = "nuts"

    def __check_init__(self) -> None:
        if self.warmup < 0 or self.samples < 4 or self.chains < 1 or not 0 < self.acceptance < 1:
            raise InputError("NUTS needs a warmup from 0, samples from 4, chains from 1 and an acceptance in (0, 1).")

    def drawn(self, likelihood: Likelihood, finished: Sequence[Finished]) -> tuple[Points, Points, Int[Array, ""]]:
        chains, diverged = _sample(self, likelihood, finished[-1][1].prior, Peak.of(*finished[-2:]))
        samples = chains.reshape(-1, chains.shape[-1])
        return representatives(samples, self.draws), samples, diverged.sum()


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


def _sample(
    settings: NUTS, likelihood: Likelihood, prior: Prior, peak: Peak
) -> tuple[Float[Array, "chains samples size"], Bool[Array, "chains samples"]]:
    from numpyro import infer

    def point(position: Array) -> Array:
        # In the coordinates of Laplace's approximation, the warm-up has little left to learn.
        return peak.mode + matmul(position, peak.root)

    def potential(position: Array) -> Array:
        return -(likelihood.at(point(position)) + prior.log_density(point(position)))

    def chain(key: PRNGKeyArray) -> tuple[Array, Array]:
        kernel = infer.NUTS(potential_fn=potential, target_accept_prob=settings.acceptance, max_tree_depth=8)
        start_key, walk_key = jax.random.split(key)

        def advance(state: infer.hmc.HMCState, _: None) -> tuple[infer.hmc.HMCState, tuple[Array, Array]]:
            state = kernel.sample(state, (), {})
            return state, (point(state.z), state.diverging)

        state = kernel.init(walk_key, settings.warmup, draws.normal(start_key, peak.mode.shape) / 2, (), {})
        points, diverged = jax.lax.scan(advance, state, length=settings.warmup + settings.samples)[1]
        return points[settings.warmup :], diverged[settings.warmup :]

    return jax.lax.map(chain, jax.random.split(jax.random.fold_in(likelihood.key, 1), settings.chains))
