"""Train `auto`'s network on simulated fleets.

    python -m benchmarks.train_auto simulate FOLDER [--fleets 60000] [--seed 0]
    python -m benchmarks.train_auto train FOLDER [--steps 30000] [--start WEIGHTS] [--output WEIGHTS]

No measured data are used. The output replaces jaxprog/methods/auto/network.npz unless it is named.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

from benchmarks import fleets
from jaxprog.core.numerics.vectorising import take_units
from jaxprog.core.readings import Rows
from jaxprog.methods.auto import network
from jaxprog.methods.auto.cases import Cases, Landmarks, cases_of, conditions_from, examples_of
from jaxprog.methods.auto.records import interpolated, mean_of, record
from jaxprog.methods.auto.reference import lives_at, reference_of
from jaxprog.methods.auto.trends import Trends, follow, snapshot
from jaxprog.runtime.compilation import compiler_options

HIDDEN, DECODER = 96, 128
# For each padded size of fleet: the fewest units, its share of the fleets, the fleets in a batch, its share of the steps,
# and the units to predict.
SIZES = {4: (1, 0.38, 24, 0.22, 24), 12: (5, 0.35, 16, 0.3, 32), 36: (13, 0.21, 8, 0.3, 64), 128: (37, 0.06, 3, 0.18, 128)}
LEVELS = stats.norm.cdf(network.KNOT_SCORES)
# Over the normal density every quantile's loss would count alike. The far tails are noisy, and count for less.
EMPHASIS = np.array([0.1, 0.4, 1.5, 1, 1, 1, 1.5, 0.4, 0.1]) / stats.norm.pdf(network.KNOT_SCORES) / 7


class Task(NamedTuple):
    """A fleet's examples and its units' true remaining lives; and cases to predict, with theirs."""

    examples: Landmarks
    beyond: jax.Array
    queries: Cases
    remaining: jax.Array
    asked: jax.Array
    distinct: jax.Array


def draws(rng, size):
    """The arguments of `prepare`, without end. Each fleet serves twice, with other units and a lower threshold."""
    fewest, queries = SIZES[size][0], SIZES[size][4]
    while True:
        fleet = fleets.simulate(rng, size + queries)
        for each in fleet, fleet.reversed()._replace(threshold=fleet.threshold * rng.uniform(0.5, 1)):
            yield draw(rng, each, rng.integers(fewest, size + 1), size, queries)


def draw(rng, fleet, units, size, queries):
    """The first `units` train, padded to `size`. Everything is scaled as a fit would scale it."""
    times, values, level = fleet.times, fleet.values, fleet.threshold
    seen = np.where(fleet.observed, values, np.nan)[:units]
    start, ages = np.median(seen[:, 0]), np.where(fleet.observed, times, 0)[:units].max(1)
    reach = np.nanmax(seen, axis=1) - start
    rise, oldest = max(min(reach.max(), 10 * np.quantile(reach, 0.9, method="lower")), 0.02 * level), ages.max()
    asked_level = level * np.exp(rng.uniform(-0.3, 0.3) * (rng.random() < 0.2))
    if level > 1.5 * rise and rng.random() < 0.2:
        level *= np.exp(rng.uniform(-0.5, 0.5))
    # Life ends when true wear meets the level for some users, and when the readings do for others.
    lives_at_level = fleet.true_lives if rng.random() < 0.35 else fleet.read_lives
    lives = lives_at_level(asked_level)
    typical = min(np.median(lives), fleets.HORIZON)
    lives = np.minimum(lives, fleets.HORIZON * max(typical, 0.1))

    # The age of a cut must not depend on the unit's own life.
    who, kind = units + np.arange(queries), rng.random(queries)
    span = np.where(kind < 0.65, 0.9 * typical, np.where(kind < 0.8, 1.6 * typical, np.roll(lives[who], 1)))
    cuts = span * rng.uniform(0.03, 1, queries)
    if (lives[:units] > ages).mean() > 0.4 and rng.random() < 0.5:  # The fleet that was fitted is the one predicted.
        own = min(units, queries) if units > 4 else 3 * units
        who[:own] = np.arange(own) % units
        cuts[:own] = ages[who[:own]] * np.where((np.arange(own) < units) & (rng.random(own) < 0.8), 1, rng.uniform(0.4, 1.5, own))
        cuts[own:] = np.where(rng.random() < 0.5, cuts[own:], -1)
    known = (times[who] <= cuts[:, None]) & (rng.random((queries, 1)) > 0.02)
    now = np.where(known, times[who], 0).max(1)
    now = np.where(known.any(1) | (rng.random(queries) < 0.7), now, np.maximum(cuts, 0))
    asked = (cuts >= 0) & (now < lives[who]) & (lives[who] > times[who, 0])
    distinct = np.isin(np.arange(queries), np.unique(who, return_index=True)[1])

    def rows(index, mask):
        age = times[index] / oldest
        wear = np.where(mask, (values[index] - start) / rise, np.nan)
        return Rows(age, np.diff(age, prepend=0) * mask, wear[..., None], fleet.loads[index])

    padded = np.minimum(np.arange(size), units - 1)
    training = rows(padded, fleet.observed[padded] & (np.arange(size) < units)[:, None])
    running = rows(who, known)
    if rng.random() < 0.06:
        running.load[rng.random(queries) < 0.5, :, : rng.integers(1, 5)] = np.nan
    beyond = (np.minimum(lives_at_level(level), fleets.HORIZON * max(typical, 0.1))[padded] - ages[padded]) / oldest
    levels = (np.array([level, asked_level]) - start) / rise
    truth = now / oldest, (lives[who] - now) / oldest, asked, distinct
    return training, fleet.categorical, levels, beyond, running, *truth


@partial(jax.jit, compiler_options=compiler_options(hasty=True))
@jax.vmap
def prepare(training, categorical, levels, beyond, running, now, remaining, asked, distinct):
    records = jax.vmap(partial(record, levels[:1]))(training)
    reference, scores, seen = reference_of(records)
    conditions = conditions_from(reference, records, categorical)
    lives = lives_at(reference, scores, seen, records, levels[0], records.lives[:, 0])
    examples = examples_of(reference, conditions, lives, records, records.lives[:, 0])
    blank = jax.tree.map(jnp.asarray, Trends.blank((), len(categorical)))
    units = snapshot(jax.vmap(lambda rows: follow(blank, rows)[0])(running))._replace(age=now)
    queries = cases_of(reference, conditions, lives, units, levels[1])
    return Task(examples, beyond / lives.typical, queries, jnp.maximum(remaining, 0) / lives.typical, asked, distinct)


def simulate(folder, count, seed):
    folder.mkdir(parents=True, exist_ok=True)
    for size, (_, share, batch, *_) in SIZES.items():
        source, parts, began = draws(np.random.default_rng([seed, size]), size), [], time.time()
        while len(parts) * batch < count * share:
            tasks = jax.device_get(prepare(*stacked([next(source) for _ in range(batch)], np.stack)))
            finite = [np.isfinite(leaf).reshape(batch, -1).all(1) for leaf in jax.tree.leaves(tasks)]
            tasks = tasks._replace(examples=tasks.examples._replace(cases=halved(tasks.examples.cases)))
            parts.append(take_units(tasks._replace(queries=halved(tasks.queries)), np.all(finite, 0) & tasks.asked.any(1)))
        tasks = stacked(parts, np.concatenate)
        np.savez(folder / f"{size}-{seed}.npz", *jax.tree.leaves(tasks))
        print(f"{len(tasks.asked)} fleets of up to {size} units in {time.time() - began:.0f} s", flush=True)


def stacked(trees, join):
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def halved(cases):
    """Half precision lets a hundred thousand fleets fit in memory."""
    return cases._replace(inputs=cases.inputs.astype(np.float16), loads=cases.loads.astype(np.float16))


def losses(weights, task):
    """The loss of one fleet; the log of its interval score; and its coverage."""
    task = jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == np.float16 else leaf, task)
    regressions, _, encoded = network.regress(weights, task.examples)
    queries, offset = network.encode(weights, regressions.baselines, task.queries), task.queries.offset[:, None]
    decoded = network.decode(weights, regressions, task.queries, queries)
    truth = jnp.log(task.remaining[:, None] + offset)
    lives = network.remaining_of(decoded.quantiles, offset)
    # The floor on life must not stop the gradient of a quantile that lies beneath it.
    excess = decoded.quantiles + jax.lax.stop_gradient(jnp.log(lives + offset) - decoded.quantiles) - truth
    # Dividing by the predicted width keeps the score proper, and makes easy and hard fleets count alike.
    width = jax.lax.stop_gradient(decoded.quantiles[:, 6] - decoded.quantiles[:, 2]) / 3.2 + 0.01
    pinball = (excess * ((excess > 0) - LEVELS)) @ EMPHASIS + 0.06 * jnp.abs(decoded.means - truth).sum(1)
    loss = jnp.sum(task.asked * pinball / width) / (task.asked.sum() + 8)

    # Laplace likelihoods teach the imputation of censored lives.
    def imputation(mean, scale, truth, counts):
        return jnp.sum(counts * (jnp.abs(truth - mean) / (scale + 0.01) + jnp.log(scale + 0.01))) / (counts.sum() + 4)

    counts = task.examples.censored & (task.beyond > 0) & (task.examples.weights.sum(1) > 0)
    beyond = jnp.log(jnp.maximum(task.beyond, 0) + task.examples.cases.offset[:, -1])
    loss += 0.15 * imputation(encoded.mean[:, -1, -1], encoded.scale[:, -1, -1], beyond, counts)
    loss += 0.05 * imputation(queries.mean[:, -1], queries.scale[:, -1], truth[:, 0], task.asked)

    # The likelihood of a one-factor Gaussian copula teaches the share of the error that units have in common.
    knots = jnp.asarray(network.KNOT_SCORES)[:, None]
    scores = jax.lax.stop_gradient(jax.vmap(interpolated, (0, 0, None))(truth[:, 0], decoded.quantiles, knots)[:, 0])
    counts, shared = task.asked & task.distinct, 0.98 * decoded.shared + 1e-4
    precision = 1 + jnp.sum(counts * shared / (1 - shared))
    pull = jnp.sum(counts * jnp.sqrt(shared) * scores / (1 - shared))
    copula = jnp.sum(counts * (scores**2 / (1 - shared) + jnp.log1p(-shared))) + jnp.log(precision) - pull**2 / precision
    loss += 0.1 * copula / len(counts)

    low, high, actual = jnp.minimum(lives[:, 2], 3), jnp.minimum(lives[:, 6], 3), jnp.minimum(task.remaining, 3)
    score = high - low + 20 * (jnp.maximum(low - actual, 0) + jnp.maximum(actual - high, 0))
    return loss, (jnp.log(mean_of(score, task.asked) + 0.01), mean_of(jnp.abs(scores) < 1.645, task.asked))


def initial(rng, inputs):
    sizes = {
        "encoder0": (inputs + 15, HIDDEN),
        "encoder1": (HIDDEN, HIDDEN),
        "encoder2": (HIDDEN, network.ENCODED),
        "decoder0": (HIDDEN + 50, DECODER),
        "decoder1": (DECODER, DECODER),
        "decoder2": (DECODER, network.DECODED),
    }
    weights = {name: rng.normal(size=size) / size[0] ** 0.5 * (0.1 if name[-1] == "2" else 1) for name, size in sizes.items()}
    weights |= {f"{name}_bias": np.zeros(size[1]) for name, size in sizes.items()}
    return jax.tree.map(jnp.float32, weights)


def load(folder):
    """For each size, the files' tasks."""
    structure = jax.tree.structure(Task(Landmarks(Cases(*range(5)), 0, 0, 0), 0, Cases(*range(5)), 0, 0, 0))
    return {
        size: [structure.unflatten(np.load(path).values()) for path in sorted(folder.glob(f"{size}-*.npz"))]
        for size in SIZES
    }


