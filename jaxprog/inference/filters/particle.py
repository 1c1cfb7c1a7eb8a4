"""The particle filter."""

import dataclasses
from dataclasses import KW_ONLY
from functools import partial
from typing import ClassVar, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.errors import InputError, check_choice
from jaxprog.inference.filters.attempts import NEAR, Draw, attempted
from jaxprog.inference.filters.backward import Generation, backward_paths
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.filters.diversity import FEWEST, Update, diversified, normalised
from jaxprog.inference.filters.proposals import ModelProposal, Proposal
from jaxprog.inference.filters.sigma_points import UnscentedFilter
from jaxprog.model.base import Model, Particles, Reading, Step, Vector
from jaxprog.model.beliefs import Belief, Gaussian, WeightedParticles
from jaxprog.model.censoring import side_of
from jaxprog.model.checks import check_particles
from jaxprog.model.dynamics import prefers_particles, sampled_parts
from jaxprog.model.names import by_name
from jaxprog.model.parameters import as_numbers
from jaxprog.model.substeps import substep_count
from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import without_derivative
from jaxprog.numerics.resampling import RESAMPLERS, Resampler
from jaxprog.numerics.tracing import is_traced

_ATTEMPTS = 64


@runtime_checkable
class Restarts(Protocol):
    """A model that can draw its starting level again to suit the first reading, which may be far sharper than it."""

    def restart(
        self, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]: ...


