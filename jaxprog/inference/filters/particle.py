"""The particle filter."""

from dataclasses import KW_ONLY
from functools import partial
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.backward import Generation, backward_paths
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.filters.proposals import Proposal
from jaxprog.inference.filters.rejuvenation import corrected, has_few_values, needs_rejuvenation
from jaxprog.inference.filters.sigma_points import UnscentedFilter
from jaxprog.model.base import Model, Particles, Reading, Step
from jaxprog.model.beliefs import Belief, Gaussian, WeightedParticles
from jaxprog.model.censoring import side_of
from jaxprog.model.names import by_name
from jaxprog.model.substeps import substep_count
from jaxprog.numerics.derivatives import without_derivative

# With fewer effective particles than this, their spread is no estimate of the state's.
_FEWEST = 4


@runtime_checkable
class Restarts(Protocol):
    """A model that can draw its starting level again to suit the first reading, which may be far sharper than it."""

    def restart(
        self, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]: ...


class _Update(NamedTuple):
    """The particles after a reading, with its log-likelihood and their effective sample size."""

    particles: Particles
    log_weights: Float[Array, " count"]
    log_likelihood: Float[Array, ""]
    size: Float[Array, ""]


def _normalised(particles: Particles, log_weights: Float[Array, " count"]) -> _Update:
    # Subtracting the peak first keeps the weights normalised even when it is far larger than their differences.
    peak = log_weights.max()
    rest = jnp.log(jnp.exp(log_weights - peak).sum())
    log_weights = log_weights - peak - rest
    return _Update(particles, log_weights, peak + rest, 1 / jnp.exp(2 * log_weights).sum())


class ParticleFilter(Filter):
    """Sequential importance sampling with systematic resampling (Doucet, Godsill and Andrieu 2000).

    The gradient of its log-likelihood is consistent: it tends to the true score as the particles grow in number.

    Attributes:
        particles: how many to each unit.
        resample_below: resample when the effective share of particles is below this; 1 is at every step.
        proposal: a `Proposal` or its name: "model" (the model's own), "bootstrap" or "unscented".
        rejuvenate: when few distinct particles are left, as with a static state or a very sharp reading, apply the
            reading in stages with kernel shrinkage between them. Without it the likelihood is exactly unbiased.
    """

    particles: int = eqx.field(default=1024, static=True)
    _: KW_ONLY
    resample_below: float = eqx.field(default=0.5, converter=float)
    proposal: Proposal = eqx.field(default="model", converter=lambda choice: by_name("proposal", choice, Proposal))
    rejuvenate: bool = eqx.field(default=True, static=True)

    name: ClassVar[str] = "particle"
    heavy: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if self.particles != int(self.particles) or self.particles < 2:
            raise InputError(f"particles must be a whole number of at least 2, not {self.particles}.")
        if not 0 <= self.resample_below <= 1:
            raise InputError(f"resample_below is a share of the particles, from 0 to 1, not {self.resample_below}.")

    def floats(self, dim: int) -> int:
        return (dim + 1) * self.particles

    def init(self, model: Model, key: PRNGKeyArray) -> Generation:
        weighted = WeightedParticles.even(model.sample_initial(key, self.particles))
        no, size = jnp.array(False), jnp.full((), self.particles, weighted.log_weights.dtype)
        return Generation(weighted.particles, weighted.log_weights, no, jnp.zeros(2, jnp.uint32), ~no, size, no, no)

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
            lambda: belief.as_particles(resample_key, self.particles),
            lambda: WeightedParticles(belief.particles, belief.log_weights),
        )
        # A proposal must not treat a censoring limit as a reading.
        aim = value if (side := side_of(step)) is None else value.at[0].set(jnp.where(side == 0, value[0], jnp.nan))
        proposed, correction = self.proposal(model, move_key, weighted.particles, step, aim)
        particles = jnp.where(moves, proposed, weighted.particles)
        gain = jnp.where(moves, correction, 0)
        if isinstance(model, Restarts):
            particles, correction = jax.lax.cond(
                belief.first & ~jnp.isnan(aim).all(),
                lambda: model.restart(jax.random.fold_in(key, 3), particles, step, aim),
                lambda: (particles, jnp.zeros_like(gain)),
            )
            gain += correction
        gain += model.weigh(weigh_key, particles, step, value)
        found = _normalised(particles, weighted.log_weights + jnp.where(jnp.isnan(gain), -jnp.inf, gain))
        wanted = jnp.array(False)

        def in_stages() -> _Update:
            # A proposal's correction would undo the first stages, so they start from the transition.
            blind = jnp.where(moves, model.propagate(move_key, weighted.particles, step), weighted.particles)
            predicted = WeightedParticles(blind, weighted.log_weights)
            return _normalised(*corrected(model, jax.random.fold_in(key, 4), predicted, step, value, wanted))

        if self._rejuvenates(model):
            needed = needs_rejuvenation(model, particles, step, found.size, resampled)
            wanted = needed & seen & (self.resample_below > 0)
            found = jax.lax.cond(wanted, in_stages, lambda: found)
        following = Generation(
            found.particles,
            jnp.where(moves | seen, found.log_weights, weighted.log_weights),
            resampled,
            jax.random.key_data(resample_key),
            first=jnp.array(False),
            size=jax.lax.stop_gradient(found.size),
            rejuvenated=belief.rejuvenated | wanted,
            degenerate=self._has_degenerated(model, belief, found),
        )
        return following, jnp.where(seen, found.log_likelihood, 0)

    def takes_censoring(self, model: Model) -> bool:
        return not model.has_users_code or type(model).reading_log_density is Model.reading_log_density

    def _rejuvenates(self, model: Model) -> bool:
        return self.rejuvenate and model.may_be_static

    def _has_degenerated(self, model: Model, before: Generation, found: _Update) -> Bool[Array, ""]:
        """If the model may have a static state, the flag stays set: such a state never regains its spread."""
        collapsed = found.size < min(_FEWEST, self.particles / 4)
        if not model.may_be_static:
            return collapsed
        return (
            before.degenerate
            | collapsed
            | (False if self.rejuvenate else has_few_values(model, found.particles, _FEWEST))
        )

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
        paths = backward_paths(model, beliefs, links, self.particles, key)
        drawn = jax.vmap(lambda states: WeightedParticles.even(states).moments())(paths)
        if not self._rejuvenates(model):
            return drawn
        gaussian = UnscentedFilter().smooth(model, jax.vmap(Generation.moments)(beliefs), steps, key, split)
        return jax.tree.map(partial(jnp.where, beliefs.rejuvenated[-1]), gaussian, drawn)
