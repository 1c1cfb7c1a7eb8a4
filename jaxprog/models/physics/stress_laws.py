"""Stress laws for cycles of strain or temperature (Coffin 1954; Manson 1953), and for humidity (Peck 1986)."""

from dataclasses import KW_ONLY
from typing import ClassVar

from jaxprog.model.parameters import real, setting
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.model.stress import InversePower
from jaxprog.numerics.tracing import library


class CoffinManson(InversePower):
    """speed = ((swing - elastic) / (reference - elastic))^exponent. The load is a cycle's swing, and age is in cycles.

    Attributes:
        elastic: the part of a swing that does no damage. Nothing ages under a smaller one.
    """

    _: KW_ONLY
    exponent: Scalar = real(2.0)
    elastic: Scalar = setting(0.0)

    domain: ClassVar[str] = "a swing from 0 up"

    def runs(self, load: Quantity) -> Quantity:
        return load > self.elastic

    def exposure(self, load: Quantity) -> Quantity:
        assert self.reference is not None
        return library(self, load).log((load - self.elastic) / (self.reference - self.elastic))


class Peck(InversePower):
    """speed = (humidity / reference)^exponent, for a relative humidity in %. Peck (1986) adds `Arrhenius`."""

    _: KW_ONLY
    exponent: Scalar = real(2.7)

    domain: ClassVar[str] = "a relative humidity from 0 to 100%"

    def accepts(self, load: Quantity) -> Quantity:
        return (load >= 0) & (load <= 100)
