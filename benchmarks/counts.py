"""How often the 90% interval of `failure_count` holds the true number of failures, on simulated fleets.

    python -m benchmarks.counts [MODEL ...] [--fits 200] [--train 8]

Each fit sees a few units of a Wiener process, and then counts the failures of 128 young ones over a period in which
about half fail. `independent` is the same without the error that the units share through the fit.
"""

import argparse
import warnings

import numpy as np

import jaxprog as jp
from benchmarks import versions
from jaxprog.maintenance.spares import poisson_binomial

TRUTH = jp.WienerProcess(drift=1.0, drift_sd=0.2, diffusion=0.3, noise_sd=0.2, initial_sd=0.2)
TIMES, THRESHOLD, EARLY, RUNNING, WITHIN = np.arange(1.0, 17), 10.0, 2, 128, 8.0


def covered(life, remaining, within):
    """The chance that the count lies in its 90% interval, with ties at the ends split at random; with the shared
    error, and without."""
    working = ~np.isin(life.status, ["failed", "diverged"])
    count = np.sum(remaining[working] <= within)

    def inside(chances):
        below, at = chances[:count].sum(), max(chances[count], 1e-12)
        return np.clip((0.95 - below) / at, 0, 1) - np.clip((0.05 - below) / at, 0, 1)

    return inside(life.failure_count(within)), inside(poisson_binomial(life.cdf(within)[working]))


def coverage(model, fits, train):
    def once(seed):
        fit = jp.fit(model, jp.simulate(TRUTH, TIMES, train, key=2 * seed), threshold=THRESHOLD)
        running = jp.simulate(TRUTH, TIMES[:EARLY], RUNNING, threshold=THRESHOLD, key=2 * seed + 1)
        return covered(jp.predict(fit, running, THRESHOLD), running.remaining_life, WITHIN)

    with warnings.catch_warnings(action="ignore", category=jp.JaxprogWarning):
        return np.mean([once(seed) for seed in range(fits)], axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=["wiener", "auto"])
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--train", type=int, default=8, help="units in a training fleet")
    options = parser.parse_args()
    for model in options.models:
        shared, independent = coverage(model, options.fits, options.train)
        print(f"{model:16s} covered {shared:.3f}, independent {independent:.3f}", flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
