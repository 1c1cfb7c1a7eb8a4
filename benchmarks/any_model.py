"""python -m benchmarks.any_model [recovery] [coverage] [calibration]

Fits, life intervals and posteriors of models that are not Gaussian, on simulated fleets whose truth is known.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

import jaxprog as jp
from benchmarks import own_models
from jaxprog import core
from jaxprog.model.parameters import parameters

TIMES, LEVELS = np.arange(1.0, 31), [0.05, 0.5, 0.95]
THRESHOLDS = {"Shocks": 15, "HeavySteps": 15, "RandomShocks": 15, "Switching": 15, "Counted": 60}


def recovery():
    """`jp.fit` with no options on 60 units. Each parameter starts at half or twice its true value, at random."""
    for seed, (name, threshold) in enumerate(THRESHOLDS.items()):
        truth, rng = getattr(own_models, name)(), np.random.default_rng(seed)
        true = {name: each.value for name, each in parameters(truth).items()}
        start = truth.replace(**{name: value * rng.choice([0.5, 2]) for name, value in true.items()})
        fleet, began = jp.simulate(truth, TIMES, 60, key=100 + seed), time.perf_counter()
        fit = jp.fit(start, fleet)
        print(
            f"{name}: converged {fit.converged} after {fit.iterations} iterations, {time.perf_counter() - began:.0f} s"
        )
        for parameter, value in true.items():
            error, size = fit.parameters[parameter] / value - 1, fit.standard_errors[parameter] / value
            print(f"  {parameter}: {error:+.1%}, with a standard error of {size:.1%}")
        ours, exact = (jp.lifetime(each, threshold).quantile(LEVELS)[0] for each in (fit, truth))
        print("  life at 5, 50 and 95%:", ", ".join(f"{error:+.1%}" for error in ours / exact - 1), flush=True)


def coverage():
    """Fit by name to 100 units, and predict 1,000 others from the first 12 readings."""
    shared = {"drift_sd": 0.05, "diffusion": 0.2, "noise_sd": 0.1, "initial_sd": 0.2}
    for truth in (
        jp.ShockProcess(drift=0.3, shock_rate=0.15, shock_size=2, shock_sd=0.4, **shared),
        jp.TwoPhaseProcess(drift=0.2, late_drift=1, late_drift_sd=0.15, change_age=15, change_shape=3, **shared),
    ):
        fit = jp.fit(truth.name, jp.simulate(truth, TIMES, 100, key=1))
        fleet = jp.simulate(truth, TIMES[:12], 1000, threshold=18, key=2)
        life, left = jp.predict(fit, fleet, 18, paths=400), fleet.remaining_life
        low, high = life.quantile([0.05, 0.95]).T
        print(fit, f"\n90% intervals cover {((low <= left) & (left <= high))[left > 0].mean():.3f}\n", flush=True)


def calibration(replications=200):
    """Simulation-based calibration (Talts et al. 2018): the truth's rank among a sampler's draws must be uniform."""
    priors = {"drift": dist.Normal(0.5, 0.1), "rate": dist.LogNormal(-1.9, 0.4), "diffusion": dist.Uniform(0.15, 0.4)}
    method = jp.IteratedFiltering(jp.ParticleFilter(64), swarms=1, particles=64, steps=1, iterations=2)
    settings = {"priors": priors, "chains": 1, "warmup": 150, "samples": 380}
    for sampler in (jp.PMMH(filter=jp.ParticleFilter(128), **settings), jp.ParticleGibbs(particles=16, **settings)):

        def ranks(key, sampler=sampler):
            *keys, fleet_key, fit_key = jax.random.split(key, len(priors) + 2)
            true = {name: prior.sample(own) for (name, prior), own in zip(priors.items(), keys, strict=True)}
            readings = core.simulate(own_models.Shocks(**true), TIMES[:6], 2, key=fleet_key)[0]
            options = {"freeze": ["noise_sd", "size"], "method": method, "uncertainty": sampler, "key": fit_key}
            samples = core.fit(own_models.Shocks(), readings, **options).samples
            return {name: jnp.sum(samples[name][19::20] < value) for name, value in true.items()}

        found = jax.lax.map(ranks, jax.random.split(jax.random.key(0), replications))
        chances = {name: stats.chisquare(np.bincount(each // 2, minlength=10)).pvalue for name, each in found.items()}
        print(f"{sampler.name}: p-values of uniform ranks,", {name: round(float(p), 3) for name, p in chances.items()})


if __name__ == "__main__":
    for job in sys.argv[1:] or ("recovery", "coverage", "calibration"):
        {"recovery": recovery, "coverage": coverage, "calibration": calibration}[job]()
