"""Laplace's approximation of the posterior: corrected for skew, or found in a few passes over a large fleet."""

from collections.abc import Sequence
from functools import partial
from statistics import NormalDist
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxprog.inference.fitting.base import Estimate, Likelihood
from jaxprog.inference.fitting.posterior import (
    LEAST_CURVATURE,
    Exploration,
    Finished,
    Peak,
    Points,
    Probe,
    Stage,
    Surface,
    Uncertainty,
    covariance_root,
    height,
    information_stage,
    probe_mode,
    seek_mode,
    standard_deviations,
)
from jaxprog.inference.fitting.priors import Prior
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.optimise import Lbfgs, Point, Value, run_searches

_LONGEST_STRETCH = 3.0
_MOST_TRIES = 12
# The search ends this many standard errors from the maximum.
_CLOSE_ENOUGH, _MOST_PASSES = 0.02, 200


class Laplace(Uncertainty):
    """A Gaussian at the posterior's mode, with positive parameters on a log scale.

    With few units the posterior is skewed, so each draw slides along its ray from the mode until the true density
    has fallen as far as the Gaussian's (the random map of Morzfeld et al. 2012, without its weights).

    Attributes:
        draws: how many a prediction averages over; raised to an even number of at least two per free parameter.
    """

    name: ClassVar[str] = "laplace"

    def stages(self, likelihood: Likelihood) -> list[Stage]:
        space = likelihood.space

        def slide(*finished: Finished) -> tuple[_Slide, Surface]:
            peak = Peak.of(*finished[-2:])
            # A falling signal gets the mirror image of a rising one's draws.
            values = jnp.concatenate([jnp.ravel(value) for value in space.values(peak.mode).values()])
            scores = balanced_scores(self.draws, space.size) * jnp.where(values < 0, -1.0, 1.0)
            return _Slide.start(scores, peak.height), finished[-1][1]._replace(axes=peak.root)

        if space.positive.all():
            return [slide]
        return [partial(_probe_volume, space.positive), partial(_seek_marginal_mode, space.positive), probe_mode, slide]

    def drawn(self, likelihood: Likelihood, finished: Sequence[Finished]) -> tuple[Points, Points, Int[Array, ""]]:
        slide, surface = finished[-1]
        draws = jax.vmap(surface.point)(slide.stretches[:, None] * slide.scores)
        return draws, draws, jnp.zeros((), int)


