"""The verb `study`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxprog.core.methods import ArrayMethod
from jaxprog.errors import InputError, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.fitting.base import Fitter
from jaxprog.inference.fitting.posterior import Uncertainty
from jaxprog.inference.fitting.space import Freeze
from jaxprog.model.base import Model
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.results.fit import Fit
from jaxprog.runtime.progress import progress
from jaxprog.studies.chunks import Budget
from jaxprog.studies.design import Design, cells, check_count
from jaxprog.studies.folder import Folder
from jaxprog.studies.preparing import prepare
from jaxprog.studies.replication import Job, Outcomes
from jaxprog.studies.result import Study
from jaxprog.studies.runners import Finished, Lost, run_here, run_on_cluster

if TYPE_CHECKING:
    from distributed import Client


def study(
    model: Model | Fit,
    times: Float[ArrayLike, "..."] | Sequence[float],
    units: int = 30,
    *,
    threshold: float | None = None,
    grid: Mapping[str, Iterable] | None = None,
    replications: int = 100,
    loads: Mapping[str, ArrayLike] | None = None,
    fit: Model | ArrayMethod | str | bool = True,
    freeze: Freeze | None = None,
    method: Fitter | str | None = None,
    filter: Filter | str | None = None,
    test_units: int = 32,
    at: float | None = None,
    coverage: float = 0.9,
    horizon: float | None = None,
    paths: int = 1000,
    uncertainty: Uncertainty | str | bool | None = None,
    folder: str | os.PathLike | None = None,
    client: "Client | str | None" = None,
    memory: float = 1e9,
    chunk_size: int | None = None,
    key: Seed = None,
) -> Study:
    """A Monte-Carlo study: simulate a fleet, fit to it, predict new units, and score. Returns a `Study` of the scores.

    Args:
        model: the true model, or a fit. The units of a `JointModel` fail by its hazards, and need no threshold.
        times, units, loads: the training fleet, as in `simulate`. Units take the rows of times and loads in turn.
        threshold: a level of health. Without it, only health and the parameters are scored.
        grid: lists of values, all combinations of which are run, by the name of a parameter of `model` or of an
            argument from `model` to `uncertainty`. A mapping in place of a list gives each value a label.
        replications, key: how many times each combination is run, and the seed.
        fit: the model to fit: True for the same kind as `model`, False to use the true parameters, or any other.
            It may also be "auto" or "fusion". Several in the grid meet the same fleets: see `Study.differences`.
        freeze, method, filter, paths: as in the verbs `fit` and `predict`.
        uncertainty: as in `fit`, but by default the estimates are taken as exact.
        test_units, at: the number of new units, and the age at their prediction; by default half of the last time.
        coverage: the share of true lives that the scored interval should contain.
        horizon: lives are scored up to this; by default three times the median age at failure.
        folder: keeps finished replications, so that the same call resumes after an interruption.
        client: a Dask client, or its scheduler's address. By default the work is spread over the local devices.
        memory, chunk_size: roughly the most bytes per device, and the most replications in one compiled call.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> result = jp.study(model, times=[1, 2, 3], threshold=10, fit=False, replications=20)
        >>> result.to_frame().query("metric == 'coverage'").value.round(1).item()
        0.9
    """
    check_count("replications", replications)
    check_count("chunk_size", 1 if chunk_size is None else chunk_size)
    if not (isinstance(memory, Real) and 0 < memory < np.inf):
        raise InputError(f"memory must be a positive number of bytes, not {memory!r}.")
    if not isinstance(grid or {}, Mapping):
        raise InputError("grid must map names to lists of values, as in grid={'units': [10, 30]}.")
    fleet, prediction = (model, times, units, loads, threshold), (test_units, at, coverage, horizon, paths)
    points = cells(Design(*fleet, fit, freeze, method, filter, *prediction, uncertainty), grid or {})
    with progress("Preparing"):
        jobs = [prepare(cell.design, as_key(key)) for cell in points]
        kept = None if folder is None else Folder.open(Path(folder).expanduser(), points, as_key(key))
    outcomes = _gathered(jobs, Budget(int(replications), memory, chunk_size), kept, client)
    result = Study(tuple(points), tuple(job.model for job in jobs), tuple(job.free for job in jobs), outcomes)
    if result.failed:
        warn(f"{result.failed} of {replications * len(jobs)} replications failed. The study's notes say which.")
    return result


def _gathered(
    jobs: Sequence[Job], budget: Budget, folder: Folder | None, client: "Client | str | None"
) -> tuple[Outcomes, ...]:
    """Each cell's columns: what the folder holds already, and then the rest."""
    count = budget.replications
    columns: tuple[Outcomes, ...] = tuple({} for _ in jobs)
    missing = np.ones((len(jobs), count), bool)

    def enter(chunk: Finished) -> None:
        cell, indices, outcomes = chunk
        asked = indices < count
        missing[cell, indices[asked]] = False
        for name in sorted(outcomes):
            columns[cell].setdefault(name, np.empty(count))[indices[asked]] = outcomes[name][asked]

    for chunk in folder.read() if folder else ():
        enter(chunk)
    if not missing.any():
        return columns
    if folder:
        folder.before_adding()
    wanted = [np.flatnonzero(row) for row in missing]
    chunks = run_here(jobs, wanted, budget) if client is None else run_on_cluster(client, jobs, wanted, budget)
    with progress("Replicating", int(missing.sum())) as advance, closing(chunks):
        for chunk in chunks:
            if folder and not isinstance(chunk[2], Lost):
                folder.write(*chunk)
            enter(chunk)
            for _ in chunk[1]:
                advance()
    return columns
