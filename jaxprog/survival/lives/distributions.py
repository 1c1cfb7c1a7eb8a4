"""Parametric distributions of life, fitted to events alone. Times are in typical lives, and floats are float64.

Every distribution is one mixture, whose last component never fails. Its form says which of its parameters are free, so
that one compiled program fits them all.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from jaxprog.inference.fitting.posterior import covariance_root
from jaxprog.model.events import Events
from jaxprog.model.law import Law, Number
from jaxprog.model.scale import Quantity
from jaxprog.numerics.optimise import maximise
from jaxprog.numerics.roots import root_given_limit
from jaxprog.survival.mixtures import LifeMixture

# The logit of a component or a cause that is left out.
ABSENT = -1e30
# No time is longer than the first, and the component that never fails has the second as its log life.
_FOR_EVER, _NEVER = 1e100, 600.0
_LOGIT_SD, _STIFFNESS = 3.0, 20.0

Point = Float[Array, " size"]


class MixtureTerms(NamedTuple):
    """The parameters. `logits` has a further entry for the units that never fail."""

    location: Float[Quantity, " components"]
    log_scale: Float[Quantity, " components"]
    logits: Float[Quantity, " components+1"]
    cause_logits: Float[Quantity, "causes components"]


class DistributionForm(NamedTuple):
    """A candidate distribution.

    Attributes:
        is_free: 1 for each term that is estimated, and 0 for the others.
        has_prior: whether the spreads have a weak prior. Without it a component of a mixture could shrink to a spike.
    """

    terms: MixtureTerms
    is_free: MixtureTerms
    is_weibull: Bool[Quantity, ""]
    has_prior: Bool[Quantity, ""]

    @property
    def size(self) -> int:
        return sum(jnp.size(each) for each in self.terms)

    def moved(self, step: Point) -> "DistributionForm":
        """With `step` added to its free terms."""
        steps = jnp.split(step, list(itertools.accumulate(jnp.size(each) for each in self.terms))[:-1])
        moved = (old + free * new.reshape(old.shape) for old, free, new in zip(*self[:2], steps, strict=True))
        return self._replace(terms=MixtureTerms(*moved))

    def mixture(self, age: Number | float) -> LifeMixture:
        """The remaining life of a unit that works at an age."""
        location, log_scale, logits, causes = self.terms
        shares = jax.nn.log_softmax(jnp.pad(causes, ((0, 0), (0, 1))), axis=0)
        spreads = jnp.append(location, _NEVER)[None], jnp.append(log_scale, 0)[None]
        return LifeMixture(logits + shares, *spreads, jnp.asarray(age), jnp.asarray(self.is_weibull))

    def log_hazard(self, age: Number) -> Number:
        """The logarithm of the cumulative hazard, which is the vertical axis of a Weibull plot."""
        mixture, age = self.mixture(0.0), jnp.minimum(age, _FOR_EVER)
        failed = jnp.clip(mixture.incidence(age[None]).sum(), 1e-200, 0.5)
        surviving = logsumexp(mixture.logits + mixture.logs(age)[0]) - logsumexp(mixture.logits)
        return jnp.log(jnp.where(failed < 0.5, -jnp.log1p(-failed), -surviving))


class CountedEvents(NamedTuple):
    """Distinct events, and how many units had each."""

    events: Events
    counts: Float[Quantity, " rows"]


class DistributionEstimate(NamedTuple):
    """A form at its maximum. `root` turns standard normal scores into steps with the covariance of the estimate."""

    form: DistributionForm
    root: Float[Quantity, "size size"]
    log_likelihood: Float[Quantity, ""]
    converged: Bool[Quantity, ""]


class DistributionLaw(Law):
    """One unit's remaining life, averaged over equally likely `draws` of the distribution."""

    draws: DistributionForm
    age: Quantity
    life: Quantity

    def p_failed(self) -> Number:
        return jnp.zeros(())

    def typical(self) -> Number:
        return jnp.asarray(self.life)

    def cdf(self, time: Number) -> Number:
        return self.cdf_by_draw(time).mean()

    def cdf_by_draw(self, time: Number) -> Float[Array, " draws"]:
        return self._by_draw(time).sum(1)

    def incidence(self, time: Number) -> Float[Array, " causes"]:
        return self._by_draw(time).mean(0)

    def _by_draw(self, time: Number) -> Float[Array, "draws causes"]:
        ahead = jnp.minimum(time / self.life, _FOR_EVER)[None]
        return jax.vmap(lambda form: form.mixture(self.age / self.life).incidence(ahead)[0])(self.draws)


def log_likelihood(form: DistributionForm, lives: CountedEvents) -> Number:
    each = jax.vmap(lambda events: form.mixture(events.entry).log_likelihood(events.since(events.entry)))(lives.events)
    return lives.counts @ each


