"""A study's settings from a TOML file. It can name built-in classes and give numbers, and nothing else."""

import inspect
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from jaxprog.core.methods import ArrayMethod
from jaxprog.errors import InputError, check_choice, listing
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.filters.proposals import Proposal
from jaxprog.inference.fitting.base import Fitter
from jaxprog.inference.fitting.posterior import Uncertainty
from jaxprog.model.base import Model
from jaxprog.model.names import named_classes
from jaxprog.model.parameters import Parametric
from jaxprog.studies.design import OPTIONS, check_count

# Where a study is kept and whom it connects to are for the person who runs it to say, not for a file.
_SETTINGS = (*OPTIONS, "grid", "replications", "memory", "chunk_size", "key")
_KINDS: dict[str, type] = {
    "model": Model,
    "fit": Model,
    "method": Fitter,
    "filter": Filter,
    "proposal": Proposal,
    "uncertainty": Uncertainty,
}


def read_config(path: Path) -> dict[str, Any]:
    """The arguments of `study`."""
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    for name in config:
        check_choice(f"A setting in {path}", name, _SETTINGS)
    if absent := [name for name in ("model", "times") if name not in config]:
        raise InputError(f"{path} must give {listing(absent)}.")
    if not isinstance(config.get("key", 0), int):
        raise InputError(f"key must be a whole number, not {config['key']!r}.")
    grid = config.pop("grid", {})
    settings = {name: _setting(name, value) for name, value in config.items()}
    return settings | {"grid": _grid(grid) if isinstance(grid, dict) else grid}


def _setting(name: str, value: object) -> object:
    if not isinstance(value, dict) or name in ("loads", "freeze"):
        return value
    if name != "times":
        return _built(name, value)
    if value.keys() != {"start", "stop", "count"} or not all(isinstance(each, int | float) for each in value.values()):
        raise InputError("times must be a list, or numbers such as {start = 1, stop = 20, count = 20}.")
    check_count("The count of times", value["count"])
    return np.linspace(value["start"], value["stop"], value["count"])


def _built(role: str, table: dict[str, Any]) -> object:
    """An instance of the class that the table names, with its other entries as arguments."""
    classes = named_classes(_KINDS.get(role, Parametric), *[ArrayMethod] * (role == "fit"))
    if role not in _KINDS:  # A part of a model, such as a clock, may share its name with a whole model.
        parts = (kind for kind in Parametric.__subclasses__() if kind is not Model and kind.__name__.lower() == role)
        classes = named_classes(*parts) or classes
    check_choice(f"The name of the {role}", table.get("name"), sorted(classes))
    kind, given = classes[table["name"]], {name: value for name, value in table.items() if name != "name"}
    for name in given:
        check_choice(f"A setting of the {role} {table['name']!r}", name, inspect.signature(kind).parameters)
    try:
        return kind(**{name: _setting(name, value) for name, value in given.items()})
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"The settings of the {role} {table['name']!r} cannot be used: {error}") from None


def _grid(table: dict[str, object], prefix: str = "") -> dict[str, object]:
    grid: dict[str, object] = {}
    for name, values in table.items():
        if isinstance(values, list):
            grid[prefix + name] = [_setting(name, value) for value in values]
        elif not isinstance(values, dict):
            grid[prefix + name] = values
        elif prefix + name in OPTIONS:
            grid[name] = {label: _setting(name, value) for label, value in values.items()}
        else:  # TOML reads clock.exponent as a table within a table.
            grid |= _grid(values, f"{prefix}{name}.")
    return grid
