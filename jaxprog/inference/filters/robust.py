"""The update of a Gaussian filter under Student-t noise.

Each reading gives the mean and covariance of the true posterior, as in Masreliez (1975), so the further out it lies
the less it counts. On its own that would ignore a real jump for ever. So the filter counts consecutive outliers of
similar size and sign, and the third moves the state.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.model.base import Reading, Vector
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.law import Number
from jaxprog.model.student import StudentT
from jaxprog.numerics.matrices import gram, matmul
from jaxprog.numerics.special import LOG_2PI, safe_sqrt

_DOUBTED_BEYOND = 3.0  # Standard deviations.
_DOUBTS_ALLOWED = 2


class RobustGaussian(Gaussian):
    """A Gaussian, with a count of the first channel's consecutive outliers.

    Attributes:
        surprise: by how much the last reading missed its prediction.
        streak: how many readings in a row were outliers of similar size. The count is smooth, so it has a gradient.
    """

    surprise: Number
    streak: Number

    @staticmethod
    def of(belief: Belief) -> "RobustGaussian":
        if isinstance(belief, RobustGaussian):
            return belief
        moments = belief.moments()
        return RobustGaussian(moments.mean, moments.covariance, jnp.zeros(()), jnp.zeros(()))

    def moments(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance)


def condition_robustly(
    shape: StudentT,
    before: RobustGaussian,
    mean: Float[Array, " joint"],
    rows: Float[Array, "rows joint"],
    value: Reading,
    noise_sd: Reading,
    read: Callable[[Vector], Reading],
) -> tuple[RobustGaussian, Number]:
    """Use one channel at a time. `mean` and `rows` are of the state and its noiseless reading, `read(state)`."""
    dim = len(mean) - len(value)
    log_likelihood, remembered = jnp.zeros(()), (before.surprise, before.streak)
    for column, (reading, sd) in enumerate(zip(value, noise_sd, strict=True), dim):
        seen = ~jnp.isnan(reading)
        covariances = matmul(rows[:, column], rows)
        surprise, variance = jnp.where(seen, reading - mean[column], 0), covariances[column] + sd**2
        idle = ~seen | (variance <= 0)
        total_sd = jnp.sqrt(jnp.where(idle, 1, variance))
        # The limits keep every square finite in float32.
        score, share = jnp.clip(surprise / total_sd, -1e8, 1e8), jnp.clip((sd / total_sd) ** 2, 1e-12, 1)
        density, trust, doubt = _weigh(shape, score, share)
        log_likelihood += jnp.where(idle, jnp.where(surprise == 0, 0, -jnp.inf), density - jnp.log(total_sd))

        slope = jnp.where(idle, 0, covariances) / total_sd
        move, added = slope * trust * score, [slope * doubt]
        if column == dim:
            streak = _streak(before, surprise, score, total_sd)
            follow = _smooth_step(streak - _DOUBTS_ALLOWED)
            jump = _jump(read, mean[:dim], jnp.sum(rows[:, :dim] ** 2, axis=0))
            move += follow * (jump * surprise - move)
            added.append(follow * jump * total_sd)
            remembered = jnp.where(seen, surprise, remembered[0]), jnp.where(seen, (1 - follow) * streak, remembered[1])
        mean = mean + move
        rows = jnp.concatenate([rows - rows[:, column, None] * (slope * trust / total_sd), jnp.stack(added)])
    return RobustGaussian(mean[:dim], gram(rows[:, :dim]), *remembered), log_likelihood


def _weigh(shape: StudentT, score: Number, share: Number) -> tuple[Number, Number, Number]:
    """For a standardised surprise of whose variance `share` is noise: its log density, the gain as a share of
    Kalman's, and the deviation that the noise and the uncertainty of its size add to the state."""
    precisions, log_weights = shape.as_normals(score / jnp.sqrt(share))
    noise = share / precisions
    gains = 1 / (1 - share + noise)
    terms = log_weights + (jnp.log(gains) - gains * score**2 - LOG_2PI) / 2
    peak = jax.lax.stop_gradient(terms.max())
    weights = jnp.exp(terms - peak)
    total = weights.sum()
    trust = jnp.sum(weights * gains) / total
    spread = jnp.sum(weights * (trust * noise * gains + (score * (gains - trust)) ** 2)) / total
    return peak + jnp.log(total), trust, safe_sqrt(spread)


def _streak(before: RobustGaussian, surprise: Number, score: Number, total_sd: Number) -> Number:
    doubted = _smooth_step(jnp.abs(score) - _DOUBTED_BEYOND + 0.5)
    # Similar means on the same side, and no further apart than noise or a factor of about three explains.
    apart = jnp.abs(surprise - before.surprise) / (jnp.abs(surprise + before.surprise) / 2 + total_sd)
    return doubted * (1 + before.streak * _smooth_step(2 - 2 * jnp.maximum(apart - 0.3, 0)))


def _jump(read: Callable[[Vector], Reading], x: Vector, variances: Vector) -> Float[Array, " joint"]:
    """The change in the state and its readings that raises the first by 1. It leaves unread states, such as a drift."""
    slopes = jax.jacfwd(read)(x)
    change = variances * slopes[0]
    change = jnp.concatenate([change, matmul(slopes, change)])
    rise = change[len(x)]
    return change / jnp.where(rise > 0, rise, 1)


def _smooth_step(x: Number) -> Number:
    """0 up to 0 and 1 from 1 on, with two continuous derivatives."""
    x = jnp.clip(x, 0, 1)
    return x**3 * (10 + x * (6 * x - 15))
