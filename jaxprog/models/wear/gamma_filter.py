"""Track a Gamma process without random numbers."""

from functools import partial
from typing import ClassVar, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters.gaussian import KalmanFilter, Spread
from jaxprog.model.base import Model, Reading, Step
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.censoring import side_of
from jaxprog.model.names import describe
from jaxprog.models.wear.process import Numbers, Span, WearProcess
from jaxprog.models.wear.quadrature import pace_mode
from jaxprog.numerics.gamma_functions import blurred_gamma, gamma_log_density
from jaxprog.numerics.matrices import gram, root
from jaxprog.numerics.special import expm1, safe_sqrt
from jaxprog.numerics.storing import with_shared_values_stored
from jaxprog.numerics.tracing import fresh

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


@runtime_checkable
class BetaPrimeSteps(Protocol):
    def transition_law(self, wear: Numbers, span: Span) -> tuple[Numbers, Numbers, Numbers]: ...


class QuadratureFilter(KalmanFilter):
    """The assumed-density filter (Maybeck 1982) of a Gamma process.

    It keeps two moments of the state (health, wear). The unit's pace gets the inverse gamma distribution that has the
    moments which those imply, and is integrated out by adaptive Gauss-Hermite quadrature. Given the pace, the state is
    Gaussian, and is updated by the reading using the increment's true distribution. Without noise the filter is exact.
    """

    name: ClassVar[str] = "quadrature"
    smoother: ClassVar[str | None] = "particle"  # A Gaussian smoother would let wear decrease.

    def unrolls(self, model: Model) -> bool:
        return False

    def step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray
    ) -> tuple[Gaussian, Float[Array, ""]]:
        if not (isinstance(model, WearProcess) and isinstance(model, BetaPrimeSteps)) or model.noise_shape is not None:
            raise InputError(
                f"The quadrature filter tracks a Gamma process read with Gaussian noise, and this {describe(model)}"
                ' model is not one. Use filter="particle" or "unscented".'
            )
        before, seen, moves = belief.moments(), ~jnp.isnan(value[0]), step.dt > 0
        span, sign = model.span(step), jnp.stack([model.direction, 1.0])
        shape, evidence, size = model.transition_law(jnp.maximum(before.mean[1], 0), span)
        # From here on health rises with wear.
        surprise = jnp.where(seen, model.direction * (value[0] - before.mean[0]), 0)
        given = root(before.covariance) * sign, surprise, model.noise_at(step.time), shape, evidence, size
        shift, rows, density = with_shared_values_stored(_update, *given)

        mean, spread = self.predict(model, Spread.of(before), step)
        blind = jnp.where(moves, mean, before.mean), jnp.where(moves, gram(spread), before.covariance)
        mean = jnp.where(seen, before.mean + sign * shift, blind[0])
        exact = Gaussian(mean, jnp.where(seen, gram(rows * sign), blind[1])), jnp.where(seen, density, 0)
        if (side := side_of(step)) is None:
            return exact
        # A censored reading carries so little information that the increment's skew hardly matters.
        return jax.tree.map(partial(jnp.where, side == 0), exact, super().step(model, belief, step, value, key))

    def takes_censoring(self, model: Model) -> bool:
        return True


def _update(
    rows: Float[Array, "2 2"], surprise: Numbers, noise: Numbers, shape: Numbers, evidence: Numbers, size: Numbers
) -> tuple[Float[Array, "2"], Float[Array, "rows 2"], Numbers]:
    """The change in the state's mean, its new deviations, and the log density of the reading.

    The increment is `size` times a Gamma(`shape`) over a Gamma(`evidence`) variable, and `size` grows with the wear.
    """
    # The pace is the scale of the coming increment over its mean. Its deviations are the wear's, and one of its own.
    grain, own = size / (evidence - 1), (1 + jnp.sum(rows[:, 1] ** 2) / size**2) / jnp.maximum(evidence - 2, 1e-3)
    of_pace, rows = jnp.append(rows[:, 1] / size, jnp.sqrt(own)), jnp.pad(rows, ((0, 1), (0, 0)))
    prior_shape = 2 + 1 / jnp.sum(of_pace**2)
    per_pace = jnp.sum(of_pace[:, None] * rows, axis=0) / jnp.sum(of_pace**2)
    rows = rows - of_pace[:, None] * per_pace
    variance = jnp.sum(rows[:, 0] ** 2) + noise**2
    gain = jnp.sum(rows * rows[:, :1], axis=0) / variance

    slope, pace = shape * grain + per_pace[0], jnp.ones_like(surprise)
    for _ in range(4):
        weight = slope / (variance + shape * (pace * grain) ** 2)
        pace, precision = pace_mode(prior_shape, weight * slope, weight * (surprise + per_pace[0]), pace)
    width = jax.lax.rsqrt(precision)
    log_pace = jnp.log(pace) + width * fresh(_SCORES)
    offsets, nodes = per_pace[:, None] * expm1(log_pace), jnp.ones_like(log_pace)
    seen = surprise - offsets[0]
    density, increment, spread = blurred_gamma(seen, variance * nodes, shape * nodes, grain * jnp.exp(log_pace))
    # Health's share is written apart, since 1 - gain would cancel where the noise is small.
    kept = jnp.stack([noise**2 / variance, 1 - gain[1]])
    shifts = offsets + gain[:, None] * seen + kept[:, None] * increment

    prior = gamma_log_density(jnp.log1p(-1 / prior_shape) - log_pace, prior_shape)
    terms = density + prior + fresh(np.log(_WEIGHTS) + _SCORES**2 / 2)
    roots = jnp.exp((terms - jax.lax.stop_gradient(terms.max())) / 2)
    roots /= jnp.linalg.norm(roots)
    shift = jnp.sum(roots**2 * shifts, axis=1)
    within = jnp.stack([noise * gain, kept * safe_sqrt(jnp.sum(roots**2 * spread))])
    deviations = jnp.concatenate([rows - rows[:, :1] * gain, within, ((shifts - shift[:, None]) * roots).T])
    return shift, deviations, jax.nn.logsumexp(terms) + jnp.log(width)
