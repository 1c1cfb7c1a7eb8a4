"""Run a function written for one unit over many, inside a compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from jaxprog.numerics.platforms import TARGET, by_strategy


def each_unit(function: Callable[..., PyTree], shared: tuple, items: tuple, at_once: int | None = None) -> PyTree:
    """`function(*shared, *item)` along the leading axis of `items`: vectorised, or in a loop over groups `at_once`.

    Units that take turns keep their particles in cache, and `cond` can skip their work. In a small group, a loop of
    unknown length waits only for the slowest unit of that group.
    """
    if at_once is None or 1 < len(jax.tree.leaves(items)[0]) <= at_once:
        return jax.vmap(partial(function, *shared))(*items)
    return jax.lax.map(lambda item: function(*shared, *item), items, batch_size=at_once if at_once > 1 else None)


def each_heavy_unit(function: Callable[..., PyTree], shared: tuple, items: tuple) -> PyTree:
    """`each_unit` for units with particles or paths, which take turns on a CPU and are vectorised on a GPU."""
    traced_once = jax.jit(lambda *item: function(*shared, *item))
    return by_strategy(partial(each_unit, traced_once, (), at_once=1), partial(each_unit, traced_once, ()), items)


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
    takes_turns = heavy and (uneven or TARGET.get().strategy == "cpu")
    return (each_heavy_unit if takes_turns else each_unit)(function, shared, items)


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