class ParticleFilter(Filter):
    """Sequential importance sampling with resampling (Doucet, Godsill and Andrieu 2000).

    The gradient of its log-likelihood is consistent: it tends to the true score as the particles grow in number.

    Attributes:
        particles: how many to each unit.
        resample_below: resample when the effective share of particles is below this; 1 is at every step.
        resampler: "systematic", "stratified", "residual" or "multinomial"; or a function `(key, weights, count)` that
            returns the positions of the chosen particles.
        proposal: a `Proposal` or its name: "model" (the model's own), "bootstrap" or "unscented".
        attempts: if few particles come near a reading, as after a rare shock, draw the step again, up to this many
            times in all. The likelihood stays unbiased. By default 64 if the model is not Gaussian, and otherwise 1.
        rejuvenate: when few distinct particles are left, as with a static state or a very sharp reading, move them by
            kernel shrinkage. Without it the likelihood is exactly unbiased.
    """

    particles: int = eqx.field(default=1024, static=True)
    _: KW_ONLY
    resample_below: float = eqx.field(default=0.5, converter=as_numbers)
    resampler: Resampler | str = eqx.field(default="systematic", static=True)
    proposal: Proposal = eqx.field(default="model", converter=lambda choice: by_name("proposal", choice, Proposal))
    attempts: int | None = eqx.field(default=None, static=True)
    rejuvenate: bool = eqx.field(default=True, static=True)

    name: ClassVar[str] = "particle"
    heavy: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.particles != int(self.particles) or self.particles < 2:
            raise InputError(f"particles must be a whole number of at least 2, not {self.particles}.")
        if not is_traced(self.resample_below) and not 0 <= self.resample_below <= 1:
            raise InputError(f"resample_below is a share of the particles, from 0 to 1, not {self.resample_below}.")
        if self.attempts is not None and (self.attempts != int(self.attempts) or self.attempts < 1):
            raise InputError(f"attempts must be a whole number of at least 1, not {self.attempts}.")
        if not callable(self.resampler):
            check_choice("resampler", self.resampler, tuple(RESAMPLERS))

    def floats(self, dim: int) -> int:
        return (dim + 1) * self.particles

    def init(self, model: Model, key: PRNGKeyArray) -> Generation:
        return Generation.of(model.sample_initial(key, self.particles))

    def step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray
    ) -> tuple[Generation, Float[Array, ""]]:
        assert isinstance(belief, Generation)
        resample_key, move_key, weigh_key = jax.random.split(key, 3)
        moves, seen = step.dt > 0, ~jnp.isnan(value).all()

        # Resampling comes first: the last belief keeps its weights, and XLA cannot fuse the noise into the gather,
        # where it would be generated again.
        depleted = belief.size < self.particles * self.resample_below
        resampled = moves & seen & (depleted | (self.resample_below >= 1))
        weighted = jax.lax.cond(
            resampled,
            lambda: belief.resampled_by(self.resampler, resample_key, self.particles),
            lambda: WeightedParticles(belief.particles, belief.log_weights),
        )
        given = self, model, belief.first, weighted.particles, step, value
        particles, gain, _ = first = self.moved(*given[1:], key, move_key, weigh_key)
        if self.is_uneven(model):
            most = self.attempts or _ATTEMPTS
            particles, gain = attempted(
                _moved_again, given, first, weighted.log_weights, most, seen, jax.random.fold_in(key, 6)
            )
        found = normalised(particles, weighted.log_weights + gain)
        following = dataclasses.replace(
            belief,
            resampled=resampled,
            key=jax.random.key_data(resample_key),
            first=jnp.array(False),
            degenerate=belief.degenerate & model.may_be_static,
        )
        if model.may_be_static:
            before = Update(
                weighted.particles,
                weighted.log_weights,
                jnp.zeros(()),
                jnp.where(resampled, self.particles, belief.size),
            )
            applies = self.resample_below > 0 if self.rejuvenate else None
            found, following = diversified(model, following, before, found, step, value, key, move_key, applies)
        following = dataclasses.replace(
            following,
            particles=found.particles,
            log_weights=jnp.where(moves | seen, found.log_weights, weighted.log_weights),
            size=jax.lax.stop_gradient(found.size),
            degenerate=following.degenerate | (found.size < min(FEWEST, self.particles / 4)),
        )
        return following, jnp.where(seen, found.log_likelihood, 0)

    def moved(
        self,
        model: Model,
        is_first: Bool[Array, ""],
        particles: Particles,
        step: Step,
        value: Reading,
        key: PRNGKeyArray,
        move_key: PRNGKeyArray,
        weigh_key: PRNGKeyArray,
    ) -> Draw:
        """Draw the particles' step, and weigh them by the reading."""
        # A proposal must not treat a censoring limit as a reading.
        aim = value if (side := side_of(step)) is None else value.at[0].set(jnp.where(side == 0, value[0], jnp.nan))
        proposed, correction = self.proposal(model, move_key, particles, step, aim)
        check_particles(
            "propose" if isinstance(self.proposal, ModelProposal) else "proposal", proposed, particles.shape
        )
        particles, gain = jnp.where(step.dt > 0, proposed, particles), jnp.where(step.dt > 0, correction, 0)
        if isinstance(model, Restarts):
            particles, correction = jax.lax.cond(
                is_first & ~jnp.isnan(aim).all(),
                lambda: model.restart(jax.random.fold_in(key, 3), particles, step, aim),
                lambda: (particles, jnp.zeros_like(gain)),
            )
            gain += correction
        gain += jnp.where(jnp.isnan(value).all(), 0, model.weigh(weigh_key, particles, step, value))
        return Draw(particles, jnp.where(jnp.isnan(gain), -jnp.inf, gain), _are_near(model, particles, step, aim))

    def is_uneven(self, model: Model) -> bool:
        return prefers_particles(model) if self.attempts is None else self.attempts > 1

    def takes_censoring(self, model: Model) -> bool:
        return not model.has_users_code or type(model).reading_log_density is Model.reading_log_density

    def smooth(self, model: Model, beliefs: Belief, steps: Step, key: PRNGKeyArray, split: bool) -> Gaussian:
        """The moments of as many whole trajectories as there are particles, drawn backwards.

        Rejuvenation breaks the trajectories. A unit that had any gets the unscented smoother of the filtered moments.
        """
        assert isinstance(beliefs, Generation)
        reason = "a particle smoother, which picks among paths; a Gaussian filter's smoother has one"
        return without_derivative(reason, ParticleFilter._smoothed, self, model, beliefs, steps, key, split)

    def _smoothed(self, model: Model, beliefs: Generation, steps: Step, key: PRNGKeyArray, split: bool) -> Gaussian:
        # A gap of several sub-steps has no density, so there a path keeps to its ancestors.
        is_split = split and substep_count(steps.time, steps.dt, model.longest_step) > 1
        links = steps._replace(dt=jnp.where(is_split, 0, steps.dt))
        paths = backward_paths(model, beliefs, links, self.particles, key, self.resampler)
        drawn = jax.vmap(lambda states: WeightedParticles.even(states).moments())(paths)
        if not (self.rejuvenate and model.may_be_static):
            return drawn
        gaussian = UnscentedFilter().smooth(model, jax.vmap(Generation.moments)(beliefs), steps, key, split)
        return jax.tree.map(partial(jnp.where, beliefs.rejuvenated[-1]), gaussian, drawn)


def _are_near(model: Model, particles: Particles, step: Step, value: Reading) -> Bool[Array, " count"]:
    """Only Gaussian noise says how far is too far."""
    if (
        model.noise_shape is not None
        or model.measure_normals
        or {"reading_log_density", "weigh"} & {*sampled_parts(model)}
    ):
        return jnp.ones(particles.shape[1], bool)

    def is_near(x: Vector) -> Bool[Array, ""]:
        return ~jnp.any(
            jnp.abs(value - model.expected_reading(x, step, jnp.zeros(0))) > NEAR * model.reading_sd(x, step)
        )

    return jax.vmap(is_near, 1)(particles)


def _moved_again(given: tuple, key: PRNGKeyArray) -> Draw:
    """Another attempt at a step. At the first reading the starting states are drawn again too."""
    (filter, model, is_first, particles, step, value), (start_key, *keys) = given, draws.split(key, 4)
    particles = jax.lax.cond(is_first, lambda: filter.init(model, start_key).particles, lambda: particles)
    return filter.moved(model, is_first, particles, step, value, *keys)
