"""Interval scores on measured data that the fit has not seen.

    python -m benchmarks.trial [--folder FOLDER] [--model NAME] [--early] [SET ...]

The folder holds a table for each set (unit, time, value, then any loads), and sets.csv, which gives each set's name,
its threshold, and the best interval score of a peer as `peer` and, for --early, as `early_peer`.

A set's units are dealt into three folds, and a model is fitted to two of them. Each unit of the third that reaches the
threshold is cut at 25, 50 and 75% of the set's median life, and predicted from its last reading before the cut. Its
true life is the first crossing of its readings. Predictions and true lives are capped at three median lives.

With --early, every record ends at 30%, and then at 50%, of the median life. The model is fitted to these records, and
predicts the same units. A cut that leaves most units with fewer than four readings is left out.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks import versions
from benchmarks.fleets import crossings
from benchmarks.measured import DATA

LEVELS, CUTS, FOLDS, CAP = (0.05, 0.5, 0.95), (0.25, 0.5, 0.75), 3, 3
EARLY_CUTS, FEWEST_READINGS = (0.3, 0.5), 4


def lives_of(table, threshold):
    """NaN for a unit that never crosses the threshold, or starts beyond it."""
    sign = np.sign(threshold - table.groupby("unit").value.first().median())

    def life(unit):
        times, wear = unit.time.to_numpy(float)[None], sign * unit.value.to_numpy(float)[None]
        return crossings(times, wear, sign * threshold)[0] if wear[0, 0] < sign * threshold else np.inf

    return pd.Series({name: life(unit) for name, unit in table.groupby("unit")}).replace(np.inf, np.nan)


def scores(quantiles, truth):
    """Of the 5, 50 and 95% quantiles, in % of the typical life in which they are given (Gneiting and Raftery 2007)."""
    (low, median, high), truth = np.minimum(quantiles, CAP).T, np.minimum(truth, CAP)
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    error, interval = np.abs(median - truth).mean(), np.mean(high - low + 20 * miss)
    return {"error": 100 * error, "interval": 100 * interval, "covered": np.mean(miss == 0)}


def trial(model, table, threshold):
    lives, units = lives_of(table, threshold), dict(list(table.groupby("unit")))
    predicted, truth = [], []
    for fold in range(FOLDS):
        held, running = lives.iloc[fold::FOLDS], []
        for name, life in held.dropna().items():
            for cut in CUTS:
                seen = units[name][units[name].time <= cut * lives.median()]
                if len(seen) and seen.time.max() < life:
                    running.append(seen.assign(unit=len(running)))
                    truth.append(life - seen.time.max())
        if running:
            fit = jp.fit(model, jp.Fleet.from_frame(table[~table.unit.isin(held.index)]), threshold=threshold)
            predicted.append(jp.predict(fit, jp.Fleet.from_frame(pd.concat(running)), threshold).quantile(LEVELS))
    return {"units": len(lives)} | scores(np.concatenate(predicted) / lives.median(), np.array(truth) / lives.median())


def early_trial(model, table, threshold):
    lives, predicted, truth = lives_of(table, threshold), [], []
    for cut in EARLY_CUTS:
        seen = table[table.time <= cut * lives.median()]
        if seen.groupby("unit").size().median() >= FEWEST_READINGS:
            fleet = jp.Fleet.from_frame(seen)
            life = jp.predict(jp.fit(model, fleet, threshold=threshold), fleet, threshold)
            left = lives[life.units].to_numpy() - life.time
            predicted.append(life.quantile(LEVELS)[left > 0])
            truth.extend(left[left > 0])
    return {"units": len(lives)} | scores(np.concatenate(predicted) / lives.median(), np.array(truth) / lives.median())


def trials(folder, model="auto", early=False, names=()):
    """The name and the scores of each set."""
    index = pd.read_csv(folder / "sets.csv", index_col="name")
    peers = (index.early_peer if early else index.peer).dropna()
    for name in names or peers.index:
        row = (early_trial if early else trial)(model, pd.read_csv(folder / f"{name}.csv"), index.threshold[name])
        yield name, row | {"peer": peers[name], "ratio": row["interval"] / peers[name]}


def overall(rows):
    """The geometric mean of the ratios to the best peer, and the mean coverage."""
    table = pd.DataFrame(list(rows))
    return np.exp(np.log(table.ratio).mean()), table.covered.mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*")
    parser.add_argument("--folder", type=Path, default=DATA / "trial")
    parser.add_argument("--model", default="auto")
    parser.add_argument("--early", action="store_true")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", jp.JaxprogWarning)
    for name, row in trials(options.folder, options.model, options.early, options.sets):
        print(f"{name:24s}", *(f"{key} {value:<6.3g}" for key, value in row.items()), flush=True)
        rows.append(row)
    ratio, covered = overall(rows)
    print(f"{len(rows)} sets: interval score / best peer {ratio:.3f}, covered {covered:.3f}")


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
