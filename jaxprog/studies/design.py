"""The settings of a study, and the grid that varies them."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

from jaxtyping import ArrayLike

from jaxprog.core.methods import ArrayMethod
from jaxprog.errors import InputError, check_choice, listing
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.fitting.base import Fitter
from jaxprog.inference.fitting.posterior import Uncertainty
from jaxprog.inference.fitting.space import Freeze
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.model.parameters import as_numbers, assign, parameters
from jaxprog.model.scale import Quantity
from jaxprog.results.fit import Fit


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Everything that settles the outcome of a replication, but its key. The fields are explained in `study`."""

    model: Any
    times: Quantity
    units: int
    loads: Mapping[str, ArrayLike] | None
    threshold: float | None
    fit: Model | ArrayMethod | str | bool
    freeze: Freeze | None
    method: Fitter | str | None
    filter: Filter | str | None
    test_units: int
    at: float | None
    coverage: float
    horizon: float | None
    paths: int
    uncertainty: Uncertainty | str | bool | None

    def check(self) -> None:
        for name in ("units", "test_units", "paths"):
            check_count(name, getattr(self, name))
        for name in ("threshold", "at", "horizon"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and math.isfinite(value)):
                raise InputError(f"{name} must be one finite number, not {value!r}.")
        if self.horizon is not None and self.horizon <= 0:
            raise InputError(f"horizon must be a positive time, not {self.horizon}.")
        if not (isinstance(self.coverage, Real) and 0 < float(self.coverage) < 1):
            raise InputError(f"coverage is a share between 0 and 1, not {self.coverage!r}.")


OPTIONS = tuple(field.name for field in dataclasses.fields(Design))


class Cell(NamedTuple):
    """One point of the grid, and what stands for it in the table."""

    labels: dict[str, object]
    design: Design


def check_count(name: str, count: object) -> None:
    if not (isinstance(count, Integral) and int(count) >= 1):
        raise InputError(f"{name} must be a whole number of at least 1, not {count!r}.")


def cells(base: Design, grid: Mapping[str, Iterable]) -> list[Cell]:
    """Every combination of the grid's values, the last name changing fastest."""
    axes = {name: _labelled(name, values) for name, values in grid.items()}
    points = [dict(zip(axes, labels, strict=True)) for labels in itertools.product(*axes.values())]
    return [Cell(point, _varied(base, {name: axes[name][label] for name, label in point.items()})) for point in points]


def _labelled(name: str, values: object) -> dict[object, object]:
    if isinstance(values, str) or not isinstance(values, Iterable) or not (choices := list(values)):
        raise InputError(f"The grid's {name} must be a list of one or more values, not {values!r}.")
    if isinstance(values, Mapping):
        return dict(values)
    labels = [value if isinstance(value, Real | str | None) else describe(value) for value in choices]
    if len(set(labels)) < len(labels):
        raise InputError(
            f"The grid's values of {name} would look alike in the table: {listing(labels)}. Remove repeats, or give"
            " a mapping from labels to values."
        )
    return dict(zip(labels, choices, strict=True))


def _varied(base: Design, changes: dict[str, Any]) -> Design:
    design = dataclasses.replace(base, **{name: value for name, value in changes.items() if name in OPTIONS})
    model = design.model.model if isinstance(design.model, Fit) else design.model
    if not isinstance(model, Model):
        raise InputError(
            f"A study simulates from a state-space model with its parameters, such as jp.WienerProcess(drift=1),"
            f" not from {model if isinstance(model, str) else describe(model)!r}."
        )
    for name in changes:
        check_choice("A name in the grid", name, (*parameters(model), *OPTIONS))
    values = {name: as_numbers(value) for name, value in changes.items() if name not in OPTIONS}
    design = dataclasses.replace(design, model=assign(model, values).replace())  # `replace` checks the values.
    design.check()
    return design
