"""Fit a large fleet in few passes over it, by starting from the fit to a sample."""

from functools import partial

import jax.numpy as jnp

from jaxprog.inference.fitting.base import Estimate, Likelihood
from jaxprog.inference.fitting.laplace import balanced_scores
from jaxprog.inference.fitting.posterior import (
    Exploration,
    Finished,
    Stage,
    Surface,
    covariance_root,
    height,
    information_stage,
    standard_deviations,
)
from jaxprog.inference.fitting.priors import Prior
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.optimise import Lbfgs, run_searches

# The search ends this many standard errors from the maximum.
_CLOSE_ENOUGH, _MOST_PASSES = 0.02, 200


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
