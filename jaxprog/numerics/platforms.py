"""Choose between a program's form for a CPU and its form for a GPU.

Under a user's own `jit`, the platform is not known until the program is compiled. Both forms are then traced, and the
compiler keeps one. A call with concrete arguments knows its platform, and traces only that form.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

Result = TypeVar("Result")


class CompileTarget(NamedTuple):
    """What is being traced for. A program that is cached must be cached on this too.

    Attributes:
        platform: "cpu" or another of JAX's platforms; None if it is not known yet.
        strategy: "cpu" or "gpu" to batch as on that device, or "auto" to follow the platform.
    """

    platform: str | None = None
    strategy: str = "auto"


TARGET: ContextVar[CompileTarget] = ContextVar("target", default=CompileTarget())  # noqa: B039 (a tuple)


@contextmanager
def targeting(target: CompileTarget) -> Iterator[None]:
    """Set `TARGET` inside the `with` block."""
    token = TARGET.set(target)
    try:
        yield
    finally:
        TARGET.reset(token)


@contextmanager
def strategy_of(name: str) -> Iterator[None]:
    """Set the strategy inside the `with` block."""
    with targeting(TARGET.get()._replace(strategy=name)):
        yield


def platform_of(arguments: PyTree = ()) -> str:
    """Where a call with these concrete arguments runs: with any that were put on a device, or on the default device."""
    placed = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) and leaf.committed)
    device = next((min(leaf.devices(), key=id) for leaf in placed), jax.config.values["jax_default_device"])
    return getattr(device, "platform", device) or jax.default_backend()


def side_by_side() -> bool:
    """For the host: whether even heavy units should share one wide `vmap`, as a GPU wants."""
    strategy = TARGET.get().strategy
    return (platform_of() if strategy == "auto" else strategy) != "cpu"


def by_platform(on_cpu: Callable[..., Result], elsewhere: Callable[..., Result], *arrays: PyTree) -> Result:
    """One of two functions with the same results, by the platform that the program is compiled for."""
    if (platform := TARGET.get().platform) is None:
        return jax.lax.platform_dependent(*arrays, cpu=on_cpu, default=elsewhere)
    return (on_cpu if platform == "cpu" else elsewhere)(*arrays)


def by_strategy(on_cpu: Callable[..., Result], on_gpu: Callable[..., Result], *arrays: PyTree) -> Result:
    """`by_platform`, unless a strategy has been chosen."""
    if (strategy := TARGET.get().strategy) == "auto":
        return by_platform(on_cpu, on_gpu, *arrays)
    return (on_cpu if strategy == "cpu" else on_gpu)(*arrays)
