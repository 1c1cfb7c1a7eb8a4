"""Measured data that comes with the package."""

from importlib import resources

import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.data.ragged import Labels


def alloy_a() -> Fleet:
    """A `Fleet` of fatigue cracks in 21 specimens of "Alloy-A". They start at a 0.9 inch notch and fail at 1.6 inches.

    Measured by Hudak, Saxena, Bucci and Malcolm (1978), report AFML-TR-78-40, as tabulated by Lu and Meeker (1993),
    Technometrics 35(2), and distributed as `Fatigue` in the R package nlme.

    Examples:
        >>> len(jp.alloy_a())
        21
    """
    with resources.files(__package__).joinpath("alloy_a.csv").open() as file:
        table = np.genfromtxt(file, delimiter=",")
    fleet = Fleet.from_arrays(table[0, 1:], table[1:, 1:], units=[f"{name:.0f}" for name in table[1:, 0]])
    labels = Labels("specimen", "million cycles", ("crack length (inches)",))
    return fleet.keep(fleet.observed).replace(labels=labels)
