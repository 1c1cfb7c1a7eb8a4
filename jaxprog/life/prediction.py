"""Remaining lives and future health from tracked units, for the verbs of both the core and the shell."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from jaxprog.errors import InputError
from jaxprog.inference.tracking import Tracked, bound, draw_count
from jaxprog.life.fleet_life import Life, mixed_outcome, outcome
from jaxprog.life.laws import MirroredMixture, MixtureLaw, Stretched
from jaxprog.life.load_profile import LoadProfile, Pace, UnderLoad
from jaxprog.life.passage import Passage, failing_side, first_passage
from jaxprog.life.passage_gradient import sorted_passage
from jaxprog.life.quantile_laws import SampledLaw
from jaxprog.life.scenarios import LoadScenarios, scenarios_by_draw
from jaxprog.life.simulation import health_paths
from jaxprog.life.step_checks import step_status
from jaxprog.model.base import Model, Step, has_life_law
from jaxprog.model.beliefs import Belief
from jaxprog.model.law import Law, Limit, Number
from jaxprog.model.parameters import to_internal
from jaxprog.model.scale import LEVEL, TIME, Quantity
from jaxprog.model.schedules import Future
from jaxprog.model.status import Status
from jaxprog.numerics.derivatives import nan_where
from jaxprog.numerics.draws import Key
from jaxprog.numerics.samples import sample_quantiles
from jaxprog.numerics.tracing import library
from jaxprog.numerics.vectorising import UnitMap, take_units

# Folded into the key, so that prediction does not reuse the draws of tracking under the same default key.
_FUTURE = 0x5EED

Own = tuple[Belief, Step, LoadScenarios | None]


@dataclasses.dataclass(frozen=True, eq=False)
class PredictionOptions:
    """The options of `predict`, checked and in the user's units.

    Attributes:
        direction: +1 where health fails by rising and -1 by falling; None leaves it to the model.
        load: the future load; None leaves it to the model.
        of_first_reading: the threshold was given as a share of the first reading.
        may_thin: the draws of the parameters are antithetic pairs from a narrow posterior, and need not all be used.
    """

    threshold: Quantity
    direction: Quantity | None
    horizon: Quantity | None
    simulate: bool
    paths: int
    key: Key
    load: Future = None
    of_first_reading: bool = False
    may_thin: bool = False


def predict_life(unit_map: UnitMap, tracked: Tracked, options: PredictionOptions) -> tuple[Life, Quantity]:
    """Remaining life in closed form or by simulated first passage, mixed over any draws of the parameters.

    Also returns the share of each unit's draws that diverged.
    """
    model, scale, members = tracked.model, tracked.scale, tracked.draws or tracked.estimate
    xp, shape, count = library(tracked), members.log_likelihood.shape, draw_count(tracked.parameters)
    threshold, direction = scale.to_internal(options.threshold, LEVEL), options.direction
    if direction is None:
        # All draws share the estimate's direction, even one that would take failure to lie the other way.
        direction = unit_map(failing_side, (to_internal(model, scale),), (tracked.estimate.now, threshold))
    limit, future = Limit(threshold, direction), scenarios_by_draw(tracked, options.load)
    only_pace = future is None or future.profile is None
    horizon = xp.full(shape, np.inf if options.horizon is None else options.horizon, float)
    lost = members.is_lost(tracked.counts)

    if is_closed := has_life_law(model) and only_pace and not options.simulate:
        function, shared = bound(_closed_form, model, tracked.parameters, scale, options.key, False)
        floats = 8 * count * sum(leaf.size for leaf in jax.tree.leaves(members.belief)) // members.health.size
        law = unit_map(function, shared, (limit, (members.belief, members.now)), floats_per_unit=floats, precise=True)
    else:
        function, shared = bound(_simulated, model, tracked.parameters, scale, options.key, True)
        paths, traced = _share(options.paths, count), xp is jnp
        passage = unit_map(
            function,
            (*shared, None if options.horizon is None else scale.to_internal(options.horizon, TIME), paths, traced),
            (limit, tracked.seeds, (members.belief, members.now, future)),
            heavy=True,
            floats_per_unit=count * paths * (4 * model.dim + 16) + _floats(future),
            description="Simulating",
        )
        # NumPy sorts far faster than XLA does on a CPU.
        law = SampledLaw(passage.lives if traced else np.sort(passage.lives), passage.failed)
        lost |= passage.diverged
        if options.horizon is None:
            horizon = scale.to_user(xp.asarray(passage.horizon, float), TIME)
    if future is not None:
        lost |= xp.isnan(future.pace.ramp.totals).reshape(*shape, -1).any(-1)
        law = UnderLoad(law, future.pace) if only_pace else law
    law, status = Stretched(law, xp.full(shape, scale.time, float)), tracked.status
    if not is_closed:
        status = xp.maximum(status, step_status(unit_map, tracked, _keeps_loads(options.load)))

    floats = 200 * count + _floats(law)
    if tracked.draws is None:
        status, share = xp.maximum(status, lost * int(Status.DIVERGED)), xp.zeros(shape)
        chances = unit_map(outcome, (), (law, horizon, status), floats_per_unit=floats, precise=True)
    else:
        items = law, horizon, lost, status
        weights, horizon, share, chances = unit_map(mixed_outcome, (), items, floats_per_unit=floats, precise=True)
        law = MixtureLaw(law, weights, chances[0])
        if options.may_thin and is_closed:
            pairs = unit_map(MirroredMixture.pairs_for, (), (law,), floats_per_unit=floats, precise=True)
            law = MirroredMixture(law.members, weights, law.failed, pairs)
    p_failed, p_never, status = chances
    return Life(law, horizon, p_failed, p_never, direction, status, tracked.seeds), share


def forecast_health(
    unit_map: UnitMap, tracked: Tracked, ahead: Quantity, levels: Quantity, paths: int, key: Key, load: Future
) -> Quantity:
    """Quantiles of true health, shaped (units, times, levels), at times `ahead` of each unit's last reading."""
    scale, members, count = tracked.scale, tracked.draws or tracked.estimate, draw_count(tracked.parameters)
    future, paths = scenarios_by_draw(tracked, load), _share(paths, count)
    bands = unit_map(
        _health_bands,
        (bound(_health_paths, tracked.model, tracked.parameters, scale, key, True), levels, paths),
        (scale.to_internal(ahead, TIME), tracked.seeds, (members.belief, members.now, future)),
        heavy=True,
        floats_per_unit=4 * count * paths * (ahead.shape[1] + tracked.model.dim) + _floats(future),
        description="Forecasting",
    )
    is_void = step_status(unit_map, tracked, _keeps_loads(load)) >= int(Status.DIVERGED)
    return library(bands).where(
        library(bands).reshape(is_void, (-1, 1, 1)), np.nan, scale.to_user(bands.astype(float), LEVEL)
    )


