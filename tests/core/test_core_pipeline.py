"""Simulate, fit, track and predict as one program: on one device, on several, and lowered for a GPU."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from scipy import stats

import jaxprog as jp
from jaxprog import core
from jaxprog.model.parameters import parameters
from tests.core.cases import CASES, SPREADS, simulated

TRUTHS = {"wiener": jp.WienerProcess(drift=1.0, **SPREADS), "gamma": jp.GammaProcess(drift=1.0, **SPREADS)}
TIMES, KEYS = np.arange(1.0, 13), 12


def pipeline(truth):
    start = truth.replace(drift=0.6, drift_sd=0.3, diffusion=0.5, noise_sd=0.4, initial_level=1.5)

    def replicate(key):
        readings, hidden = core.simulate(truth, TIMES, 64, threshold=30.0, key=key)
        solution = core.fit(start, readings, key=key)
        state = core.track(solution.model, readings, filter=jp.ParticleFilter(256) if truth.monotone else None, key=key)
        low, high = core.predict(solution.model, state, 30.0, key=key).quantile(jnp.array([0.1, 0.9])).T
        covered = jnp.mean((low <= hidden.remaining_life) & (hidden.remaining_life <= high))
        fitted = solution.model
        return jnp.array([solution.converged, covered, fitted.drift, fitted.diffusion, fitted.noise_sd, high.mean()])

    return jax.jit(jax.vmap(replicate))


def keys():
    return jax.random.split(jax.random.key(0), KEYS)


def on_four_devices(function):
    """What a function of this file gives in a process that has four devices."""
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, __file__, function.__name__]
    run = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def shell_answers():
    fleet = jp.simulate(TRUTHS["wiener"], TIMES, 100)
    fit = jp.fit(jp.WienerProcess(), fleet)
    return [*fit.parameters.values(), *jp.predict(fit, fleet, 30.0).quantile(0.5)]


def core_answers(readings):
    state = core.track(TRUTHS["wiener"], readings)
    return (
        state.mean,
        core.log_likelihood(TRUTHS["wiener"], readings),
        core.predict(TRUTHS["wiener"], state, 30.0).cdf(16.0),
    )


def spread(tree, kind=AxisType.Auto):
    return jax.device_put(tree, NamedSharding(jax.make_mesh((4,), ("units",), (kind,)), PartitionSpec("units")))


def spread_pipelines():
    with jax.enable_x64(True):  # In float32, rounding moves where a fit stops, and then the particles' ancestors.
        return {name: pipeline(truth)(spread(keys())).tolist() for name, truth in TRUTHS.items()}


def spread_verbs():
    found, readings = {}, core.simulate(TRUTHS["wiener"], TIMES, 8)[0]
    for kind in (AxisType.Auto, AxisType.Explicit):
        results = core_answers(core.Readings(TIMES, spread(readings.values, kind)))
        found[kind.name] = [(each.sharding.shard_shape(each.shape)[0], each.tolist()) for each in results]

    from jaxprog.runtime import compilation

    used = set()

    def recording(run):
        def call(function, arguments):
            result = run(function, arguments)
            used.update((function.__name__, len(leaf.devices())) for leaf in jax.tree.leaves(result))
            return result

        return call

    runner = recording(compilation._runner())
    compilation._runner = lambda: runner
    return found | {"shell": shell_answers(), "used": sorted(used)}


@pytest.mark.slow
def test_four_devices_give_the_numbers_of_one_and_the_truth_is_recovered():
    four_devices = on_four_devices(spread_pipelines)
    for name, truth in TRUTHS.items():
        program, given = pipeline(truth), keys()
        with jax.transfer_guard("disallow"):
            traced = program.trace(given)
            results = program(given)
        converged, *means, _ = np.asarray(results).T
        assert converged.all()
        for column, expected in zip(means, (0.8, 1.0, 0.3, 0.2), strict=True):
            assert abs(column.mean() - expected) < 3.5 * column.std(ddof=1) / KEYS**0.5
        assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
        with jax.enable_x64(True):
            assert_allclose(four_devices[name], pipeline(truth)(keys()), rtol=1e-7)


@pytest.mark.extended
def test_the_verbs_spread_units_over_four_devices_and_give_the_numbers_of_one():
    four_devices = on_four_devices(spread_verbs)
    for kind in ("Auto", "Explicit"):
        for (rows, values), expected in zip(
            four_devices[kind], core_answers(core.simulate(TRUTHS["wiener"], TIMES, 8)[0]), strict=True
        ):
            assert rows == 2
            assert_allclose(values, expected, rtol=1e-5, atol=1e-6)
    assert_allclose(four_devices["shell"], shell_answers(), rtol=1e-5)
    assert four_devices["used"] == [["_fit", 4], ["_on_each_device", 4]]


@pytest.mark.parametrize(
    ("name", "method", "freeze"),
    [
        ("wiener", None, ()),
        ("adaptive-wiener", "em", ("drift_wander", "noise_sd")),
        ("inverse-gaussian", jp.StochasticEM(jp.ParticleFilter(128), paths=8, iterations=12), SPREADS.keys()),
        ("class", None, ()),
    ],
)
@pytest.mark.extended
def test_every_fitter_runs_under_jit_and_vmap(name, method, freeze):
    model = CASES[name].model

    def estimates(key):
        readings = simulated(CASES[name], 48, key)
        solution = core.fit(model, readings, method=method, freeze=freeze, key=key)
        return solution, solution.log_likelihood - core.log_likelihood(model, readings).sum()

    solution, gain = jax.jit(jax.vmap(estimates))(jnp.arange(2))
    # Wilks: twice the gain over the truth is chi-squared, with no more degrees of freedom than there are parameters.
    assert ((gain > -0.1) & (2 * gain < stats.chi2.ppf(0.999, len(parameters(model))))).all()
    assert solution.converged.all() and not np.allclose(*gain)


def test_prediction_over_the_posterior_is_the_shells(x64):
    fleet = jp.simulate(TRUTHS["wiener"], TIMES, 6)

    @jax.jit
    def pure(readings):
        solution = core.fit(jp.WienerProcess(), readings, uncertainty="laplace", guess=True)
        return solution, core.predict(solution, core.track(solution, readings), 30.0).quantile([0.05, 0.95])

    (solution, lives), fit = pure(fleet.to_readings()), jp.fit(jp.WienerProcess(), fleet)
    assert_allclose(solution.log_likelihood, fit.log_likelihood, rtol=1e-9)
    assert_allclose(solution.standard_errors["drift"], fit.standard_errors["drift"], rtol=1e-4)
    assert_allclose(lives, jp.predict(fit, fleet, 30.0).quantile([0.05, 0.95]), rtol=1e-4)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
