"""`auto` on fresh simulated fleets, as the training fleet grows.

    python -m benchmarks.auto_sizes [--fleets 100] [--sizes 1 3 10 100 2000] [--seed 0]

Each fleet comes from `benchmarks.fleets`, with seeds that training did not use. Every size is fitted to the first units
of the same fleet, and predicts the same 200 others. Each of those is cut at 25, 50 or 75% of the median life. No
fleet or unit is left out for being censored. Lives are capped at three median lives.

    interval   geometric mean over fleets of the 90% interval score of true life, in % of the median life
    covered    share of true lives in the 90% interval; `read`, of the first crossings of the readings
    count      how often the number that fail within half a median life lies in its 90% interval, with the error that
               units share and without it. Ties at the ends are split at random.
"""

import argparse
import dataclasses
import warnings

import numpy as np
import pandas as pd
from scipy import special

import jaxprog as jp
from benchmarks import fleets
from benchmarks.trial import CUTS, LEVELS, scores

TESTED, DRAWS = 200, 2000


def as_fleet(simulated, units, known):
    """Readings fall, so that the direction too must be found."""
    width = known.any(0).nonzero()[0].max(initial=0) + 1
    present = np.flatnonzero(np.isfinite(simulated.loads[0, 0]))
    loads = {
        f"load{column}": np.where(known, simulated.loads[units, :, column], np.nan)[:, :width] for column in present
    }
    values = np.where(known, -simulated.values[units], np.nan)[:, :width]
    fleet = jp.Fleet.from_arrays(simulated.times[units, :width], values, loads=loads)
    categories = tuple((f"load{column}", ()) for column in present if simulated.categorical[column])
    return fleet.replace(labels=dataclasses.replace(fleet.labels, categories=categories))


def count_is_covered(rng, chances, shared, count):
    normal = np.sqrt(shared) * rng.normal(size=(DRAWS, 1)) + np.sqrt(1 - shared) * rng.normal(size=(DRAWS, len(shared)))
    counts = np.sum(special.ndtr(normal) < chances, axis=1)
    return 0.05 < np.mean(counts < count) + rng.random() * np.mean(counts == count) < 0.95


def one_fleet(rng, sizes, model="auto"):
    """A row of scores for each size; none if hardly any unit is still working at its cut."""
    simulated, tested = fleets.simulate(rng, max(sizes) + TESTED), np.s_[-TESTED:]
    level, times = simulated.threshold, simulated.times[tested]
    true, read = simulated.true_lives(level)[tested], simulated.read_lives(level)[tested]
    typical = min(np.median(true), fleets.HORIZON)
    known = times <= np.maximum(typical * np.resize(CUTS, TESTED)[:, None], times[:, :1])
    now = np.where(known, times, 0).max(1)
    if (working := now < np.minimum(true, read)).sum() < 10:
        return
    running, within = as_fleet(simulated, tested, known), 0.5 * typical
    for size in sizes:
        fit = jp.fit(model, as_fleet(simulated, np.s_[:size], simulated.observed[:size]), threshold=-level)
        life = jp.predict(fit, running, -level, direction="falling")
        quantiles, chances = life.quantile(LEVELS)[working] / typical, life.cdf(within)[working]
        shared, count = life.law.shared[working], np.sum((true - now)[working] < within)
        yield scores(quantiles, (true - now)[working] / typical) | {
            "units": size,
            "read": scores(quantiles, (read - now)[working] / typical)["covered"],
            "count": count_is_covered(rng, chances, shared, count),
            "count, independent": count_is_covered(rng, chances, 0 * shared, count),
        }


def summary(rows):
    table = pd.DataFrame(rows).astype(float).groupby("units")
    result = table.mean().drop(columns="error")
    # A fleet whose lives all lie beyond the cap can score zero.
    result["interval"] = table.interval.agg(lambda score: np.exp(np.log(np.maximum(score, 1)).mean()))
    return result.assign(**{"standard error of covered": table.covered.sem(), "fleets": table.size()})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fleets", type=int, default=100)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 3, 10, 100, 2000])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jp.JaxprogWarning)
    streams = (np.random.default_rng([options.seed, 0, index]) for index in range(options.fleets))
    print(summary([row for rng in streams for row in one_fleet(rng, options.sizes)]).round(3).to_string())


if __name__ == "__main__":
    main()
