"""The papers' studies. Each module has `rows(quick)`, which yields a `Row` for each result and its `Plot`s.

A quick run is smaller. Its tolerances grow with its sampling error, so they hold at either size.
"""

from importlib import import_module
from pkgutil import iter_modules
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxprog.plots.style import axes


class Row(NamedTuple):
    """Our value beside the paper's and an independently computed reference.

    With a tolerance, ours must lie that close to the reference, or to the paper where there is no reference.
    """

    what: str
    ours: float
    paper: float | None = None
    reference: float | None = None
    tolerance: float | None = None

    @property
    def holds(self):
        target = self.paper if self.reference is None else self.reference
        return self.tolerance is None or abs(self.ours - target) <= self.tolerance


class Plot(NamedTuple):
    """Our version of a paper's figure, and the name of its file."""

    name: str
    figure: Figure


def panels(name, *labels, **options):
    """A `Plot` and its axes, side by side. Each of `labels` is an x label, a y label and a title."""
    figure = Figure(figsize=(min(1.5 + 4 * len(labels), 12), 3.4), layout="constrained")
    row = figure.subplots(1, len(labels), squeeze=False, **options)[0]
    return Plot(name, figure), *(axes(ax, *each) for ax, each in zip(row, labels, strict=True))


def cut_at(fleet, ages):
    """A copy of each unit for each age, which ends there. `ages` is a vector, or has a row for each unit."""
    ages = np.broadcast_to(ages, (len(fleet), np.shape(ages)[-1]))
    copies = fleet.take(np.repeat(np.arange(len(fleet)), ages.shape[1]))
    return copies.replace(units=np.arange(len(copies))).until(ages.ravel())


def results(study, quick):
    return import_module(f"{__name__}.{study}").rows(quick)


STUDIES = [module.name for module in iter_modules(__path__) if not module.name.startswith("_")]
