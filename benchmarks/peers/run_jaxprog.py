"""Whichever version of jaxprog is first on the path, from NumPy arrays to quantiles of life."""

from harness import serve

import jaxprog as jp


def fit_and_predict(problem):
    def work():
        training = jp.Fleet.from_arrays(problem.times, problem.training)
        running = jp.Fleet.from_arrays(problem.times[: problem.running.shape[1]], problem.running)
        fit = jp.fit(problem.model, training, threshold=problem.threshold)
        return jp.predict(fit, running, problem.threshold).quantile([0.05, 0.5, 0.95])

    return work


serve(fit_and_predict=fit_and_predict)
