import numpy as np
from harness import serve
from surpyval.degradation import WienerProcess


def study(problem):
    """For each replication, the coverage and the width of the 90% intervals."""
    rng, times = np.random.default_rng(0), problem.times
    steps, now = np.diff(times, prepend=0), times[-1] / 2

    def replicate():
        wear = rng.normal(problem.drift * steps, problem.diffusion * np.sqrt(steps), (problem.units, len(times)))
        names = np.arange(problem.units).repeat(len(times))
        fit = WienerProcess.fit(np.tile(times, problem.units), wear.cumsum(1).ravel(), names, problem.threshold, y0=0)
        levels = rng.normal(problem.drift * now, problem.diffusion * np.sqrt(now), problem.tested)
        gaps = problem.threshold - levels
        lives = rng.wald(gaps / problem.drift, (gaps / problem.diffusion) ** 2)
        low, high = np.transpose([fit.predict_rul(level, alpha_ci=0.1).rul_interval for level in levels])
        return np.mean((low <= lives) & (lives <= high)), np.mean(high - low)

    return lambda: [replicate() for _ in range(problem.replications)]


serve(study=study)
