import gc
import os

import jax
import matplotlib
import pytest
from jax.experimental.compilation_cache import compilation_cache

from benchmarks.measured import DATA
from jaxprog import cli

matplotlib.use("Agg")


# Compiling is most of the tests' time. This level takes a quarter less, and its programs are nearly as fast. The older
# code generator, where XLA still has it, halves that again.
OLDER_GENERATOR = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + OLDER_GENERATOR)
# Traced programs are millions of long-lived objects, and searching them for garbage takes a tenth of the time.
gc.set_threshold(100_000)


QUICK = {
    "events", "fleet", "forecasters", "gamma_numerics", "gaussian_filters", "manual", "metrics", "numerics",
    "path_model", "priors", "reading", "reading_forms", "reading_sources", "remaining_life", "surface", "tm21",
    "updating",
}  # fmt: skip


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in QUICK and not {"slow", "extended"} & set(item.keywords):
            item.add_marker("quick")


@pytest.fixture(scope="session", autouse=True)
def compile_cache(tmp_path_factory, worker_id):
    """The workers of one run share their programs, with each other and with the processes that they start."""
    run = tmp_path_factory.getbasetemp()
    shared = run if worker_id == "master" else run.parent
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared / "jax"))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    compilation_cache.set_cache_dir(folder)
    compilation_cache.reset_cache()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="session")
def data():
    """The folder of measured data. CI must have it; elsewhere its tests are skipped."""
    if not DATA.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"no measured data at {DATA}; set JAXPROG_DATA")
    return DATA


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def command(capsys):
    """Run the command line in this process: returns the exit code, standard output and standard error."""

    def run(*arguments):
        return cli.run([str(argument) for argument in arguments]), *capsys.readouterr()

    return run
