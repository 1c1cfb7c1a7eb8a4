"""python -m benchmarks.jobs [--quick] [--alone] [JOB ...]

Times whole jobs, from NumPy arrays or a file to the answer, beside version 0.2, which is taken from the git history.
The fleets are simulated, so each version's answers are scored against the true lives.
"""

import argparse
from functools import partial

import numpy as np

from benchmarks import versions
from benchmarks.first_answers import LASERS, kernel_count, seconds
from benchmarks.peers import run_peer
from benchmarks.release import this_and_last
from benchmarks.trial import scores
from benchmarks.workloads import THRESHOLD, gamma_wear

READ = 20
# Units, and readings of each.
SIZES = [
    (units, (40, 50, 60)[place % 3])
    for place, units in enumerate([8, 12, 20, 30, 45, 70, 100, 150, 250, 400, 700, 1000])
]


def fit_and_predict(model, trained, predicted, sources, share):
    times, training, _ = gamma_wear(max(trained // share, 8), 50, seed=0)
    _, running, ends = gamma_wear(predicted // share, READ, seed=1)
    given = {"model": model, "times": times, "training": training, "running": running, "threshold": THRESHOLD}
    found = [run_peer("jaxprog", "fit_and_predict", each, **given, calls=5) for each in sources]
    working, typical = ends > READ, np.median(ends)
    yield f"{model}: fit {len(training)} units of 50 readings, predict {len(running)} from {READ}"
    for name, timing in zip(("now", "0.2"), found, strict=False):
        score = scores(timing.answer[working] / typical, (ends[working] - READ) / typical)
        yield (
            f"  {name}: best {timing.best:.2f} s, median {timing.median:.2f} s, first call {timing.warm_up:.0f} s more;"
            f" interval score {score['interval']:.1f}, covered {score['covered']:.3f}"
        )
    if len(found) > 1:
        apart = np.median(np.abs(found[0].answer[working, 1] / found[1].answer[working, 1] - 1))
        yield f"  ratio of medians {found[1].median / found[0].median:.1f}; median lives differ by {apart:.1%}"


def first_answer(job, sources, share):
    if job == "lasers" and not LASERS.exists():
        yield f"first answer: left out, as there is no {LASERS}"
        return
    yield f"first answer, {job}"
    # The versions take turns, so that a busy machine slows both.
    runs = np.array([[seconds(job, source) for source in sources] for _ in range(3 if share == 1 else 1)])
    medians = np.median(runs, axis=0)
    for name, source, (cold, again) in zip(("now", "0.2"), sources, medians, strict=False):
        cached = f", and then {again:.1f} s" * (job == "lasers")
        yield f"  {name}: median {cold:.1f} s with empty caches{cached}; {kernel_count(job, source)} kernels"
    if len(sources) > 1:
        yield f"  ratio {medians[1, 0] / medians[0, 0]:.1f}"


def many_sizes(model, sources, share):
    yield f"{model}: fit and predict {len(SIZES[::share])} fleets of different sizes in one process"
    times, values, _ = gamma_wear(max(units for units, _ in SIZES), 60, seed=0)
    given = {"model": model, "times": times, "values": values, "sizes": SIZES[::share], "threshold": THRESHOLD}
    for name, source in zip(("now", "0.2"), sources, strict=False):
        timing = run_peer("jaxprog", "many_sizes", source, **given, calls=0)
        yield f"  {name}: {timing.answer} programs compiled, {timing.best:.0f} s"


JOBS = {
    "auto": partial(fit_and_predict, "auto", 1000, 10_000),
    "wiener": partial(fit_and_predict, "wiener", 1000, 10_000),
    "gamma": partial(fit_and_predict, "gamma", 30, 300),
    "first-answer": partial(first_answer, "lasers"),
    "two-states": partial(first_answer, "two-states"),
    "wiener-sizes": partial(many_sizes, "wiener"),
    "auto-sizes": partial(many_sizes, "auto"),
}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a sixteenth of the size, to check that it runs")
    parser.add_argument("--alone", action="store_true", help="without the old version")
    options = parser.parse_args()
    with this_and_last(options.alone) as sources:
        for name in options.jobs or JOBS:
            for line in JOBS[name](sources, 16 if options.quick else 1):
                print(line, flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
