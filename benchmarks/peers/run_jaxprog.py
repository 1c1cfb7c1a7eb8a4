"""Whichever version of jaxprog is first on the path, from NumPy arrays to quantiles of life."""

import resource
import sys
import time

import jax
import numpy as np
from harness import serve

import jaxprog as jp


def fit_and_predict(problem):
    def work():
        training = jp.Fleet.from_arrays(problem.times, problem.training)
        running = jp.Fleet.from_arrays(problem.times[: problem.running.shape[1]], problem.running)
        fit = jp.fit(problem.model, training, threshold=problem.threshold)
        return jp.predict(fit, running, problem.threshold).quantile([0.05, 0.5, 0.95])

    return work


def many_sizes(problem):
    """The answer is the number of programs that were compiled."""
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))

    def work():
        for units, rows in problem.sizes:
            fleet = jp.Fleet.from_arrays(problem.times[:rows], problem.values[:units, :rows])
            fit = jp.fit(problem.model, fleet, threshold=problem.threshold)
            jp.predict(fit, fleet.until(rows // 2), problem.threshold).quantile([0.05, 0.5, 0.95])
        return sum(event.endswith("backend_compile_duration") for event in events)

    return work


def from_file(problem):
    """The answer is the seconds of reading, fitting and predicting; the share of sound rows; and the peak in GiB."""

    def work():
        stamps = [time.perf_counter()]
        fleet = jp.read(problem.path)
        stamps.append(time.perf_counter())
        fit = jp.fit(problem.model, fleet, threshold=problem.threshold)
        stamps.append(time.perf_counter())
        table = jp.predict(fit, fleet, problem.threshold).to_frame()
        seconds, peak = np.diff([*stamps, time.perf_counter()]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return (
            *seconds,
            table.status.isin(["ok", "failed"]).mean(),
            peak / 2 ** (30 if sys.platform == "darwin" else 20),
        )

    return work


def study_by_loop(problem):
    """The answer is each replication's coverage and mean width. Fits skip the screen, as those of a study do."""
    truth = jp.WienerProcess(drift=problem.drift, diffusion=problem.diffusion, noise_sd=problem.noise_sd)
    early, threshold = problem.times[: len(problem.times) // 2], problem.threshold

    def replicate(key):
        fit = jp.fit(
            "auto", jp.simulate(truth, problem.times, problem.units, key=2 * key), threshold=threshold, screen=False
        )
        running = jp.simulate(truth, early, problem.tested, threshold=threshold, key=2 * key + 1)
        actual = running.remaining_life
        low, high = jp.predict(fit, running, threshold).quantile([0.05, 0.95])[actual > 0].T
        return np.mean((low <= actual[actual > 0]) & (actual[actual > 0] <= high)), np.mean(high - low)

    return lambda: [replicate(key) for key in range(problem.replications)]


serve(study_by_loop=study_by_loop, fit_and_predict=fit_and_predict, many_sizes=many_sizes, from_file=from_file)
