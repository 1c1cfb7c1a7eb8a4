"""Other packages on the same problems. Each `run_*.py` runs in an environment of its own, since their pins clash."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.peers.harness import Timing


def run_peer(package, job, source=None, **arrays):
    """Time a job of `run_<package>.py`. `source` is a folder to import the package from."""
    script = Path(__file__).with_name(f"run_{package}.py")
    # These share our environment, and so our version of JAX.
    is_here = package in ("dynamax", "jaxprog")
    uv = ["-m", "uv", "run", "--quiet", "--isolated", "--no-project", "--with", package, "python"]
    environment = os.environ | ({"PYTHONPATH": str(source)} if source else {})
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder) / "exchange.npz"
        np.savez(exchange, **arrays)
        command = [sys.executable, *([] if is_here else uv), "-Wignore", script, job, exchange]
        subprocess.run(command, check=True, env=environment)
        with np.load(exchange) as result:
            return Timing(result["answer"], *(float(result[name]) for name in Timing._fields[1:]))
