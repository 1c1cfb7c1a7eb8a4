"""Filter one unit, under a model or under each draw of its parameters; and what is kept of a tracked fleet."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxprog.inference.filters.backward import Generation
from jaxprog.inference.filters.base import Filter, run_filter
from jaxprog.model.base import Model, Step, with_instants
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.loads import PastLoads
from jaxprog.model.parameters import assign, parameters, to_internal
from jaxprog.model.readings import Rows, UnsplitRows
from jaxprog.model.scale import LEVEL, Quantity, Scale
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import is_traced, library
from jaxprog.numerics.vectorising import each_heavy_unit, each_unit

# Readings a million standard deviations from their prediction mean that the filter has diverged.
_LOST_BELOW = -1e12

ParameterDraws = dict[str, Quantity]  # Each free parameter's draws along the first axis, in the user's units.


class UnitState(NamedTuple):
    """A unit at its last reading, in internal units. For a fleet, each array gains a leading axis of units."""

    belief: Belief
    moments: Gaussian
    now: Step
    health: Quantity
    log_likelihood: Quantity

    def added_to(self, before: Quantity, readings: Quantity, scale: Scale) -> "UnitState":
        """With the log-likelihood of its new readings put in the user's units, and added to that of earlier ones."""
        per_unit = readings.reshape(-1, *[1] * (self.log_likelihood.ndim - 1))
        # A density in internal units is a density in the user's, times the scale for each reading.
        gain = self.log_likelihood - per_unit * library(scale).log(scale.value)
        return self._replace(log_likelihood=before + gain)

    def is_lost(self, readings: Quantity) -> Quantity:
        """Whether each unit's filter has diverged, given how many readings it has had."""
        per_unit = readings.reshape(-1, *[1] * (self.log_likelihood.ndim - 1))
        sound = self.log_likelihood > _LOST_BELOW * (1 + per_unit)
        finite = library(self).isfinite(self.moments.mean)
        return ~sound if not is_traced(self) and finite.all() else ~(sound & finite.all(-1))

    def is_misfit(self, readings: Quantity, scale: Scale) -> Quantity:
        """Whether the readings are as unlikely as one that is 20 deviations out, with all the rest 6 out."""
        internal = self.log_likelihood + readings * library(scale).log(scale.value)
        return (internal < -200 - 20 * readings) & ~self.is_lost(readings)

    def status(self, readings: Quantity) -> Quantity:
        """The status of each unit's filter: `OK`, `DEGENERATE` or `DIVERGED`."""
        return library(self).where(self.is_lost(readings), int(Status.DIVERGED), belief_status(self.belief))


def belief_status(belief: Belief) -> Quantity:
    """`DEGENERATE` if the belief is a set of particles that has degenerated, and otherwise `OK`."""
    return belief.degenerate * int(Status.DEGENERATE) if isinstance(belief, Generation) else int(Status.OK)


class Tracked(eqx.Module):
    """A tracked fleet, as a prediction takes it. Its arrays are traced in the core, and NumPy's in the shell.

    Attributes:
        model, time: in the user's units. `time` is each unit's age.
        counts, input_status: each unit's number of readings, and the `Status` that they alone give it.
        parameters, draws: the draws of the parameters, and the state under each, with the axes (units, draws).
    """

    model: Model
    scale: Scale
    estimate: UnitState
    seeds: Quantity
    time: Quantity
    counts: Quantity
    input_status: Quantity
    past: PastLoads
    load_names: tuple[str, ...] = eqx.field(static=True)
    parameters: ParameterDraws | None = None
    draws: UnitState | None = None

    @property
    def status(self) -> Quantity:
        return library(self).maximum(self.input_status, self.estimate.status(self.counts))

    @property
    def health(self) -> Quantity:
        return self.scale.to_user(library(self).asarray(self.estimate.health, float), LEVEL)