def balanced_scores(count: int, size: int) -> Float[np.ndarray, "count size"]:
    """Antithetic pairs of near-normal points whose mean is exactly 0 and whose covariance is exactly the identity."""
    pairs = max(-(-count // 2), size)
    strata = np.array([NormalDist().inv_cdf(0.5 + (rank + 0.5) / (2 * pairs)) for rank in range(pairs)])
    # A fixed rule, as a quadrature's is. Of many Latin hypercubes, the least correlated needs the least correction.
    rng = np.random.default_rng(0)
    designs = rng.permuted(np.tile(strata[:, None], (200, 1, size)), axis=1) * rng.choice([-1, 1], (200, pairs, size))
    left, values, right = np.linalg.svd(designs, full_matrices=False)
    best = np.argmax(values[:, -1].round(9))
    half = np.sqrt(pairs) * left[best] @ right[best]
    return np.concatenate([half, -half])


def _probe_volume(positive: Bool[np.ndarray, " size"], *finished: Finished) -> tuple[Probe, Surface]:
    """Steps of a tenth of a standard deviation in the parameters of either sign, given the positive ones."""
    axes = covariance_root(finished[-1][0].curvature()[np.ix_(~positive, ~positive)], LEAST_CURVATURE)[0]
    return Probe.along(matmul(axes, np.eye(len(positive))[~positive]) / 10, finished[-1][1].inverse), finished[-1][1]


def _seek_marginal_mode(positive: Bool[np.ndarray, " size"], *finished: Finished) -> tuple[Lbfgs, Surface]:
    """The mode once parameters of either sign are integrated out, which tilts the density (Tierney and Kadane 1986).

    The joint mode takes a fitted mean as the true one, and so understates the spread about it, as n does for n - 1.
    """
    (joint, surface), _, (probe, around) = finished[-3:]
    centre, integrated = -matmul(surface.inverse, joint.gradient), int(np.sum(~positive))
    # Second differences of the gradient add up to the gradient of the log of the peak's volume.
    pull = 100 * jnp.sum(probe.gradients[:integrated].mean(1) - centre, axis=0)
    # Each parameter that is integrated out takes at most one degree of freedom.
    tilt = jnp.clip(jnp.where(positive & jnp.isfinite(pull), pull, 0), -0.5, integrated)
    return seek_mode(surface._replace(origin=around.origin, tilt=tilt))


class _Slide(NamedTuple):
    """A `Search` along each score's ray in turn, for the stretch at which the log density has fallen by |score|² / 2.

    It is Newton's method on the logs of the stretch and of the fall, which a Gaussian makes a straight line.
    """

    scores: Points
    height: Value
    stretches: Float[Array, " count"]
    ray: Int[Array, ""]
    tries: Int[Array, ""]
    low: Value
    high: Value

    @staticmethod
    def start(scores: Points, height: Value) -> "_Slide":
        none, zero = jnp.zeros((), int), jnp.zeros_like(height)
        return _Slide(scores, height, jnp.ones(len(scores)), none, none, zero, zero + jnp.inf)

    @property
    def trial(self) -> Point:
        return self.stretches[self.ray] * self.scores[self.ray]

    @property
    def done(self) -> Bool[Array, ""]:
        return self.ray >= len(self.scores)

    def told(self, value: Value, gradient: Point) -> "_Slide":
        stretch, wanted = self.stretches[self.ray], jnp.sum(self.scores[self.ray] ** 2) / 2
        slope = -jnp.sum(gradient * self.trial)
        fall = jnp.where(jnp.isfinite(value + slope), self.height - value, jnp.inf)
        low, high = jnp.where(fall < wanted, stretch, self.low), jnp.where(fall < wanted, self.high, stretch)
        miss = jnp.where((fall > 0) & (fall < jnp.inf) & (slope > 0), jnp.log(wanted / fall), jnp.nan)
        newton = stretch * jnp.exp(jnp.clip(miss * fall / slope, -2, 2))
        close = (jnp.abs(miss) < 0.3) & (jnp.abs(newton / stretch - 1) < 0.2) & (low < _LONGEST_STRETCH)
        ends = close | (low >= _LONGEST_STRETCH) | (self.tries + 1 >= _MOST_TRIES)
        following = jnp.minimum(jnp.where((low < newton) & (newton < high), newton, (low + high) / 2), _LONGEST_STRETCH)
        stretches = self.stretches.at[self.ray].set(jnp.where(close, newton, jnp.where(ends, low, following)))
        along = jnp.where(ends, 0, self.tries + 1), jnp.where(ends, 0, low), jnp.where(ends, jnp.inf, high)
        return _Slide(self.scores, self.height, stretches, self.ray + ends, *along)


def solve_from_sample(whole: Likelihood, sample: Likelihood, draws: int) -> tuple[Estimate, Exploration]:
    """The maximum of the whole likelihood, and draws from the Gaussian that its curvature there gives.

    Scaled by the sample's standard errors, the whole likelihood is well conditioned, so a few steps suffice.
    """
    stages: list[Stage] = [lambda: (sample.fitter.search(sample), Surface.plain(sample)), information_stage]
    probe, start = run_searches(partial(height, sample), stages)[1]
    axes, inverse = covariance_root(probe.curvature(), 1.0)
    share, size = sample.reading_count / whole.reading_count, whole.space.size

    def search() -> Finished:
        steps = Lbfgs.start(jnp.zeros(size), _MOST_PASSES, _CLOSE_ENOUGH * jnp.sqrt(share), share)
        return steps, start._replace(axes=axes, inverse=inverse)

    stages = [search, information_stage]
    (found, _), (probe, peak) = run_searches(partial(height, whole), stages)
    # A direction that so many units leave flat is that of a spread near zero, which draws need not explore.
    points = peak.origin + matmul(balanced_scores(draws, size), covariance_root(probe.curvature(), 1.0)[0])
    errors = standard_deviations(probe, Prior.of(whole.space, peak.origin, whole.reading_count))
    estimate = Estimate(peak.origin, found.value, found.converged, found.evaluations)
    return estimate, Exploration(points, points, *errors, jnp.zeros((), int))
