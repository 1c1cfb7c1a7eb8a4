"""Run a function written for one unit over a whole fleet, in chunks that fit in memory, on all local devices."""

import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxprog.errors import InputError, check_choice
from jaxprog.inference.tracking import ParameterDraws, each_draw
from jaxprog.model.base import Model
from jaxprog.model.parameters import assign
from jaxprog.numerics.draws import Key
from jaxprog.numerics.platforms import side_by_side, strategy_of
from jaxprog.numerics.tracing import Result, call_jitted, float_dtype, in_float64, is_staging, is_traced
from jaxprog.numerics.vectorising import bucket, each_heavy_unit, each_unit, take_units
from jaxprog.runtime.compilation import call_outside, low_optimisation, repeated_calls
from jaxprog.runtime.progress import progress

# Each size of chunk is another program to compile, so a CPU uses few. Light units go in one small chunk, which NumPy
# may run; or in chunks that are just worth a thread; or, once there are enough of them, in chunks that fill the cache.
_CPU_SMALL, _CPU_MEDIUM, _CPU_LARGE = 64, 128, 2048
# The chunk of heavy units (those with particles or paths) that makes the cost of a call negligible, and that of a fit.
_CPU_RUN, _CPU_FIT = 8, 4096
# Fewer light units than this are not worth another device.
FEWEST_PER_DEVICE = 16


@dataclasses.dataclass(frozen=True)
class _Settings:
    chunk_size: int | None = None
    memory: float = 1e9


_settings: ContextVar[_Settings] = ContextVar("batching", default=_Settings())  # noqa: B039 (frozen)


@contextmanager
def batching(
    *, chunk_size: int | None = None, memory: float = 1e9, strategy: Literal["auto", "cpu", "gpu"] = "auto"
) -> Iterator[None]:
    """Control how units are batched inside the `with` block.

    Results do not depend on it beyond rounding, which in float32 can change a particle's ancestor.

    Args:
        chunk_size: units per compiled call; by default chosen from `memory` and the strategy.
        memory: bytes that the chunks in flight may use, roughly.
        strategy: "cpu" runs cache-sized chunks on every core, "gpu" puts as many units side by side as fit, and
            "auto" follows the device.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> with jp.batching(chunk_size=16):
        ...     len(jp.simulate(model, times=[1, 2, 3], units=50))
        50
    """
    check_choice("strategy", strategy, ("auto", "cpu", "gpu"))
    if memory <= 0 or (chunk_size is not None and chunk_size < 1):
        raise InputError(f"chunk_size and memory must be positive, not {chunk_size} and {memory}.")
    token = _settings.set(_Settings(chunk_size, memory))
    try:
        with strategy_of(strategy):
            yield
    finally:
        _settings.reset(token)


def map_units(
    function: Callable[..., PyTree],
    shared: tuple,
    items: tuple,
    *,
    heavy: bool = False,
    uneven: bool = False,
    floats_per_unit: int = 1,
    description: str = "Computing",
    precise: bool = False,
) -> PyTree:
    """The `UnitMap` of the host: compiled, and in chunks. Returns NumPy arrays unless traced.

    If some light units take far more passes of a loop than others, their work is `uneven`.
    """
    wide = side_by_side()
    at_once = None if wide else 1 if heavy else _CPU_SMALL if uneven else None
    if is_traced((shared, items)) or is_staging():
        return call_jitted(each_heavy_unit if heavy else each_unit, function, shared, items)

    items = jax.tree.map(np.asarray, items)
    if function is each_draw and at_once == 1:
        return _draws_in_turn(*shared, items=items, floats_per_unit=floats_per_unit, description=description)
    units = len(jax.tree.leaves(items)[0])
    mesh = mesh_for(units, 1 if heavy else FEWEST_PER_DEVICE)
    devices, workers = (mesh.size, 1) if mesh else (1, 1 if wide else cores())

    def run(start: int) -> PyTree:
        rows: slice | np.ndarray = slice(start, start + size)
        if start + size > units:
            rows = np.minimum(np.arange(start, start + size), units - 1)
        arguments = function, shared, take_units(items, rows), at_once
        result = call_outside(_on_each_device, mesh, *arguments) if mesh else call_outside(each_unit, *arguments)
        return jax.tree.map(lambda array: np.asarray(array)[: units - start], result)

    with jax.enable_x64(precise or in_float64()), low_optimisation(not heavy and units <= _CPU_SMALL):
        size = devices * _chunk_size(
            -(-units // devices), workers * floats_per_unit * float_dtype().itemsize, wide, heavy
        )
        # Rounding can change a particle's ancestor, so a heavy unit is compiled even if it is alone.
        with repeated_calls(heavy or units > min(size, _CPU_SMALL)):
            return _in_threads(run, range(0, units, size), workers, description)


def _draws_in_turn(
    function: Callable[..., PyTree],
    draws: tuple[ParameterDraws, Key],
    _: bool,
    model: Model,
    *shared: PyTree,
    items: tuple,
    floats_per_unit: int,
    description: str,
) -> PyTree:
    """Run each draw of the parameters with the program of a plain model. For heavy units, that is no slower."""
    run, results = partial(map_units, heavy=True, floats_per_unit=floats_per_unit, description=description), []
    for draw in range(len(draws[1])):
        (values, key), own = take_units(draws, draw), take_units(items[-1], np.s_[:, draw])
        results.append(run(function, (assign(model, values), key, *shared), (*items[:-1], own)))
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *results)


