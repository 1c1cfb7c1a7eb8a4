"""The paths that large fleets and long records take give the answers of the plain ones."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxprog as jp
from jaxprog import core
from jaxprog.data import padding
from jaxprog.data.padding import filled_up
from jaxprog.inference.filters import parallel
from jaxprog.inference.fitting import space
from jaxprog.methods.state_space import problem, training
from jaxprog.methods.state_space.sufficient import sigma_units
from jaxprog.model.readings import ScheduledRows
from jaxprog.model.scale import Scale
from jaxprog.runtime import compilation

TRUTH = jp.WienerProcess(drift=0.1, drift_sd=0.02, diffusion=0.05, noise_sd=0.05, initial_sd=0.1)
TIMES = np.arange(30.0)


@pytest.fixture(scope="module")
def fleet():
    return jp.simulate(TRUTH, TIMES, 300, key=1).replace()


@pytest.fixture(scope="module")
def fit(fleet):
    return jp.fit(jp.WienerProcess(), fleet, screen=False)


def test_a_fit_in_chunks_and_unit_by_unit_equals_one_with_shared_gains_and_keeps_to_its_memory(fleet, fit, monkeypatch):
    def measured(function, *args):
        packed = compilation.Packed.for_call(args)
        program = jax.jit(lambda packed: compilation.call_packed(function, packed)).lower(packed).compile()
        used.append(program.memory_analysis().temp_size_in_bytes)
        return program(packed).unpack()

    used = []
    monkeypatch.setattr(problem, "_SCHEDULED_FROM", 10**6)
    monkeypatch.setattr(training, "call_compiled", measured)
    monkeypatch.setattr(space, "_GUESS_FROM", 32)
    with jp.batching(memory=5e5):
        other = jp.fit(jp.WienerProcess(), fleet, screen=False)
    assert used[0] < 1e6  # All units at once take 5.9e6.
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert other.parameters == pytest.approx(fit.parameters, rel=1e-3, abs=1e-5)
    assert other.standard_errors == pytest.approx(fit.standard_errors, rel=1e-2)


def test_units_on_one_schedule_are_tracked_as_they_are_apart(fleet, monkeypatch):
    apart = jp.track(TRUTH, fleet.replace())
    monkeypatch.setattr(padding, "_CHEAP_ROWS", 100)
    assert isinstance(padding.padded(fleet.replace(), apart.scale), ScheduledRows)
    together = jp.update(jp.track(TRUTH, fleet.until(14)), fleet.keep(fleet.time > 14))
    assert_allclose(together.mean, apart.mean, rtol=1e-4)
    assert_allclose(together.covariance, apart.covariance, rtol=1e-4)
    assert_allclose(together.log_likelihood, apart.log_likelihood, atol=1e-3)
    gappy = fleet.replace(values=np.where(np.arange(len(fleet.time))[:, None] == 40, np.nan, fleet.values))
    assert_allclose(jp.track(TRUTH, gappy).mean[2:], apart.mean[2:], rtol=1e-4)
    assert np.isfinite(jp.track(TRUTH, gappy).mean).all()


def test_a_narrow_posterior_needs_few_draws(fleet, fit, monkeypatch):
    few, levels = jp.predict(fit, fleet.until(12), 3.0), np.array([0.05, 0.5, 0.95])
    monkeypatch.setattr("jaxprog.api.predicting._NARROW_FROM", 10**6)
    every = jp.predict(fit, fleet.until(12), 3.0)
    assert np.median(few.law.pairs) <= 2
    assert np.abs(every.cdf(few.quantile(levels)) - levels).max() < 0.003
    assert_allclose(few.failure_count(18), every.failure_count(18), atol=2e-3)


def _two_channels(x, t, load):
    return jnp.array([x[0] + 1, x[0] - 0.1 * t * x[1]])


def _drifts(x, t, dt, load):
    return jnp.array([x[0] + dt * x[1], x[1] + 0.01 * dt])


def _jumps(x, t, dt, load):
    return _drifts(x, t, dt, load) + jnp.where(x[0] > 1, 1.0, 0.0)


def _linear(step=_drifts, noise_sd=0.1, process_sd=(0.05, 0.01)):
    return jp.StateSpaceModel(
        initial_mean=[0, 0.1],
        initial_sd=[0.3, 0.05],
        step=step,
        process_sd=process_sd,
        measure=_two_channels,
        noise_sd=noise_sd,
    )


@pytest.mark.parametrize(("model", "sound"), [(_linear(), True), (_linear(_jumps), False)])
@pytest.mark.extended
def test_the_parallel_scan_equals_the_sequential_filter(model, sound, monkeypatch, x64):
    def filtered(*arguments):
        *results, flag = scan(*arguments)
        jax.debug.callback(flags.append, flag)
        return *results, flag

    def tracked(model):
        state = core.track(model, readings, filter="kalman")
        return state.log_likelihood.sum(), (state.mean, state.covariance)

    rng, scan, flags = np.random.default_rng(0), parallel.filtered, []
    times = np.cumsum(rng.choice([0, 1, 2.5], (2, 11)), axis=1)
    values = 0.2 * times[..., None] + rng.normal(size=(2, 11, 2))
    readings = core.Readings(times, np.where(rng.random(values.shape) < 0.2, np.nan, values))
    work = jax.value_and_grad(lambda sd: tracked(model.replace(noise_sd=sd)), has_aux=True)
    expected = work(0.1)
    monkeypatch.setattr(parallel, "LEAST_ROWS", 8)
    monkeypatch.setattr(parallel, "filtered", filtered)
    with jp.batching(strategy="gpu"):
        found = jax.block_until_ready(work(0.1))
    assert flags and all(flags) == sound
    jax.tree.map(lambda one, other: assert_allclose(one, other, rtol=1e-8), found, expected)


def test_a_long_record_takes_the_scan_only_on_a_gpu_and_only_if_the_model_is_linear():
    def scans(model, strategy):
        with jp.batching(strategy=strategy):
            readings = core.Readings(np.arange(2048.0), np.zeros(2048))
            return "lu_solve" in str(jax.make_jaxpr(lambda: core.track(model, readings).mean)())

    assert scans(TRUTH, "gpu")
    assert not scans(TRUTH, "cpu") and not scans(jp.ExponentialDecay(), "gpu")


def test_auto_makes_few_round_trips(monkeypatch):
    def counted(function, arguments):
        calls.append(function)
        with jax.transfer_guard("allow"):
            return usual(function, arguments)

    def trips(work):
        work()
        calls.clear()
        # Any other operation on the device would have to send its operands there.
        with jax.transfer_guard_host_to_device("disallow"):
            return work(), len(calls)

    calls, usual, cracks = [], compilation._runner(), jp.alloy_a()
    monkeypatch.setattr(compilation, "_runner", lambda: counted)
    fit, fitting = trips(lambda: jp.fit("auto", cracks, threshold=1.6))
    _, predicting = trips(lambda: jp.predict(fit, cracks.until(0.06), 1.6).to_frame())
    assert 0 < fitting <= 50 and 0 < predicting <= 10


@pytest.fixture
def partitions(fleet, tmp_path):
    """Cut at arbitrary rows, so that units straddle files; one file is empty."""
    table, folder = fleet.until(12).to_frame(), tmp_path / "fleet"
    folder.mkdir()
    for part, rows in enumerate(np.split(np.arange(len(table)), [1000, 1000, 2500])):
        table.iloc[rows].to_parquet(folder / f"part-{part}.parquet", index=False)
    return folder


def test_partitions_give_the_table_of_the_whole(partitions, monkeypatch):
    monkeypatch.setattr("jaxprog.api.partitions._MOST_UNITS", 100)
    whole = jp.predict(TRUTH, jp.read(partitions), 3.0).to_frame()
    pd.testing.assert_frame_equal(jp.predict_partitions(TRUTH, partitions, 3.0), whole, rtol=1e-4, check_dtype=False)
    with pytest.raises(jp.InputError, match="no fixed order"):
        jp.predict_partitions(TRUTH, partitions, np.full(300, 3.0))
    with pytest.raises(jp.InputError, match="nowhere"):
        jp.predict_partitions(TRUTH, partitions / "nowhere", 3.0)


@pytest.mark.extended
def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(partitions, fit, tmp_path):
    distributed = pytest.importorskip("distributed")
    mark = tmp_path / "killed"

    class Deadly:
        """Thresholds that end the first process which looks one up."""

        def items(self):
            if not mark.exists():
                mark.touch()
                os._exit(1)
            return ((str(unit), 3.0) for unit in range(300))

    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": private, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        found = jp.predict_partitions(fit, partitions, Deadly(), client=client)
    assert mark.exists()
    whole = jp.predict(fit, jp.read(partitions), 3.0).to_frame()
    pd.testing.assert_frame_equal(found, whole, rtol=1e-4, check_dtype=False)


def test_one_line_keeps_compiled_programs(tmp_path):
    before = jax.config.values["jax_compilation_cache_dir"]
    try:
        folder = jp.enable_cache(tmp_path / "kept")
        jax.jit(lambda x: 17 * x + 3)(1.0)
        assert list(folder.glob("*-cache"))
        folder.chmod(0o777)
        with pytest.raises(jp.InputError, match="others can write"):
            jp.enable_cache(folder)
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
        jax.experimental.compilation_cache.compilation_cache.reset_cache()


def test_auto_gives_lapack_no_batches_which_can_hang_a_small_pool_of_threads(fleet, monkeypatch):
    def lowered(function, *args):
        packed = compilation.Packed.for_call(args)
        raise SystemExit(jax.jit(lambda packed: compilation.call_packed(function, packed)).lower(packed).as_text())

    monkeypatch.setattr("jaxprog.methods.auto.training.call_compiled", lowered)
    with pytest.raises(SystemExit) as stop:
        jp.fit("auto", fleet, threshold=2, screen=False)
    operands = re.findall(r"custom_call @lapack_.*? : \(tensor<([\dx]*)xf", stop.value.code)
    assert operands and all(shape.count("x") == 1 for shape in operands)


@pytest.mark.parametrize("clock", ["linear", "power"])
def test_sigma_units_have_the_fleets_likelihood_at_any_parameters(fleet, clock, x64):
    model, fitter = TRUTH.replace(clock=clock), jp.MaximumLikelihood()
    if clock == "power":  # One unit is off the schedule, one lacks a reading, and one ends early.
        values = np.where(np.arange(len(fleet.time))[:, None] == 95, np.nan, fleet.values)
        fleet = fleet.replace(time=fleet.time + 0.5 * (fleet.owner == 0), values=values)
        fleet = fleet.keep((fleet.owner != 7) | (fleet.time < 20))
    readings, few = filled_up(fleet, Scale(), 320, True), sigma_units(model, fitter, fleet, Scale())
    assert len(few.readings.time) == 64
    total = jax.jit(
        lambda model, rows, weights: (weights * fitter.log_likelihoods(model, rows, jax.random.key(0))).sum()
    )
    for each in (model, model.replace(drift=-0.3, noise_sd=0.4, initial_level=2.0, drift_sd=0.0)):
        assert total(each, few.readings, few.weights) == pytest.approx(float(total(each, readings, 1.0)), rel=1e-11)
    for other in (jp.ExponentialDecay(), model.replace(noise_shape=jp.StudentT(4))):
        assert sigma_units(other, fitter, fleet, Scale()) is None


def test_a_fit_that_starts_from_a_sample_equals_the_plain_one(fleet, fit, monkeypatch):
    monkeypatch.setattr(training, "_MANY_UNITS", 256)
    monkeypatch.setattr(training, "sigma_units", lambda *_: None)
    other = jp.fit(jp.WienerProcess(), fleet, screen=False, uncertainty=jp.Laplace(18))
    assert other.converged and other.iterations < fit.iterations / 2
    for name, error in fit.standard_errors.items():
        assert other.parameters[name] == pytest.approx(fit.parameters[name], abs=0.05 * error)
        assert other.standard_errors[name] == pytest.approx(error, rel=0.02)
        assert other.posterior.draws[name].std() == pytest.approx(error, rel=0.05)
