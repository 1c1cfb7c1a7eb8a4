"""The usual stress law for a load, going by its name and its values."""

import re

import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.data.quantities import is_temperature, temperature_scale
from jaxprog.errors import warn
from jaxprog.model.stress import Arrhenius, InversePower, LogLinear, Stress
from jaxprog.models.physics.stress_laws import Peck


def usual_law(fleet: Fleet, name: str) -> Stress:
    """Arrhenius for a temperature, Peck for humidity, or else a power."""
    column = fleet.loads[:, fleet.labels.loads.index(name)]
    if is_temperature(name):
        scale, is_guess = temperature_scale(name, column)
        if is_guess:
            warn(f"{name} was taken to be in {scale}. To settle its unit, end its header with (C) or (K).")
        return Arrhenius(name, scale)
    words = set(re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()))
    if np.nanmin(column) <= 0 or any(word.startswith("temp") for word in words):
        return LogLinear(name)
    return Peck(name) if words & {"rh", "humidity"} and np.nanmax(column) <= 100 else InversePower(name)


def varying_loads(fleet: Fleet) -> list[str]:
    """The numeric loads that differ while units age."""
    aged = dict(zip(fleet.labels.loads, fleet.loads[fleet.time > 0].T, strict=True))
    return [name for name in fleet.labels.numeric if len(np.unique(aged[name][np.isfinite(aged[name])])) > 1]


def in_words(laws: tuple[Stress, ...]) -> str:
    """Such as "Arrhenius in temp_c (celsius)"."""
    units = (f" ({law.temperature_unit})" if isinstance(law, Arrhenius) else "" for law in laws)
    return ", ".join(f"{type(law).__name__} in {law.load}{unit}" for law, unit in zip(laws, units, strict=True))
