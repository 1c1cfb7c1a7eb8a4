"""The tasks on which `auto`'s network is trained: a simulated fleet to fit, and units to predict with their lives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import fleets
from jaxprog.methods.auto.features.cases import Cases, cases_of
from jaxprog.methods.auto.features.conditions import conditions_of
from jaxprog.methods.auto.features.landmarks import Landmarks, landmarks_of
from jaxprog.methods.auto.features.lives import life_table
from jaxprog.methods.auto.features.records import record
from jaxprog.methods.auto.features.reference import SHAPES, reference_of
from jaxprog.methods.auto.landmarking import AgePrediction, regress_by_age
from jaxprog.methods.auto.learning import FURTHEST_LEVEL, at_its_age, imputed_lives
from jaxprog.methods.auto.network.baseline_errors import BaselineErrors
from jaxprog.methods.auto.network.encoder import encode
from jaxprog.methods.auto.network.layers import shipped_weights
from jaxprog.methods.auto.tracking import UnitSummary, updated
from jaxprog.model.readings import Rows
from jaxprog.numerics.vectorising import take_units
from jaxprog.runtime.compilation import compiler_options


class Size(NamedTuple):
    """Fleets of `fewest` to `most` training units, and `queries` units to predict, which go `batch` at a time."""

    fewest: int
    most: int
    queries: int
    batch: int
    share_of_fleets: float
    share_of_steps: float


SIZES = (
    Size(1, 4, queries=24, batch=24, share_of_fleets=0.32, share_of_steps=0.17),
    Size(5, 12, queries=32, batch=16, share_of_fleets=0.39, share_of_steps=0.35),
    Size(13, 36, queries=64, batch=8, share_of_fleets=0.23, share_of_steps=0.31),
    Size(37, 128, queries=128, batch=3, share_of_fleets=0.06, share_of_steps=0.17),
)


# How often the network is told the shape of a fleet that has it.
TOLD = {"straight": 0.6, "knee": 0.15}


class Task(NamedTuple):
    """A fleet as the network sees it, with the truth. Times are in typical lives.

    Attributes:
        beyond, remaining: the true remaining lives of the training units at their last readings, and of the queries.
        asked, distinct: which queries are of a unit that still works, and which of a unit that no earlier one is.
        by_age: what the regressions at each age predict for the queries. The shipped weights impute censored lives.
    """

    landmarks: Landmarks
    beyond: jax.Array
    queries: Cases
    remaining: jax.Array
    asked: jax.Array
    distinct: jax.Array
    by_age: AgePrediction


class Problem(NamedTuple):
    """A task's readings, scaled as a fit would scale them. `now` is the age of each running unit."""

    training: Rows
    categorical: np.ndarray
    told: np.ndarray
    fitted_level: float
    asked_level: float
    beyond: np.ndarray
    running: Rows
    now: np.ndarray
    remaining: np.ndarray
    asked: np.ndarray
    distinct: np.ndarray


def write_tasks(folder, size, count, seed):
    """About `count` of them, in one file. Returns how many."""
    source, parts = _problems(np.random.default_rng([seed, size.most]), size), []
    while len(parts) * size.batch < count:
        tasks = jax.device_get(_prepared(_joined(np.stack, [next(source) for _ in range(size.batch)])))
        finite = np.all([np.isfinite(leaf).reshape(size.batch, -1).all(1) for leaf in jax.tree.leaves(tasks)], axis=0)
        landmarks = tasks.landmarks._replace(cases=_halved(tasks.landmarks.cases))
        tasks = tasks._replace(landmarks=landmarks, queries=_halved(tasks.queries))
        parts.append(take_units(tasks, finite & tasks.asked.any(1)))
    tasks = _joined(np.concatenate, parts)
    np.savez(folder / f"{size.most}-{seed}.npz", *jax.tree.leaves(tasks))
    return len(tasks.asked)


def read_tasks(folder, size):
    """Those of every seed."""
    cases = Cases(*Cases._fields)
    structure = jax.tree.structure(
        Task(Landmarks(cases, 0, 0, 0), 0, cases, 0, 0, 0, AgePrediction(*AgePrediction._fields))
    )
    paths = sorted(folder.glob(f"{size.most}-*.npz"))
    files = [np.load(path) for path in paths]
    return structure.unflatten(np.concatenate([file[name] for file in files]) for name in files[0])


def _joined(join, trees):
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def _halved(cases):
    """Half precision lets a hundred thousand fleets fit in memory."""
    return cases._replace(inputs=cases.inputs.astype(np.float16), loads=cases.loads.astype(np.float16))


def _problems(rng, size):
    """Without end. Each fleet serves twice, the second time with other units and a lower threshold."""
    while True:
        fleet = fleets.simulate(rng, size.most + size.queries)
        for each in fleet, fleet.reversed()._replace(threshold=fleet.threshold * rng.uniform(0.7, 1)):
            yield _problem(rng, each, rng.integers(size.fewest, size.most + 1), size)


