"""python -m benchmarks.monte_carlo [--quick] [--auto]

Replications per second of a whole study, beside the same study in SurPyval. Each simulates 30 units of 20 readings
from a Wiener process without noise, fits its drift and diffusion, and predicts 32 new units. SurPyval's fit is a
closed form, while ours is the general optimiser on a filter's likelihood.

A second study fits `auto`, beside a Python loop over `jp.fit` and `jp.predict` in version 0.2, which has no such study.
With --auto, only that one is run.
"""

import sys

import numpy as np

import jaxprog as jp
from benchmarks import versions
from benchmarks.peers import run_peer
from benchmarks.peers.harness import timed
from benchmarks.release import this_and_last

PROCESS, TIMES = {"drift": 0.5, "diffusion": 0.4}, np.arange(1.0, 21)
UNITS, TESTED, THRESHOLD = 30, 32, 15.0
# Most training units reach this threshold.
NOISE, FOR_AUTO = 0.2, 8.0


def ours(replications):
    truth, fixed = jp.WienerProcess(**PROCESS), ["drift_sd", "noise_sd", "initial_level", "initial_sd"]
    sizes = {"replications": replications, "test_units": TESTED}
    study = jp.study(truth, TIMES, UNITS, threshold=THRESHOLD, freeze=fixed, **sizes)
    return study.by_replication()[["life:coverage", "life:width"]]


def with_auto(replications):
    truth = jp.WienerProcess(**PROCESS, noise_sd=NOISE)
    study = jp.study(truth, TIMES, UNITS, threshold=FOR_AUTO, fit="auto", replications=replications, test_units=TESTED)
    return study.by_replication()[["life:coverage", "life:width"]]


def main(share, only_auto):
    given = PROCESS | {"times": TIMES, "units": UNITS, "tested": TESTED, "threshold": THRESHOLD}
    if not only_auto:
        peer = run_peer("surpyval", "study", **given, replications=64 // share)
        report({"jaxprog": timed(lambda: ours(1024 // share)), "SurPyval": peer})
    with this_and_last(alone=False) as (_, old):
        given |= {"threshold": FOR_AUTO, "noise_sd": NOISE, "replications": max(16 // share, 2)}
        loop = run_peer("jaxprog", "study_by_loop", old, **given)
    report({"auto in a study": timed(lambda: with_auto(256 // share)), "auto in a loop, version 0.2": loop})


def report(timings):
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
    main(16 if "--quick" in sys.argv else 1, "--auto" in sys.argv)
