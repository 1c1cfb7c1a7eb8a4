"""Peck's (1986) law of humidity."""

from dataclasses import KW_ONLY
from typing import ClassVar

from jaxprog.model.parameters import real
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.model.stress import InversePower


class Peck(InversePower):
    """speed = (humidity / reference)^exponent, for a relative humidity in %. Peck's model is this and `Arrhenius`."""

    _: KW_ONLY
    exponent: Scalar = real(2.7)

    domain: ClassVar[str] = "a relative humidity from 0 to 100%"

    def accepts(self, load: Quantity) -> Quantity:
        return (load >= 0) & (load <= 100)
