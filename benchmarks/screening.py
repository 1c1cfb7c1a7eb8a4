"""How often the screen flags clean simulated units, and how often it finds faults: `python -m benchmarks.screening`."""

import itertools

import numpy as np

import jaxprog as jp
from benchmarks import versions
from jaxprog.numerics.draws import as_key
from jaxprog.screening.findings import findings
from jaxprog.screening.tracking import screen_rows
from jaxprog.screening.training import learn_screens


def _gamma(rng, age, speed, shape=30):
    return rng.gamma(shape * np.diff(age, prepend=0) + 1e-12, speed / shape).cumsum(1)


# Wear against age, for units of a given speed. Both run from 0 to about 1.
WEAR = {
    "linear": lambda rng, age, speed: speed * age,
    "wiener": lambda rng, age, speed: speed * age + rng.normal(0, 0.1 * np.diff(age, prepend=0) ** 0.5).cumsum(1),
    "gamma": _gamma,
    "bursts": lambda rng, age, speed: _gamma(rng, age, speed, shape=5),
    "square root": lambda rng, age, speed: speed * age**0.5,
    "exponential": lambda rng, age, speed: np.expm1(2.5 * np.minimum(speed * age, 1.5)) / np.expm1(2.5),
    "knee": lambda rng, age, speed: 0.3 * speed * age + 2.5 * np.maximum(age - rng.normal(0.7, 0.1, speed.shape), 0),
}


def clean_units(rng, kind, units, readings, spread=0.2, noise=0.015, uneven=False):
    """Times and values of simulated units that start at 100 and lose about 20."""
    gaps = rng.gamma(2, 0.5, (units, readings - 1)) if uneven else np.ones((units, readings - 1))
    age = np.pad(gaps.cumsum(1) / (readings - 1), ((0, 0), (1, 0)))
    wear = WEAR[kind](rng, age, rng.lognormal(0, spread, (units, 1)))
    return 1000 * age, 100 - 20 * (wear + rng.normal(0, noise, (units, 1)) + rng.normal(0, noise, age.shape))


def flags(screens, fleet):
    """Each unit's status by the screen alone."""
    return findings(screen_rows(screens, fleet, as_key(0)).screening)[0]


def false_flags(rng, kind, trained_on, readings, *conditions, units=256):
    screens = learn_screens(jp.Fleet.from_arrays(*clean_units(rng, kind, trained_on, readings, *conditions)), None)
    times, values = clean_units(rng, kind, units, readings, *conditions)
    values[np.arange(readings) > rng.integers(0, readings, (units, 1))] = np.nan
    return np.mean(flags(screens, jp.Fleet.from_arrays(times, values)) > 0)


def found(rng, kind, readings=20, units=256):
    """For each fault, put into units three quarters of the way through their lives: the share that is flagged."""
    screens = learn_screens(jp.Fleet.from_arrays(*clean_units(rng, kind, 20, readings)), None)
    times, values = (table[:, : 3 * readings // 4] for table in clean_units(rng, kind, units, readings))
    row, count = np.arange(values.shape[1]), values.shape[1]
    one = row == rng.integers(0, count, (units, 1))
    faults = {
        "9999": np.where(one, 9999, values),
        "0": np.where(one, 0, values),
        "decimal point": np.where(one, 10 * values, values),
        "renewal": values[:, row % (count - 3)],
        "jump of a third": values - 20 / 3 * (row > count // 2),
        "not new": values - 20 / 3,
    }
    return {name: np.mean(flags(screens, jp.Fleet.from_arrays(times, faulty)) > 0) for name, faulty in faults.items()}


def main():
    import pandas as pd

    rng, sizes = np.random.default_rng(0), (1, 3, 8, 20, 200)
    conditions = list(itertools.product((6, 20, 100), (0.1, 0.35), (0.003, 0.03), (False, True)))
    rates = {
        kind: [np.mean([false_flags(rng, kind, size, *each) for each in conditions]) for size in sizes] for kind in WEAR
    }
    print("Per cent of clean units flagged, by the number of training units")
    print((100 * pd.DataFrame(rates, sizes).T).round(2), end="\n\n")
    print("Per cent of faulty units flagged, with 20 training units")
    shares = {kind: pd.DataFrame([found(rng, kind) for _ in range(5)]).mean() for kind in WEAR}
    print((100 * pd.DataFrame(shares).T).round().to_string())


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
