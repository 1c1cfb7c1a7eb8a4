"""The distribution of each unit's remaining life."""

from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxprog.model.law import FAILED_ABOVE, Law, Number
from jaxprog.model.readings import broadcast
from jaxprog.model.status import Status
from jaxprog.numerics import draws
from jaxprog.numerics.derivatives import implicit_root
from jaxprog.numerics.draws import Seed, key_words
from jaxprog.numerics.tracing import as_array, call_jitted, float_dtype

PerUnit = Float[Array, " units"]
Code = Int[Array, ""]


class Life(eqx.Module):
    """Each unit's life after its last reading, given that it still works.

    A time or a level may be a scalar, giving shape (units,); a vector shared by all units, giving (units, n); or an
    array with a row for each unit. Any axes that `vmap` has added come first. A failed unit has zero life, and a
    diverged one NaN. Every method can be differentiated.

    Attributes:
        horizon: how far past the last reading the prediction looks.
        p_failed: the probability that health has crossed already.
        p_never: the probability that it does not cross within the horizon. Quantiles at levels above 1 - `p_never` are
            infinite.
        direction: +1 where health fails by rising, and -1 by falling.
        status: each unit's `Status`.
    """

    law: Law
    horizon: PerUnit
    p_failed: PerUnit
    p_never: PerUnit
    direction: PerUnit
    status: Int[Array, " units"]
    seeds: UInt32[Array, " units"]

    def quantile(self, levels: ArrayLike | Sequence[float]) -> Float[Array, "units ..."]:
        """The remaining life by which the probability of failure reaches each level."""
        return call_jitted(_at_points, quantile_at, self, as_array(levels))

    def cdf(self, time: ArrayLike | Sequence[float]) -> Float[Array, "units ..."]:
        """The probability of failure within a time from the last reading."""
        return call_jitted(_at_points, cdf_at, self, as_array(time))

    def pdf(self, time: ArrayLike | Sequence[float]) -> Float[Array, "units ..."]:
        """The density of failure at a time from the last reading."""
        return call_jitted(_at_points, pdf_at, self, as_array(time))

    def incidence(self, time: ArrayLike | Sequence[float]) -> Float[Array, "units ... causes"]:
        """The probability of failure by each cause within a time from the last reading. They add up to `cdf`."""
        return call_jitted(_at_points, incidence_at, self, as_array(time))

    def sample(self, key: Seed, n: int) -> Float[Array, "units n"]:
        """Independent draws of each unit's remaining life."""
        return call_jitted(_sample, self, key_words(key), int(n))

    def mean(self) -> PerUnit:
        """The mean of life cut off at the horizon. Without a horizon it is infinite if the unit may never fail."""
        levels, weights = mean_rule(float_dtype())
        return jnp.sum(jnp.minimum(self.quantile(levels), self.horizon[..., None]) * weights, axis=-1)


def mean_rule(dtype: np.dtype) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """A quadrature rule for the mean as an integral of quantiles: its levels and its weights."""
    scores = np.linspace(-5.5, 5.5, 111) if dtype == np.float64 else np.linspace(-4.5, 4.5, 91)
    weights = np.exp(-(scores**2) / 2)
    return np.array([NormalDist().cdf(score) for score in scores]), weights / weights.sum()


def outcome(law: Law, horizon: Number, status: Code) -> tuple[Number, Number, Code]:
    """A unit's probabilities of having failed and of never failing, and its status updated from them."""
    return _judged(law.p_failed(), law.cdf(horizon), status)


def mixed_outcome(
    members: Law, horizons: Float[Array, " draws"], lost: Bool[Array, " draws"], status: Code
) -> tuple[Float[Array, " draws"], Number, Number, tuple[Number, Number, Code]]:
    """For a unit's mixture over parameter draws: the weights, the horizon, the share that diverged, and `outcome`.

    A member that diverged gives its weight to the others. The unit has diverged if most members have.
    """
    horizon = jnp.min(jnp.where(lost, jnp.inf, horizons))
    failed, mass = jax.vmap(lambda law: (law.p_failed(), law.cdf(horizon)))(members)
    lost |= jnp.isnan(failed) | (jnp.isnan(mass) & (failed <= FAILED_ABOVE))
    p_failed = jnp.where(lost, 0, failed).sum() / jnp.maximum(jnp.sum(~lost), 1)
    # Remaining life is conditional on survival, so each member is weighted by its probability of survival.
    working = jnp.where(lost | jnp.isnan(mass), 0, 1 - failed)
    weights = working / jnp.where(working.sum() > 0, working.sum(), 1)
    mass = jnp.minimum(jnp.sum(weights * jnp.where(weights > 0, mass, 0)), 1)
    share = jnp.mean(lost, dtype=float)
    return weights, horizon, share, _judged(jnp.where(share > 0.5, jnp.nan, p_failed), mass, status)


