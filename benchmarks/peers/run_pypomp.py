import jax
import jax.numpy as jnp
import pandas as pd
import pypomp as pp
from harness import serve

NAMES = "noise_sd", "drift", "diffusion", "rate", "size"


def begin(theta_, key, covars, t0):
    return {"x": 0.0}


def move(X_, theta_, key, covars, t, dt):
    wander, count = jax.random.split(key)
    shocks = theta_["size"] * pp.random.fast_poisson(count, theta_["rate"] * dt)
    return {
        "x": X_["x"] + theta_["drift"] * dt + theta_["diffusion"] * jnp.sqrt(dt) * jax.random.normal(wander) + shocks
    }


def weigh(Y_, X_, theta_, covars, t):
    return jax.scipy.stats.norm.logpdf(Y_["y"], X_["x"], theta_["noise_sd"])


def logs(theta):
    return {name: jnp.log(value) for name, value in theta.items()}


def exponentials(theta):
    return {name: jnp.exp(value) for name, value in theta.items()}


def iterated(problem):
    start = pp.PompParameters(dict(zip(NAMES, map(float, problem.start), strict=True)))
    table, scales = pd.DataFrame({"y": problem.values}, problem.times), pp.ParTrans(logs, exponentials)
    model = pp.Pomp(table, start, ["x"], 0.0, begin, move, dmeas=weigh, par_trans=scales, nstep=1)
    # The steps fall to a twentieth over the run. pypomp's argument is the fall over 50 iterations.
    steps = pp.RWSigma(dict.fromkeys(NAMES, 0.02)).geometric_cooling(0.05 ** (50 / problem.iterations))
    seeds, found = iter(range(1000)), []

    def work():
        model.mif(problem.particles, problem.iterations, steps, key=jax.random.key(next(seeds)), theta=start)
        found.append([float(model.traces()[name].iloc[-1]) for name in NAMES])
        return found

    return work


serve(iterated=iterated)
