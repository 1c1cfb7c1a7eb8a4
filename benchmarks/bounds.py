"""python -m benchmarks.bounds [--tests 1000] [--plans] [CASE ...]

How often 95% confidence bounds hold the truth in simulated accelerated tests: of B10 and of the median in use. `alone`
is the one-sided lower bound on B10. The bounds on reliability are those on the quantiles, so they hold as often.
With --plans: the standard errors that test plans foretell, beside those in as many simulated tests.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxprog as jp
from benchmarks import versions
from jaxprog import core
from jaxprog.core.bounds import ages_at_failure

HEAT = jp.Arrhenius("temp_c", "celsius", activation_energy=0.9, reference=60)
BOND = jp.PathModel("square-root", response="log", stress=HEAT, intercept=4.5, intercept_sd=0.15, slope=-0.015)
WIENER = jp.WienerProcess(drift=2e-3, drift_sd=4e-4, diffusion=0.01, noise_sd=0.1, initial_sd=0.1, stress=HEAT)
PATH = jp.PathModel("power", slope=0.02, slope_sd=0.003, exponent=0.7, intercept_sd=0.1, noise_sd=0.1, stress=HEAT)
USE, LEVELS = 30.0, (0.1, 0.5)


def once(each):
    hours, ovens = np.meshgrid([0.0, 500, 1000, 2000] * each, [50.0, 60, 70])
    return hours.reshape(-1, 1), ovens.reshape(-1, 1)


def repeated(each):
    return np.tile(np.linspace(0, 2000, 8), (3 * each, 1)), np.repeat([[50.0], [60], [70]], each, axis=0)


CASES = {
    "destructive, 84 specimens": (BOND, *once(7), 40.0),
    "destructive, 36 specimens": (BOND, *once(3), 40.0),
    "Wiener, 30 units": (WIENER, *repeated(10), 5.0),
    "Wiener, 12 units": (WIENER, *repeated(4), 5.0),
    "power path, 30 units": (PATH, *repeated(10), 5.0),
}


def held(truth, times, ovens, threshold, tests, seed=0):
    """For each test, whether each bound holds."""

    def one(key):
        readings = core.simulate(truth, times, loads={"temp_c": ovens}, key=key)[0]
        solution = core.fit(truth, readings, uncertainty="laplace", guess=True)

        def bounds(confidence):
            return core.life_bounds(solution, threshold, load=USE, levels=LEVELS, confidence=confidence).life

        # The lower end of a 90% interval is a one-sided 95% bound.
        life = jax.vmap(bounds)(jnp.array([0.95, 0.9]))
        inside = (life.lower[0, 0] <= lives) & (lives <= life.upper[0, 0])
        return {"B10": inside[0], "median": inside[1], "alone": life.lower[1, 0, 0] <= lives[0]}

    with jax.enable_x64(True):
        lives = ages_at_failure(core.lifetime(truth, threshold, load=USE), jnp.array(LEVELS))[0]
        keys = jax.random.split(jax.random.key(seed), tests)
        return jax.device_get(jax.jit(lambda keys: jax.lax.map(one, keys))(keys))


def plans(tests):
    for name, model, threshold, units in [("destructive", BOND, 40, 90), ("Wiener", WIENER, 5, 40)]:
        for middle in (0, 0.2):
            plan = jp.plan(model, threshold, load=USE, allowed=(40, 80), units=units, duration=2000, middle=middle)
            print(
                f"{name}, {units} units, middle {middle}: equal allocation {plan.equal_allocation:.3f},"
                f" foretold {plan.standard_error:.3f}, simulated {plan.confirm(tests):.3f}",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--tests", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plans", action="store_true")
    options = parser.parse_args()
    if options.plans:
        plans(options.tests)
        return
    for name in options.cases or CASES:
        shares = held(*CASES[name], options.tests, options.seed)
        print(f"{name:28}", *(f"{what} {each.mean():.3f}" for what, each in shares.items()), flush=True)


if __name__ == "__main__":
    print(versions(), flush=True)
    main()
