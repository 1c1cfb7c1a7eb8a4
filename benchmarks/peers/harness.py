"""Timing, shared by both sides. It needs nothing but NumPy, so that every peer's environment can import it."""

import sys
import time
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np


class Timing(NamedTuple):
    """Seconds: the best and the median of the warm calls, and what the first call took beyond the best."""

    answer: np.ndarray
    best: float
    median: float
    warm_up: float


def timed(work, budget=3.0, calls=3):
    """Time a first call, and then at least `calls` warm ones. With 0, the first call is all that counts."""
    seconds = []
    while len(seconds) <= calls or (calls and sum(seconds[1:]) < budget and len(seconds) < 200):
        began = time.perf_counter()
        answer = np.asarray(work())
        seconds.append(time.perf_counter() - began)
    warm = seconds[1:] or seconds
    return Timing(answer, min(warm), np.median(warm), max(seconds[0] - min(warm), 0))


def serve(**jobs):
    """Time the job named on the command line. A job takes the problem and returns the work to time."""
    job, exchange = sys.argv[1:]
    with np.load(exchange) as arrays:
        problem = SimpleNamespace(**{name: array if array.ndim else array.item() for name, array in arrays.items()})
    if hasattr(problem, "process_sd"):  # Some peers update before they predict, so their prior is ours one step on.
        problem.first_sd = np.hypot(problem.initial_sd, problem.process_sd)
    np.savez(exchange, **timed(jobs[job](problem), calls=getattr(problem, "calls", 3))._asdict())
