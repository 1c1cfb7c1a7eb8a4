"""What maintenance costs, and how it is carried out."""

import dataclasses
from numbers import Integral
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxprog.errors import InputError
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.numerics.tracing import is_traced


def checked_amount(name: str, value: object, most: float = np.inf) -> Scalar:
    """A finite number from 0 to `most`. One that is traced cannot be checked."""
    if is_traced(value):
        return value  # type: ignore[return-value]
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"  # type: ignore[arg-type]
    if not (is_number and np.isfinite(value) and 0 <= value <= most):  # type: ignore[call-overload, operator]
        allowed = "a finite number that is not negative" if most == np.inf else f"a number from 0 to {most:g}"
        raise InputError(f"{name} must be {allowed}, not {value!r}.")
    return float(value)  # type: ignore[arg-type]


class Counts(NamedTuple):
    """Sums over renewal cycles.

    Attributes:
        length, downtime: all the time that passed, and the part of it in which the unit had failed.
        replacements, repairs: those that were planned.
        unfinished: the cycles that reached the horizon, or the end of a record. They cost no replacement.
    """

    length: Quantity
    downtime: Quantity
    failures: Quantity
    replacements: Quantity
    repairs: Quantity
    inspections: Quantity
    unfinished: Quantity


class Costs(eqx.Module):
    """The cost of each inspection, planned replacement and failure, in any one currency.

    Attributes:
        failure: the whole cost, with its replacement.
        downtime: per unit of time for which a unit has failed and is not yet replaced.

    Examples:
        >>> jp.Costs(inspection=0.05, replacement=1.0, failure=6.0).downtime
        0.0
    """

    inspection: Scalar
    replacement: Scalar
    failure: Scalar
    downtime: Scalar = 0.0

    def __post_init__(self) -> None:
        for name in (field.name for field in dataclasses.fields(self)):
            setattr(self, name, checked_amount(f"The cost of {name}", getattr(self, name)))

    def of(self, counts: Counts, repair: "Repair | None") -> Quantity:
        planned = self.replacement * counts.replacements + (repair.cost * counts.repairs if repair else 0)
        unplanned = self.failure * counts.failures + self.downtime * counts.downtime
        return self.inspection * counts.inspections + planned + unplanned


class Repair(eqx.Module):
    """Imperfect repair, which is made in place of a planned replacement (Kijima 1989, model II).

    The unit is then as worn as it could have been at a younger age, and is read once more at no cost.

    Attributes:
        effect: the share of its age that a repair takes off: 1 is as good as new.
        most: after this many repairs the unit is replaced. A unit that has failed always is.
    """

    cost: Scalar
    effect: Scalar
    most: int = eqx.field(default=1, static=True)

    def __post_init__(self) -> None:
        self.cost = checked_amount("The cost of a repair", self.cost)
        self.effect = checked_amount("The effect of a repair", self.effect, 1)
        if not (isinstance(self.most, Integral) and self.most >= 1):
            raise InputError(f"most is the number of repairs before a replacement: at least 1, not {self.most!r}.")
