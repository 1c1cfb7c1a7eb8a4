"""Programs that the command line keeps between runs, and those that a long process lets go."""

import os
import sys
from functools import cache as cache_of

import jax
import numpy as np
import pytest

import jaxprog as jp
from benchmarks.first_answers import kernel_count
from jaxprog.cli import cache
from jaxprog.runtime import cache_folder, compilation, mappings

LOW_OPTIONS = compilation._LOW_OPTIONS  # Read before conftest.py replaces them.
MODEL = jp.WienerProcess(drift_sd=0.2, diffusion=0.3, noise_sd=0.2)
FLEET = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.2], [0.7, 1.6, 2.4]])


@pytest.fixture
def run_with_cache():
    """Track a fleet as the command line would, with JAX's cache set to a folder."""
    before = {name: value for name, value in jax.config.values.items() if "compilation_cache" in name}

    def run(folder):
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
        with cache.kept_programs():
            jp.track(MODEL, FLEET)

    jp.track(MODEL, FLEET)  # JAX settles its own folder when it first compiles.
    yield run
    for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache"):
        jax.config.update(name, before[name])


@pytest.mark.parametrize("is_own", [True, False])
def test_only_the_packages_own_folder_loses_what_was_used_longest_ago(run_with_cache, tmp_path, monkeypatch, is_own):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 1_000_000)
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda _: tmp_path)
    files = [tmp_path / name for name in ("mine", "older-cache", "old-cache")]
    for age, path in enumerate(files):
        path.write_bytes(bytes(600_000))
        os.utime(path, (age, age))
    run_with_cache(None if is_own else tmp_path)
    assert [path.exists() for path in files] == [True, not is_own, True]


@pytest.mark.skipif(os.name != "posix", reason="Windows has other permissions")
@pytest.mark.parametrize(("opened", "mode"), [("shared/cache", 0o1777), ("shared/cache", 0o770), ("shared", 0o777)])
def test_a_folder_that_others_can_write_to_is_refused(run_with_cache, tmp_path, capsys, opened, mode):
    (folder := tmp_path / "shared/cache").mkdir(0o700, parents=True)
    (tmp_path / opened).chmod(mode)
    run_with_cache(folder)
    assert f"others can write to {(tmp_path / opened).resolve()}" in capsys.readouterr().err
    assert not list(folder.iterdir()) and not jax.config.values["jax_enable_compilation_cache"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's mappings")
def test_a_loop_of_new_models_does_not_use_up_the_mappings(monkeypatch):
    def track_a_new_model(rate):
        functions = {"step": lambda x, t, dt, load: x + rate * dt, "measure": lambda x, t, load: x}
        model = jp.StateSpaceModel(initial_mean=[0.0], initial_sd=0.0, noise_sd=20.0, **functions)
        with compilation.repeated_calls():
            np.testing.assert_allclose(jp.track(model, FLEET).health, 3 * rate, rtol=1e-6)

    monkeypatch.setattr(compilation, "_runner", cache_of(compilation._runner.__wrapped__))
    held = []
    for rate in range(1, 13):
        track_a_new_model(rate)
        held.append(mappings._in_use())
        if len(held) == 4:
            monkeypatch.setattr(mappings, "_limit", lambda: 2 * held[3] - held[0])
    assert max(held[4:]) < 2 * held[3] - held[0]


def test_compiler_options_that_xla_does_not_know_are_left_out(monkeypatch):
    monkeypatch.setattr(compilation, "_LOW_OPTIONS", ({"xla_no_such_option": 1}, *LOW_OPTIONS))
    options = compilation.compiler_options.__wrapped__(True)
    assert "xla_no_such_option" not in options
    assert options["xla_backend_optimization_level"] == 1
    assert "xla_backend_optimization_level" not in compilation.compiler_options()


def test_a_small_fleet_compiles_nothing_and_gets_the_compiled_answer():
    model, compiled = MODEL.replace(clock=jp.ExponentialClock(0.01)), []

    def note(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    with compilation.repeated_calls():
        expected = jp.track(model, FLEET)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        found, again = (jp.track(model, FLEET) for _ in range(2))
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not compiled
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-5)
    np.testing.assert_array_equal(found.mean, again.mean)


@pytest.mark.parametrize(("job", "most"), [("lasers", 40), ("two-states", 500)])
@pytest.mark.extended
def test_a_first_answer_compiles_few_kernels(data, job, most):
    """Version 0.2 compiled about 1200 and 800."""
    assert 0 < kernel_count(job) <= most
