"""One self-contained HTML page on a running fleet or on a life test."""

import datetime
import hashlib
import importlib.metadata
import os
import platform
import warnings
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from jaxprog.api.arguments import Source, fleet_for
from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, JaxprogWarning, check_choice
from jaxprog.io.reading import read
from jaxprog.methods.auto.destructive import is_destructive
from jaxprog.model.schedules import Load
from jaxprog.numerics.draws import Seed
from jaxprog.policies.costs import Costs
from jaxprog.results.fit import Fit
from jaxprog.results.summaries import counted
from jaxprog.runtime.atomic import atomic_write, check_not_input, check_writable

Kind = Literal["fleet", "life-test"]


def report(
    fleet: Fleet | str | os.PathLike,
    out: str | os.PathLike,
    threshold: Threshold | None = None,
    *,
    model: str | Source = "auto",
    kind: Kind | None = None,
    load: Load | None = None,
    within: float | None = None,
    costs: Costs | None = None,
    level: float = 0.1,
    age: float | None = None,
    confidence: float = 0.95,
    check: bool = True,
    title: str | None = None,
    inputs: dict[str, object] | None = None,
    key: Seed = None,
) -> Path:
    """Write a self-contained, printable HTML report to the file `out`. Returns its path.

    Args:
        fleet: a fleet, or the path of a table.
        model: a model to fit, or a fit. For a life test, "auto" is the first model that `compare_models` tries.
        kind: "fleet", on which units fail first; or "life-test", on the life of new units. By default "life-test" for
            a destructive test, or if `load` is given.
        threshold, load, key: as in `predict`. For a life test, `load` is the use conditions.
        within: for a fleet, the period of the risks and spares; by default a quarter of the median age.
        costs: for a fleet, the `Costs` of maintenance. They add a recommended policy, and replacement times.
        level, age: for a life test, the quantile to report, and an age at which to give the reliability.
        confidence: the confidence level of the bounds, or the chance that the spares are enough.
        check: back-test the model of a fleet, or compare that of a life test with others. It takes several fits.
        title, inputs: the page's heading, and more entries for its section "To repeat this report".

    Examples:
        >>> # After the example of jp.life_bounds.
        >>> page = jp.report(fleet, "b10.html", threshold=10, model=fit, load=60, check=False)
        >>> "B10 life, at temp_c 60, is over" in page.read_text(encoding="utf-8")
        True
    """
    from jaxprog.reports import life_test, page, running  # Matplotlib and Jinja are slow to import.

    check_choice("kind", kind, (None, "fleet", "life-test"))
    check_writable(target := Path(out).expanduser())
    sources = dict(inputs or {})
    if isinstance(fleet, str | os.PathLike):
        check_not_input(target, Path(fleet).expanduser())
        sources["file"], fleet = fingerprint(Path(fleet).expanduser()), read(fleet)
    fleet = fleet_for(model, fleet, events=True)
    kind = kind or ("life-test" if load is not None or is_destructive(fleet) else "fleet")
    shared = page.Settings(model, load, confidence, check, key)
    own: dict[str, Any] = {"within": within, "costs": costs} if kind == "fleet" else {"level": level, "age": age}
    for name, value in {"age": age, "within": within, "costs": costs}.items():
        if value is not None and name not in own:
            raise InputError(f"{name} has no effect in a {kind} report. Leave it out.")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxprogWarning)
        content = (running if kind == "fleet" else life_test).content(fleet, threshold, shared, **own)
    told = {str(each.message): each for each in caught}
    for each in told.values():
        warnings.warn(each.message, stacklevel=2)
    cautions = [text for text, each in told.items() if each.category is JaxprogWarning]
    settings = {"threshold": threshold, "kind": kind} | shared._asdict() | own
    settings["model"] = model.model if isinstance(model, Fit) else model
    given = {name: page.in_words(value) for name, value in (sources | settings).items() if value is not None}
    with atomic_write(target) as file:
        file.write(page.rendered(title, content, cautions, given | _circumstances(fleet)).encode())
    return target


def fingerprint(path: Path) -> str:
    """A file's name, with its checksum unless it is a folder or a pattern."""
    if not path.is_file():
        return path.name
    with path.open("rb") as file:
        return f"{path.name}, SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()}"


def _circumstances(fleet: Fleet) -> dict[str, str]:
    digest = hashlib.sha256()
    for column in (fleet.offsets, fleet.time, fleet.values, fleet.loads, fleet.sides):
        digest.update(np.ascontiguousarray(column, "<f8").data)
    precision = "float64" if jax.config.values["jax_enable_x64"] else "float32"
    software = (
        f"jaxprog {importlib.metadata.version('jaxprog')}, JAX {jax.__version__}, Python {platform.python_version()}"
    )
    return {
        "readings": " ".join([f"{fleet.observed.sum()} readings of {counted(len(fleet), 'unit')}.", *fleet.notes]),
        "SHA-256 of the readings": digest.hexdigest(),
        "software": f"{software}; {precision} on {jax.default_backend()}",
        "written": datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC"),
    }