def _keeps_loads(future: Future) -> bool:
    return future is None or isinstance(future, str)


def _share(paths: int, draws: int) -> int:
    """Paths for each draw: enough to resolve its own tails. Pooled, they are at least as many as were asked for."""
    return -(-paths // min(draws, 4))


def _floats(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(tree))


def _closed_form(model: Model, key: PRNGKeyArray, limit: Limit, own: tuple[Belief, Step]) -> Law:
    return model.life_law(*own, limit)


def _unit_key(key: PRNGKeyArray, seed: UInt32[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.fold_in(key, _FUTURE), seed)


def _each_scenario(function: Callable[..., PyTree], paths: int, key: PRNGKeyArray, future: LoadScenarios) -> PyTree:
    """`function(paths, key, pace, profile)` for each scenario, with its share of the paths."""
    count = len(future.pace.start)
    return jax.vmap(partial(function, -(-paths // count)))(jax.random.split(key, count), *future)


def _simulated(
    model: Model,
    key: PRNGKeyArray,
    horizon: Number | None,
    paths: int,
    sort: bool,
    limit: Limit,
    seed: UInt32[Array, ""],
    own: Own,
) -> Passage:
    """The horizons are in calendar time. So are the lives, unless the loads only change the pace."""
    (belief, now, future), key = own, _unit_key(key, seed)
    simulate = partial(sorted_passage if sort else first_passage, model, belief, now, limit)
    if future is None:
        return simulate(horizon, paths, key, None)

    def walk(paths: int, key: PRNGKeyArray, pace: Pace, profile: LoadProfile | None) -> Passage:
        reach = None if horizon is None else jax.vmap(Pace.elapsed, (0, None))(pace, horizon).max()
        passage = simulate(reach, paths, key, profile)
        return passage._replace(horizon=jax.vmap(Pace.duration, (0, None))(pace, passage.horizon).min())

    def scenario(paths: int, key: PRNGKeyArray, pace: Pace, profile: LoadProfile | None) -> Passage:
        passage = walk(paths, key, take_units(pace, None), profile)
        return passage._replace(lives=jax.vmap(pace.duration)(passage.lives))

    if future.profile is None:
        return walk(paths, key, *future)
    lives, failed, horizons, diverged = _each_scenario(scenario, paths, key, future)
    return Passage(lives.ravel(), failed.mean(), horizons.min(), diverged.any())


def _health_paths(
    model: Model, key: PRNGKeyArray, paths: int, ahead: Float[Array, " times"], seed: UInt32[Array, ""], own: Own
) -> tuple[Float[Array, "*scenarios times paths"], Float[Array, "*scenarios paths"]]:
    def scenario(paths: int, key: PRNGKeyArray, pace: Pace, profile: LoadProfile | None) -> tuple[Array, Array]:
        return health_paths(model, belief, now, jax.vmap(pace.elapsed)(ahead), paths, key, profile)

    (belief, now, future), key = own, _unit_key(key, seed)
    if future is None:
        return health_paths(model, belief, now, ahead, paths, key)
    health, log_weights = _each_scenario(scenario, paths, key, future)
    return nan_where(jnp.isnan(future.pace.ramp.totals).any(), health), log_weights


def _health_bands(
    walker: tuple[Callable[..., tuple[Array, Array]], tuple],
    levels: Float[Array, " levels"],
    paths: int,
    ahead: Float[Array, " times"],
    seed: UInt32[Array, ""],
    own: Own,
) -> Float[Array, "times levels"]:
    """Quantiles of the paths of all draws and scenarios. Those that diverged are left out, unless most did."""
    order = jnp.argsort(ahead)
    health, log_weights = walker[0](*walker[1], paths, ahead[order], seed, own)
    health = jnp.where(jnp.isnan(health).any(-1, keepdims=True), jnp.nan, health)
    health = jnp.moveaxis(health, -2, 0).reshape(len(ahead), -1)
    bands = jax.vmap(sample_quantiles, (0, None, None))(health, log_weights.ravel(), levels)
    return jnp.where(jnp.isnan(health).mean(1, keepdims=True) > 0.5, jnp.nan, bands)[jnp.argsort(order)]


def checked_paths(paths: int) -> int:
    if paths < 1:
        raise InputError(f"paths must be at least 1, not {paths}.")
    return int(paths)
