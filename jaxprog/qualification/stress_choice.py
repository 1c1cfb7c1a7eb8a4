"""The usual stress law for a load, going by its name and its values."""

import re

import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.model.stress import Arrhenius, InversePower, LogLinear, Stress
from jaxprog.models.physics.stress_laws import Peck


def usual_law(fleet: Fleet, name: str) -> Stress:
    """Arrhenius for a temperature, which is in Celsius unless it says kelvin; Peck for humidity; or else a power."""
    words = set(re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()))
    column = fleet.loads[:, fleet.labels.loads.index(name)]
    is_heat = any(word.startswith("temp") for word in words) or words & {"celsius", "kelvin", "degc"} or "°" in name
    if is_heat and not words & {"f", "fahrenheit", "degf", "delta", "range", "swing"}:
        return Arrhenius(name, "kelvin" if words & {"k", "kelvin"} else "celsius")
    if np.nanmin(column) <= 0 or is_heat:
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