def estimates(starts: DistributionForm, lives: CountedEvents) -> DistributionEstimate:
    """The maximum that is reached from each of several forms, which lie along a first axis."""

    def estimate(start: DistributionForm) -> DistributionEstimate:
        failures, zero = lives.counts @ lives.events.failed, jnp.zeros(start.size)
        search = maximise(lambda step: _height(start.moved(step), lives) / failures, zero, 400, 1e-7)
        form = start.moved(search.point)
        curvature = -jax.hessian(lambda step: _height(form.moved(step), lives))(zero)
        is_fixed = 1 - jnp.concatenate([jnp.ravel(each) for each in form.is_free])
        root = covariance_root(curvature + jnp.diag(is_fixed), 1 / _LOGIT_SD**2)[0]
        return DistributionEstimate(form, root, log_likelihood(form, lives), search.converged)

    return jax.lax.map(estimate, starts)


def draws_of(found: DistributionEstimate, scores: Float[Array, "draws size"]) -> DistributionForm:
    """One draw from each of the estimates, which lie along a first axis."""
    return jax.vmap(lambda one, score: one.form.moved(one.root @ score))(found, scores)


def hazards(form: DistributionForm, ages: Float[Array, " ages"]) -> Float[Array, " ages"]:
    """The cumulative hazard at each age."""
    return jnp.exp(jax.vmap(form.log_hazard)(ages))


def bounds(
    found: DistributionEstimate,
    lives: CountedEvents,
    points: Float[Array, " n"],
    is_age: Bool[Array, " n"],
    score: Number,
) -> Float[Array, "3 n"]:
    """Estimates, and likelihood-ratio bounds at a normal score (Meeker and Escobar 1998, chapter 8).

    A point is an age, for the reliability then. Or it is a level, for the age at which that curve or its bounds fall to
    1 - level, which is infinite if they never do.
    """

    def one(point: Number, is_age: Bool[Array, ""], side: Number) -> Number:
        target = jnp.log(-jnp.log1p(-point))
        # The search first asks for the limit. For an age that pass gives the answer, so one program serves both.
        log_age, limit = root_given_limit(
            lambda log_age: _extreme(found, lives, jnp.where(is_age, point, jnp.exp(log_age)), -side * score),
            lambda value, limit: jnp.where(~is_age & (limit > target), value - target, jnp.nan),
            jnp.zeros(()),
            1e-6,
        )
        return jnp.where(is_age, jnp.exp(-jnp.exp(limit)), jnp.where(limit <= target, jnp.inf, jnp.exp(log_age)))

    cases = jnp.tile(points, 3), jnp.tile(is_age, 3), jnp.repeat(jnp.array([0.0, -1.0, 1.0]), len(points))
    return jax.lax.map(lambda case: one(*case), cases).reshape(3, -1)


def _height(form: DistributionForm, lives: CountedEvents) -> Number:
    """The log-likelihood, with weak priors on the shares, and walls that keep Weibull shapes from 0.05 to 150."""
    (_, log_scale, logits, causes), free = form.terms, form.is_free
    shares = jnp.sum(jnp.where(free.logits, logits, 0) ** 2) + jnp.sum(jnp.where(free.cause_logits, causes, 0) ** 2)
    spreads = form.has_prior * (log_scale + 1) ** 2 + 100 * jnp.maximum(jnp.abs(log_scale + 1) - 4, 0) ** 2
    return log_likelihood(form, lives) - (shares / _LOGIT_SD**2 + free.log_scale @ spreads) / 2


def _extreme(found: DistributionEstimate, lives: CountedEvents, age: Number, score: Number) -> Number:
    """The highest log hazard at an age, or for a negative score the lowest, where the deviance is at most score².

    The limit on the deviance is a penalty, which is moved by its own overshoot: the method of multipliers.
    """
    form, radius, top = found.form, jnp.abs(score), _height(found.form, lives)

    def value(point: Point) -> Number:
        return form.moved(found.root @ point).log_hazard(age)

    def distance(point: Point) -> Number:
        return jnp.sqrt(jnp.maximum(2 * (top - _height(form.moved(found.root @ point), lives)), 1e-12))

    slope = jnp.sign(score) * jax.grad(value)(jnp.zeros(form.size))
    length = jnp.linalg.norm(slope) + 1e-9

    def objective(limit: Number, point: Point) -> Number:
        return jnp.sign(score) * value(point) / length - _STIFFNESS * jnp.maximum(distance(point) - limit, 0) ** 2

    def improved(_: Array, carry: tuple[Point, Number]) -> tuple[Point, Number]:
        point = maximise(partial(objective, carry[1]), carry[0], 150, 1e-4).point
        return point, radius - jnp.clip(distance(point) - carry[1], 0, radius / 2)

    return value(jax.lax.fori_loop(0, 3, improved, (radius * slope / length, radius))[0])
