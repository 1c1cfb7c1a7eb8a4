"""Predict a data set a partition at a time, on this machine or on a Dask cluster."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxprog.api.arguments import Source, as_predictor
from jaxprog.api.predicting import predict
from jaxprog.data.lazy import pd
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing, warn
from jaxprog.io.reading.folders import File, files_at, stem
from jaxprog.io.reading.request import Request
from jaxprog.numerics.tracing import in_float64
from jaxprog.runtime.cluster import connected

if TYPE_CHECKING:
    from distributed import Client

_MOST_UNITS = 100_000


class _Job(NamedTuple):
    """What every task needs."""

    request: Request
    model: Source
    options: dict[str, Any]
    levels: Sequence[float]
    x64: bool


def predict_partitions(
    model: Source,
    path: str | os.PathLike,
    threshold: Threshold | None = None,
    *,
    client: "Client | str | None" = None,
    levels: Sequence[float] = (0.05, 0.5, 0.95),
    read: Mapping[str, Any] | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Returns `predict(model, read(path), threshold).to_frame(levels)` for a data set that does not fit in memory.

    Args:
        path: a folder of Parquet or other files, or a pattern. A unit's rows may lie in several files.
        threshold: one for all, or a mapping from unit names.
        client: a Dask client or a scheduler's address. Its workers must see the files under the same path.
        levels: the quantiles of remaining life, which get a column each.
        read: options of `read`, such as {"unit": "serial"}.
        model, options: passed to `predict`.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> jp.Fleet.from_arrays([1, 2, 3], [[1.1, 1.9, 3.0]]).to_frame().to_parquet("part-0.parquet")
        >>> jp.predict_partitions(model, "part-*.parquet", threshold=10).rul_p50.round().item()
        7.0
    """
    as_predictor(model)
    if not hasattr(threshold, "items") and np.ndim(threshold):  # type: ignore[arg-type]
        raise InputError("Partitions have no fixed order of units. Give one threshold, or a mapping from unit names.")
    try:
        request = Request(Path(path).expanduser().absolute(), **(read or {}))
    except TypeError:
        raise InputError(f"At least one of {listing(read or ())} in read= is not an option of jp.read.") from None
    with request.blamed():
        files = files_at(root := Path(request.path), request) or [File(root, stem(root), root.name, {})]

    with _runner(client, _Job(request, model, options | {"threshold": threshold}, levels, in_float64())) as run:
        homes: defaultdict[str, tuple[int, ...]] = defaultdict(tuple)
        for position, names in enumerate(run([partial(_units, file=file) for file in files])):
            for name in names:
                homes[name] += (position,)
        if not homes:
            raise InputError(f"There are no readings in {path}.")
        tables = run(
            [partial(_table, files=[files[at] for at in where], names=names) for where, names in _batches(homes)]
        )
    table = pd.concat(tables).set_index("unit")
    table = table.loc[[name for name in homes if name in table.index]].reset_index()
    if client is not None and (noted := table.unit[table.note != ""]).size:
        warn(f"The column `note` reports a problem with unit {listing(noted, 40)}.")
    return table


def _batches(homes: Mapping[str, tuple[int, ...]]) -> Iterator[tuple[list[int], list[str]]]:
    """Units that first appear in one file, and all the files that hold any of them."""
    by_first = defaultdict(list)
    for name, where in homes.items():
        by_first[where[0]].append(name)
    for names in by_first.values():
        for start in range(0, len(names), _MOST_UNITS):
            batch = names[start : start + _MOST_UNITS]
            yield sorted({at for where in {homes[name] for name in batch} for at in where}), batch


@contextmanager
def _runner(client: "Client | str | None", job: _Job) -> Iterator[Callable[[Sequence[Callable[[_Job], object]]], list]]:
    """A function that gives the results of tasks, in order."""
    if client is None:
        yield lambda tasks: [task(job) for task in tasks]
        return
    with connected(client, "prediction", "Run it again.") as cluster:
        held = cluster.hold(job)

        def run(tasks: Sequence[Callable[[_Job], object]]) -> list:
            for position, task in enumerate(tasks):
                cluster.start(position, task, held)
            results = dict(cluster.results())
            if lost := sum(result is None for result in results.values()):
                raise InputError(
                    f"{lost} partitions crashed their workers repeatedly. The usual cause is a lack of memory: write"
                    " smaller files, or give each worker fewer threads."
                )
            return [results[position] for position in range(len(tasks))]

        yield run


def _units(job: _Job, file: File) -> list[str]:
    from jaxprog.io.reading.partitions import units_in  # PyArrow is slow to import.

    return units_in(job.request, file)


def _table(job: _Job, files: Sequence[File], names: Sequence[str]) -> "pd.DataFrame":
    from jaxprog.io.reading.partitions import fleet_in

    with jax.enable_x64(job.x64):
        return predict(job.model, fleet_in(job.request, files, names), **job.options).to_frame(job.levels)
