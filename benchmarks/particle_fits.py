"""python -m benchmarks.particle_fits [--quick] [iterated] [pmmh]

Iterated filtering beside pypomp, and particle MCMC beside `particles`. All fit the same Wiener process with shocks to
one simulated unit, from a step that can only be simulated. A filter on a grid gives each answer's exact likelihood.
"""

import argparse

import numpy as np
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from scipy import optimize

import jaxprog as jp
from benchmarks.own_models import SimulatedShocks, grid_filter, shock_density
from benchmarks.peers import run_peer
from benchmarks.peers.harness import timed

NAMES = "noise_sd", "drift", "diffusion", "rate", "size"
TRUTH = np.array([0.1, 0.5, 0.2, 0.15, 2.0])
# pypomp's particles and iterations, in order of cost. It is timed at the first that does as well as jaxprog.
LADDER = (250, 12), (500, 25), (1000, 25), (2000, 50), (4000, 100)
# A shortfall in log-likelihood that is too small to tell two fits apart.
SAME = 0.5


def unit(readings, truth=TRUTH):
    (noise_sd, drift, diffusion, rate, size), rng = truth, np.random.default_rng(0)
    values = rng.normal(
        np.cumsum(rng.normal(drift, diffusion, readings) + size * rng.poisson(rate, readings)), noise_sd
    )
    return np.arange(1.0, readings + 1), values


def iterated(quick):
    (times, values), start = unit(50 if quick else 500), TRUTH * [1.5, 0.7, 1.5, 0.7, 1.2]

    def exact(parameters):
        return grid_filter(shock_density(*parameters[1:]), parameters[0], values[None], 25)[0][0]

    # The bounds keep the densities wider than the grid's spacing.
    best = -optimize.minimize(lambda z: -exact(TRUTH * np.exp(z)), np.zeros(5), bounds=[(-0.7, 0.7)] * 5, tol=1e-4).fun
    model, seeds, found = SimulatedShocks(**dict(zip(NAMES, start, strict=True))), iter(range(1000)), []

    def work():
        fit = jp.fit(model, jp.Fleet.from_arrays(times, values[None]), key=next(seeds))
        found.append([fit.parameters[name] for name in NAMES])
        return found

    def shortfall(title, timing):
        short = np.median([best - exact(each) for each in timing.answer])
        times = f"{timing.best + timing.warm_up:.1f} s at first, then {timing.best:.1f} s"
        print(f"{title}: {short:.2f} below the maximum; {times}", flush=True)
        return short

    goal = shortfall("jaxprog", ours := timed(work, calls=2)) + SAME
    for particles, iterations in LADDER[: 1 if quick else None]:
        given = {"particles": particles, "iterations": iterations, "calls": 2 if particles < 2000 else 1}
        theirs = run_peer("pypomp", "iterated", times=times, values=values, start=start, **given)
        if is_same := shortfall(f"pypomp, {particles} particles and {iterations} iterations", theirs) <= goal:
            break
    first = (theirs.best + theirs.warm_up) / (ours.best + ours.warm_up)
    bound = "" if is_same else "more than "
    print(f"pypomp takes {bound}{first:.1f}x as long at first, and then {theirs.best / ours.best:.1f}x")


def pmmh(quick):
    # With the precise readings of the other job, the chains of `particles` stick, so its answer would not agree.
    truth = TRUTH * [3, 1, 1, 1, 1]
    (times, values), iterations = unit(20 if quick else 100, truth), 200 if quick else 6000
    priors = {name: dist.LogNormal(np.log(centre), 0.5) for name, centre in zip(NAMES, truth, strict=True)}
    sampler = jp.PMMH(priors=priors, samples=iterations // 3)

    def work():
        fit = jp.fit(SimulatedShocks(noise_sd=truth[0]), jp.Fleet.from_arrays(times, values[None]), uncertainty=sampler)
        return np.column_stack([fit.posterior.samples[name] for name in NAMES])

    def rate(title, chains, seconds):
        size = effective_sample_size(np.log(chains)).min()
        summary = ", ".join(
            f"{mean:.3f} ± {sd:.3f}" for mean, sd in zip(chains.mean((0, 1)), chains.std((0, 1)), strict=True)
        )
        print(f"{title}: at least {size:.0f} effective draws in {seconds:.0f} s; {summary}", flush=True)
        return size / seconds

    ours, rates = timed(work, calls=0), []
    own = rate("jaxprog, with its fit and compilation", ours.answer.reshape(sampler.chains, -1, 5), ours.best)
    for particles in (400, 1500):
        given = {"particles": particles, "iterations": iterations, "centres": truth, "spread": 0.5, "calls": 0}
        theirs = run_peer("particles", "pmmh", values=values, **given)
        rates.append(rate(f"particles, with {particles}", theirs.answer[None, iterations // 10 :], theirs.best))
    print(f"jaxprog gives {own / max(rates):.1f}x the effective draws a second")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("jobs", nargs="*", default=["iterated", "pmmh"])
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    for job in options.jobs:
        {"iterated": iterated, "pmmh": pmmh}[job](options.quick)
