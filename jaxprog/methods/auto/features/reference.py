"""What a unit is compared with at any threshold: the training fleet's common curve of wear, and its peers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.methods.auto.features.records import Record
from jaxprog.methods.auto.features.trends import LATEST, LONG, SHORT, WHOLE, Snapshot
from jaxprog.methods.auto.processes.fitting import fit_processes
from jaxprog.methods.auto.processes.models import ProcessModels
from jaxprog.numerics.interpolation import first_passage, interpolated
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.tracing import fresh

# What a user may know of the wear that is still to come.
SHAPES = ("straight", "knee")
_BANDS, _ALTERNATIONS = 32, 5
# The bands of wear are narrowest at the start, where a unit may spend most of its life.
EDGES = np.linspace(0, 1, _BANDS + 1) ** 2
# Stretches of the curve, by their edges. In wear, they are its first seventh, its first quarter, what follows that up
# to two thirds, its last third, and its last three quarters.
START, EARLY, MIDDLE, END, LATE = (0, 12), (0, 16), (16, 26), (26, _BANDS), (16, _BANDS)
# Units are compared at this many ages, which are quantiles of the ages at which this many of them were read.
_AGES, _SAMPLED_UNITS = 48, 16
# Paces are measured over these shares of a record, which are the windows of the first three lines.
_WINDOWS = (1, 0.5, 0.2)
# A pace starts out as the usual one, as if that had been seen for this share of a life; and stays within these limits.
_PRIOR_SPAN, _SLOWEST, _FASTEST = 0.005, 0.03, 30


class WearCurve(NamedTuple):
    """The time that a typical unit takes to reach each of `top * EDGES`. Beyond either end it is straight."""

    top: Number
    times: Float[Array, " edges"]

    def time(self, wear: Array) -> Array:
        share, edges = wear / self.top, jnp.asarray(fresh(EDGES))
        inside = jnp.clip(share, 0, 1)
        band = jnp.minimum(jnp.sqrt(inside) * _BANDS, _BANDS - 1).astype(int)
        along = (inside - edges[band]) / (edges[band + 1] - edges[band])
        time = self.times[band] + along * (self.times[band + 1] - self.times[band])
        return time + jnp.minimum(share, 0) * self.slowness(START) + jnp.maximum(share - 1, 0) * self.slowness(END)

    def slowness(self, stretch: tuple[int, int]) -> Number:
        """Time per `top` of wear."""
        low, high = stretch
        return (self.times[high] - self.times[low]) / float(EDGES[high] - EDGES[low])

    @staticmethod
    def of(
        ages: Float[Array, "units knots"], peaks: Float[Array, "units knots"], present: Bool[Array, " units"]
    ) -> "WearCurve":
        """Fit each unit's time in each band of wear as a factor for the band times a factor for the unit.

        Units whose readings stop early then do not bias the curve.
        """
        # Just short of the most wear, so that rounding cannot keep the furthest unit from crossing the last band.
        top = 0.999 * jnp.clip(jnp.max(jnp.where(present, peaks[:, -1], 0)), 0.01, 2)
        reached = first_passage(ages[:, None], peaks[:, None], top * jnp.asarray(fresh(EDGES)))
        crossed = present[:, None] & jnp.isfinite(reached[:, 1:])
        sojourns, widths = jnp.where(crossed, jnp.diff(reached), 0), jnp.asarray(np.diff(EDGES))

        def alternate(_: int, durations: Float[Array, " bands"]) -> Float[Array, " bands"]:
            expected = jnp.sum(crossed * durations, axis=1)
            slowness = (sojourns.sum(1) + 1e-4) / (expected + 1e-4)
            slowness /= jnp.exp(mean_of(jnp.log(slowness), expected))
            return jnp.where(crossed.any(0), mean_of(sojourns / slowness[:, None], crossed), widths) + 1e-4 * widths

        return WearCurve(top, jnp.append(0, jnp.cumsum(jax.lax.fori_loop(0, _ALTERNATIONS, alternate, widths))))


class Measures(NamedTuple):
    """What units of one age are compared by. Each is an amount of wear; a rise is a line's slope times the age."""

    level: Number
    change: Number
    first: Number
    whole_rise: Number
    long_rise: Number
    short_rise: Number
    latest_rise: Number
    bend: Number
    mean: Number
    residual: Number
    error: Number
    long_level: Number

    @staticmethod
    def of(unit: Snapshot) -> "Measures":
        rises, recent = unit.slopes * unit.age[..., None], unit.levels[..., SHORT]
        return Measures(
            level=unit.levels[..., LATEST],
            change=recent - unit.first,
            first=unit.first,
            whole_rise=rises[..., WHOLE],
            long_rise=rises[..., LONG],
            short_rise=rises[..., SHORT],
            latest_rise=rises[..., LATEST],
            bend=rises[..., LONG] - rises[..., WHOLE],
            mean=unit.mean,
            residual=unit.last - recent,
            error=unit.error,
            long_level=unit.levels[..., LONG],
        )

    @staticmethod
    def unstacked(array: Float[Array, "*units measures"]) -> "Measures":
        return Measures(*jnp.unstack(array, axis=-1))

    def stacked(self) -> Float[Array, "*units measures"]:
        return jnp.stack(self, axis=-1)


