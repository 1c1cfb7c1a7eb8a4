"""`auto` on simulated textbook fleets, which are not drawn from the generator that it was trained on.

    python -m benchmarks.auto_textbook [--fleets 20] [CASE ... | --dense READINGS ...]

Wear reaches the threshold 1 at about age 1. Each fleet is fitted afresh, and predicts 60 other units from a quarter, a
half and three quarters of that age, unless the case says otherwise. Lives are capped at 3.

    interval   the 90% interval score of true life, in % of that age
    exact      the same for a Wiener process with the true parameters, where that is the truth
    covered    the share of true lives in the 90% interval
    ok         the share of rows whose status is ok
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks import versions
from benchmarks.fleets import crossings
from benchmarks.trial import CUTS, LEVELS, scores

TESTED, THRESHOLD = 60, 1.0
AGES = np.linspace(0, 8, 3201)
STEP = AGES[1]


class Case(NamedTuple):
    """A kind of fleet.

    Attributes:
        paths: from a NumPy generator and a number of units, their true wear at `AGES` and their loads.
        end, readings: the length of the training records, and the readings in each.
        itself: the training units are the ones predicted, from their last readings.
        exact: the parameters of the Wiener process that the paths follow, if they do.
        shape: what `auto` is told.
    """

    paths: Callable
    noise: float = 0.01
    units: int = 30
    end: float = 1.5
    readings: int = 25
    itself: bool = False
    exact: dict | None = None
    shape: str | None = None


def linear(rng, units, spread=0.15):
    return rng.normal(1, spread, (units, 1)) * AGES, {}


def wiener(rng, units):
    return linear(rng, units)[0] + 0.15 * STEP**0.5 * rng.normal(size=(units, len(AGES))).cumsum(1), {}


def gamma(rng, units):
    return rng.gamma(30 * STEP, 1 / 30, (units, len(AGES))).cumsum(1), {}


def square_root(rng, units):
    return np.sqrt(np.exp(0.2 * rng.normal(size=(units, 1))) * AGES), {}


def flat_at_first(rng, units):
    return np.maximum(AGES - rng.uniform(0.3, 0.7, (units, 1)), 0) * rng.normal(2, 0.2, (units, 1)), {}


def two_groups(rng, units):
    return linear(rng, units, 0.05)[0] * rng.choice([0.7, 1.2], (units, 1)), {}


def arrhenius(rng, units):
    """The knee comes too late for the early readings to tell the temperature."""
    celsius = rng.choice([40.0, 55.0, 70.0], (units, 1))
    pace = np.exp(3000 * (1 / 328 - 1 / (273 + celsius)) + 0.05 * rng.normal(size=(units, 1)))
    return (pace * AGES) ** 6, {"celsius": celsius}


def without_loads(paths):
    return lambda rng, units: (paths(rng, units)[0], {})


LINE, WIENER = {"drift": 1.0, "drift_sd": 0.15, "diffusion": 0.0}, {"drift": 1.0, "drift_sd": 0.15, "diffusion": 0.15}
CASES = {
    "wiener": Case(wiener, exact=WIENER),
    "gamma": Case(gamma),
    "linear": Case(linear, noise=0.03, exact=LINE),
    "square root": Case(square_root),
    "linear, precise": Case(linear, noise=1e-4, exact=LINE),
    "linear, noiseless": Case(linear, noise=0.0),
    "wiener, noiseless": Case(wiener, noise=0.0, exact=WIENER),
    "flat at first": Case(flat_at_first),
    "two unlabelled groups": Case(two_groups, noise=0.03),
    "temperature given": Case(arrhenius, end=2),
    "temperature withheld": Case(without_loads(arrhenius), end=2),
    "linear, a fifth of the way": Case(linear, noise=0.003, end=0.2, itself=True, exact=LINE),
    "the same, told that it is straight": Case(linear, noise=0.003, end=0.2, itself=True, exact=LINE, shape="straight"),
    "linear, 1/30 of the way": Case(linear, noise=5e-4, end=1 / 30, readings=13, itself=True, exact=LINE),
    "wiener, a fifth of the way": Case(wiener, noise=0.003, end=0.2, itself=True, exact=WIENER),
    "wiener, told that it is straight": Case(wiener, noise=0.003, end=0.2, itself=True, exact=WIENER, shape="straight"),
    "one unit, four readings": Case(linear, units=1, end=0.45, readings=4, itself=True, exact=LINE),
    "one wiener unit": Case(wiener, units=1, end=0.5, readings=13, itself=True, exact=WIENER),
}


def one_fleet(rng, case):
    """For each unit that still works: its true life, its quantiles by `auto` and by the true model, and its status."""
    wear, loads = case.paths(rng, case.units + TESTED)
    rows = np.linspace(0, case.end / STEP, case.readings).round().astype(int)
    times, values = AGES[rows], wear[:, rows] + case.noise * rng.normal(size=(len(wear), len(rows)))

    def fleet(units):
        return jp.Fleet.from_arrays(times, values[units], loads={name: load[units] for name, load in loads.items()})

    training, tested = np.s_[: case.units], np.s_[: case.units] if case.itself else np.s_[case.units :]
    running = fleet(tested) if case.itself else fleet(tested).until(np.resize(CUTS, TESTED))
    life = jp.predict(jp.fit(jp.Auto(shape=case.shape), fleet(training), threshold=THRESHOLD), running, THRESHOLD)
    lives = crossings(np.broadcast_to(AGES, wear.shape), wear, THRESHOLD)[tested]
    table = pd.DataFrame(life.quantile(LEVELS), columns=["low", "median", "high"])
    table = table.assign(truth=lives - life.time)
    if case.exact:
        model = jp.WienerProcess(**case.exact, noise_sd=max(case.noise, 1e-4))
        table[["exact low", "exact median", "exact high"]] = jp.predict(model, running, THRESHOLD).quantile(LEVELS)
    return table.assign(ok=life.status == "ok")[table.truth > 0]


def result(case, fleets, seed=1):
    """A fleet of one unit gives one row, so it is repeated more often."""
    streams = (np.random.default_rng([seed, index]) for index in range(fleets * (5 if case.units == 1 else 1)))
    table = pd.concat(dict(enumerate(one_fleet(rng, case) for rng in streams)))
    found = scores(table[["low", "median", "high"]].to_numpy(), table.truth.to_numpy())
    exact = scores(table.filter(like="exact").to_numpy(), table.truth.to_numpy())["interval"] if case.exact else np.nan
    inside = table.truth.between(table.low, table.high)
    # A fleet's units err together, so the error of the coverage comes from the spread between fleets.
    error = max(inside.groupby(level=0).mean().sem(), (0.09 / len(table)) ** 0.5)
    return found | {"its error": error, "exact": exact, "ok": table.ok.mean()}


def dense_coverage(readings, fleets, units=200, seed=1):
    """Of straight lines with a noise of 2% of the threshold, at 20, 40 and 60% of the typical life."""
    times, covered = np.linspace(0, 1.5, readings), []
    for rng in (np.random.default_rng([seed, index]) for index in range(fleets)):
        rates = rng.normal(1, 0.1, (2, units))
        training, running = (jp.Fleet.from_arrays(times, rng.normal(np.outer(each, times), 0.02)) for each in rates)
        fit = jp.fit("auto", training, threshold=THRESHOLD)
        for cut in (0.2, 0.4, 0.6):
            life = jp.predict(fit, running.until(cut), THRESHOLD)
            covered.append(scores(life.quantile(LEVELS), 1 / rates[1] - life.time)["covered"])
    return np.reshape(covered, (fleets, 3)).mean(0)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--fleets", type=int, default=20)
    parser.add_argument("--dense", type=int, nargs="+", default=(), help="instead, lines of so many readings a unit")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jp.JaxprogWarning)
    for readings in options.dense:
        print(f"{readings} readings: covered {dense_coverage(readings, options.fleets).round(3)}", flush=True)
    for name in options.cases or (() if options.dense else CASES):
        row = result(CASES[name], options.fleets)
        print(f"{name:28s}", *(f"{key} {value:<6.3g}" for key, value in row.items()), flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
