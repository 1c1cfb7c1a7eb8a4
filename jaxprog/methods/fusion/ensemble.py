"""Fine-tune the trained forecasters on each unit's readings, and forecast recursively from their own output."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import extended
from jaxprog.data.padding import map_fleet
from jaxprog.data.timeline import only_loads
from jaxprog.methods.fusion.forecasters import Forecaster, Inputs
from jaxprog.methods.fusion.grid import Smoother, grid_point, smooth
from jaxprog.methods.fusion.recursive import Learner, Network, learn, network_of
from jaxprog.model.law import Number
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity, Scale
from jaxprog.numerics.tracing import library
from jaxprog.runtime.batching import map_units

LAGS = 4  # The latest level and, as in the paper, feedback to a depth of three.
_MOST_POINTS = 100_000  # Of one call's grid points, only this many of the latest are stepped through.

Lags = Float[Array, " lags"]


class Frame(eqx.Module):
    """The forecaster's units: time in grid steps, a level that rises with wear, and standardised loads."""

    scale: Scale
    loads: tuple[str, ...] = eqx.field(static=True)
    load_mean: Float[np.ndarray, " loads"]
    load_sd: Float[np.ndarray, " loads"]

    def standardised(self, loads: Float[np.ndarray, "... loads"]) -> Float[np.ndarray, "... loads"]:
        """A load that was never recorded is taken to be the fleet's mean."""
        return library(self, loads).nan_to_num((loads - self.load_mean) / self.load_sd)

    def rows(self, fleet: Fleet) -> Fleet:
        """The fleet with just the loads that the forecaster takes."""
        fleet = only_loads(fleet, self.loads)
        return fleet.replace(loads=self.standardised(fleet.loads))


class Coding(NamedTuple):
    """The mean, spread and range in training of each input and, last, of the next change.

    Values are held within that range: a small network says nothing of use outside it, and one that is fed its own
    output would run away.

    Attributes:
        first_change: a unit's usual first change, which stands in for those before its first reading.
    """

    mean: Float[Array | np.ndarray, " inputs+1"]
    sd: Float[Array | np.ndarray, " inputs+1"]
    low: Float[Array | np.ndarray, " inputs+1"]
    high: Float[Array | np.ndarray, " inputs+1"]
    first_change: float

    def encode(self, lags: Lags, load: Float[Array, " loads"], change: Number | float = 0.0) -> tuple[Inputs, Number]:
        """`lags` has the newest level first."""
        raw = jnp.concatenate([lags[:1], -jnp.diff(lags), load, jnp.reshape(change, 1)])
        coded = (jnp.clip(raw, self.low, self.high) - self.mean) / self.sd
        return coded[:-1], coded[-1]

    def change(self, output: Number) -> Number:
        return jnp.clip(self.mean[-1] + self.sd[-1] * output, self.low[-1], self.high[-1])


class Tuned(NamedTuple):
    """One unit's own copy of the ensemble. `lags` and `exposure` stand at its latest grid point."""

    smoother: Smoother
    lags: Lags
    exposure: Float[Array, " loads"]
    learners: Learner
    memories: PyTree

    def mean_loads(self, held: Quantity) -> Quantity:
        """For a fleet, each unit's standardised loads over its age so far; or those `held`, if it is new."""
        last, xp = self.smoother.last, library(self, held)
        return xp.where(last.time[:, None] > 0, last.exposure / xp.maximum(last.time, 1e-30)[:, None], held)


class Ensemble(eqx.Module):
    """Copies of a forecaster, each trained on a different part of the fleet. `learners` has a row for each."""

    forecaster: Forecaster
    coding: Coding
    learners: Learner

    def network(self) -> Network:
        return network_of(self.forecaster, len(self.coding.mean) - 1, jnp.zeros(2, jnp.uint32))

    def untuned(self) -> Tuned:
        loads, members = len(self.coding.mean) - 1 - LAGS, len(self.learners.linear)
        memories = jax.tree.map(lambda blank: jnp.stack([blank] * members), self.network().blank_memory)
        return Tuned(Smoother.empty(loads), jnp.zeros(LAGS), jnp.zeros(loads), self.learners, memories)

    @property
    def floats(self) -> int:
        """The size of one unit's copy."""
        return sum(np.size(array) for array in self.learners)


