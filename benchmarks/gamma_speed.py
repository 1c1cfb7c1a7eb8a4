"""python -m benchmarks.gamma_speed [--quick] [draws] [quantiles] [em]

Times gamma draws beside `jax.random.gamma`, life quantiles beside a SciPy loop, and the scaling of stochastic EM.
"""

import argparse

import jax
import numpy as np

import jaxprog as jp
from benchmarks import gamma_reference as reference
from benchmarks import versions
from benchmarks.gamma_reference import STUDY, STUDY_THRESHOLD
from benchmarks.peers.harness import timed
from jaxprog.numerics.gamma_draws import gamma

TRUTH = STUDY | {"noise_variance": 0.02}
LEVELS = [0.05, 0.5, 0.95]


def seconds(job, calls=3):
    """The time of a first run, which compiles, and the least of the later ones."""
    timing = timed(lambda: jax.block_until_ready(job()) is None, budget=0, calls=calls)
    return timing.best + timing.warm_up, timing.best


def study(units):
    rng = np.random.default_rng(0)
    times = reference.study_times(rng, units)
    return jp.Fleet.from_arrays(times, reference.simulate(rng, TRUTH, times)[1])


def draws(quick):
    count, key = 1 << (14 if quick else 20), jax.random.key(0)
    samplers = jax.jit(gamma), jax.jit(jax.random.gamma)
    for shape in 0.01, 0.5, 1.0, 5.0, 100.0, 10_000.0:
        shapes = jax.numpy.full(count, shape)
        ours, theirs = (seconds(lambda f=f, shapes=shapes: f(key, shapes))[1] / count * 1e9 for f in samplers)
        print(
            f"draws at shape {shape:<7g} {ours:6.1f} ns, jax.random.gamma {theirs:6.1f} ns: {theirs / ours:.1f} times"
        )


def quantiles(quick):
    """Both start from the same particles. SciPy gets as few of them, and as loose a tolerance, as match our error."""
    model, units = jp.GammaProcess.from_paper(**TRUTH), 64 if quick else 10_000
    state = jp.track(model, study(units).until(9.0), filter="particle")
    ours = jp.predict(model, state, STUDY_THRESHOLD).quantile(LEVELS)
    fast = seconds(lambda: jp.predict(model, state, STUDY_THRESHOLD).quantile(LEVELS))[1]

    subset = np.flatnonzero(ours[:, 0] > 0)[: 16 if quick else 200]
    health = state.scale.origin + state.scale.value * np.float64(state.belief.particles[subset, 0])
    weights = np.exp(np.float64(state.belief.log_weights[subset]))

    def loop(count=None, tolerance=1e-10):
        for age, x, w in zip(state.time[subset], health, weights, strict=True):
            if count:  # Evenly spaced quantiles of the particles, which is the best way to thin it.
                order = np.argsort(x)
                x, w = np.interp((np.arange(count) + 0.5) / count, np.cumsum(w[order]) - w[order] / 2, x[order]), None
            yield reference.life_quantiles(
                TRUTH, age, x, np.ones(count) if w is None else w, STUDY_THRESHOLD, LEVELS, tolerance
            )

    exact = np.array(list(loop()))
    error = np.abs(ours[subset] / exact - 1).mean()
    print(f"3 quantiles of {units} units: {fast:.3f} s, mean error {error:.1e} against every particle")
    for count in 16, 32, 64, 128, 256, 512, None:
        theirs = np.abs(np.array(list(loop(count, error))) / exact - 1).mean()
        if theirs <= error or count is None:
            slow = seconds(lambda count=count: list(loop(count, error)), 1)[1] * units / len(subset)
            print(
                f"SciPy on {count or 'all'} points, error {theirs:.1e}, scaled from {len(subset)} units: {slow:.1f} s"
            )
            print(f"{slow / fast:.0f} times")
            return


def em(quick):
    model, (units, particles) = jp.GammaProcess(clock="exponential"), (8, 32) if quick else (30, 1000)

    def cost(units, particles):
        fleet, method = study(units), jp.StochasticEM(jp.ParticleFilter(particles))
        return seconds(lambda: jp.fit(model, fleet, method=method), 1)

    first, later = cost(units, particles)
    print(f"stochastic EM, {units} units, {particles} particles: {first:.1f} s with compilation, {later:.1f} s without")
    for what, sizes in (
        {} if quick else {"units": (10 * units, particles), "particles": (units, 10 * particles)}.items()
    ):
        print(f"10 times the {what}: {cost(*sizes)[1] / later:.1f} times as long")
    first, later = seconds(lambda: jp.fit(model, study(units)), 1)
    print(f"quadrature: {first:.1f} s with compilation, {later:.1f} s without")


if __name__ == "__main__":
    print(versions(), flush=True)
    jobs = {"draws": draws, "quantiles": quantiles, "em": em}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(jobs)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(jobs):
        parser.error(f"no such job: {', '.join(unknown)}")
    for name in options.jobs or jobs:
        jobs[name](options.quick)
