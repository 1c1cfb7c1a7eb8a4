"""python -m benchmarks.monte_carlo [--quick]

Replications per second of a whole study, beside the same study in SurPyval. Each simulates 30 units of 20 readings
from a Wiener process without noise, fits its drift and diffusion, and predicts 32 new units. SurPyval's fit is a
closed form, while ours is the general optimiser on a filter's likelihood.
"""

import sys

import numpy as np

import jaxprog as jp
from benchmarks import versions
from benchmarks.peers import run_peer
from benchmarks.peers.harness import timed

PROCESS, TIMES = {"drift": 0.5, "diffusion": 0.4}, np.arange(1.0, 21)
UNITS, TESTED, THRESHOLD = 30, 32, 15.0


def ours(replications):
    truth, fixed = jp.WienerProcess(**PROCESS), ["drift_sd", "noise_sd", "initial_level", "initial_sd"]
    sizes = {"replications": replications, "test_units": TESTED}
    study = jp.study(truth, TIMES, UNITS, threshold=THRESHOLD, freeze=fixed, **sizes)
    return study.by_replication()[["life:coverage", "life:width"]]


def main(share):
    given = PROCESS | {"times": TIMES, "units": UNITS, "tested": TESTED, "threshold": THRESHOLD}
    timings = {
        "jaxprog": timed(lambda: ours(1024 // share)),
        "SurPyval": run_peer("surpyval", "study", **given, replications=64 // share),
    }
    rates = []
    for name, (answer, best, median, warm_up) in timings.items():
        (covered, width), (error, _) = answer.mean(0), answer.std(0) / np.sqrt(len(answer))
        rates.append(len(answer) / median)
        print(
            f"{name}: {len(answer) / best:.1f} replications a second at best, median {rates[-1]:.1f}, first call"
            f" {warm_up:.0f} s more; 90% intervals cover {covered:.3f} ± {error:.3f} and are {width:.2f} wide"
        )
    print(f"ratio of medians {rates[0] / rates[1]:.1f}")


if __name__ == "__main__":
    print(versions(), flush=True)
    main(16 if "--quick" in sys.argv else 1)
