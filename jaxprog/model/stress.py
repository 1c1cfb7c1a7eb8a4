"""Stress laws: how much faster a unit ages under a load than under a reference load.

Effective age is the integral of that speed over time, as in the cumulative exposure model of Nelson (1980).
"""

import abc
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import ClassVar, Literal, NamedTuple, Self, get_args

import equinox as eqx
import numpy as np

from jaxprog.errors import InputError, check_choice
from jaxprog.model.parameters import Parametric, real, setting
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.numerics.tracing import is_traced, library

BOLTZMANN = 8.617333262e-5  # eV per kelvin.
ZERO_CELSIUS = 273.15

TemperatureUnit = Literal["celsius", "kelvin", "fahrenheit"]


def kelvin(temperature: Quantity, unit: TemperatureUnit) -> Quantity:
    return temperature * degree(unit) + {"celsius": ZERO_CELSIUS, "kelvin": 0.0, "fahrenheit": 459.67 / 1.8}[unit]


def degree(unit: TemperatureUnit | None) -> float:
    """The size of one degree, in kelvin."""
    return 1 / 1.8 if unit == "fahrenheit" else 1.0


class Stress(Parametric):
    """speed = exp(coefficient · exposure(load)), which is 1 at the reference load. NumPy loads stay on the host.

    Attributes:
        load: the name of the fleet's load.
        reference: the load at which the model's other parameters hold. A fit moves it to one of the test loads,
            where they are best known, unless a rate is frozen.
    """

    load: str = eqx.field(static=True)
    reference: eqx.AbstractVar[Scalar | None]

    coefficient_name: ClassVar[str]
    domain: ClassVar[str] = "a finite number"

    def __check_init__(self) -> None:
        if not isinstance(self.load, str):
            raise InputError(f"{type(self).__name__} first takes the name of a load column, not {self.load!r}.")
        if self.reference is not None and not is_traced(self) and not self.runs(np.asarray(self.reference)):
            raise InputError(f"{type(self).__name__}: nothing ages at a reference of {self.reference:g}.")

    @abc.abstractmethod
    def exposure(self, load: Quantity) -> Quantity:
        """The logarithm of the speed, per unit of the coefficient."""

    def accepts(self, load: Quantity) -> Quantity:
        return abs(load) < np.inf

    def runs(self, load: Quantity) -> Quantity:
        """Where the unit ages at all. It does not where the load is NaN."""
        return abs(load) < np.inf

    def sized(self, spread: Scalar) -> Self:
        """The law with a coefficient near 1 for loads that differ by `spread`."""
        return self

    def speed(self, load: Quantity) -> Quantity:
        """The acceleration factor of a load over the reference."""
        if self.reference is None:
            raise InputError(
                f"The stress law of {self.load} has no reference load. Give one, such as a test load, with reference=."
            )
        xp, load = library(self, load), load if is_traced(load) else np.asarray(load)
        runs = self.runs(load)
        return runs * xp.exp(getattr(self, self.coefficient_name) * self.exposure(xp.where(runs, load, self.reference)))


class Arrhenius(Stress):
    """speed = exp(activation_energy / k · (1 / reference - 1 / T)), with the temperatures in kelvin.

    Attributes:
        temperature_unit: of the load and the reference, "celsius", "kelvin" or "fahrenheit".
        activation_energy: in electronvolts.
    """

    temperature_unit: TemperatureUnit | None = eqx.field(default=None, static=True)
    _: KW_ONLY
    activation_energy: Scalar = real(0.7)
    reference: Scalar | None = setting(None)

    coefficient_name: ClassVar[str] = "activation_energy"
    domain: ClassVar[str] = "a temperature above absolute zero"

    def __check_init__(self) -> None:
        check_choice("temperature_unit", self.temperature_unit, get_args(TemperatureUnit))

    def accepts(self, load: Quantity) -> Quantity:
        return (abs(load) < np.inf) & self.runs(load)

    def runs(self, load: Quantity) -> Quantity:
        return self._kelvin(load) > 0

    def exposure(self, load: Quantity) -> Quantity:
        rise = (load - self.reference) * degree(self.temperature_unit)
        return rise / (BOLTZMANN * self._kelvin(load) * self._kelvin(self.reference))

    def _kelvin(self, load: Quantity) -> Quantity:
        return kelvin(load, self.temperature_unit or "celsius")


class InversePower(Stress):
    """speed = (load / reference)^exponent, so life goes as an inverse power of the load. At 0 nothing ages."""

    _: KW_ONLY
    exponent: Scalar = real(1.0)
    reference: Scalar | None = setting(None)

    coefficient_name: ClassVar[str] = "exponent"
    domain: ClassVar[str] = "a number from 0 up"

    def accepts(self, load: Quantity) -> Quantity:
        return (abs(load) < np.inf) & (load >= 0)

    def runs(self, load: Quantity) -> Quantity:
        return load > 0

    def exposure(self, load: Quantity) -> Quantity:
        return library(self, load).log(load / self.reference)


class LogLinear(Stress):
    """speed = exp(slope · (load - reference) / per). A fit of `slope` sets `per` to a power of ten for the loads."""

    _: KW_ONLY
    slope: Scalar = real(0.0)
    reference: Scalar | None = setting(None)
    per: Scalar = setting(1.0)

    coefficient_name: ClassVar[str] = "slope"

    def __check_init__(self) -> None:
        if not is_traced(self.per) and self.per <= 0:
            raise InputError(f"LogLinear: per must be positive, not {self.per}.")

    def exposure(self, load: Quantity) -> Quantity:
        return (load - self.reference) / self.per

    def sized(self, spread: Scalar) -> Self:
        return self.replace(per=10.0 ** library(spread).log10(spread).round())


def as_laws(stress: Stress | Sequence[Stress] | None) -> tuple[Stress, ...]:
    """A model's stress laws, from none, one or several."""
    laws = tuple(stress) if isinstance(stress, list | tuple) else () if stress is None else (stress,)
    if not all(isinstance(law, Stress) for law in laws):
        raise InputError(f"stress takes laws such as jp.Arrhenius('temp_c', 'celsius'), not {stress!r}.")
    return laws


class LoadRange(NamedTuple):
    """The valid values of a load or a reading: a test for them, and their description for messages."""

    name: str
    accepts: Callable[[Quantity], Quantity]
    words: str

    def fault(self, value: float) -> str:
        return f"{self.name} must be {self.words}, but is {'missing' if np.isnan(value) else f'{value:g}'}"
