"""python -m benchmarks.jobs [--quick] [--alone] [JOB ...]

Times whole jobs, from NumPy arrays or a file to the answer, beside version 0.2, which is taken from the git history.
The fleets are simulated, so each version's answers are scored against the true lives.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import versions
from benchmarks.measured import DATA
from benchmarks.peers import run_peer
from benchmarks.trial import scores
from benchmarks.workloads import THRESHOLD, gamma_wear

ROOT, LAST_RELEASE = Path(__file__).parents[1], "c2ef8cf"
READ = 20


def fit_and_predict(model, trained, predicted, sources, share):
    times, training, _ = gamma_wear(max(trained // share, 8), 50, seed=0)
    _, running, ends = gamma_wear(predicted // share, READ, seed=1)
    given = {"model": model, "times": times, "training": training, "running": running, "threshold": THRESHOLD}
    # The old version takes minutes a call.
    found = [run_peer("jaxprog", "fit_and_predict", each, **given, calls=3 if each == ROOT else 1) for each in sources]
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


def first_answer(sources, share):
    def seconds(source, cache):
        environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        command, began = [sys.executable, "-m", "jaxprog", "predict", table, "--threshold", "10"], time.perf_counter()
        subprocess.run(
            command, cwd=source, env=environment | {"XDG_CACHE_HOME": cache}, check=True, capture_output=True
        )
        return time.perf_counter() - began

    if not (table := DATA.absolute() / "trial/gaas_laser.csv").exists():
        yield f"first answer: left out, as there is no {table}"
        return
    yield "first answer for the 15 lasers, from the shell"
    cold = []
    for name, source in zip(("now", "0.2"), sources, strict=False):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(seconds(source, cache))
            yield f"  {name}: {cold[-1]:.1f} s with empty caches, and then {seconds(source, cache):.1f} s"
    if len(cold) > 1:
        yield f"  ratio {cold[1] / cold[0]:.1f}"


JOBS = {
    "auto": partial(fit_and_predict, "auto", 1000, 10_000),
    "wiener": partial(fit_and_predict, "wiener", 1000, 10_000),
    "gamma": partial(fit_and_predict, "gamma", 30, 300),
    "first-answer": first_answer,
}


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a sixteenth of the size, to check that it runs")
    parser.add_argument("--alone", action="store_true", help="without the old version")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as old:
        if not options.alone:
            packed = subprocess.check_output(["git", "archive", LAST_RELEASE, "jaxprog"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
                archive.extractall(old, filter="data")
        for name in options.jobs or JOBS:
            for line in JOBS[name]([ROOT] if options.alone else [ROOT, old], 16 if options.quick else 1):
                print(line, flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
