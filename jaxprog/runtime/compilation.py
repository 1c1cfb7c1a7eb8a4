"""Compile and run the core's functions from the host."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprog.numerics.tracing import Packed, Result, call_jitted, call_packed, in_force, is_staging, is_traced
from jaxprog.runtime.mappings import MappingGuard

# XLA stops at 256-bit vectors unless asked. Processors without wider ones ignore the request.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# The second option chooses XLA's older code generator, and is dropped where that is gone.
_HASTY_OPTIONS = {"xla_backend_optimization_level": 1}, {"xla_cpu_use_fusion_emitters": False}
_hasty: ContextVar[bool] = ContextVar("hasty", default=False)

Runner = Callable[[Callable[..., PyTree], Packed], Packed]

# The usual way to run a program from the host, and then whatever has been wrapped around it.
_runners: list[Runner] = []


def call_compiled(function: Callable[..., Result], *args: PyTree) -> Result:
    """`call_jitted` from the host, with compiler options and a limit on the programs that are held."""
    # Compiler options are allowed on an outermost `jit` only.
    return (call_jitted if is_traced(args) or is_staging() else call_outside)(function, *args)


def call_outside(function: Callable[..., Result], *args: PyTree) -> Result:
    """`call_compiled` where nothing is being traced. Finding that out can mean a wait for another thread's work."""
    return _runner()(function, jax.tree.map(in_force, Packed.of(args))).unpack()


@contextmanager
def compiled_hastily(wanted: bool = True) -> Iterator[None]:
    """For programs that take far longer to compile than to run: those of a small job, or of many small kernels."""
    token = _hasty.set(wanted or _hasty.get())
    try:
        yield
    finally:
        _hasty.reset(token)


def _runner() -> Runner:
    if not _runners:
        _runners.append(_outermost())
    return _runners[-1]


def _outermost() -> Runner:
    """The `jit` that owns compiled programs, and drops them all if they grow too many."""
    compiling = threading.Event()

    def program(function: Callable[..., PyTree], args: Packed) -> Packed:
        compiling.set()
        return call_packed(function, args)

    @cache
    def jitted(hasty: bool) -> Any:
        return jax.jit(program, static_argnums=0, compiler_options=compiler_options(hasty))

    def clear() -> None:
        for hasty in (False, True):
            jitted(hasty).clear_cache()

    guard = MappingGuard(clear)

    def run(function: Callable[..., PyTree], args: Packed) -> Packed:
        if compiling.is_set():
            compiling.clear()
            guard.check()
        return jitted(_hasty.get())(function, args)

    return run


def wrap_calls(wrapper: Callable[[Runner], Runner]) -> None:
    """From now on, run outermost calls by what `wrapper` makes of the usual way."""
    _runners.append(wrapper(_runner()))


@cache
def compiler_options(hasty: bool = False) -> dict[str, Any] | None:
    """`hasty` takes up to half off the time to compile, and may add a quarter to the time to run."""
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, Any] = {}
    for more in (_CPU_OPTIONS, *(_HASTY_OPTIONS if hasty else ())):
        with suppress(jax.errors.JaxRuntimeError):  # XLA does not promise to keep its options.
            jax.jit(jnp.negative, compiler_options=options | more).lower(np.int32(0)).compile()
            options |= more
    return options or None