def quantile_at(law: Law, horizon: Number, status: Code, level: Number) -> Number:
    """A unit's quantile, differentiated as the root of cdf(life) = level."""
    positive = jnp.where(level > 0, level, 0.5)
    life = implicit_root(lambda law, level: law.quantile(level), _excess, law, positive)
    life = _settled(jnp.where(level > 0, jnp.where(life > horizon, jnp.inf, life), 0), 0, status)
    return jnp.where((level >= 0) & (level <= 1), life, jnp.nan)


def cdf_at(law: Law, horizon: Number, status: Code, time: Number) -> Number:
    chance = law.cdf(jnp.where(time <= 0, 1, jnp.minimum(time, horizon)))
    return _settled(jnp.where(time <= 0, 0, chance), time >= 0, status)


def incidence_at(law: Law, horizon: Number, status: Code, time: Number) -> Float[Array, " causes"]:
    """A unit that has failed already has no cause to predict, so it gets NaN unless there is only one."""
    chances = jnp.where(time <= 0, 0, law.incidence(jnp.where(time <= 0, 1, jnp.minimum(time, horizon))))
    return _settled(chances, time >= 0 if len(chances) == 1 else jnp.nan, status)


def pdf_at(law: Law, horizon: Number, status: Code, time: Number) -> Number:
    outside = (time <= 0) | (time > horizon) | jnp.isinf(time)
    return _settled(jnp.where(outside, 0, jnp.maximum(law.pdf(jnp.where(outside, 1, time)), 0)), 0, status)


def at_each(
    function: Callable[..., Number], law: Law, horizon: Number, status: Code, points: Float[Array, " n"]
) -> Float[Array, " n"]:
    """`quantile_at`, `cdf_at` or `pdf_at` at several points."""
    return jax.vmap(partial(function, law, horizon, status))(points)


def uniform_levels(key: PRNGKeyArray, count: int, seed: UInt32[Array, ""]) -> Float[Array, " count"]:
    return draws.uniform(jax.random.fold_in(key, seed), (count,))


def _excess(time: Number, law: Law, level: Number) -> Number:
    return law.cdf(jnp.where(time > 0, time, 1)) - level


def _judged(p_failed: Number, mass: Number, status: Code) -> tuple[Number, Number, Code]:
    failed = p_failed > FAILED_ABOVE
    diverged = jnp.isnan(p_failed) | (jnp.isnan(mass) & ~failed)
    status = jnp.maximum(status, jnp.where(diverged, int(Status.DIVERGED), jnp.where(failed, int(Status.FAILED), 0)))
    return _settled(p_failed, p_failed, status), _settled(1 - mass, 0, status), status


def _settled(value: Number, when_failed: ArrayLike, status: Code) -> Number:
    return jnp.where(status >= Status.DIVERGED, jnp.nan, jnp.where(status == Status.FAILED, when_failed, value))


def _at_points(function: Callable[..., Number], life: Life, points: Float[Array, "..."]) -> Float[Array, "units ..."]:
    shape, over = life.status.shape, partial(at_each, function)
    for _ in shape:
        over = jax.vmap(over)
    grid = broadcast("The times or levels", points, (*shape, *(points.shape[-1:] or (1,))))
    values = over(life.law, life.horizon, life.status, grid)
    return values if points.ndim else values.squeeze(len(shape))


def _sample(life: Life, key: PRNGKeyArray, count: int) -> Float[Array, "units count"]:
    levels = jnp.vectorize(partial(uniform_levels, key, count), signature="()->(n)")(life.seeds)
    return _at_points(quantile_at, life, levels)
