"""python -m benchmarks.gpu [--quick] [PROGRAM ...]

Compiles the core's programs for an H100, which needs no GPU, and counts their kernel launches. Nothing is run or timed
on a GPU. It needs JAX's CUDA plugin and NVIDIA's compiler: `.ci/gpu` installs them and runs this with its arguments.
The exit code is 1 if a count is above its limit. With --quick, only the programs that have limits are compiled.
"""

import argparse
import sys
from functools import partial
from importlib.util import find_spec

import jax
import numpy as np

import jaxprog as jp
from benchmarks import own_models, versions
from benchmarks.gpu_compiler import compile_for_h100
from benchmarks.workloads import decay_model
from jaxprog import core
from jaxprog.inference.filters.base import filter_for
from jaxprog.inference.tracking import working_floats

LEVELS = [0.05, 0.5, 0.95]
WIENER = jp.WienerProcess(drift=0.1, drift_sd=0.02, diffusion=0.05, noise_sd=0.05)
GAMMA = jp.GammaProcess(drift=0.1, drift_sd=0.02, diffusion=0.05, noise_sd=0.05)


def track(model, filter, readings):
    return core.track(model, readings, filter=filter).mean


def life(model, readings):
    return core.predict(model, readings, 0.5 if isinstance(model, jp.StateSpaceModel) else 15.0).quantile(LEVELS)


def fit(model, method, uncertainty, readings):
    found = core.fit(model, readings, method=method, uncertainty=uncertainty)
    return found.log_likelihood, found.draws


def policy(readings):
    """The readings only make the costs unknown to the compiler."""
    costs = jp.Costs(inspection=readings.values[0, 0, 0], replacement=1.0, failure=6.0)
    return core.optimise_policy(WIENER, jp.RiskLimit(10, 0.02), 15.0, costs).cost_rate


def study(method, readings):
    """Sixteen replications side by side."""

    def replicate(key):
        solution = core.fit(method, core.simulate(WIENER, readings, key=key)[0], threshold=2.0)
        return core.predict(solution, readings, 2.0).quantile(LEVELS)

    return jax.vmap(replicate)(jax.random.split(jax.random.key(0), 16))


LARGE, MEDIUM, SMALL = (100_000, 200), (1000, 50), (64, 32)
PROGRAMS = {
    "unscented": (partial(track, decay_model(), "unscented"), LARGE),
    "kalman": (partial(track, WIENER, "kalman"), LARGE),
    "particle": (partial(track, decay_model(), "particle"), LARGE),
    "particle-plain": (partial(track, decay_model(), jp.ParticleFilter(rejuvenate=False)), LARGE),
    "quadrature": (partial(track, GAMMA, "quadrature"), LARGE),
    "rao-blackwellised": (partial(track, jp.TwoPhaseProcess(), "rao-blackwellised"), MEDIUM),
    "wiener-life": (partial(life, WIENER), MEDIUM),
    "gamma-life": (partial(life, GAMMA), MEDIUM),
    "simulated-life": (partial(life, decay_model()), MEDIUM),
    "shocks-life": (partial(life, own_models.Shocks()), MEDIUM),
    "wiener-fit": (partial(fit, WIENER, None, "laplace"), MEDIUM),
    "unscented-fit": (partial(fit, decay_model(), None, "laplace"), MEDIUM),
    "em-fit": (partial(fit, jp.AdaptiveWiener(diffusion=1), "em", None), MEDIUM),
    "gamma-fit": (partial(fit, GAMMA, None, "laplace"), MEDIUM),
    "gamma-stochastic-em": (partial(fit, GAMMA, "stochastic-em", None), SMALL),
    "stochastic-em": (partial(fit, own_models.Shocks(), "stochastic-em", None), SMALL),
    "iterated-filtering": (partial(fit, own_models.Shocks(), "iterated-filtering", None), SMALL),
    "policy": (partial(policy), SMALL),
    "auto-study": (partial(study, "auto"), SMALL),
    "fusion-study": (partial(study, jp.Fusion("wiener")), SMALL),
    "pmmh": (partial(fit, own_models.Shocks(), "iterated-filtering", "pmmh"), SMALL),
    "particle-gibbs": (partial(fit, own_models.Shocks(), "stochastic-em", "particle-gibbs"), SMALL),
}
# The most launches and waits for each reading.
LIMITS = {"unscented": (1, 0), "kalman": (1, 0), "particle": (150, 1), "particle-plain": (36, 0)}


def estimated_bytes(function, units, rows):
    """What `jp.batching` expects tracking to need, in float32."""
    model, filter = function.args
    return 4 * units * (working_floats(model, filter_for(model, filter)) + 6 * rows)


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("programs", nargs="*", metavar="PROGRAM", help=f"any of {', '.join(PROGRAMS)}; by default all")
    parser.add_argument("--quick", action="store_true")
    options, is_over = parser.parse_args(), False
    if not find_spec("jax_cuda13_plugin"):
        print("Left out, since JAX's CUDA plugin is not installed. Run .ci/gpu instead.")
        return 0
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    for name in options.programs or (LIMITS if options.quick else PROGRAMS):
        function, shape = PROGRAMS[name]
        table = jax.ShapeDtypeStruct(shape, np.float32)
        found = compile_for_h100(lambda *columns, run=function: run(core.Readings(*columns)), table, table)
        line = f"{name}, {shape[0]:,} x {shape[1]}: compiled in {found.seconds:.0f} s"
        if function.func is track:
            launches, waits = per_reading = np.divide(found.counts, shape[1])
            estimate = estimated_bytes(function, *shape)
            line += f"; {launches:.1f} launches and {waits:.1f} waits a reading"
            line += f"; {found.temporary_bytes / 1e6:.0f} MB of temporaries, for an estimate of {estimate / 1e6:.0f}"
            if name in LIMITS and ((per_reading > LIMITS[name]).any() or found.temporary_bytes > estimate):
                line, is_over = line + "; ABOVE THE LIMIT", True
        print(line, flush=True)
    return int(is_over)


if __name__ == "__main__":
    print(versions(), flush=True)
    sys.exit(main())
