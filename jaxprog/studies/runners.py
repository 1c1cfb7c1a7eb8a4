"""Where chunks run: on this machine, or on the workers of a Dask cluster."""

from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial

import jax
import numpy as np

from jaxprog.errors import warn
from jaxprog.runtime.batching import as_here, cores
from jaxprog.runtime.cluster import Cluster, connected
from jaxprog.studies.chunks import Budget, Indices, Layout, layout_of, one_replication, run_chunk
from jaxprog.studies.replication import Job, Outcomes

# A cell's position, some of its replications, and their outcomes.
Finished = tuple[int, Indices, Outcomes]
Chunks = Generator[Finished, None, None]

_MOST_LOST_ALONE = 2
_CARRY_ON = "With a folder, the same call resumes from the chunks that have finished."


class Lost(dict):
    """The outcomes of replications that crashed their workers. They are not kept, so a later run tries them again."""


def run_here(jobs: Sequence[Job], wanted: Sequence[Indices], budget: Budget) -> Chunks:
    """Chunks as they finish. A lone CPU device runs several at once, since one does not fill its cores."""
    for cell, job in enumerate(jobs):
        if not wanted[cell].size:
            continue
        layout = _checked(layout_of(job, budget), budget)
        room = 1 if layout.wide or layout.devices > 1 else int(budget.memory // layout.bytes_each)
        pool = ThreadPoolExecutor(min(max(room, 1), cores()))
        try:
            chunks = layout.cut(wanted[cell])
            running = {pool.submit(as_here(run_chunk), job, layout, chunk): chunk for chunk in chunks}
            for future in as_completed(running):
                yield cell, running[future], future.result()
        finally:
            pool.shutdown(cancel_futures=True)


def run_on_cluster(client: object, jobs: Sequence[Job], wanted: Sequence[Indices], budget: Budget) -> Chunks:
    """Chunks as they come back. Dask gives a lost worker's chunks to the others, until one has killed too many."""
    with connected(client, "study", _CARRY_ON) as cluster:
        held = {cell: cluster.hold(job) for cell, job in enumerate(jobs) if wanted[cell].size}
        run = partial(_on_workers, cluster, held, budget)
        suspects, lost = [], Counter[int]()
        for cell, chunk, outcomes in run({cell: wanted[cell] for cell in held}):
            if outcomes is None:
                suspects.append((cell, chunk))
            else:
                yield cell, chunk, outcomes
        # Dask blames every chunk that a worker had when it died, so each gets another try alone.
        count = 0
        for cell, suspect in suspects:
            retried = run({cell: suspect}) if lost[cell] < _MOST_LOST_ALONE else [(cell, suspect, None)]
            for _, chunk, outcomes in retried:
                if outcomes is None:
                    lost[cell], count = lost[cell] + 1, count + len(chunk)
                yield cell, chunk, _failed(jobs[cell], len(chunk)) if outcomes is None else outcomes
        if count:
            warn(
                f"{count} replications crashed their workers repeatedly, and count as failed. The usual cause is a lack"
                " of memory: lower memory= or chunk_size=, and run the study again."
            )


def _on_workers(
    cluster: Cluster, jobs: dict[int, object], budget: Budget, wanted: dict[int, Indices]
) -> Iterator[tuple[int, Indices, Outcomes | None]]:
    """The outcomes are None for a chunk that Dask has given up."""
    for cell, indices in wanted.items():
        cluster.start((cell, indices), partial(layout_of, budget=budget), jobs[cell], -cell)
    for (cell, indices), result in cluster.results():
        if isinstance(result, Layout):
            for chunk in _checked(result, budget).cut(indices):
                cluster.start((cell, chunk), partial(run_chunk, layout=result, indices=chunk), jobs[cell], -cell)
        else:
            yield cell, indices, result


def _failed(job: Job, count: int) -> Lost:
    """The job's columns, found by tracing it without running it."""
    with jax.enable_x64(True):
        names = jax.eval_shape(partial(one_replication, job, False), np.int32(0))
    return Lost({name: np.full(count, np.nan) for name in names}, failed=np.ones(count))


def _checked(layout: Layout, budget: Budget) -> Layout:
    if layout.bytes_each > budget.memory:
        warn(
            f"One replication needs about {layout.bytes_each:.2g} bytes, more than memory={budget.memory:.2g}. They"
            " run one at a time; use fewer units or particles to keep within the budget."
        )
    return layout
