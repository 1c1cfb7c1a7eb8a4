"""Track a Gamma process without random numbers."""

from typing import ClassVar, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.core.beliefs import Belief, Gaussian
from jaxprog.core.filters.gaussian import KalmanFilter, Spread
from jaxprog.core.model import Model, Reading, Step
from jaxprog.core.names import describe
from jaxprog.core.numerics.gamma_functions import blurred_gamma, gamma_log_density
from jaxprog.core.numerics.matrices import gram, root
from jaxprog.core.numerics.special import safe_sqrt
from jaxprog.core.numerics.tracing import fresh
from jaxprog.errors import InputError
from jaxprog.models.wear.process import Numbers, Span, WearProcess
from jaxprog.models.wear.quadrature import pace_mode

_SCORES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


@runtime_checkable
class BetaPrimeSteps(Protocol):
    def transition_law(self, wear: Numbers, span: Span) -> tuple[Numbers, Numbers, Numbers]: ...


class QuadratureFilter(KalmanFilter):
    """The assumed-density filter (Maybeck 1982) of a Gamma process.

    The state (health, wear) is Gaussian between readings, but meets each with the increment's true law. The unit's
    pace, given its wear so far, is integrated out by adaptive Gauss-Hermite quadrature. Without noise it is exact.
    """

    name: ClassVar[str] = "quadrature"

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
        law = shape, evidence, size
        shift, rows, density = _update(root(before.covariance) * sign, surprise, model.noise_at(step.time), *law)

        mean, spread = self.predict(model, Spread.of(before), step)
        blind = jnp.where(moves, mean, before.mean), jnp.where(moves, gram(spread), before.covariance)
        mean = jnp.where(seen, before.mean + sign * shift, blind[0])
        return Gaussian(mean, jnp.where(seen, gram(rows * sign), blind[1])), jnp.where(seen, density, 0)


def _update(
    rows: Float[Array, "2 2"], surprise: Numbers, noise: Numbers, shape: Numbers, evidence: Numbers, size: Numbers
) -> tuple[Float[Array, "2"], Float[Array, "rows 2"], Numbers]:
    """The change in the state's mean, its new deviations, and the log density of the reading.

    The increment is `size` times a Gamma(`shape`) over a Gamma(`evidence`) variable, and `size` grows with the wear.
    """
    grain = size / (evidence - 1)
    usual, pace, blur = shape * grain, jnp.ones_like(surprise), jnp.sum(rows[:, 0] ** 2) + noise**2
    for _ in range(4):
        slope = usual / (blur + shape * (pace * grain) ** 2)
        pace, precision = pace_mode(evidence, slope * usual, slope * surprise, pace)
    width = jax.lax.rsqrt(precision)
    log_pace = jnp.log(pace) + width * fresh(_SCORES)
    paces = jnp.exp(log_pace)

    # Axes are (deviations, states, nodes). A unit that is more worn than was thought also wears faster.
    moved = rows[:, :, None] + rows[:, 1, None, None] * (paces * usual / size)
    variance = jnp.sum(moved[:, 0] ** 2, axis=0) + noise**2
    gain = jnp.sum(moved * moved[:, :1], axis=0) / variance
    density, increment, spread = blurred_gamma(surprise + 0 * paces, variance, shape + 0 * paces, grain * paces)
    # Health's share is written apart, since 1 - gain would cancel where the noise is small.
    kept = jnp.stack([noise**2 / variance, 1 - gain[1]])
    shifts = gain * surprise + kept * increment

    prior = gamma_log_density(jnp.log1p(-1 / evidence) - log_pace, evidence)
    terms = density + prior + fresh(np.log(_WEIGHTS) + _SCORES**2 / 2)
    total = jax.nn.logsumexp(terms)
    roots = jnp.exp((terms - total) / 2)
    shift = jnp.sum(roots**2 * shifts, axis=1) / jnp.sum(roots**2)
    others = jnp.stack([noise * gain, kept * safe_sqrt(spread), shifts - shift[:, None]])
    deviations = jnp.concatenate([moved - moved[:, :1] * gain, others]) * roots
    return shift, jnp.moveaxis(deviations, 1, 2).reshape(-1, 2), total + jnp.log(width)
