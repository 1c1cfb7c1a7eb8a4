"""Programs that the command line keeps between runs, and those that a long process lets go."""

import json
import os
import sys

import jax
import numpy as np
import optax
import pytest

import jaxprog as jp
from jaxprog.cli import cache
from jaxprog.runtime import cache_folder, compilation, descriptions, mappings, programs

LOW_OPTIONS = compilation._LOW_OPTIONS  # Read before conftest.py replaces them.
MODEL = jp.WienerProcess(drift_sd=0.2, diffusion=0.3, noise_sd=0.2)
FLEET = jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.2], [0.7, 1.6, 2.4]])


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """Calling it starts afresh, as a new process would. It returns the list of programs that are then traced."""
    plain, written = compilation._runner(), programs._written

    def start():
        traced = []
        monkeypatch.setattr(programs, "_written", lambda *arguments: traced.append(1) or written(*arguments))
        monkeypatch.setattr(compilation, "_runners", [programs.KeptPrograms(tmp_path, plain)])
        return traced

    return start


def test_a_second_run_traces_nothing_and_damage_is_mended(new_run, tmp_path):
    expected, other = (jp.track(each, FLEET).covariance for each in (MODEL, MODEL.replace(noise_sd=0.3)))
    for model, covariance, traces in [(MODEL, expected, 1), (MODEL.replace(noise_sd=0.3), other, 0)]:
        traced = new_run()
        np.testing.assert_allclose(jp.track(model, FLEET).covariance, covariance, rtol=1e-6)
        assert len(traced) == traces
    (kept,) = tmp_path.glob("traced-*/*")
    kept.write_bytes(kept.read_bytes()[:-9])
    traced = new_run()
    np.testing.assert_allclose(jp.track(MODEL, FLEET).covariance, expected, rtol=1e-6)
    assert len(traced) == 1


def test_another_setting_or_precision_is_another_program(new_run):
    traced = new_run()
    jp.track(MODEL, FLEET)
    jp.track(MODEL.replace(clock="exponential"), FLEET)
    with jax.enable_x64(True):
        assert jp.track(MODEL, FLEET).moments.mean.dtype == np.float64
    assert len(traced) == 3


def test_a_function_without_a_name_is_run_but_not_kept(new_run, tmp_path):
    new_run()
    assert compilation.call_compiled(lambda x: 2 * x, 1.5) == 3
    assert not list(tmp_path.iterdir())


def test_descriptions_hold_the_packages_own_trees_and_no_other_code():
    tree = {
        "model": MODEL.replace(clock="power"),
        3: (None, [np.dtype("f4"), jp.fit, FLEET.labels, optax.EmptyState(), -0.0]),
    }
    tree = jax.tree.map(lambda leaf: 0.5 if isinstance(leaf, jax.Array | np.ndarray) else leaf, list(tree.items()))
    rebuilt = descriptions.build(json.loads(json.dumps(descriptions.describe(tree))))
    assert jax.tree.flatten(rebuilt) == jax.tree.flatten(tree)
    for foreign in (["name", "json", "loads"], ["name", "jaxprog.runtime.programs", "json.loads"]):
        with pytest.raises(ValueError, match="not defined in"):
            descriptions.build(foreign)


@pytest.fixture
def run_with_cache(monkeypatch):
    """Track a fleet as the command line would, with JAX's cache set to a folder."""
    before = {name: value for name, value in jax.config.values.items() if "compilation_cache" in name}

    def run(folder):
        monkeypatch.setattr(compilation, "_runners", [compilation._runner()])
        jax.config.update("jax_compilation_cache_dir", str(folder))
        with cache.kept_programs():
            jp.track(MODEL, FLEET)

    jp.track(MODEL, FLEET)  # JAX settles its own folder when it first compiles.
    yield run
    for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache"):
        jax.config.update(name, before[name])


def test_the_cache_is_in_the_chosen_folder_and_drops_what_was_used_longest_ago(run_with_cache, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 1_000_000)
    files = [tmp_path / name for name in ("mine", "traced-older/a", "traced-old/b")]
    for age, path in enumerate(files):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(600_000))
        os.utime(path, (age, age))
    run_with_cache(tmp_path)
    assert [path.exists() for path in files] == [True, False, True] and len(list(tmp_path.glob("traced-*"))) == 2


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
        np.testing.assert_allclose(jp.track(model, FLEET).health, 3 * rate, rtol=1e-6)

    monkeypatch.setattr(compilation, "_runners", [])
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
