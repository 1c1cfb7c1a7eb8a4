"""python -m benchmarks.scale [--quick]

How tracking grows with the fleet: its time, its memory, and the cost of one very long unit.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks import versions
from benchmarks.peers.harness import timed
from benchmarks.workloads import decay_model

MODEL = decay_model()
FILTERS = {"unscented": (8192, 100), "particle": (128, 50)}


def simulated(units, readings):
    return jp.simulate(MODEL, np.linspace(1, 50, readings), units).replace()


def seconds(fleet, filter):
    """A fleet that has not been tracked before, so that laying it out for the device counts."""
    return timed(lambda: jp.track(MODEL, fleet.replace(), filter=filter).mean, budget=1.0)[1]


def growth(share):
    for filter, (units, readings) in FILTERS.items():
        units //= share
        fleets = [simulated(*size) for size in [(units, readings), (10 * units, readings), (units, 10 * readings)]]
        # The sizes take turns, so that a slow spell of the machine does not fall on one of them alone.
        base, wider, longer = np.min([[seconds(fleet, filter) for fleet in fleets] for _ in range(3)], axis=0)
        yield (
            f"{filter}, {units} units x {readings} readings: {base:.3f} s;"
            f" 10 times the units cost {wider / base:.1f} times as much, and 10 times the readings {longer / base:.1f}"
        )


def one_long_unit(share):
    short, long = simulated(10_000 // share, 20), simulated(1, 10_000 // share)
    mixed = jp.Fleet.from_frame(pd.concat([short.to_frame(), long.to_frame().assign(unit=-1)]))
    apart, together = seconds(short, "unscented") + seconds(long, "unscented"), seconds(mixed, "unscented")
    yield (
        f"one unit of {len(long.time)} readings among {len(short)} of 20: {together:.3f} s,"
        f" which is {together / apart:.1f} times the two tracked apart"
    )


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)


def peak_with_particles(units):
    jp.track(MODEL, simulated(units, 20), filter=jp.ParticleFilter(1024))
    return peak_gib()


def memory(share):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        peak = fresh.submit(peak_with_particles, 50_000 // share).result()
    yield f"{50_000 // share} units x 1024 particles x 20 readings: the process peaks at {peak:.2f} GiB"


def main(quick=False):
    # Memory comes first, since a child process starts with its parent's peak.
    for job in (memory, growth, one_long_unit):
        for line in job(16 if quick else 1):
            print(line, flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main("--quick" in sys.argv)