def bound(
    function: Callable[..., PyTree],
    model: Model,
    draws: ParameterDraws | None,
    scale: Scale,
    key: Key | Array,
    heavy: bool,
) -> tuple[Callable[..., PyTree], tuple]:
    """A function and its first arguments that give `function(model, key, ..., own)` in internal units.

    With draws it is mapped over them, and the last argument, `own`, has an entry for each.
    """
    internal = to_internal(model, scale)
    if draws is None:
        return function, (internal, key)
    declared = parameters(model)
    values = {name: scale.to_internal(each, declared[name].dimension) for name, each in draws.items()}
    # A key for each draw, so that their Monte-Carlo errors average out.
    keys = key + np.outer(np.arange(1, draw_count(draws) + 1), [1, 0]).astype(np.uint32)
    return each_draw, (function, (values, keys), heavy, internal)


def draw_count(draws: ParameterDraws | None) -> int:
    """1 where the parameters are taken as exact."""
    return 1 if draws is None else len(next(iter(draws.values())))


def working_floats(model: Model, filter: Filter) -> int:
    """How many numbers it takes to track one unit under one draw, besides its rows. `benchmarks.gpu` checks this."""
    return 8 * filter.floats(model.dim)


def each_draw(
    function: Callable[..., PyTree], draws: tuple[ParameterDraws, Key], heavy: bool, model: Model, *args: PyTree
) -> PyTree:
    """`function(model, key, *args)` under each draw, with that draw's key and its entry of the last argument."""

    def one(values: dict[str, Array], key: Array, own: PyTree) -> PyTree:
        return function(assign(model, values), key, *args[:-1], own)

    return (each_heavy_unit if heavy else each_unit)(one, (), (*draws, args[-1]))


def track_unit(
    model: Model,
    key: PRNGKeyArray,
    filter: Filter,
    readings: Rows,
    seed: UInt32[Array, ""],
    counted: Int[Array, ""],
    flags: tuple[Bool[Array, ""], Bool[Array, ""]] | None,
    carried: tuple[Belief, Step] | None,
) -> UnitState:
    """Filter a unit from age 0, or on from a belief and a step that `counted` earlier readings led to.

    `flags` may say that the unit is not known after all, or that it has no new rows.
    """
    key, load = jax.random.fold_in(jax.random.fold_in(key, seed), counted), readings.load[-1]
    if carried is None:
        result = run_filter(model, filter, readings, key, fuse=True)
    else:
        belief, then = carried
        if flags is not None:
            is_known, has_rows = flags
            belief = jax.tree.map(partial(jnp.where, is_known), belief, filter.init(model, jax.random.split(key)[0]))
            load = jnp.where(has_rows | ~is_known, load, then.load)
        result = run_filter(
            model, filter, with_instants(model, readings, then.load), key, belief=belief, age=then.time, fuse=True
        )
    now, moments = Step(result.age, jnp.zeros(()), load), result.belief.moments()
    return UnitState(result.belief, moments, now, model.health_of(moments.mean, now), result.log_likelihood)


def unit_history(
    model: Model, filter: Filter, key: PRNGKeyArray, smooth: bool, readings: Rows, seed: UInt32[Array, ""]
) -> tuple[Gaussian, Float[Array, " rows"], Float[Array, " rows"], Int[Array, ""]]:
    """The state, health and its standard deviation at each row, and the filter's status.

    They are from the readings so far or, if `smooth`, from all.
    """
    key = jax.random.fold_in(key, seed)
    steps = model.steps(readings)
    # Tracking folds in the count of earlier readings, here none, and so follows the same particles.
    beliefs = run_filter(model, filter, readings, jax.random.fold_in(key, 0), history=True).history
    assert beliefs is not None
    if smooth:
        moments = filter.smooth(model, beliefs, steps, jax.random.fold_in(key, 1), isinstance(readings, UnsplitRows))
    else:
        moments = jax.vmap(lambda belief: belief.moments())(beliefs)
    health, health_sd = jax.vmap(lambda belief, step: model.health_moments(belief, step))(moments, steps)
    return moments, health, health_sd, jnp.max(belief_status(beliefs))
