"""Track a path's coefficients on the scale of its response."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.inference.filters.base import Filter
from jaxprog.inference.filters.gaussian import Spread, condition
from jaxprog.model.base import Model, Reading, Step, Vector
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.censoring import side_of, truncated
from jaxprog.models.paths.effects import RandomEffects, as_path
from jaxprog.models.paths.posterior import Responses, Scores, log_evidence, mode, state_at
from jaxprog.numerics.matrices import matmul

_BINS = 16


class BinnedPosterior(Gaussian):
    """The state of a nonlinear path, with the responses and the mode that it follows from."""

    responses: Responses
    scores: Scores

    def moments(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance)


class PathFilter(Filter):
    """The Kalman filter of the response, which is exact, if the path is linear in its random coefficients.

    For a constant state, the error of an early linearisation never decays. So for any other path the readings are kept,
    merged into at most 16 bins of age, and the posterior is found from all of them again at each reading.
    """

    name: ClassVar[str] = "path"

    def unrolls(self, model: Model) -> bool:
        return _checked(model).is_linear

    def takes_censoring(self, model: Model) -> bool:
        return True

    def floats(self, dim: int) -> int:
        return super().floats(dim) + _BINS * (dim + 3)

    def init(self, model: Model, key: PRNGKeyArray) -> Gaussian:
        prior = model.initial()
        if _checked(model).is_linear:
            return prior
        return BinnedPosterior(
            prior.mean, prior.covariance, Responses(*jnp.zeros((3, _BINS))), jnp.zeros(model.dim - 1)
        )

    def step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray
    ) -> tuple[Gaussian, Float[Array, ""]]:
        path, seen = _checked(model), ~jnp.isnan(value[0])
        response = path.to_response(jnp.where(seen, value, 1))
        side, prior = side_of(step), Spread.of(belief.moments())
        expected, slope = jax.value_and_grad(path.path_at)(prior.mean, step.time)
        reading = Spread(expected[None], matmul(prior.rows, slope)[:, None]).plus_noise(jnp.array([path.noise_sd]))
        if not isinstance(belief, BinnedPosterior):
            after, density = condition(prior.joined(reading), response, side=side)
        elif side is None:
            after, density = _refitted(path, belief, step.time, response[0])
        else:  # The bins hold values, so a censored reading is replaced by its conditional mean.
            sd = jnp.sqrt(jnp.sum(reading.rows**2))
            log_chance, shift, _ = truncated((response[0] - expected) / sd, side)
            imputed = jnp.where(side == 0, response[0], expected + shift * sd)
            after, density = _refitted(path, belief, step.time, imputed)
            density = jnp.where(side == 0, density, log_chance)
        density += path.log_jacobian(response[0]) * (1 if side is None else side == 0)
        return jax.tree.map(partial(jnp.where, seen), after, belief), jnp.where(seen, density, 0)

    def smooth(self, model: Model, beliefs: Belief, steps: Step, key: PRNGKeyArray, split: bool) -> Gaussian:
        """The coefficients never change, so the last estimate holds at every row."""
        return jax.tree.map(lambda column: jnp.broadcast_to(column[-1], column.shape), beliefs.moments())


def _checked(model: Model) -> RandomEffects:
    return as_path(model, "The path filter", 'Use filter="particle" or "unscented".')


def _refitted(
    model: RandomEffects, before: BinnedPosterior, age: Float[Array, ""], response: Float[Array, ""]
) -> tuple[Gaussian, Float[Array, ""]]:
    """The belief with one more response, and the log density of that."""
    responses = jax.tree.map(jnp.append, before.responses, Responses(age, response, jnp.ones(())))
    scores = mode(model, responses, before.scores)
    state = state_at(scores, model, responses)
    density = log_evidence(scores, model, responses) - log_evidence(before.scores, model, before.responses)
    return BinnedPosterior(state.mean, state.covariance, _merged(model, state.mean, responses), scores), density


def _merged(model: RandomEffects, x: Vector, responses: Responses) -> Responses:
    """Merge the two nearest entries. Their residuals are averaged, which preserves the path's curvature."""
    ages, _, counts = responses
    position, fixed = jnp.arange(len(ages) - 1), jax.lax.stop_gradient(ages)
    # Paths curve most at low ages, so distance is relative to age. An empty entry is merged first.
    distance = jnp.diff(fixed) / (fixed[1:] + 0.2 * fixed[-1] + 1e-30)
    cost = distance**2 * counts[:-1] * counts[1:] / jnp.maximum(counts[:-1] + counts[1:], 1)
    first = jnp.argmin(jnp.where(counts[:-1] > 0, cost, -1))

    pair = Responses(*(jnp.stack([column[first], column[first + 1]]) for column in responses))
    shares = pair.counts / jnp.maximum(pair.counts.sum(), 1)
    age = jnp.sum(shares * pair.ages)
    on_path = jax.vmap(model.path_at, (None, 0))(x, jnp.append(pair.ages, age))
    joined = age, on_path[2] + jnp.sum(shares * (pair.means - on_path[:2])), pair.counts.sum()
    return Responses(
        *(
            jnp.where(position == first, entry, jnp.where(position < first, column[:-1], column[1:]))
            for column, entry in zip(responses, joined, strict=True)
        )
    )
