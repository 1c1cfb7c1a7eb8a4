"""python -m benchmarks.million [--quick] [MODEL ...]

A million simulated units of 50 readings, and a tenth as many: from one Parquet file, through a fit to all of them and a
prediction, to a table. Each run has a process of its own, and its time includes compilation.
"""

import multiprocessing
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import jaxprog as jp
from benchmarks import versions
from benchmarks.scale import peak_gib
from benchmarks.workloads import gamma_wear

READINGS, BLOCK, THRESHOLD = 50, 6250, 6.0


def write(path, units):
    with pq.ParquetWriter(path, pa.schema({"unit": pa.int64(), "time": pa.float64(), "value": pa.float64()})) as file:
        for start in range(0, units, BLOCK):
            times, values, _ = gamma_wear(BLOCK, READINGS, seed=start)
            names = np.arange(start, start + BLOCK).repeat(READINGS)
            file.write_table(pa.table({"unit": names, "time": np.tile(times, BLOCK), "value": values.ravel()}))


def job(model, path):
    """The seconds of reading, fitting and predicting; the share of rows that are sound; and the peak of memory."""
    warnings.simplefilter("ignore", jp.JaxprogWarning)
    stamps = [time.perf_counter()]
    fleet = jp.read(path)
    stamps.append(time.perf_counter())
    fit = jp.fit(model, fleet, threshold=THRESHOLD)
    stamps.append(time.perf_counter())
    table = jp.predict(fit, fleet, THRESHOLD).to_frame()
    return np.diff([*stamps, time.perf_counter()]), table.status.isin(["ok", "failed"]).mean(), peak_gib()


def main(models, share):
    with tempfile.TemporaryDirectory() as folder:
        paths = {units // share: Path(folder, f"{units}.parquet") for units in (100_000, 1_000_000)}
        for units, path in paths.items():
            write(path, units)
        for model in models:
            totals = []
            for units, path in paths.items():
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                    (reading, fitting, predicting), sound, peak = fresh.submit(job, model, path).result()
                totals.append(reading + fitting + predicting)
                print(
                    f"{model}, {units:,} units: read {reading:.0f} s, fit {fitting:.0f} s, predict {predicting:.0f} s;"
                    f" peak {peak:.1f} GiB; {sound:.2%} ok or failed",
                    flush=True,
                )
            print(f"{model}: ten times the units cost {totals[1] / totals[0]:.1f} times as much", flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main([word for word in sys.argv[1:] if word != "--quick"] or ["wiener", "auto"], 16 if "--quick" in sys.argv else 1)