def mesh_for(units: int, least: int) -> Mesh | None:
    """The local devices along the axis "units", if there are several and each would get `least` units.

    A default device that the user has set is respected.
    """
    devices = jax.local_devices()
    wanted = len(devices) > 1 and units >= least * len(devices) and jax.config.values["jax_default_device"] is None
    return Mesh(np.array(devices), ("units",)) if wanted else None


def _on_each_device(
    mesh: Mesh, function: Callable[..., PyTree], shared: tuple, items: tuple, at_once: int | None
) -> PyTree:
    spec, share = PartitionSpec("units"), partial(each_unit, function, shared, at_once=at_once)
    return jax.shard_map(share, mesh=mesh, in_specs=(spec,), out_specs=spec, check_vma=False)(items)


def as_here(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap the function so that another thread runs it with this thread's precision, device and batching."""
    x64, device, context = in_float64(), jax.config.values["jax_default_device"], copy_context()

    def call(*arguments: object) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, *arguments)

    return call


def join_units(trees: Sequence[PyTree]) -> PyTree:
    """Concatenate pytrees of the same structure along their first axis."""
    if len(trees) == 1:
        return trees[0]
    concatenate = jnp.concatenate if is_traced(trees) else np.concatenate
    return jax.tree.map(lambda *arrays: concatenate(arrays), *trees)


def cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _chunk_size(units: int, bytes_per_unit: int, wide: bool, heavy: bool) -> int:
    settings = _settings.get()
    if settings.chunk_size is not None:
        return min(settings.chunk_size, bucket(units))
    if wide:
        wanted = bucket(units, least=1 if heavy else 16)
    elif heavy:
        wanted = _CPU_RUN if units >= 2 * _CPU_RUN else 1
    elif units <= _CPU_SMALL:
        wanted = 16 if units <= 16 else _CPU_SMALL
    else:
        wanted = _CPU_MEDIUM if units < 1.5 * _CPU_LARGE else _CPU_LARGE
    fitting = max(int(settings.memory // bytes_per_unit), 1)
    return min(wanted, 1 << (fitting.bit_length() - 1))


def chunk_count(units: int, bytes_per_unit: int) -> int | None:
    """How many equal chunks a fit makes of a padded fleet, if it must: a power of two that divides `units`."""
    settings = _settings.get()
    most = settings.chunk_size or min(settings.memory // bytes_per_unit, units if side_by_side() else _CPU_FIT)
    count = 1
    while units // count > most and units % (2 * count) == 0:
        count *= 2
    return count if count > 1 else None


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    """Kept between calls, since a new thread's first compiled call is slow."""
    return ThreadPoolExecutor(workers, "jaxprog")


def on_each_core(function: Callable[..., Result], tasks: Sequence) -> Iterator[Result]:
    """`map` in a thread per core, for a function that spends its time in compiled programs."""
    return map(function, tasks) if len(tasks) == 1 else _pool(cores()).map(as_here(function), tasks)


def _in_threads(run: Callable[[int], PyTree], starts: range, workers: int, description: str) -> PyTree:
    """XLA runs small programs on one core and releases the interpreter lock, so threads fill the other cores."""
    if len(starts) == 1:
        return run(starts[0])
    joined = None
    with progress(description, len(starts)) as advance:
        # Each chunk is freed once it has been copied, so that the results are not held twice.
        for start, result in zip(starts, _pool(workers).map(as_here(run), starts), strict=True):
            if not start:
                joined = jax.tree.map(lambda part: np.empty((starts.stop, *part.shape[1:]), part.dtype), result)
            for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(result), strict=True):
                whole[start : start + len(part)] = part
            advance()
    return joined
