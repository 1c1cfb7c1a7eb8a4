"""Two small jobs in a new process with empty caches: how long they take, and how many kernels they compile."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measured import DATA
from benchmarks.release import ROOT

LASERS = DATA.absolute() / "trial/gaas_laser.csv"
# It times itself, since a script or a notebook has imported the package already.
TWO_STATES = """
import time, jax.numpy as jnp, numpy as np, jaxprog as jp
rng, times, began = np.random.default_rng(0), np.arange(1.0, 31), time.perf_counter()
health = rng.normal(1, 0.05, (30, 1)) * np.exp(-rng.normal(0.01, 0.003, (30, 1)) * times)
fleet = jp.Fleet.from_arrays(times, rng.normal(health, 0.01))
model = jp.StateSpaceModel(
    initial_mean=[1, 0.01], initial_sd=[0.05, 0.003], step=lambda x, t, dt, load: x, process_sd=[1e-3, 1e-4],
    measure=lambda x, t, load: x[0] * jnp.exp(-x[1] * t), noise_sd=0.01,
)
jp.predict(jp.fit(model, fleet), fleet, 0.5).quantile([0.05, 0.5, 0.95])
print(time.perf_counter() - began)
"""
ARGUMENTS = {"lasers": ["-m", "jaxprog", "predict", LASERS, "--threshold", "10"], "two-states": ["-c", TWO_STATES]}


def run(job, source, cache, **variables):
    """The seconds that it takes."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    environment, began = inherited | {"XDG_CACHE_HOME": cache} | variables, time.perf_counter()
    printed = subprocess.check_output(
        [sys.executable, *ARGUMENTS[job]], cwd=source, env=environment, stderr=subprocess.DEVNULL
    )
    return float(printed) if job == "two-states" else time.perf_counter() - began


def seconds(job, source):
    """Of a first run, and of a second with whatever the first one cached."""
    with tempfile.TemporaryDirectory() as cache:
        first = run(job, source, cache)
        return first, run(job, source, cache) if job == "lasers" else first


def kernel_count(job, source=ROOT):
    """The fusions in all the programs that XLA compiles for the CPU. Each is one kernel."""
    with tempfile.TemporaryDirectory() as folder:
        run(job, source, folder, JAX_PLATFORMS="cpu", XLA_FLAGS=f"--xla_dump_to={folder} --xla_dump_hlo_as_text")
        return sum(path.read_text().count(" fusion(") for path in Path(folder).glob("*after_optimizations.txt"))
