"""Timing, shared by both sides. It needs nothing but NumPy, so that every peer's environment can import it."""

import sys
import time
from types import SimpleNamespace

import numpy as np


def timed(work, budget=3.0, calls=3):
    """The answer, the best of at least `calls` warm calls, and what the first call took beyond that."""
    seconds = []
    while len(seconds) <= calls or (sum(seconds[1:]) < budget and len(seconds) < 200):
        began = time.perf_counter()
        answer = np.asarray(work())
        seconds.append(time.perf_counter() - began)
    return answer, min(seconds[1:]), max(seconds[0] - min(seconds[1:]), 0)


def serve(**jobs):
    """Time the job named on the command line. A job takes the problem and returns the work to time."""
    job, exchange = sys.argv[1:]
    with np.load(exchange) as arrays:
        problem = SimpleNamespace(**{name: array if array.ndim else array.item() for name, array in arrays.items()})
    # Some peers update before they predict, so their prior is ours one step on.
    problem.first_sd = np.hypot(problem.initial_sd, problem.process_sd)
    answer, seconds, warm_up = timed(jobs[job](problem))
    np.savez(exchange, answer=answer, seconds=seconds, warm_up=warm_up)
