"""Train `auto`'s network on simulated fleets.

    python -m benchmarks.train_auto simulate FOLDER [--fleets 20000] [--seed 0]
    python -m benchmarks.train_auto train FOLDER [--steps 10000] [--rate 0.008] [--start WEIGHTS] [--output WEIGHTS]

No measured data are used. The output replaces jaxprog/methods/auto/network.npz unless it is named. The commands that
made the shipped weights are in docs/auto.md.
"""

import argparse
import time
from functools import partial
from importlib.resources import files
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

from benchmarks.auto_tasks import SIZES, read_tasks, write_tasks
from jaxprog.life.quantile_laws import SCORES
from jaxprog.methods.auto.calibration import response_at
from jaxprog.methods.auto.features.baselines import BASELINES, remaining_of
from jaxprog.methods.auto.network.combiner import COMBINER_HEADS, COMBINER_INPUTS, combined
from jaxprog.methods.auto.network.decoder import KNOT_SCORES, decode, decoder_heads
from jaxprog.methods.auto.network.encoder import encode, encoder_heads
from jaxprog.methods.auto.network.regressions import regress
from jaxprog.methods.auto.processes.models import PROCESSES
from jaxprog.numerics.interpolation import interpolated
from jaxprog.numerics.regression import mean_of
from jaxprog.numerics.vectorising import take_units
from jaxprog.runtime.compilation import compiler_options

ENCODER_WIDTH, DECODER_WIDTH, COMBINER_WIDTH = 96, 128, 48
# The encoder's inputs besides a case's, and the decoder's besides the encoder's hidden layer.
ENCODER_EXTRAS, DECODER_EXTRAS = 2 * (BASELINES + PROCESSES) + 1, 50 + 2 * PROCESSES
LEVELS = stats.norm.cdf(KNOT_SCORES)
# The knots that are nearest to the ends of a 90% interval.
LOW, HIGH = 2, 6
# Over the normal density every quantile's loss would count alike. The far tails are noisy, and count for less.
EMPHASIS = np.array([0.1, 0.4, 1.5, 1, 1, 1, 1.5, 0.4, 0.1]) / stats.norm.pdf(KNOT_SCORES) / 7
# The weights of the lesser losses: each regression's own error, imputation for training units and for queries, and
# the error that units share.
OWN_ERROR, IMPUTED_TRAINING, IMPUTED_QUERIES, COPULA = 0.06, 0.15, 0.05, 0.1
# The decoder's own quantiles get this share of the loss, because the recalibration rests on them.
DECODER_ALONE = 0.4
KNOTS = np.flatnonzero(np.isin(SCORES.round(6), KNOT_SCORES.round(6)))
WARM_UP, REPORT_EVERY = 100, 2000


def losses(weights, task):
    """The loss of one fleet; and, to watch, the log of its interval score and its coverage."""
    task = jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == np.float16 else leaf, task)
    regressions, _, training = regress(weights, task.landmarks)
    queries, offset = encode(weights, regressions.baseline_errors, task.queries), task.queries.offset[:, None]
    decoded = decode(weights, regressions, task.queries, queries)
    at_scores = jax.vmap(response_at, (None, 0))(jnp.asarray(SCORES), decoded.quantiles)
    quantiles, shared = jax.vmap(partial(combined, weights))(decoded, at_scores, task.by_age)
    truth, quantiles = jnp.log(task.remaining[:, None] + offset), quantiles[:, KNOTS]
    lives = remaining_of(quantiles, offset)

    def pinball_loss(quantiles):
        # The floor on life must not stop the gradient of a quantile that lies beneath it.
        floored = jax.lax.stop_gradient(jnp.log(remaining_of(quantiles, offset) + offset) - quantiles)
        excess = quantiles + floored - truth
        return (excess * ((excess > 0) - LEVELS)) @ EMPHASIS

    pinball = (1 - DECODER_ALONE) * pinball_loss(quantiles) + DECODER_ALONE * pinball_loss(decoded.quantiles)
    pinball += OWN_ERROR * jnp.abs(decoded.means - truth).sum(1)
    # Dividing by the predicted spread keeps the score proper, and makes easy and hard fleets count alike.
    spread = (quantiles[:, HIGH] - quantiles[:, LOW]) / (KNOT_SCORES[HIGH] - KNOT_SCORES[LOW])
    loss = jnp.sum(task.asked * pinball / jax.lax.stop_gradient(spread + 0.004)) / (task.asked.sum() + 8)

    censored = task.landmarks.censored & (task.beyond > 0) & (task.landmarks.weights.sum(1) > 0)
    beyond = jnp.log(jnp.maximum(task.beyond, 0) + task.landmarks.cases.offset[:, -1])
    loss += IMPUTED_TRAINING * imputation_loss(take_units(training, np.s_[:, -1]), beyond, censored)
    loss += IMPUTED_QUERIES * imputation_loss(queries, truth[:, 0], task.asked)

    scores = jax.vmap(interpolated, (0, 0, None))(truth[:, 0], quantiles, jnp.asarray(KNOT_SCORES))
    loss += COPULA * copula_loss(jax.lax.stop_gradient(scores), shared, task.asked & task.distinct)

    low, high, actual = (jnp.minimum(each, 3) for each in (lives[:, LOW], lives[:, HIGH], task.remaining))
    score = high - low + 20 * (jnp.maximum(low - actual, 0) + jnp.maximum(actual - high, 0))
    covered = jnp.abs(scores) < stats.norm.ppf(0.95)
    return loss, (jnp.log(mean_of(score, task.asked) + 0.01), mean_of(covered, task.asked))