class Peers(NamedTuple):
    """How many training units were seen at an age, and the means and standard deviations of their `Measures`."""

    units: Float[Array, "*ages"]
    mean: Float[Array, "*ages measures"]
    sd: Float[Array, "*ages measures"]


class Standings(NamedTuple):
    """Each training unit's standardised `Measures` at the reference's ages, and whether it was seen at them."""

    scores: Float[Array, "units ages measures"]
    seen: Bool[Array, "units ages"]


class Reference(NamedTuple):
    """What holds at every threshold.

    Attributes:
        noise, start_sd: the standard deviations of a reading, and of the units' first readings.
        peers: at each of `ages`.
        processes, told: the hierarchical processes, and a flag for each of `SHAPES` that the user gave. A fit that
            version 0.1 or 0.2 saved has neither, and its network has no inputs for them.
    """

    curve: WearCurve
    noise: Number
    start_sd: Number
    ages: Float[Array, " ages"]
    peers: Peers
    processes: ProcessModels | None = None
    told: Float[Array, " shapes"] | None = None

    def peers_at(self, age: Number) -> Peers:
        return Peers(*(interpolated(age, self.ages, column) for column in self.peers))

    def origin(self, unit: Snapshot) -> Number:
        """A unit's true wear at its first reading, which is shrunk as far as the fleet's differ only by noise."""
        return unit.first * _reliability(self.noise, self.start_sd)

    def height(self, level: Number) -> Number:
        """The wear from a new unit to a level. Levels among the first readings are not told apart."""
        return jnp.maximum(level, self.start_sd + self.noise + 1e-3)

    def gap(self, unit: Snapshot, level: Number) -> Number:
        """The wear still to come, given that there is some: level minus health, bent so that it stays positive."""
        blur = 0.5 * self.noise + 1e-3 * jnp.abs(level) + 1e-5
        return blur * (jax.nn.softplus((level - unit.health) / blur) + 0.1)

    def time_to_go(self, unit: Snapshot, level: Number) -> Number:
        """The time that the typical unit would take from this unit's wear to the level."""
        goal = level - self.origin(unit)
        return self.curve.time(goal) - self.curve.time(goal - self.gap(unit, level))

    def paces(self, unit: Snapshot, life: Number) -> Float[Array, "*units windows"]:
        """How fast a unit has moved along the curve in each of `_WINDOWS`. The typical unit's pace is 1."""
        spans = (unit.age - unit.first_age)[..., None] * jnp.array(_WINDOWS)
        wear = (unit.health - self.origin(unit))[..., None]
        earlier = (wear - unit.slopes[..., : len(_WINDOWS)] * spans).at[..., WHOLE].set(0)
        moved = self.curve.time(wear) - self.curve.time(earlier)
        return jnp.clip((moved + _PRIOR_SPAN * life) / (spans + _PRIOR_SPAN * life), _SLOWEST, _FASTEST)


def reference_of(records: Record, told: Float[Array, " shapes"]) -> tuple[Reference, Standings, Record]:
    """From a fleet whose padding comes last. The records come back with the processes' filters at their knots."""
    knots, present, first = records.knots, records.present, records.latest.first
    noise = mean_of(jnp.sqrt(records.noise), present & jnp.isfinite(records.noise)) ** 2 + 1e-5
    start_sd = jnp.sqrt(mean_of(first**2, present))
    curve = WearCurve.of(knots.age, records.peak - first[:, None] * _reliability(noise, start_sd), present)

    ages = _common_ages(records)
    measures = jax.vmap(interpolated, (None, 0, 0))(ages, knots.age, Measures.of(knots).stacked())
    seen = present[:, None] & (ages <= knots.age[:, -1:])
    count, mean = seen.sum(0, dtype=float), mean_of(measures, seen[..., None])
    # One more unit, a little way off, keeps the spread of a small fleet from vanishing.
    change = Measures.unstacked(mean).change[:, None]
    prior = (0.05 * mean) ** 2 + (0.02 * change) ** 2 + (0.5 * noise) ** 2 + 1e-8
    sd = jnp.sqrt(mean_of((measures - mean) ** 2, seen[..., None]) + prior / jnp.maximum(count[:, None], 1))
    readings = jnp.where(records.real, records.knots.last, jnp.nan)
    processes, filters = fit_processes(records.knots.age, readings, records.present)
    reference = Reference(curve, noise, start_sd, ages, Peers(count, mean, sd), processes, told)
    return reference, Standings((measures - mean) / sd, seen), records._replace(knots=knots._replace(filters=filters))


def _common_ages(records: Record) -> Float[Array, " ages"]:
    sample = (2 * jnp.arange(_SAMPLED_UNITS) + 1) * records.present.sum() // (2 * _SAMPLED_UNITS)
    pooled = jnp.sort(jnp.where(records.real[sample], records.knots.age[sample], jnp.inf).ravel())
    return pooled[jnp.arange(_AGES) * (jnp.isfinite(pooled).sum() - 1) // (_AGES - 1)]


def _reliability(noise: Number, start_sd: Number) -> Number:
    """Near 0 if noise explains the spread of the first readings, and near 1 if they spread twice as far."""
    return start_sd**4 / (start_sd**4 + (1.5 * noise) ** 4 + 1e-20)
