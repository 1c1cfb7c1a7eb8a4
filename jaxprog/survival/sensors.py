"""Put sensors on one scale: transformed, freed of the operating conditions, and standardised."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.numerics.matrices import lapack

_REGIMES = 12
# A reading is wild if it lies this many times the range of the central 99% outside that range.
_WILD = 3.0
# A logarithm is taken if it raises the log-likelihood of a reading by this much.
_LEAST_GAIN = 0.04

PerChannel = Float[Array, " channels"]
Values = Float[Array, "*rows channels"]
Loads = Float[Array, "*rows loads"]


class Pairs(NamedTuple):
    """A sample of rows, each beside an earlier row of its unit. NaN is missing; loads are standardised."""

    values: Values
    loads: Loads
    earlier_values: Values
    earlier_loads: Loads
    elapsed: Float[Array, " rows"]


class Sensors(NamedTuple):
    """How readings become standard scores.

    Attributes:
        knee: a reading x becomes asinh(x / knee), a logarithm that allows any sign; or stays x if this is 0.
        low, high: the plausible range after that.
        regimes: points among the loads. A row is in the regime of the nearest.
        effects: of each regime, and of a polynomial in the loads.
        centre, spread: of what is left; the spread in each regime.
        persistence: the correlation of a unit's scores at two ages, which is near 0 for mere noise.
    """

    knee: PerChannel
    low: PerChannel
    high: PerChannel
    regimes: Float[Array, "regimes loads"]
    effects: Float[Array, "terms channels"]
    centre: PerChannel
    spread: Float[Array, "regimes channels"]
    varies: Bool[Array, " channels"]
    persistence: PerChannel

    def scores(self, values: Values, loads: Loads) -> tuple[Values, Bool[Array, "*rows channels"]]:
        """The standard scores, which are NaN for a reading that is missing or wild; and which are wild."""
        values = _transformed(values, self.knee)
        wild = ((values < self.low) | (values > self.high)) & self.varies
        regime, terms = _terms(loads, self.regimes)
        score = (values - terms @ self.effects - self.centre) / (regime @ self.spread)
        # The tails are drawn in, so that no one reading decides a trend.
        return jnp.where(wild, jnp.nan, 4 * jnp.arcsinh(score / 4) * self.varies), wild


def learn_sensors(pairs: Pairs, usual: Values, log_lives: Float[Array, " rows"] | None = None) -> Sensors:
    """The conditions' effects come from changes within units, in which slow wear and each unit's offset cancel.

    Args:
        usual: readings such as predictions will start from. They decide which sensors get a logarithm.
        log_lives: the log of the life that was left at each of those, or NaN if it is not known.
    """
    knee = _knee(pairs, usual, log_lives)
    now, before = (_transformed(values, knee) for values in (pairs.values, pairs.earlier_values))
    low, high = jnp.nanquantile(now, 0.005, 0, method="higher"), jnp.nanquantile(now, 0.995, 0, method="lower")
    width = high - low
    low, high = low - _WILD * width, high + _WILD * width
    now, before = (jnp.where((each < low) | (each > high), jnp.nan, each) for each in (now, before))

    regimes = _far_apart(pairs.loads)
    (regime, terms), (earlier_regime, earlier_terms) = (_terms(x, regimes) for x in (pairs.loads, pairs.earlier_loads))
    changes = jnp.column_stack([terms - earlier_terms, pairs.elapsed])
    effects = jax.lax.map(lambda change: _shrunk_effects(changes, change), (now - before).T).T
    now, before = now - terms @ effects, before - earlier_terms @ effects
    centre, overall = jnp.nanmean(now, 0), jnp.nanstd(now, 0)
    varies = (width > 0) & (overall > 1e-6 * width)

    # A regime that units stay in for long says as much of their age as of the sensor, so it gets no scale of its own.
    switches = jnp.minimum(2 * jnp.mean(jnp.any(regime != earlier_regime, axis=1)), 1) * jnp.any(effects != 0, axis=0)
    squares = ((now - centre) / overall) ** 2
    within = (regime.T @ jnp.nan_to_num(squares) + 50) / (regime.T @ ~jnp.isnan(squares) + 50)
    spread = jnp.where(varies, overall * jnp.maximum(within, 0.1) ** (switches / 2), 1)
    products = jnp.where(pairs.elapsed[:, None] > 0, (now - centre) * (before - centre) / overall**2, jnp.nan)
    persistence = jnp.where(varies, jnp.nan_to_num(jnp.nanmean(products, 0)), 0)
    return Sensors(knee, low, high, regimes, effects, jnp.nan_to_num(centre), spread, varies, persistence)


def _transformed(values: Values, knee: PerChannel) -> Values:
    return jnp.where(knee > 0, jnp.arcsinh(values / jnp.where(knee > 0, knee, 1)), values)


def _knee(pairs: Pairs, usual: Values, log_lives: Float[Array, " rows"] | None) -> PerChannel:
    """By the likelihood of the readings as normal and their changes as Laplace (Box and Cox 1964), and of the log
    lives as linear in them (Box and Tidwell 1962)."""
    low, high = jnp.nanquantile(pairs.values, jnp.array([0.005, 0.995]), 0, method="nearest")
    usual, now, before = (jnp.clip(each, low, high) for each in (usual, pairs.values, pairs.earlier_values))
    knee = jnp.nanquantile(jnp.where(usual != 0, jnp.abs(usual), jnp.nan), 0.05, 0) / 2

    def log_spreads(knee: PerChannel) -> PerChannel:
        change = _transformed(now, knee) - _transformed(before, knee)
        return jnp.log(jnp.stack([jnp.nanstd(_transformed(usual, knee), 0), jnp.nanmean(jnp.abs(change), 0)]))

    log_slopes = -jnp.stack([jnp.nanmean(jnp.log(jnp.hypot(at, knee)), 0) for at in (usual, (now + before) / 2)])
    gain = jnp.nansum(log_spreads(0 * knee) - log_spreads(knee) + log_slopes, 0)
    if log_lives is not None:
        plain, logged = (_unexplained(each, log_lives) for each in (usual, _transformed(usual, knee)))
        gain += jnp.nan_to_num(jnp.log(plain / logged) / 2) * jnp.mean(~jnp.isnan(log_lives))
    # Two values are as far apart on any scale.
    return jnp.where((gain > _LEAST_GAIN) & ((usual > low) & (usual < high)).any(0), knee, 0)


def _unexplained(values: Values, response: Float[Array, " rows"]) -> PerChannel:
    """The share of the response's variance that a line on each channel leaves."""
    both = 0 * (values + response[:, None])
    x, y = (each + both - jnp.nanmean(each + both, 0) for each in (values, response[:, None]))
    return 1.001 - jnp.nansum(x * y, 0) ** 2 / (jnp.nansum(x**2, 0) * jnp.nansum(y**2, 0))