def imputation_loss(encoded, truth, counted):
    """The negative log-likelihood of a Laplace distribution."""
    scale = encoded.imputed_scale + 0.005
    return jnp.sum(counted * (jnp.abs(truth - encoded.imputed) / scale + jnp.log(scale))) / (counted.sum() + 4)


def copula_loss(scores, shared, counted):
    """The deviance of a one-factor Gaussian copula, for each unit."""
    shared = 0.98 * shared + 1e-4
    precision = 1 + jnp.sum(counted * shared / (1 - shared))
    pull = jnp.sum(counted * jnp.sqrt(shared) * scores / (1 - shared))
    own = jnp.sum(counted * (scores**2 / (1 - shared) + jnp.log1p(-shared)))
    return (own + jnp.log(precision) - pull**2 / precision) / len(counted)


def initial_weights(rng, inputs):
    """The output layers start small, so that training starts from the defaults in the encoder."""
    shapes = {
        "encoder0": (inputs + ENCODER_EXTRAS, ENCODER_WIDTH),
        "encoder1": (ENCODER_WIDTH, ENCODER_WIDTH),
        "encoder2": (ENCODER_WIDTH, sum(encoder_heads(BASELINES + PROCESSES).values())),
        "decoder0": (ENCODER_WIDTH + DECODER_EXTRAS, DECODER_WIDTH),
        "decoder1": (DECODER_WIDTH, DECODER_WIDTH),
        "decoder2": (DECODER_WIDTH, sum(decoder_heads(PROCESSES).values())),
        "combiner0": (DECODER_WIDTH + COMBINER_INPUTS, COMBINER_WIDTH),
        "combiner1": (COMBINER_WIDTH, COMBINER_WIDTH),
        "combiner2": (COMBINER_WIDTH, len(COMBINER_HEADS)),
    }
    weights = {}
    for name, (rows, columns) in shapes.items():
        weights[name] = rng.normal(size=(rows, columns)) / rows**0.5 * (0.1 if name.endswith("2") else 1)
        weights[f"{name}_bias"] = np.zeros(columns)
    return jax.tree.map(jnp.float32, weights)


def train(folder, steps, rate, start, output):
    rng, tasks = np.random.default_rng(steps), {size: read_tasks(folder, size) for size in SIZES}
    weights = initial_weights(rng, tasks[SIZES[0]].queries.inputs.shape[-1]) | dict(np.load(start) if start else {})
    optimiser = optax.chain(optax.clip_by_global_norm(2.0), optax.contrib.muon(1.0, weight_decay=0.02))

    @partial(jax.jit, compiler_options=compiler_options(is_low=True))
    @partial(jax.grad, has_aux=True)
    def gradient_of(weights, batch):
        loss, scores = jax.vmap(partial(losses, weights))(batch)
        return loss.mean(), jnp.stack(scores).mean(1)

    @jax.jit
    def update(weights, state, gradient, rate):
        sound = jnp.isfinite(optax.tree.norm(gradient))
        updates, state = optimiser.update(
            jax.tree.map(lambda leaf: jnp.where(sound, leaf, 0), gradient), state, weights
        )
        # Muon leaves the biases to Adam, which wants a lower rate.
        updates = jax.tree.map(lambda leaf: leaf * rate * (1 if leaf.ndim == 2 else 0.2), updates)
        return optax.apply_updates(weights, updates), state

    state, log, began = optimiser.init(weights), {size: [] for size in SIZES}, time.time()
    for step in range(1, steps + 1):
        size = SIZES[rng.choice(len(SIZES), p=[each.share_of_steps for each in SIZES])]
        batch = take_units(tasks[size], rng.integers(len(tasks[size].asked), size=size.batch))
        gradient, scores = gradient_of(weights, batch)
        # The rate warms up, holds, and then falls in a straight line to almost nothing.
        schedule = min(step / WARM_UP, 1, 1.4 * (1 - step / steps) + 0.01)
        weights, state = update(weights, state, gradient, rate * schedule)
        log[size].append(np.asarray(scores))
        if step % REPORT_EVERY == 0 or step == steps:
            means = (f"{size.most}: {np.nanmean(each, axis=0).round(3)}" for size, each in log.items() if each)
            print(step, f"{time.time() - began:.0f} s", *means, flush=True)
            log = {size: [] for size in SIZES}
            np.savez(output, **weights)


def simulate(folder, count, seed):
    folder.mkdir(parents=True, exist_ok=True)
    for size in SIZES:
        written = write_tasks(folder, size, count * size.share_of_fleets, seed)
        print(f"{written} fleets of {size.fewest} to {size.most} units", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("stage", choices=["simulate", "train"])
    parser.add_argument("folder", type=Path, help="holds the simulated fleets")
    parser.add_argument("--fleets", type=int, default=20000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=10000)
    parser.add_argument("--rate", type=float, default=0.008)
    parser.add_argument("--start", type=Path, help="weights to carry on from")
    parser.add_argument("--output", type=Path, default=files("jaxprog.methods.auto") / "network.npz")
    options = parser.parse_args()
    if options.stage == "simulate":
        simulate(options.folder, options.fleets, options.seed)
    else:
        train(options.folder, options.steps, options.rate, options.start, options.output)


if __name__ == "__main__":
    main()
