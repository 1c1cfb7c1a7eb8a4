"""Fisher scoring on a particle filter's likelihood, which has no usable gradient.

The filter runs at pairs of points on opposite sides of the estimate, a standard error or two away. Regressing each
reading's log-likelihood on the points gives that reading's score. The scores add up to the gradient, and their outer
products to the information (Berndt, Hall, Hall and Hausman 1974). Two independent sets of points give two estimates of
each score. Their product has no bias from Monte-Carlo error, and their difference measures that error.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprog.inference.filters.backward import Generation
from jaxprog.inference.filters.base import run_filter
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.inference.fitting.base import Estimate, Likelihood, over_read_units
from jaxprog.inference.fitting.space import Space
from jaxprog.model.readings import Rows
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import gram, inverse, matmul, of_eigenvalues
from jaxprog.numerics.optimise import Point, Value

Matrix = Float[Array, "size size"]

_LEAST_PAIRS = 6
# In the coordinates of a `Space`: the longest step; the widest spread of the points, however little the data say about
# a parameter; and their first spread where nothing suggests one.
_FURTHEST, _WIDEST, FIRST_REACH = 0.7, 0.45, 0.05
# The model's own starting values are preferred to a first estimate if their log-likelihood is higher by this much.
_CLEARLY_HIGHER = 10.0
# A parameter that may be stuck near zero is raised by up to so many e-folds, if so many steps are left to return in.
_RAISE, _RETURN_STEPS = 3.5, 10
# A reading counts if the particles' effective size there is usually above this. Only a few may fail to.
_FEWEST, _MOST_LOST = 2.0, 0.01
# The Monte-Carlo error of the estimate, in standard errors: enough to stop, and the most that counts as converged.
_PRECISE, _TOLERABLE = 0.35, 0.75


class _Sums(NamedTuple):
    """Over readings, in coordinates in which the points lie at distance 1 along each axis."""

    score: Point
    information: Matrix
    noise: Matrix  # The Monte-Carlo covariance of the score.
    lost: Value
    log_likelihood: Float[Array, " sides"]


class _Progress(NamedTuple):
    """`information` and `noise` are sums over the `agreed` iterations, whose steps were within the error."""

    point: Point
    move: Point  # The last one, if it was larger than its error.
    curvature: Matrix  # The information as it is now thought to be, with a ridge.
    information: Matrix
    noise: Matrix  # Of the Newton steps.
    agreed: Value
    error: Value
    done: Int[Array, ""]
    is_first: Bool[Array, ""]
    is_last: Bool[Array, ""]
    was_raised: Bool[Array, ""]
    log_likelihood: Value
    lost: Value


def scored(
    likelihood: Likelihood, filter: ParticleFilter, start: Point, reach: Point, iterations: int, weight: float
) -> Estimate:
    """Newton steps from `start`, averaged once they are no larger than their error.

    A first pass compares `start` with the model's own starting values, and keeps the better.

    Args:
        reach: how far from `start` the first points lie.
        weight: for how many iterations `start` counts in the average, if the first step agrees with it.
    """
    space, size, count = likelihood.space, likelihood.space.size, likelihood.reading_count
    # In standard errors. The points can be further out in a large fleet, whose likelihood is more nearly quadratic.
    radius = jnp.maximum(1.5, 0.04 * jnp.sqrt(count))
    ridge = (radius / _WIDEST) ** 2 * jnp.eye(size)

    zero, blank, no = jnp.zeros(()), jnp.zeros((size, size)), jnp.asarray(False)

    def beginning(point: Point, reach: Point) -> _Progress:
        curvature = jnp.diag((radius / reach) ** 2)
        return _Progress(point, 0 * point, curvature, blank, blank, zero, zero, jnp.asarray(0), ~no, no, no, zero, zero)

    def iterate(state: _Progress) -> _Progress:
        sign_key, filter_key = draws.split(jax.random.fold_in(likelihood.key, state.done + 1))
        design = _design(size) * jnp.sign(draws.normal(sign_key, (2, 1, size)))
        back = of_eigenvalues(state.curvature / radius**2, jnp.sqrt)
        axes = inverse(back)
        offsets = jnp.where(state.is_last, 0, matmul(design, axes))
        points = state.point + _bent(jnp.stack([offsets, -offsets]), space.positive)
        points = jnp.where(state.is_first, jnp.stack([start, 0 * start])[:, None, None], points)
        of_unit = partial(_unit_sums, space, filter, points, design)
        sums = jax.tree.map(lambda each: each.sum(0), over_read_units(of_unit, likelihood.readings, filter_key))

        def outer(matrix: Matrix, root: Matrix = back) -> Matrix:
            return matmul(matmul(root, matrix), root)

        information = outer(sums.information)
        # In the design's coordinates the last curvature is radius² times the identity. It may fall by 9 at a time.
        held = of_eigenvalues(sums.information + outer(ridge, axes), partial(jnp.maximum, radius**2 / 9))
        curvature, covariance = outer(held), outer(inverse(held), axes)
        step = matmul(covariance, matmul(back, sums.score))
        noise = outer(outer(sums.noise), covariance)
        # Twice the gain that the step promises, against what Monte-Carlo error alone would give.
        agrees = jnp.sum(step * matmul(curvature, step)) < 1 + 3 * jnp.sum(curvature * noise)
        is_blind = ~(sums.lost < 10 * _MOST_LOST * count) | ~jnp.isfinite(step.sum())
        agreed = jnp.where(agrees & ~is_blind, state.agreed + 1, 0)
        longest = jnp.maximum(jnp.abs(step).max() / _FURTHEST, jnp.abs(matmul(back, step)).max() / 4)
        # Far from the peak the curvature can be too low, and full steps would then swing across it for ever.
        pull = matmul(curvature, state.move)
        undone = -jnp.sum(step * pull) / jnp.maximum(jnp.sum(state.move * pull), 1e-30)
        # A step that is mostly Monte-Carlo error, as when one run has missed a rare event, is shortened too.
        unsure = jnp.max(jnp.diag(noise) / jnp.diag(covariance))
        longest = jnp.maximum(longest, jnp.where(agreed == 0, 2 * undone, unsure))
        share = 1 / (jnp.maximum(agreed, 1) + weight * (agreed == state.done + 1)) / jnp.maximum(longest, 1)
        information, noise = (
            jnp.where(agreed > 1, before + new, new)
            for before, new in ((state.information, information), (state.noise, noise))
        )
        error = jnp.sqrt(jnp.max(jnp.diag(noise) / jnp.diag(covariance))) / jnp.maximum(agreed, 1)
        following = _Progress(
            point=jnp.where(is_blind, state.point, state.point + share * step),
            move=jnp.where(is_blind | (agreed > 0), 0, share * step),
            # If the filter loses the readings, the points may be too far apart.
            curvature=jnp.where(is_blind, 16 * state.curvature, curvature),
            information=information,
            noise=noise,
            agreed=agreed,
            error=error,
            done=state.done + 1,
            is_first=state.is_first,
            is_last=((agreed >= 2) & (error < _PRECISE))
            | (state.done + 1 >= iterations)
            | (is_blind & (state.lost >= 10 * _MOST_LOST * count) & (sums.lost > 0.7 * state.lost)),
            was_raised=state.was_raised,
            log_likelihood=state.log_likelihood,
            lost=sums.lost,
        )
        is_flat = space.positive & (jnp.diag(covariance) * jnp.diag(ridge) > 0.5)
        following = _raised(following, is_flat & (state.done + _RETURN_STEPS < iterations))
        ended = state._replace(log_likelihood=sums.log_likelihood[0], lost=sums.lost, done=-state.done)
        is_astray = sums.log_likelihood[1] > sums.log_likelihood[0] + _CLEARLY_HIGHER
        begun = _either(is_astray, beginning(0 * start, jnp.full(size, FIRST_REACH)), state)._replace(is_first=no)
        return _either(state.is_first, begun, _either(state.is_last, ended, following))

    # One more pass, with all points at the estimate, measures its log-likelihood. It negates the count to end the loop.
    end = jax.lax.while_loop(lambda state: state.done >= 0, iterate, beginning(start, reach))
    agreed = jnp.maximum(end.agreed, 1)
    covariance = of_eigenvalues(end.information / agreed, lambda values: 1 / jnp.maximum(values, 0.01))
    information = of_eigenvalues(covariance + end.noise / agreed**2, jnp.reciprocal)
    converged = (end.agreed >= 2) & (end.error < _TOLERABLE) & (end.lost <= _MOST_LOST * count)
    return Estimate(end.point, end.log_likelihood, converged, -end.done, None, information)


def _either(condition: Bool[Array, ""], one: _Progress, other: _Progress) -> _Progress:
    return jax.tree.map(partial(jnp.where, condition), one, other)


def _raised(state: _Progress, is_flat: Bool[Array, " size"]) -> _Progress:
    """In place of ending, go on once from above, if a positive parameter has fallen to where the likelihood is flat.

    Near zero the slope in its logarithm vanishes, even if a much larger value is far more likely.
    """
    is_low = is_flat & (state.point < -0.5)
    point, true = jnp.where(is_low, jnp.minimum(state.point + _RAISE, 0), state.point), jnp.asarray(True)
    again = state._replace(point=point, agreed=0 * state.agreed, is_last=~true, was_raised=true)
    return _either(state.is_last & is_low.any() & ~state.was_raised, again, state)


def _bent(offsets: Float[Array, "*points size"], positive: Bool[np.ndarray, " size"]) -> Float[Array, "*points size"]:
    """Wide offsets of a positive parameter are made symmetric in its value, rather than in its logarithm.

    The likelihood of a small standard deviation is flat below it and steep above. Differences that are symmetric in the
    logarithm would push it towards zero.
    """
    spread = jnp.sqrt(jnp.mean(offsets.reshape(-1, len(positive)) ** 2, axis=0))
    power = jnp.clip(4 * spread, 1e-3, 1)
    return jnp.where(positive, jnp.log1p(jnp.clip(power * offsets, -0.8, 0.8)) / power, offsets)


def _design(size: int) -> Float[np.ndarray, "2 pairs size"]:
    """Two sets of points, each with uncorrelated coordinates of mean square 1."""
    pairs = max(size, _LEAST_PAIRS)
    return np.sqrt(pairs) * np.linalg.qr(np.random.default_rng(0).normal(size=(2, pairs, size)))[0]


def _unit_sums(
    space: Space,
    filter: ParticleFilter,
    points: Float[Array, "sides sets pairs size"],
    design: Float[Array, "sets pairs size"],
    readings: Rows,
    key: PRNGKeyArray,
) -> _Sums:
    def run(point: Point, key: PRNGKeyArray) -> tuple[Float[Array, " rows"], ...]:
        result = run_filter(space.model(point), filter, readings, key, history=True, increments=True)
        history = result.history
        assert isinstance(history, Generation) and result.increments is not None
        before = jnp.where(history.resampled, filter.particles, jnp.append(filter.particles, history.size[:-1]))
        # The log of an unbiased estimate is too low by half its variance, which would favour too much noise.
        return result.increments, jnp.maximum(1 / history.size - 1 / before, 0) / 2, history.size

    keys = jnp.tile(draws.split(key, 2 * design.shape[1]), (2, 1))
    increments, corrections, sizes = jax.vmap(run)(points.reshape(len(keys), -1), keys)
    seen = ~jnp.isnan(readings.value).all(1)
    is_kept = (sizes > _FEWEST).reshape(*points.shape[:-1], -1).all(0)
    values = (increments + corrections).reshape(*points.shape[:-1], -1)
    is_found = jnp.mean(sizes > _FEWEST, axis=0, dtype=float) >= 0.5
    changes = jnp.where(is_kept & is_found & seen, values[0] - values[1], 0) / 2
    one, other = jax.vmap(lambda change, offsets: matmul(change.T, offsets))(changes, design) / design.shape[1]
    product = matmul(one.T, other)
    by_side = jnp.nan_to_num(increments.sum(1), nan=-jnp.inf).reshape(2, -1)
    total = jax.nn.logsumexp(by_side, axis=1) - jnp.log(by_side.shape[1])
    lost = jnp.sum(seen & ~is_found, dtype=float)
    return _Sums((one + other).sum(0) / 2, (product + product.T) / 2, gram(one - other) / 4, lost, total)
