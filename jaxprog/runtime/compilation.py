"""Compile and run the core's functions from the host."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprog.numerics.tracing import Packed, Result, call_jitted, call_packed, is_staging, is_traced
from jaxprog.runtime.mappings import MappingGuard

# XLA stops at 256-bit vectors unless asked. Processors without wider ones ignore the request.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# The second option chooses XLA's older code generator, which compiles faster. JAX 0.10 has it and 0.12 does not.
_LOW_OPTIONS = {"xla_backend_optimization_level": 1}, {"xla_cpu_use_fusion_emitters": False}
_is_low: ContextVar[bool] = ContextVar("low_optimisation", default=False)

Runner = Callable[[Callable[..., PyTree], Packed], Packed]

# The default runner, followed by those that `wrap_calls` has added. The last one is used.
_runners: list[Runner] = []


def call_compiled(function: Callable[..., Result], *args: PyTree) -> Result:
    """`call_jitted` from the host, with compiler options and a limit on how many compiled programs stay in memory."""
    # Compiler options are allowed on an outermost `jit` only.
    return (call_jitted if is_traced(args) or is_staging() else call_outside)(function, *args)


def call_outside(function: Callable[..., Result], *args: PyTree) -> Result:
    """`call_compiled` if nothing is being traced. It skips the check, which can wait for another thread's work."""
    return _runner()(function, Packed.for_call(args)).unpack()


@contextmanager
def low_optimisation(wanted: bool = True) -> Iterator[None]:
    """Use a low optimisation level in the `with` block, for programs that take far longer to compile than to run."""
    token = _is_low.set(wanted or _is_low.get())
    try:
        yield
    finally:
        _is_low.reset(token)


def _runner() -> Runner:
    if not _runners:
        _runners.append(_outermost())
    return _runners[-1]


def _outermost() -> Runner:
    """The `jit` that holds the compiled programs. They are evicted before the memory mappings run out."""
    compiling = threading.Event()

    def program(function: Callable[..., PyTree], args: Packed) -> Packed:
        compiling.set()
        return call_packed(function, args)

    @cache
    def jitted(is_low: bool) -> jax.stages.Wrapped:
        return jax.jit(program, static_argnums=0, compiler_options=compiler_options(is_low))

    def clear() -> None:
        for is_low in (False, True):
            jitted(is_low).clear_cache()  # type: ignore[attr-defined]

    guard = MappingGuard(clear)

    def run(function: Callable[..., PyTree], args: Packed) -> Packed:
        if compiling.is_set():
            compiling.clear()
            guard.check()
        return jitted(_is_low.get())(function, args)

    return run


def wrap_calls(wrapper: Callable[[Runner], Runner]) -> None:
    """From now on, run calls from the host with `wrapper(runner)`, where `runner` is the one in use until now."""
    _runners.append(wrapper(_runner()))


@cache
def compiler_options(is_low: bool = False) -> dict[str, int] | None:
    """The CPU options that the installed XLA accepts.

    A low optimisation level takes up to half off the time to compile, and may add a quarter to the time to run.
    """
    if jax.default_backend() != "cpu":
        return None
    options: dict[str, int] = {}
    for more in (_CPU_OPTIONS, *(_LOW_OPTIONS if is_low else ())):
        with suppress(jax.errors.JaxRuntimeError):  # XLA does not promise to keep its options.
            jax.jit(jnp.negative, compiler_options=options | more).lower(np.int32(0)).compile()
            options |= more
    return options or None
