"""Run a function written for one unit over many, inside a compiled program."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

# "cpu", "gpu", or "auto" to follow the device.
STRATEGY: ContextVar[str] = ContextVar("strategy", default="auto")


@contextmanager
def strategy_of(name: str) -> Iterator[None]:
    """Set `STRATEGY` inside the `with` block."""
    token = STRATEGY.set(name)
    try:
        yield
    finally:
        STRATEGY.reset(token)


def side_by_side() -> bool:
    """Whether even heavy units should share one wide `vmap`, as a GPU wants."""
    return jax.default_backend() != "cpu" if STRATEGY.get() == "auto" else STRATEGY.get() == "gpu"


def each_unit(function: Callable[..., PyTree], shared: tuple, items: tuple, in_turn: bool = False) -> PyTree:
    """`function(*shared, *item)` along the leading axis of `items`.

    `in_turn` loops instead of vectorising, which keeps a unit's particles in cache and lets `cond` skip work.
    """
    if in_turn:
        return jax.lax.map(lambda item: function(*shared, *item), items)
    return jax.vmap(partial(function, *shared))(*items)


class UnitMap(Protocol):
    """A way to run `function(*shared, *item)` for each unit: `over_units` in the core, and in chunks on the host.

    Args:
        items: pytrees whose arrays have one row per unit.
        heavy: one unit fills the vector lanes alone, as particles or paths do.
        floats_per_unit, description: the working memory of one unit, roughly; and the title of a progress bar.
        precise: use float64 if the caller is free to choose.
    """

    def __call__(
        self,
        function: Callable[..., PyTree],
        shared: tuple,
        items: tuple,
        *,
        heavy: bool = False,
        floats_per_unit: int = 1,
        description: str = "Computing",
        precise: bool = False,
    ) -> PyTree: ...


def over_units(
    function: Callable[..., PyTree],
    shared: tuple,
    items: tuple,
    *,
    heavy: bool = False,
    uneven: bool = False,
    **hints: object,
) -> PyTree:
    """A `UnitMap` for traced arrays. A loop cannot be sharded, so heavy units take turns only under the strategy "cpu".

    They also do on a CPU if their work is `uneven`, since side by side all would wait for the slowest.
    """
    return each_unit(function, shared, items, heavy and (STRATEGY.get() == "cpu" or (uneven and not side_by_side())))


@jax.custom_batching.custom_vmap
def in_any_unit(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Under `vmap`, whether the flag is set anywhere in the batch. A `cond` on it then runs one branch, not both."""
    return flag


in_any_unit.def_vmap(lambda _, __, flags: (in_any_unit(flags.any()), False))


def take_units(tree: PyTree, rows: ArrayLike | slice | tuple | None) -> PyTree:
    """The given rows of every array."""
    return jax.tree.map(lambda array: array[rows], tree)


def evenly(count: int, most: int) -> Int[np.ndarray, " n"]:
    """At most `most` of `count` positions, evenly spread, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def bucket(size: int, least: int = 16, per_octave: int = 1) -> int:
    """Round a size up to one of a few, so that similar jobs share a compiled program."""
    if size <= least:
        return least
    grain = max((1 << (size - 1).bit_length()) // (2 * per_octave), least)
    return -(-size // grain) * grain
