"""Monte-Carlo studies: right answers, and the same ones however and wherever they are run."""

import os
import signal
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxprog as jp
from jaxprog.numerics.draws import as_key
from jaxprog.studies import chunks, runners
from jaxprog.studies.chunks import peak_bytes
from jaxprog.studies.config import read_config
from jaxprog.studies.folder import Folder
from jaxprog.studies.preparing import prepare

# Only the drift is fitted, so the estimate is a weighted least squares whose error is known.
CONFIG = """
times = {start = 10, stop = 80, count = 8}
units = 20
threshold = 40
replications = 150
freeze = ["drift_sd", "diffusion", "noise_sd", "initial_level", "initial_sd"]

[model]
name = "wiener"
initial_level = 50
drift = -0.1
drift_sd = 0.01
diffusion = 0.1

[grid]
noise_sd = [0.1, 0.5]
"""


def walk(decay):
    """A user's own model, read in sub-steps, which is quick to compile."""
    return jp.StateSpaceModel(
        initial_mean=[1.0],
        initial_sd=[0.5],
        step=lambda x, t, dt, load: x * jnp.exp(-decay * dt * load[0]),
        measure=lambda x, t, load: jnp.log(x[0] + load[1]),
        process_sd=0.05,
        noise_sd=0.01,
        max_step=0.6,
    )


WALK = walk(0.1)
LIGHT = {"times": [1, 2, 3, 4], "loads": {"speed": [[1], [2]], "offset": 9}, "fit": False, "test_units": 2}


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def whole(config):
    return jp.study(**read_config(config))


@pytest.fixture
def ran(monkeypatch):
    """The replications of each chunk that is run in this process."""
    seen = []

    def recorded(job, layout, indices):
        seen.append(list(indices))
        return chunks.run_chunk(job, layout, indices)

    monkeypatch.setattr(runners, "run_chunk", recorded)
    return seen


@pytest.mark.parametrize("noise_sd", [0.1, 0.5])
def test_the_table_agrees_with_theory(whole, noise_sd):
    times = np.arange(10.0, 81, 10)
    health = 0.01**2 * np.outer(times, times) + 0.1**2 * np.minimum.outer(times, times)
    readings = health + noise_sd**2 * np.eye(8)
    drift_sd = (20 * times @ np.linalg.solve(readings, times)) ** -0.5
    health_sd = (health[3, 3] - health[3, :4] @ np.linalg.solve(readings[:4, :4], health[3, :4])) ** 0.5
    table = whole.to_frame().query("noise_sd == @noise_sd").set_index(["quantity", "metric"])
    expected = {("drift", "mean"): -0.1, ("drift", "bias"): 0, ("drift", "rmse"): drift_sd}
    expected |= {("health", "bias"): 0, ("health", "rmse"): health_sd, ("life", "coverage"): 0.9}
    for row, value in expected.items():
        assert abs(table.value[row] - value) < 3 * table.standard_error[row], row
    errors = table.standard_error["drift"]
    assert_allclose([errors["bias"], errors["rmse"]], drift_sd / np.sqrt([150, 300]), rtol=0.25)
    assert (table.replications == 150).all()


def test_a_cell_depends_on_its_own_settings_alone(config, whole):
    def alone(**changes):
        return jp.study(**read_config(config) | {"grid": {"noise_sd": [0.5]}, "replications": 9} | changes)

    expected = whole.by_replication().query("noise_sd == 0.5 and replication < 9").reset_index(drop=True)
    assert_frame_equal(alone().by_replication(), expected, check_exact=True)
    for change in ({"key": 1}, {"coverage": 0.5}, {"horizon": 60}, {"threshold": 41}):
        assert not alone(**change).by_replication().equals(expected), change