def tune_fleet(
    ensemble: Ensemble,
    frame: Frame,
    fleet: Fleet,
    since: Float[np.ndarray, " units"] | None = None,
    previous: Tuned | None = None,
) -> Tuned:
    """Tune a copy on each unit's rows. The first units carry on from `previous`, at the ages in `since`."""
    carried = None
    if previous is not None:
        is_known = np.arange(len(fleet)) < len(previous.lags)
        carried = jax.tree.map(lambda column: extended(column, len(fleet), 0), previous), is_known
    options: dict[str, Any] = {"heavy": True, "floats_per_unit": 4 * ensemble.floats, "description": "Tuning"}
    return map_fleet(tune_unit, (ensemble,), frame.rows(fleet), frame.scale, (carried,), since=since, **options)


def forecast_fleet(
    ensemble: Ensemble, tuned: Tuned, loads: Float[np.ndarray, "units steps loads"]
) -> Float[np.ndarray, "units members steps+1"]:
    """Each member's forecast of the level: at the unit's last reading, and after each step from there."""
    weights = tuned.learners._replace(covariance=None, curvature=None)  # type: ignore[arg-type]
    floats = 4 * len(ensemble.learners.linear) * loads.shape[1] + 4 * ensemble.learners.linear.size
    return map_units(_rollout, (ensemble,), (tuned._replace(learners=weights), loads), floats_per_unit=floats)


def tune_unit(ensemble: Ensemble, readings: Rows, carried: tuple[Tuned, Bool[Array, ""]] | None) -> Tuned:
    network, coding, old = ensemble.network(), ensemble.coding, ensemble.untuned()
    if carried is not None:
        old = jax.tree.map(lambda kept, new: jnp.where(carried[1], kept, new), carried[0], old)
    smoother, knots = smooth(old.smoother, readings)

    def step(index: Array, tuned: Tuned) -> Tuned:
        point, is_near = grid_point(knots, smoother.start + index)
        x, target = coding.encode(tuned.lags, point.exposure - tuned.exposure, point.level - tuned.lags[0])

        def tune(learner: Learner, memory: PyTree) -> tuple[Learner, PyTree]:
            return learn(network, learner, memory, x, target, is_near & (index > 0))

        learners, memories = jax.vmap(tune)(tuned.learners, tuned.memories)
        lags = jnp.append(point.level, tuned.lags[:-1])
        start = point.level - coding.first_change * jnp.arange(LAGS), tuned.memories
        lags, memories = jax.tree.map(lambda a, b: jnp.where(index > 0, a, b), (lags, memories), start)
        return Tuned(smoother, lags, point.exposure, learners, memories)

    first = jnp.maximum(old.smoother.points, smoother.points - _MOST_POINTS)
    return jax.lax.fori_loop(first, smoother.points, step, old._replace(smoother=smoother))


def _rollout(ensemble: Ensemble, tuned: Tuned, loads: Float[Array, "steps loads"]) -> Float[Array, "members steps+1"]:
    network, coding, smoother = ensemble.network(), ensemble.coding, tuned.smoother
    # The lags are moved up from the latest grid point to the last reading, so that no reading goes unused.
    past = smoother.last.time - smoother.start - (smoother.points - 1)
    lags = jnp.append(smoother.last.level, tuned.lags[1:] + past * (tuned.lags[:-1] - tuned.lags[1:]))
    lags = jnp.where(smoother.points > 0, lags, -coding.first_change * jnp.arange(LAGS))

    def member(learner: Learner, memory: PyTree) -> Float[Array, " steps+1"]:
        def step(carry: tuple[Lags, PyTree], load: Array) -> tuple[tuple[Lags, PyTree], Number]:
            lags, memory = carry
            output, memory = network.apply(*learner[:2], coding.encode(lags, load)[0], memory)
            level = lags[0] + coding.change(output)
            return (jnp.append(level, lags[:-1]), memory), level

        return jnp.append(lags[0], jax.lax.scan(step, (lags, memory), loads)[1])

    return jax.vmap(member)(tuned.learners, tuned.memories)
