"""Run many replications in one compiled program, sized to fit in memory and spread over this machine's devices."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxprog.numerics.platforms import side_by_side
from jaxprog.numerics.vectorising import bucket
from jaxprog.runtime.batching import join_units
from jaxprog.runtime.compilation import call_compiled
from jaxprog.studies.replication import Job, Outcomes, replicate

Indices = Int[np.ndarray, " replications"]

# A CPU gains nothing from a long chunk, while short ones balance the load and lose little if the job is stopped.
_CHUNKS_PER_CELL = 64
_LEAST_IN_TURN = 4
_FILLER = -1


class Layout(NamedTuple):
    """How a machine runs a job.

    Attributes:
        wide: replications are vectorised, as suits a GPU, and not run in a loop.
        per_device, devices: a chunk is their product.
        bytes_each: the memory of one replication.
    """

    wide: bool
    per_device: int
    devices: int
    bytes_each: int

    def cut(self, indices: Indices) -> list[Indices]:
        size = self.per_device * self.devices
        return [indices[start : start + size] for start in range(0, len(indices), size)]


class Budget(NamedTuple):
    """What limits a chunk: the cell's replications, each device's bytes, and the user's own limit."""

    replications: int
    memory: float
    chunk_size: int | None


def layout_of(job: Job, budget: Budget) -> Layout:
    """The layout for the machine that this runs on."""
    wide, devices = side_by_side(), jax.local_device_count()
    with jax.enable_x64(True):
        bytes_each = peak_bytes(partial(one_replication, job, wide), np.int32(0))
    share = -(-budget.replications // devices)
    wanted = bucket(share, least=1, per_octave=4) if wide else max(bucket(share, 1) // _CHUNKS_PER_CELL, _LEAST_IN_TURN)
    if budget.chunk_size is not None:
        wanted = budget.chunk_size // devices
    if wide:
        wanted = min(wanted, int(budget.memory // bytes_each))
    return Layout(wide, max(wanted, 1), devices, bytes_each)


def run_chunk(job: Job, layout: Layout, indices: Indices) -> Outcomes:
    """The outcomes of the given replications, as NumPy columns."""
    mesh = Mesh(np.array(jax.local_devices()), ("replications",))
    parts = []
    for part in layout._replace(devices=mesh.size).cut(indices):  # A cluster's workers need not be alike.
        filled = np.pad(part.astype(np.int32), (0, layout.per_device * mesh.size - len(part)), constant_values=_FILLER)
        with jax.enable_x64(True):
            columns = call_compiled(sharded, job, layout.wide, mesh, filled)
        parts.append({name: np.asarray(column)[: len(part)] for name, column in columns.items()})
    return join_units(parts)


def sharded(job: Job, wide: bool, mesh: Mesh, indices: Int[Array, " replications"]) -> Outcomes:
    """Each device takes its share of the replications. They exchange nothing."""
    batch, spec = partial(_batch, job, wide), PartitionSpec("replications")
    if mesh.size == 1:
        return batch(indices)
    return jax.shard_map(batch, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(indices)


def _batch(job: Job, wide: bool, indices: Int[Array, " replications"]) -> Outcomes:
    one = partial(one_replication, job, wide)
    if wide:
        return jax.vmap(one)(jnp.maximum(indices, 0))
    blank = dict.fromkeys(jax.eval_shape(one, indices[0]), jnp.zeros(()))
    return jax.lax.map(lambda index: jax.lax.cond(index == _FILLER, lambda _: blank, one, index), indices)


def one_replication(job: Job, wide: bool, index: Int[Array, ""]) -> Outcomes:
    """It is jitted separately, so that the memory estimate and the chunks share one trace."""
    return call_compiled(replicate, job, index, wide)


def peak_bytes(function: Callable[..., PyTree], *args: PyTree) -> int:
    """The most bytes in live arrays at any step. It is a guide: the compiler fuses some away and copies others."""
    return _peak(jax.make_jaxpr(function)(*args).jaxpr)


def _peak(jaxpr: Any) -> int:
    last_use = {id(var): step for step, equation in enumerate(jaxpr.eqns) for var in equation.invars}
    last_use |= {id(var): len(jaxpr.eqns) for var in jaxpr.outvars}
    freed: Counter[int] = Counter()
    live = peak = 0
    for step, equation in enumerate(jaxpr.eqns):
        for var in equation.outvars:
            size = math.prod(var.aval.shape) * var.aval.dtype.itemsize
            live += size
            freed[last_use.get(id(var), step)] += size
        inner = (getattr(each, "jaxpr", each) for each in jax.tree.leaves(list(equation.params.values())))
        peak = max(peak, live + max((_peak(each) for each in inner if hasattr(each, "eqns")), default=0))
        live -= freed[step]
    return peak
