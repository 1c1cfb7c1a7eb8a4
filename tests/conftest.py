import collections
import gc
import os

import jax
import matplotlib
import pytest
from jax.experimental.compilation_cache import compilation_cache

from benchmarks.measured import DATA
from jaxprog import cli
from jaxprog.runtime import compilation

matplotlib.use("Agg")


# Compiling is most of the tests' time. Level 1 takes a quarter less than XLA's default, and its programs are nearly as
# fast. The older code generator, where XLA still has it, halves that again.
OLDER_GENERATOR = " --xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else ""
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1" + OLDER_GENERATOR)
# Traced programs are millions of long-lived objects, and searching them for garbage takes a tenth of the time.
gc.set_threshold(100_000)


QUICK = {
    "events", "fleet", "forecasters", "gamma_numerics", "gaussian_filters", "logs", "manual", "metrics", "numerics",
    "on_numpy", "path_model", "priors", "quantities", "reading", "reading_forms", "reading_sources", "remaining_life",
    "surface", "tm21", "updating",
}  # fmt: skip


def is_optimised(item):
    return any(map(item.get_closest_marker, ("optimised", "slow")))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("sampled"):
            item.add_marker("slow" if seen[item.function] % marker.args[0] else "extended")
            seen[item.function] += 1
        if item.path.stem.removeprefix("test_") in QUICK and not {"slow", "extended"} & set(item.keywords):
            item.add_marker("quick")
    # A process reuses its programs at whatever level it first compiled them.
    items.sort(key=lambda item: not is_optimised(item))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Compile without optimisation, except for tests that spend their time running programs.

    That takes 30 to 50% off the time to compile, and the programs run several times more slowly. This is a hook and no
    fixture, so that it also holds for a module's fixtures. Child processes read the environment variable.
    """
    jax.config.update("jax_disable_most_optimizations", not is_optimised(item))
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not is_optimised(item))


@pytest.fixture(scope="session", autouse=True)
def one_optimisation_level():
    """The package sets its own level for small jobs. That would override ours, and compile some programs twice."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compilation, "_LOW_OPTIONS", ())
        yield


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
