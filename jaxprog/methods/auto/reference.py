"""What a unit is compared with: the training fleet's curve of wear, its trends at each age, and its lives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.methods.auto.records import Record, interpolated, mean_of, passages
from jaxprog.methods.auto.trends import Snapshot
from jaxprog.methods.paths import Number

_BANDS, _AGES, _SAMPLED = 32, 48, 16
# The bands of wear are narrowest at the start, where a unit may spend most of its life.
_EDGES = np.linspace(0, 1, _BANDS + 1) ** 2


class Curve(NamedTuple):
    """The time that a typical unit takes to reach each of `top * _EDGES`. Beyond either end it is straight."""

    top: Number
    times: Float[Array, " edges"]

    def time(self, wear: Array) -> Array:
        share, edges = wear / self.top, jnp.asarray(_EDGES)
        band = jnp.clip(jnp.sqrt(jnp.clip(share, 0, 1)) * _BANDS, 0, _BANDS - 1).astype(int)
        inside = (jnp.clip(share, 0, 1) - edges[band]) / (edges[band + 1] - edges[band])
        time = self.times[band] + inside * (self.times[band + 1] - self.times[band])
        return time + jnp.minimum(share, 0) * self.slope(0, 12) + jnp.maximum(share - 1, 0) * self.slope(26, _BANDS)

    def slope(self, low: int, high: int) -> Number:
        """Time per `top` of wear, between two edges."""
        return (self.times[high] - self.times[low]) / float(_EDGES[high] - _EDGES[low])

    @staticmethod
    def of(ages: Float[Array, "units knots"], wear: Float[Array, "units knots"], real: Array) -> "Curve":
        """A unit's time in a band is the band's duration times the unit's slowness, so early ends do not bend it."""
        top = jnp.clip(jnp.max(jnp.where(real, wear[:, -1], 0)), 0.01, 2) * 0.999
        reached = jax.vmap(passages, (0, 0, 0, None))(ages, wear, wear, top * jnp.asarray(_EDGES))
        crossed = real[:, None] & jnp.isfinite(reached[:, 1:])
        sojourns = jnp.where(crossed, jnp.diff(reached), 0)
        widths = jnp.asarray(np.diff(_EDGES))

        def alternate(_: int, durations: Array) -> Array:
            expected = jnp.sum(crossed * durations, axis=1)
            slowness = (sojourns.sum(1) + 1e-4) / (expected + 1e-4)
            slowness /= jnp.exp(mean_of(jnp.log(slowness), expected))
            return jnp.where(crossed.any(0), mean_of(sojourns / slowness[:, None], crossed), widths) + 1e-4 * widths

        return Curve(top, jnp.append(0, jnp.cumsum(jax.lax.fori_loop(0, 5, alternate, widths))))


class Reference(NamedTuple):
    """What holds at every threshold.

    Attributes:
        noise, start_sd: the standard deviations of a reading, and of the units' first readings.
        ages: quantiles of the ages at which units were read.
        by_age: the number of units seen at each age, then the means and the standard deviations of their `measures`.
    """

    curve: Curve
    noise: Number
    start_sd: Number
    ages: Float[Array, " ages"]
    by_age: Float[Array, "ages columns"]

    def origin(self, first: Array) -> Array:
        """A unit's true wear at its first reading, which is shrunk as far as the fleet's differ only by noise."""
        return first * _reliability(self.noise, self.start_sd)

    def at(self, age: Array) -> tuple[Array, Array, Array]:
        """The three parts of `by_age`."""
        row = interpolated(age, self.ages, self.by_age)
        return row[..., 0], *jnp.split(row[..., 1:], 2, axis=-1)  # type: ignore[return-value]

    def to_go(self, unit: Snapshot, level: Number) -> Array:
        """The time that the typical unit would take from this unit's wear to the level."""
        origin = self.origin(unit.first)
        return self.curve.time(level - origin) - self.curve.time(level - self.gap(unit, level) - origin)

    def gap(self, unit: Snapshot, level: Number) -> Array:
        """The wear still to come, given that there is some."""
        blur = 0.5 * self.noise + 1e-3 * jnp.abs(level) + 1e-5
        return blur * (jax.nn.softplus((level - unit.health) / blur) + 0.1)

    def paces(self, unit: Snapshot, life: Number) -> Float[Array, "*units 3"]:
        """How fast a unit moves along the curve: over all its readings, the last half and the last fifth."""
        span, wear = unit.age - unit.first_age, unit.health - self.origin(unit.first)
        spans = span[..., None] * jnp.array([1, 0.5, 0.2])
        earlier = (wear[..., None] - unit.slopes[..., :3] * spans).at[..., 0].set(0)
        moved = self.curve.time(wear)[..., None] - self.curve.time(earlier)
        return jnp.clip((moved + 0.005 * life) / (spans + 0.005 * life), 0.03, 30)