@pytest.mark.extended
def test_a_study_killed_on_three_devices_resumes_on_one(config, whole, ran, command, tmp_path):
    script = """
import os, signal, sys
import jax
from jaxprog import cli
from jaxprog.studies import chunks

def sharded(job, wide, mesh, indices, run=chunks.sharded):
    outcomes = run(job, wide, mesh, indices)
    jax.debug.inspect_array_sharding(outcomes["failed"], callback=lambda s: print(s.shard_shape((12,)), flush=True))
    return outcomes

def fsync(file, written=[]):
    written.append(file)
    if len(written) == 5:  # The record, three chunks, and half-way through the fourth.
        os.kill(os.getpid(), signal.SIGKILL)

chunks.sharded, os.fsync = sharded, fsync
cli.run(sys.argv[1:])
"""
    arguments = "study", config, "--folder", tmp_path, "--format", "csv"
    settings = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(jp.__file__).parents[1])}
    killed = subprocess.run([sys.executable, "-c", script, *arguments], env=os.environ | settings, capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr.decode()
    assert killed.stdout.split()[0] == b"(4,)"
    assert len(list(tmp_path.glob("chunk-*"))) == 3

    code, out, err = command(*arguments)
    assert (code, sum(map(len, ran))) == (0, 300 - 3 * 12)
    assert "2 settings x 150 replications; 0 failed" in err
    resumed = jp.study(**read_config(config), folder=tmp_path)
    assert out == resumed.to_frame().to_csv(index=False)
    assert (tmp_path / "replications.csv").read_text() == resumed.by_replication().to_csv(index=False)
    assert_frame_equal(resumed.by_replication()[36:], whole.by_replication()[36:], check_exact=True)
    # The program for three devices is compiled apart, and JAX 0.10 rounds its last digit differently.
    assert_frame_equal(resumed.by_replication()[:36], whole.by_replication()[:36], rtol=1e-12, atol=1e-12)


@pytest.mark.extended
def test_side_by_side_within_the_memory_budget(config, whole, ran):
    job = prepare(whole.cells[0].design, as_key(0))
    with jp.batching(strategy="gpu"):
        each = chunks.layout_of(job, chunks.Budget(1, 1e9, None)).bytes_each
        wide = jp.study(**read_config(config) | {"replications": 12, "memory": 5.5 * each})
    assert list(map(len, ran)) == [5, 5, 2] * 2
    expected = whole.by_replication().query("replication < 12").reset_index(drop=True)
    assert_frame_equal(wide.by_replication(), expected, rtol=1e-6)


def test_the_footprint_counts_live_arrays_inside_loops():
    def function(x):
        def step(carry, _):
            return jnp.outer(carry, carry).sum(0), carry

        return jax.lax.scan(step, x, length=50)[1].sum()

    kept, temporary = 50 * 400, 100 * 400
    assert kept + temporary <= peak_bytes(function, np.ones(100, np.float32)) < 1.05 * (kept + temporary)


def test_failed_replications_are_counted_and_left_out():
    # With a small offset some units' readings are the logarithm of a negative number.
    grid = {"loads": {"safe": LIGHT["loads"], "risky": LIGHT["loads"] | {"offset": 0}}}
    with pytest.warns(jp.JaxprogWarning, match=r"\d+ of 120 replications failed"):
        result = jp.study(WALK, **LIGHT, grid=grid, replications=60)
    table, each = result.to_frame().query("metric == 'bias'"), result.by_replication().query("loads == 'risky'")
    assert 0 < result.failed == each["health:bias"].isna().sum() < 60
    assert list(table.failed) == [0, result.failed]
    assert list(table.replications) == [60, 60 - result.failed]
    assert table.value.iloc[1] == pytest.approx(each["health:bias"].mean())
    assert f"{result.failed} of 60 replications with loads=risky failed" in repr(result)
    assert "loads=risky" in result._repr_html_()


def test_a_folder_grows_mends_and_refuses_other_settings(ran, tmp_path):
    run = partial(jp.study, **LIGHT, folder=tmp_path)
    first = run(WALK, replications=6, chunk_size=4).by_replication()
    assert_frame_equal(run(WALK, replications=3).by_replication(), first[:3], check_exact=True)
    assert sorted(ran) == [[0, 1, 2, 3], [4, 5]]
    (tmp_path / "chunk-0-4.npz").write_bytes(b"PK\x03\x04")
    with pytest.warns(jp.JaxprogWarning, match="damaged"):
        assert_frame_equal(run(WALK, replications=8).by_replication()[:6], first, check_exact=True)
    assert ran[2:] == [[4, 5, 6, 7]]

    for model, changes, words in [
        (WALK.replace(noise_sd=0.02), {}, "model.noise_sd was 0.01 and is now 0.02"),
        (WALK, {"key": 5}, "other settings: key"),
        (WALK, {"filter": jp.UnscentedFilter(alpha=0.5)}, "other settings: filter"),
        (WALK, {"grid": {"units": [1, 2]}}, "size of the grid"),
        (walk(0.2), {}, "model.functions"),
    ]:
        with pytest.raises(jp.InputError, match=words):
            run(model, **changes)
    with pytest.raises(jp.InputError, match="belongs to another study"):
        list(Folder(tmp_path, "another", jp.__version__).read())
    (tmp_path / "study.json").unlink()
    with pytest.raises(jp.InputError, match="no readable study"):
        run(WALK)


def test_lives_under_stress_are_in_calendar_time():
    """The same units at twice the speed, read at half the times, have half the errors."""
    model = jp.WienerProcess(
        drift=1.0, diffusion=0.3, noise_sd=0.1, stress=jp.InversePower("volts", exponent=1.0, reference=5.0)
    )
    settings = {"loads": {"volts": 5}, "threshold": 8, "fit": False, "horizon": 50, "replications": 4, "test_units": 2}
    slow = jp.study(model, [2, 4], **settings).by_replication()
    fast = jp.study(model, [1, 2], **settings | {"loads": {"volts": 10}}).by_replication()
    assert_allclose(fast[["life:bias", "life:width"]], slow[["life:bias", "life:width"]] / 2, rtol=1e-4)


def test_too_little_memory_is_a_warning():
    with pytest.warns(jp.JaxprogWarning, match="One replication needs about"):
        jp.study(WALK, **LIGHT, replications=1, memory=10)


@pytest.mark.extended
def test_a_cluster_gives_the_same_results_and_survives_a_killed_worker(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    run = partial(jp.study, WALK, **LIGHT, grid={"noise_sd": [0.01, 0.1]}, replications=200, chunk_size=4)
    expected = run().by_replication()
    monkeypatch.setenv("PYTHONPATH", str(Path(jp.__file__).parents[1]))
    private = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": private, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pids, killed, write = client.run(os.getpid), [], Folder.write

        def write_and_kill(*chunk):
            write(*chunk)
            if not killed:
                busiest, tasks = max(client.processing().items(), key=lambda item: len(item[1]))
                os.kill(pids[busiest], signal.SIGKILL)
                killed.append((busiest, len(tasks)))

        monkeypatch.setattr(Folder, "write", write_and_kill)
        survived = run(client=cluster.scheduler_address, folder=tmp_path / "kept")
        assert_frame_equal(survived.by_replication(), expected, check_exact=True)
        assert killed[0][0] not in client.nthreads()
        assert killed[0][1] > 0
        few = run(client=client, grid={"noise_sd": [0.01]}, replications=4)
        assert_frame_equal(few.by_replication(), expected[:4], check_exact=True)


def test_an_absent_scheduler_is_named():
    dask = pytest.importorskip("dask")
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "100ms"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(jp.InputError, match="Cannot reach a Dask scheduler"):
            jp.study(WALK, **LIGHT, client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")


def test_a_config_builds_models_and_labels(tmp_path):
    more = """
clock.exponent = [1, 2]
filter = {few = {name = "particle", particles = 8}, exact = "kalman"}
[fit]
name = "wiener"
clock = {name = "exponential", growth = 0.5}
"""
    (tmp_path / "study.toml").write_text(CONFIG + more)
    settings = read_config(tmp_path / "study.toml")
    assert settings["fit"].clock == jp.ExponentialClock(growth=0.5)
    assert settings["grid"]["clock.exponent"] == [1, 2]
    assert settings["grid"]["filter"]["few"].particles == 8


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("units = 20", "units = ", "not valid TOML"),
        ("units = 20", "unit = 20", "cannot be 'unit'"),
        ("units = 20", "client = 'x'", "cannot be 'client'"),
        ("units = 20", "units = 2.5", "whole number"),
        ("units = 20", "at = 1", "no reading by the age"),
        ("units = 20", "coverage = 90", "between 0 and 1"),
        ("units = 20", "memory = '1 GB'", "number of bytes"),
        ("units = 20", "fit = 'life-regression'", "fit cannot be 'life-regression'"),
        ("units = 20", "fit = 'auto'", "freeze cannot be given"),
        ("units = 20", "loads = {heat = [1, 2]}", "same length"),
        ("count = 8", "step = 8", "times must be"),
        ('"wiener"', '"weiner"', "Choose from"),
        ("drift = -0.1", "drfit = 1", "cannot be 'drfit'"),
        ("noise_sd = [0.1, 0.5]", "noise = [1]", "cannot be 'noise'"),
        ("noise_sd = [0.1, 0.5]", "noise_sd = 1", "must be a list"),
        ("noise_sd = [0.1, 0.5]", "noise_sd = [-1]", "cannot be negative"),
        ("noise_sd = [0.1, 0.5]", "noise_sd = [1, 1]", "look alike"),
        ("threshold = 40", "threshold = 60", "never reach"),
        ("threshold = 40", "threshold = 49.9", "past the threshold"),
    ],
)
def test_a_bad_config_is_a_message(command, tmp_path, old, new, words):
    (tmp_path / "study.toml").write_text(CONFIG.replace(old, new))
    code, out, err = command("study", tmp_path / "study.toml")
    assert (code, out) == (2, "")
    assert words in err


@pytest.mark.extended
def test_a_study_can_allow_for_the_error_of_its_fits():
    truth = jp.WienerProcess(drift=1.0, diffusion=0.3, noise_sd=0.1)
    freeze = ["drift_sd", "diffusion", "noise_sd", "initial_level", "initial_sd"]
    result = jp.study(
        truth, [1, 2, 3, 4], 1, threshold=10, freeze=freeze, uncertainty=True, test_units=8, replications=200
    )
    coverage = result.to_frame().query("metric == 'coverage'").iloc[0]
    # One short unit leaves the drift so uncertain that intervals which took it as exact would cover about 65%.
    assert abs(coverage.value - 0.9) < 3 * coverage.standard_error < 0.05


@pytest.mark.extended
@pytest.mark.optimised
def test_a_study_of_recorded_failures_covers_their_lives():
    truth = jp.JointModel(drift=0.02, drift_sd=0.005, noise_sd=0.1, life=150, shape=1.5, association=2, reference=2)
    grid = {"fit": {"truth": False, "fitted": True}}
    result = jp.study(truth, np.arange(10.0, 201, 10), 100, at=60, grid=grid, replications=24, freeze="initial_level")
    table = result.to_frame()
    covered = table.query("metric == 'coverage'")
    assert result.failed == 0 and (abs(covered.value - 0.9) < 0.01 + 3 * covered.standard_error).all()
    assert table.query("quantity == 'shape' and metric == 'mean'").value.item() == pytest.approx(1.5, rel=0.2)
    with pytest.raises(jp.InputError, match="fail by its hazards"):
        jp.study(truth, [1.0, 2.0], threshold=3)
