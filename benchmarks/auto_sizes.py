"""`auto` on fresh simulated fleets, as the training fleet grows.

    python -m benchmarks.auto_sizes [--fleets 100] [--sizes 1 3 10 100 2000] [--seed 0]

Each fleet comes from `benchmarks.fleets`, with seeds that training did not use. Every size is fitted to units
of the same fleet, and predicts the same 128 others. Each of those is cut at 25, 50 or 75% of the median life. No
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

import jaxprog as jp
from benchmarks import counts, fleets, versions
from benchmarks.fleets.conditions import LOADS
from benchmarks.trial import CUTS, LEVELS, scores

TESTED = 128


def as_fleet(simulated, units, known):
    """Readings fall, so that the direction too must be found. All fleets have every load, to share programs."""
    loads = {f"load{column}": np.nan_to_num(simulated.loads[units, :, column]) for column in range(LOADS)}
    fleet = jp.Fleet.from_arrays(simulated.times[units], np.where(known, -simulated.values[units], np.nan), loads=loads)
    categories = tuple((name, ()) for name, flag in zip(loads, simulated.categorical, strict=True) if flag)
    return fleet.keep(fleet.observed).replace(labels=dataclasses.replace(fleet.labels, categories=categories))


def one_fleet(rng, sizes):
    """A row of scores for each size; none if hardly any unit is still working at its cut."""
    simulated = fleets.simulate(rng, TESTED + max(sizes))
    level, times = simulated.threshold, simulated.times[:TESTED]
    true, read = simulated.true_lives(level)[:TESTED], simulated.read_lives(level)[:TESTED]
    typical = min(np.median(true), fleets.HORIZON)
    known = times <= np.maximum(typical * np.resize(CUTS, TESTED)[:, None], times[:, :1])
    now = np.where(known, times, 0).max(1)
    if len(working := np.flatnonzero(now < np.minimum(true, read))) < 10:
        return
    running, true, read = as_fleet(simulated, working, known[working]), (true - now)[working], (read - now)[working]
    for size in sizes:
        training = np.s_[TESTED : TESTED + size]
        fit = jp.fit("auto", as_fleet(simulated, training, simulated.observed[training]), threshold=-level)
        life = jp.predict(fit, running, -level, direction="falling")
        quantiles, (shared, independent) = life.quantile(LEVELS) / typical, counts.covered(life, true, typical / 2)
        by_readings = scores(quantiles, read / typical)["covered"]
        others = {"units": size, "read": by_readings, "count": shared, "count, independent": independent}
        yield scores(quantiles, true / typical) | others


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
    with jp.batching(chunk_size=16):  # One size of chunk saves compiling others.
        rows = [row for rng in streams for row in one_fleet(rng, options.sizes)]
    print(summary(rows).round(3).to_string())


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