class LifeTable(NamedTuple):
    """The training units' lives at one level. Those that have not reached it are carried on along the curve.

    Attributes:
        typical, spread, skew: the geometric mean, and the standard deviation and skewness of the logarithm.
        censored, extrapolated: the share that has not reached it, and the mean log of life over age seen.
        correlations: of log life with each of the `measures`, at each of the reference's ages.
    """

    level: Number
    count: Number
    typical: Number
    spread: Number
    skew: Number
    censored: Number
    extrapolated: Number
    correlations: Float[Array, "ages measures"]


def measures(unit: Snapshot) -> Float[Array, "*units measures"]:
    """What units of one age are compared by. Each is an amount of wear."""
    rises = jnp.moveaxis(unit.slopes * unit.age[..., None], -1, 0)
    near, middle = unit.levels[..., 3], unit.levels[..., 2]
    columns = near, middle - unit.first, unit.first, *rises, rises[1] - rises[0], unit.mean, unit.last - middle
    return jnp.stack([*columns, unit.error, unit.levels[..., 1]], axis=-1)


def reference_of(records: Record) -> tuple[Reference, Float[Array, "units ages measures"], Bool[Array, "units ages"]]:
    """The reference; each unit's standardised measures at its ages; and whether the unit was seen at them."""
    knots, real = records.knots, records.real[:, 0]
    noise = mean_of(jnp.sqrt(records.noise), real & jnp.isfinite(records.noise)) ** 2 + 1e-5
    first = knots.first[:, 0]
    start_sd = jnp.sqrt(mean_of(first**2, real))
    curve = Curve.of(knots.age, records.peak - first[:, None] * _reliability(noise, start_sd), real)

    sample = (2 * jnp.arange(_SAMPLED) + 1) * real.sum() // (2 * _SAMPLED)
    pooled = jnp.sort(jnp.where(records.real[sample], knots.age[sample], jnp.inf).ravel())
    ages = pooled[jnp.arange(_AGES) * (jnp.isfinite(pooled).sum() - 1) // (_AGES - 1)]
    values = jax.vmap(interpolated, (None, 0, 0))(ages, knots.age, measures(knots))
    seen = real[:, None] & (ages <= knots.age[:, -1:])
    count, mean = seen.sum(0)[:, None], mean_of(values, seen[..., None])
    # One more unit, a little way off, keeps the spread of a small fleet from vanishing.
    prior = (0.05 * mean) ** 2 + (0.02 * mean[:, 1:2]) ** 2 + (0.5 * noise) ** 2 + 1e-8
    sd = jnp.sqrt(mean_of((values - mean) ** 2, seen[..., None]) + prior / jnp.maximum(count, 1))
    return Reference(curve, noise, start_sd, ages, jnp.hstack([count, mean, sd])), (values - mean) / sd, seen


def lives_at(
    reference: Reference, scores: Array, seen: Array, records: Record, level: Number, ends: Float[Array, " units"]
) -> LifeTable:
    """`scores` and `seen` come from `reference_of`, and `ends` are the records' lives at this level."""
    last = jax.tree.map(lambda column: column[:, -1], records.knots)
    usual = reference.curve.time(jnp.maximum(level, 0.01)) + last.first_age[0]
    pace = jnp.sqrt(reference.paces(last, usual)[:, :2].prod(-1))
    censored, counts = jnp.isinf(ends), records.real[:, 0] & (ends > last.first_age)
    lives = jnp.where(censored, last.age + reference.to_go(last, level) / pace, ends)
    logs = jnp.log(jnp.where(counts, lives, usual))
    mean = jnp.where(counts.any(), mean_of(logs, counts), jnp.log(usual))
    count = counts.sum(dtype=float)
    spread = jnp.sqrt(mean_of((logs - mean) ** 2, counts) + 0.1**2 / jnp.maximum(count, 1) ** 2 + 1e-5)
    skew = mean_of(((logs - mean) / spread) ** 3, counts)
    beyond = mean_of(jnp.where(censored, logs - jnp.log(last.age + 1e-6), 0), counts)

    at_risk = (seen & counts[:, None] & (reference.ages < lives[:, None]))[..., None]
    x, y = (each - mean_of(each, at_risk) for each in (scores, logs[:, None, None]))
    correlations = mean_of(x * y, at_risk) / jnp.sqrt((mean_of(x**2, at_risk) + 0.01) * (mean_of(y**2, at_risk) + 1e-5))
    correlations *= at_risk.sum(0) / (at_risk.sum(0) + 3)
    return LifeTable(level, count, jnp.exp(mean), spread, skew, mean_of(censored, counts), beyond, correlations)


def _reliability(noise: Number, start_sd: Number) -> Number:
    return start_sd**4 / (start_sd**4 + (1.5 * noise) ** 4 + 1e-20)
