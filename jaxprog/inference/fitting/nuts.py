"""The full posterior, by NumPyro's No-U-Turn sampler on the marginal likelihood."""

from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.fitting.base import Likelihood
from jaxprog.inference.fitting.posterior import Peak, Points
from jaxprog.inference.fitting.samplers import Chains, Sampler, Target
from jaxprog.numerics.matrices import inverse, matmul
from jaxprog.numerics.optimise import Point


class NUTS(Sampler):
    """Hoffman and Gelman (2014). The filter integrates out every unit's states, so only the parameters are sampled.

    Attributes:
        draws: how many of the samples a prediction averages over.
        warmup, samples: iterations of each chain.
        priors: a NumPyro distribution for any of the free parameters, by name and in the user's units.
        acceptance: the rate that the step size is tuned to. Raise it if transitions diverge.
    """

    _: KW_ONLY
    acceptance: float = 0.9

    name: ClassVar[str] = "nuts"
    needs_gradient: ClassVar[bool] = True
    advice: ClassVar[str] = "Raise the warmup, samples or acceptance of jp.NUTS"

    def __check_init__(self) -> None:
        if not 0 < self.acceptance < 1:
            raise InputError(f"NUTS needs an acceptance between 0 and 1, not {self.acceptance}.")

    def run(
        self, likelihood: Likelihood, target: Target, peak: Peak, starts: Points, key: PRNGKeyArray
    ) -> tuple[Chains, Int[Array, ""]]:
        from numpyro import infer

        (low, high), width = target.limits(), jnp.sqrt(jnp.sum(peak.root**2, axis=0))

        def point(position: Point) -> tuple[Point, Array]:
            """The point, and the log of the map's Jacobian up to a constant."""
            # In the coordinates of Laplace's approximation, the warm-up has little left to learn.
            free = peak.mode + matmul(position, peak.root)
            # The line bends smoothly to stay inside a prior's bounds, at which a trajectory would diverge.
            below, above = jax.nn.softplus((low - free) / width), jax.nn.softplus((free - high) / width)
            return free + width * (below - above), -jnp.sum(below + above)

        def potential(position: Point) -> Array:
            at, log_slope = point(position)
            return -(likelihood.at(at) + target.log_prior(at) + log_slope)

        def chain(given: tuple[Point, PRNGKeyArray]) -> tuple[Array, Array]:
            kernel = infer.NUTS(potential_fn=potential, target_accept_prob=self.acceptance, max_tree_depth=8)

            def advance(state: infer.hmc.HMCState, _: None) -> tuple[infer.hmc.HMCState, tuple[Array, Array]]:
                state = kernel.sample(state, (), {})
                return state, (point(state.z)[0], state.diverging)

            state = kernel.init(given[1], self.warmup, given[0], (), {})
            points, diverged = jax.lax.scan(advance, state, length=self.warmup + self.samples)[1]
            return points[self.warmup :], diverged[self.warmup :]

        positions = matmul(starts - peak.mode, inverse(peak.root))
        chains, diverged = jax.lax.map(chain, (positions, jax.random.split(key, self.chains)))
        return chains, diverged.sum()
