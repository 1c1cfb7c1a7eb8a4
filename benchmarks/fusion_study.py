"""python -m benchmarks.fusion_study [--replications 20]

Fusion beside its own filter and its own forecaster, as paired differences on the same simulated fleets.

The truth is a Wiener process on a power clock. The filter is a Wiener process on the straight clock, so it is the
right model where the exponent is 1, and misses the bend elsewhere.
"""

import argparse

import numpy as np

import jaxprog as jp
from benchmarks import versions

TRUTH = jp.WienerProcess(drift=1.0, drift_sd=0.2, diffusion=0.3, noise_sd=0.2, clock=jp.PowerClock(1.0, reference=10.0))
METHODS = {
    "fusion": jp.Fusion("wiener"),
    "filter": "wiener",
    "forecaster": jp.Fusion("wiener", mode=jp.CalibratedFusion(weight=0.0)),
}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--replications", type=int, default=20)
    grid = {"clock.exponent": [1.0, 1.15, 1.3, 2.0], "fit": METHODS}
    study = jp.study(TRUTH, np.arange(1, 15), 12, threshold=10, at=5, grid=grid, **vars(parser.parse_args()))
    for table in study.to_frame(), study.differences():
        print(table.query("metric in ('interval_score', 'coverage')").to_string(index=False))


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
