"""Interval scores on measured data that the fit has not seen.

    python -m benchmarks.trial [--folder FOLDER] [--model NAME] [SET ...]

The folder holds a table for each set (unit, time, value, then any loads), and sets.csv, which gives each set's name,
threshold and the best interval score of a peer. Its first nine sets served in development, and the rest did not.

A set's units are dealt into three folds, and a model is fitted to two of them. Each unit of the third that reaches the
threshold is cut at 25, 50 and 75% of the set's median life, and predicted from its last reading before the cut. Its
true life is the first crossing of its readings. Predictions and true lives are capped at three median lives.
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

LEVELS, CUTS, FOLDS, CAP, DEVELOPMENT = (0.05, 0.5, 0.95), (0.25, 0.5, 0.75), 3, 3, 9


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


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*")
    parser.add_argument("--folder", type=Path, default=DATA / "trial")
    parser.add_argument("--model", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jp.JaxprogWarning)
    index, rows = pd.read_csv(options.folder / "sets.csv", index_col="name"), {}
    for name in options.sets or index.index:
        row = trial(options.model, pd.read_csv(options.folder / f"{name}.csv"), index.threshold[name])
        rows[name] = row | {"peer": index.peer[name], "ratio": row["interval"] / index.peer[name]}
        print(f"{name:24s}", *(f"{key} {value:<6.3g}" for key, value in rows[name].items()), flush=True)
    table = pd.DataFrame(rows).T
    seen = table.index.isin(index.index[:DEVELOPMENT])
    for title, part in {"development": table[seen], "unseen": table[~seen], "all": table}.items():
        if len(part):
            ratio = np.exp(np.log(part.ratio).mean())
            print(
                f"{title}, {len(part)} sets: interval score / best peer {ratio:.3f}, covered {part.covered.mean():.3f}"
            )


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
