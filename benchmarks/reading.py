"""Time `jp.read` beside `pandas.read_csv` on a large simulated file, in several of the forms that users save.

python -m benchmarks.reading [--rows 10000000] [--quick]
"""

import argparse
import csv
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxprog as jp
from benchmarks import versions
from benchmarks.peers.harness import timed

READINGS = 1000


def forms(rows):
    """Each form's name, table, text above it and below it, and the options that pandas needs."""
    rng = np.random.default_rng(0)
    units = max(rows // READINGS, 1)
    table = pd.DataFrame(
        {
            "Serial": np.repeat([f"SN{unit:06}" for unit in range(units)], READINGS),
            "Hours": np.tile(24 * np.arange(READINGS), units),
            "Wear (mm)": rng.gamma(2, 0.01, (units, READINGS)).cumsum(1).ravel().round(5),
        }
    )
    dated = table.assign(Hours=pd.Timestamp("2020-01-01 06:00") + pd.to_timedelta(table.Hours, "h"))
    yield "sorted by unit", table, "", "", {}
    yield "sorted by time", table.sort_values("Hours", kind="stable"), "", "", {}
    yield "shuffled", table.sample(frac=1, random_state=0), "", "", {}
    yield "semicolons, decimal commas", table, "", "", {"sep": ";", "decimal": ","}
    yield "quoted names", table, "", "", {"quoting": csv.QUOTE_NONNUMERIC}
    yield "title and footer", table, "Wear test\n\n", "End of report\n", {}
    yield "time stamps", dated.rename(columns={"Hours": "Date"}), "", "", {}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--quick", dest="rows", action="store_const", const=300_000, help="few rows")
    rows = parser.parse_args().rows
    print(f"{'form':<28}{'rows':>12}{'jp.read, s':>12}{'pandas, s':>12}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        for name, table, above, below, options in forms(rows):
            path.write_text(above + table.to_csv(index=False, **options) + below)
            assert jp.read(path).observed.sum() == len(table)
            told = {"skiprows": above.count("\n"), "parse_dates": [each for each in table if each == "Date"]}
            readers = partial(jp.read, path), partial(pd.read_csv, path, **options, **told)
            ours, theirs = (timed(lambda read=read: len(read()), budget=0)[1] for read in readers)
            print(f"{name:<28}{len(table):>12,}{ours:>12.2f}{theirs:>12.2f}{ours / theirs:>8.2f}", flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
