"""python -m benchmarks.million [--quick] [--alone] [MODEL ...]

A million simulated units of 50 readings: from one Parquet file, through a fit to all of them and a prediction, to a
table, beside version 0.2. Each run has a process of its own, and its time includes compilation.
"""

import argparse
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import versions
from benchmarks.peers import run_peer
from benchmarks.release import this_and_last
from benchmarks.workloads import gamma_wear

READINGS, BLOCK, THRESHOLD = 50, 6250, 6.0


def write(path, units):
    with pq.ParquetWriter(path, pa.schema({"unit": pa.int64(), "time": pa.float64(), "value": pa.float64()})) as file:
        for start in range(0, units, BLOCK):
            times, values, _ = gamma_wear(BLOCK, READINGS, seed=start)
            names = np.arange(start, start + BLOCK).repeat(READINGS)
            file.write_table(pa.table({"unit": names, "time": np.tile(times, BLOCK), "value": values.ravel()}))


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", default=["wiener", "auto"])
    parser.add_argument("--quick", action="store_true", help="a sixteenth of the size, to check that it runs")
    parser.add_argument("--alone", action="store_true", help="without the old version")
    options = parser.parse_args()
    units = 1_000_000 // (16 if options.quick else 1)
    with tempfile.TemporaryDirectory() as folder, this_and_last(options.alone) as sources:
        write(path := f"{folder}/readings.parquet", units)
        for model in options.models:
            given, totals = {"model": model, "path": path, "threshold": THRESHOLD, "calls": 0}, []
            for name, source in zip(("now", "0.2"), sources, strict=False):
                reading, fitting, predicting, sound, peak = run_peer("jaxprog", "from_file", source, **given).answer
                totals.append(reading + fitting + predicting)
                print(
                    f"{model}, {units:,} units, {name}: read {reading:.0f} s, fit {fitting:.0f} s, predict"
                    f" {predicting:.0f} s; peak {peak:.1f} GiB; {sound:.2%} ok or failed",
                    flush=True,
                )
            if len(totals) > 1:
                print(f"{model}: ratio {totals[1] / totals[0]:.1f}", flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
