"""Scores, time and memory of `auto` on recorded failures.

    python -m benchmarks.events [SET ...]      scores on the sets in the folder `events` of the measured data
    python -m benchmarks.events --cost         the first set, and ten times its size

A set is NAME.csv.gz (unit, time, sensors and loads) and NAME_events.csv (unit, time, failed, and perhaps split), and
sets.csv gives its loads, its horizon, a cap and the best Brier score of a peer. With a split, test units are predicted
from their last reading. Otherwise there are three folds, and a unit is predicted at each of its first four readings.
"""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks import versions
from benchmarks.measured import DATA

FOLDER, FOLDS, VISITS, STEPS = DATA / "events", 3, 4, 50


def load(name, spec):
    """The set as one fleet with its events, and which units are for testing if it says so."""
    table, log = pd.read_csv(FOLDER / f"{name}.csv.gz"), pd.read_csv(FOLDER / f"{name}_events.csv")
    loads = spec.loads.split() if isinstance(spec.loads, str) else []
    fleet = jp.Fleet.from_frame(table, value=[each for each in table.columns[2:] if each not in loads], loads=loads)
    # A reading after the end of a life would begin another.
    fleet = fleet.keep(fleet.time <= log.set_index("unit").time[fleet.units].to_numpy()[fleet.owner])
    tested = np.isin(fleet.units, log.unit[log.split == "test"]) if "split" in log else None
    return fleet.with_events(log), tested


def predictions(fleet, tested):
    """Lives predicted without the events, each with its units' events and which of them to score."""
    for held in [np.arange(len(fleet)) % FOLDS == fold for fold in range(FOLDS)] if tested is None else [tested]:
        fit, running = jp.fit("auto", fleet.take(np.flatnonzero(~held))), fleet.take(np.flatnonzero(held))
        events, visit = running.events, np.arange(len(running.time)) - running.offsets[running.owner]
        running = running.replace(events=None)
        for count in range(1, VISITS + 1) if tested is None else [np.inf]:
            life = jp.predict(fit, running.keep(visit < count))
            yield life, events, (life.time < events.end) & ((running.lengths >= count) | (tested is not None))


def scores(name, spec):
    ahead, fine, parts = np.linspace(0, spec.horizon, STEPS + 1)[1:], np.linspace(0, np.nan_to_num(spec.cap), 201), []
    for life, events, scored in predictions(*load(name, spec)):
        capped_mean = np.trapezoid(1 - life.cdf(fine), fine)
        columns = life.cdf(ahead), life.quantile([0.05, 0.95]), capped_mean, events.end - life.time, events.failed
        parts.append([column[scored] for column in columns])
    chances, ends, mean, left, failed = map(np.concatenate, zip(*parts, strict=True))
    row = {"cases": len(left), "brier": 100 * jp.metrics.brier_score(chances, ahead, left, failed).mean()}
    if failed.all():
        covered = jp.metrics.coverage_index(*np.minimum([*ends.T, left], spec.horizon)).mean()
        row |= {"rmse": jp.metrics.rmse(mean, np.minimum(left, spec.cap)), "covered": covered}
    return row | {"ratio": row["brier"] / spec.peer}


def cost(name, spec):
    fleet, tested = load(name, spec)
    for label, copies in [("first call", 1), ("compiled", 1), ("first call", 10), ("compiled", 10)]:
        many, began = fleet.take(np.tile(np.arange(len(fleet)), copies)), time.perf_counter()
        for life, *_ in predictions(many.replace(units=np.arange(len(many))), np.tile(tested, copies)):
            life.to_frame()
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{name}, {len(many)} units, {label}: {time.perf_counter() - began:.0f} s, peak {peak:.1f} GiB", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*")
    parser.add_argument("--cost", action="store_true")
    options, index = parser.parse_args(), pd.read_csv(FOLDER / "sets.csv", index_col="name")
    names = options.sets or list(index.index)
    warnings.simplefilter("ignore", jp.JaxprogWarning)
    if options.cost:
        cost(names[0], index.loc[names[0]])
        return
    table = pd.DataFrame({name: scores(name, index.loc[name]) for name in names}).T
    print(
        table.round(3), f"Brier score / best peer {np.exp(np.log(table.ratio).mean()):.2f} (geometric mean)", sep="\n"
    )


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
