"""The model that the speed benchmarks share, written as a user would write it, and their simulated fleet."""

import jax.numpy as jnp
import numpy as np

import jaxprog as jp
from benchmarks.fleets import crossings

THRESHOLD = 4.0


def _stay(x, t, dt, load):
    return x


def _decays(x, t, load):
    return sum(x[i] * jnp.exp(-x[i + 1] * t) for i in range(0, len(x), 2))


def _decay_each(x, t, load):
    return x[::2] * jnp.exp(-x[1::2] * t)


def decay_model(states=2, apart=False):
    """Decays A·exp(-B·t), where each pair (A, B) is a random walk. Their sum is read, or each of them `apart`."""
    pairs = range(1, states // 2 + 1)
    return jp.StateSpaceModel(
        initial_mean=[value for pair in pairs for value in (1.0, 0.01 * pair)],
        initial_sd=[0.05, 0.003] * len(pairs),
        step=_stay,
        process_sd=[1e-3, 1e-4] * len(pairs),
        measure=_decay_each if apart else _decays,
        noise_sd=0.01,
    )


def gamma_wear(units, readings, seed):
    """Times, noisy readings, and the ages at which wear reaches `THRESHOLD`, for Gamma processes of random pace."""
    rng, times = np.random.default_rng(seed), np.arange(1.0, 121)
    wear = (rng.gamma(2.0, 0.05, (units, len(times))) * rng.lognormal(0, 0.15, (units, 1))).cumsum(1)
    values = wear[:, :readings] + rng.normal(0, 0.05, (units, readings))
    return times[:readings], values, crossings(np.broadcast_to(times, wear.shape), wear, THRESHOLD)