def _problem(rng, fleet, units, size):
    """The fleet's first `units` train."""
    seen, level = np.where(fleet.observed, fleet.values, np.nan)[:units], fleet.threshold
    start, ages = np.median(seen[:, 0]), np.where(fleet.observed, fleet.times, 0)[:units].max(1)
    reach = np.nanmax(seen, axis=1) - start
    rise = max(min(reach.max(), 10 * np.quantile(reach, 0.9, method="lower")), level / FURTHEST_LEVEL)
    # A threshold may lie between the levels of a fit's grid, which are further apart beyond the data.
    asked_level = level * np.exp(rng.uniform(-0.3, 0.3) * (rng.random() < 0.2))
    if level > 1.5 * rise and rng.random() < 0.2:
        level *= np.exp(rng.uniform(-0.5, 0.5))
    # Life ends when true wear meets the level for some users, and when the readings do for others.
    lives_at = fleet.true_lives if rng.random() < 0.35 else fleet.read_lives
    lives = lives_at(asked_level)
    typical = min(np.median(lives), fleets.HORIZON)
    longest = fleets.HORIZON * max(typical, 0.1)
    lives = np.minimum(lives, longest)

    who, cuts = _queries(rng, lives, typical, ages, size.queries)
    known = (fleet.times[who] <= cuts[:, None]) & (rng.random((size.queries, 1)) > 0.02)
    # A unit without readings is mostly new, but may be known to have aged.
    aged = ~known.any(1) & (rng.random(size.queries) >= 0.7)
    now = np.where(aged, np.maximum(cuts, 0), np.where(known, fleet.times[who], 0).max(1))

    def rows(index, mask):
        age, wear = fleet.times[index] / ages.max(), np.where(mask, (fleet.values[index] - start) / rise, np.nan)
        return Rows(age, np.diff(age, prepend=0) * mask, wear[..., None], fleet.loads[index])

    padded, running = np.minimum(np.arange(size.most), units - 1), rows(who, known)
    if rng.random() < 0.06:  # Some running units lack loads.
        running.load[rng.random(size.queries) < 0.5, :, : rng.integers(1, 5)] = np.nan
    return Problem(
        training=rows(padded, fleet.observed[padded] & (np.arange(size.most) < units)[:, None]),
        categorical=fleet.categorical,
        told=np.array([fleet.shape == shape and rng.random() < TOLD[shape] for shape in SHAPES], float),
        fitted_level=(level - start) / rise,
        asked_level=(asked_level - start) / rise,
        beyond=(np.minimum(lives_at(level), longest)[padded] - ages[padded]) / ages.max(),
        running=running,
        now=now / ages.max(),
        remaining=(lives[who] - now) / ages.max(),
        asked=(cuts >= 0) & (now < lives[who]) & (lives[who] > fleet.times[who, 0]),
        distinct=np.isin(np.arange(size.queries), np.unique(who, return_index=True)[1]),
    )


def _queries(rng, lives, typical, ages, count):
    """The units to predict, and the age at which each is cut; negative for one that is not to count.

    `ages` are the training units' last. A cut never depends on the unit's own life, which it would give away.
    """
    units = len(ages)
    who, kind = units + np.arange(count), rng.random(count)
    span = np.select([kind < 0.65, kind < 0.8], [0.9 * typical, 1.6 * typical], np.roll(lives[who], 1))
    cuts = span * rng.uniform(0.03, 1, count)
    if (lives[:units] > ages).mean() > 0.4 and rng.random() < 0.5:  # The fleet that was fitted is the one predicted.
        own = min(units, count) if units > 4 else 3 * units
        who[:own] = np.arange(own) % units
        as_fitted = (np.arange(own) < units) & (rng.random(own) < 0.8)
        cuts[:own] = ages[who[:own]] * np.where(as_fitted, 1, rng.uniform(0.4, 1.5, own))
        cuts[own:] = np.where(rng.random() < 0.5, cuts[own:], -1)
    return who, cuts


@partial(jax.jit, compiler_options=compiler_options(is_low=True))
@jax.vmap
def _prepared(problem):
    records = jax.vmap(partial(record, problem.fitted_level[None]))(problem.training)
    (reference, standings, records), ends = reference_of(records, problem.told), records.lives[:, 0]
    conditions = conditions_of(reference, records, problem.categorical)
    lives = life_table(reference, standings, records, problem.fitted_level, ends)
    blank = jax.tree.map(jnp.asarray, UnitSummary.blank(reference, len(problem.categorical)))
    running = jax.vmap(lambda rows: updated(reference, rows, blank)[1])(problem.running)._replace(age=problem.now)
    landmarks = landmarks_of(reference, conditions, lives, records, ends)
    queries, last = (
        cases_of(reference, conditions, lives, running, problem.asked_level),
        take_units(landmarks.cases, np.s_[:, -1]),
    )
    imputed = imputed_lives(lives, records, ends, last, encode(shipped_weights(), BaselineErrors.of(landmarks), last))
    by_age = regress_by_age(reference.ages / lives.typical, standings, last.loads, *imputed)
    return Task(
        landmarks=landmarks,
        beyond=problem.beyond / lives.typical,
        queries=queries,
        remaining=jnp.maximum(problem.remaining, 0) / lives.typical,
        asked=problem.asked,
        distinct=problem.distinct,
        by_age=jax.vmap(partial(at_its_age, reference, lives, by_age))(running, queries),
    )
