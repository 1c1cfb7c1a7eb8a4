"""Compile and run the core's functions from the host."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxprog.numerics.on_numpy import on_numpy
from jaxprog.numerics.platforms import TARGET, CompileTarget, platform_of, targeting
from jaxprog.numerics.tracing import Packed, Result, call_jitted, call_packed, is_staging, is_traced
from jaxprog.runtime.mappings import MappingGuard

# XLA stops at 256-bit vectors unless asked. Processors without wider ones ignore the request.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# The second option chooses XLA's older code generator, which compiles faster. JAX 0.10 has it and 0.12 does not.
_LOW_OPTIONS = {"xla_backend_optimization_level": 1}, {"xla_cpu_use_fusion_emitters": False}
_is_low: ContextVar[bool] = ContextVar("low_optimisation", default=False)
_is_repeated: ContextVar[bool] = ContextVar("repeated_calls", default=False)

Runner = Callable[[Callable[..., PyTree], Packed], Packed]


def call_compiled(function: Callable[..., Result], *args: PyTree) -> Result:
    """`call_jitted` from the host, with compiler options and a limit on how many compiled programs stay in memory."""
    # Compiler options are allowed on an outermost `jit` only.
    return (call_jitted if is_traced(args) or is_staging() else call_outside)(function, *args)


def call_outside(function: Callable[..., Result], *args: PyTree) -> Result:
    """`call_compiled` if nothing is being traced. It skips the check, which can wait for another thread's work."""
    return _runner()(function, Packed.for_call(args)).unpack()


@contextmanager
def low_optimisation(wanted: bool = True) -> Iterator[None]:
    """Mark the programs in the `with` block as likely to take far longer to compile than to run.

    On a CPU they run on NumPy where that saves time, and are otherwise compiled at a low optimisation level.
    """
    token = _is_low.set(wanted or _is_low.get())
    try:
        yield
    finally:
        _is_low.reset(token)


@contextmanager
def repeated_calls(wanted: bool = True) -> Iterator[None]:
    """Compile every program in the `with` block, because each is called many times."""
    token = _is_repeated.set(wanted or _is_repeated.get())
    try:
        yield
    finally:
        _is_repeated.reset(token)


@cache
def _runner() -> Runner:
    """The `jit` that holds the compiled programs. They are evicted before the memory mappings run out."""
    compiling = threading.Event()
    interpreted: WeakKeyDictionary[object, Callable[..., list] | None] = WeakKeyDictionary()

    def program(function: Callable[..., PyTree], target: CompileTarget, args: Packed) -> Packed:
        compiling.set()
        with targeting(target):
            return call_packed(function, args)

    @cache
    def jitted(is_low: bool) -> jax.stages.Wrapped:
        return jax.jit(program, static_argnums=(0, 1), compiler_options=compiler_options(is_low))

    def clear() -> None:
        interpreted.clear()
        for is_low in (False, True):
            jitted(is_low).clear_cache()  # type: ignore[attr-defined]

    guard = MappingGuard(clear)

    def run(function: Callable[..., PyTree], args: Packed) -> Packed:
        if compiling.is_set():
            compiling.clear()
            guard.check()
        target = TARGET.get()._replace(platform=platform_of())
        if _is_low.get() and not _is_repeated.get() and _may_interpret():
            # JAX keeps the trace, so compiling it after all does not trace again.
            traced = jitted(True).trace(function, target, args)
            if traced.jaxpr not in interpreted:
                interpreted[traced.jaxpr] = on_numpy(traced.jaxpr, _compile_in_thread)
            if (on_host := interpreted[traced.jaxpr]) is not None:
                results = map(_on_device, on_host(*jax.tree.leaves(args)))
                return jax.tree.unflatten(traced.out_tree, results)
        return jitted(_is_low.get())(function, target, args)

    return run


def _on_device(result: np.ndarray | np.generic | jax.Array) -> jax.Array:
    """A copy, because a result on NumPy may be a view of an argument."""
    return result if isinstance(result, jax.Array) else jax.device_put(np.array(result))


def _may_interpret() -> bool:
    """NumPy stands in for one CPU device, and has none of JAX's debugging modes."""
    modes = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and not any(map(jax.config.values.get, modes))


def _compile_in_thread(function: Callable, types: list[jax.ShapeDtypeStruct]) -> Callable:
    """XLA releases the interpreter lock, so the parts of a program compile at the same time."""
    lowered = jax.jit(function, compiler_options=compiler_options(is_low=True)).lower(*types)
    compiled = _compilers().submit(lowered.compile)
    return lambda *arguments: compiled.result()(*arguments)


@cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="jaxprog-compiler")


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