def _far_apart(loads: Loads) -> Float[Array, "regimes loads"]:
    """Each point is the row furthest from those before it (Gonzalez 1985), so every distinct regime gets one."""

    def step(distance: Array, _: None) -> tuple[Array, Array]:
        point = loads[jnp.argmax(distance)]
        return jnp.minimum(distance, jnp.sum((loads - point) ** 2, axis=1)), point

    return jax.lax.scan(step, jnp.full(len(loads), jnp.inf), length=_REGIMES)[1]


def _terms(loads: Loads, regimes: Float[Array, "regimes loads"]) -> tuple[Array, Float[Array, "*rows terms"]]:
    """Indicators of the regime; and those followed by the loads' powers to the third, and the first few products."""
    nearest = jnp.argmin(jnp.sum((loads[..., None, :] - regimes) ** 2, axis=-1), axis=-1)
    regime = jax.nn.one_hot(nearest, len(regimes), dtype=loads.dtype)
    one, other = np.triu_indices(min(loads.shape[-1], 6), 1)
    return regime, jnp.concatenate([regime, loads, loads**2, loads**3, loads[..., one] * loads[..., other]], axis=-1)


def _shrunk_effects(changes: Float[Array, "rows terms+1"], change: Float[Array, " rows"]) -> Float[Array, " terms"]:
    """Least squares, shrunk to nothing unless the terms explain more than chance would. The last column is age."""
    seen = ~jnp.isnan(change)
    changes, change = changes * seen[:, None], jnp.where(seen, change, 0)
    gram = changes.T @ changes
    inverse = lapack(jnp.linalg.inv, gram + (1e-3 + 1e-9 * jnp.diag(gram)) * jnp.eye(len(gram)))
    effects, degrees = inverse @ (changes.T @ change), jnp.sum(inverse * gram)
    noise = jnp.sum((change - changes @ effects) ** 2) / jnp.maximum(seen.sum() - degrees, 1)
    by_age = (changes[:, -1] @ change) ** 2 / (gram[-1, -1] + 1e-30)
    explained = jnp.sum((changes @ effects) ** 2) - by_age
    # Pairs overlap, so chance explains more than their number suggests.
    shrinkage = jnp.where((explained > 0) & (seen.sum() > 2 * degrees), 1 - 4 * degrees * noise / explained, 0)
    return effects[:-1] * jnp.clip(shrinkage, 0, 1)