def train(folder, steps, start, output, rate):
    rng, tasks = np.random.default_rng(steps), load(folder)
    weights = dict(np.load(start)) if start else initial(rng, tasks[4][0].queries.inputs.shape[-1])
    optimiser = optax.chain(optax.clip_by_global_norm(2.0), optax.contrib.muon(1.0, weight_decay=0.02))

    @partial(jax.jit, compiler_options=compiler_options(hasty=True))
    def step(weights, state, batch, rate):
        def mean_loss(weights):
            loss, scores = jax.vmap(partial(losses, weights))(batch)
            return loss.mean(), jnp.stack(scores).mean(1)

        gradient, scores = jax.grad(mean_loss, has_aux=True)(weights)
        sound = jnp.isfinite(optax.tree.norm(gradient))
        updates, state = optimiser.update(jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), gradient), state, weights)
        updates = jax.tree.map(lambda leaf: leaf * rate * (1 if leaf.ndim == 2 else 0.2), updates)
        return optax.apply_updates(weights, updates), state, jnp.append(scores, sound)

    state, log, began = optimiser.init(weights), {size: [] for size in SIZES}, time.time()
    for index in range(steps):
        size = rng.choice(list(SIZES), p=[each[3] for each in SIZES.values()])
        counts = np.array([len(each.asked) for each in tasks[size]])
        part = rng.choice(len(counts), p=counts / counts.sum())
        chosen = rng.integers(counts[part], size=SIZES[size][2])
        batch = jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen], tasks[size][part])
        weights, state, scores = step(weights, state, batch, rate * min((index + 1) / 100, 1, 1.4 * (1 - index / steps) + 0.01))
        log[size].append(np.asarray(scores))
        if (index + 1) % 500 == 0 or index + 1 == steps:
            means = (f"{size}: {np.nanmean(each, axis=0).round(3)}" for size, each in log.items() if each)
            print(index + 1, f"{time.time() - began:.0f} s", *means, flush=True)
            log = {size: [] for size in SIZES}
            np.savez(output, **weights)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stage", choices=["simulate", "train"])
    parser.add_argument("folder", type=Path, help="holds the simulated fleets")
    parser.add_argument("--fleets", type=int, default=60000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=30000)
    parser.add_argument("--rate", type=float, default=0.008)
    parser.add_argument("--start", type=Path, help="weights to carry on from")
    parser.add_argument("--output", type=Path, default=Path(network.__file__).with_suffix(".npz"))
    options = parser.parse_args()
    if options.stage == "simulate":
        simulate(options.folder, options.fleets, options.seed)
    else:
        train(options.folder, options.steps, options.start, options.output, options.rate)


if __name__ == "__main__":
    main()
