"""Bring the document of an older file up to the present format."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxprog.inference.filters.backward import Generation
from jaxprog.inference.tracking import UnitState
from jaxprog.io.storage.records import build, catalogue
from jaxprog.model.scale import LEVEL, NUMBER, TIME, VALUE, Dimension, Scale

# Format 1's names for classes, and for fields by their class.
_CLASSES = {
    "Cloud": "WeightedParticles",
    "Experience": "ReferenceUnits",
    "Jump": "SpikeLimit",
    "Record": "Trajectories",
    "Roster": "UnitMetadata",
    "Swings": "IncrementStatistics",
    "UncertainState": "UncertainState, format 1",
    "Wary": "RobustGaussian",
}
_FIELDS = {
    "Experience": {"jump": "spike_limit"},
    "FilterState": {"roster": "metadata"},
    "LocalTrend": {"doubted": "outlier"},
    "Roster": {"swings": "increments"},
    "Swings": {"lean": "signed_roots"},
    "TrendState": {"roster": "metadata"},
}


def from_format_1(node: Any) -> Any:
    """A JSON node with the package's own classes and fields renamed. A user's classes keep their names."""
    if isinstance(node, list):
        return [from_format_1(item) for item in node]
    if not isinstance(node, dict) or "dtype" in node:
        return node
    if not isinstance(kind := node.get("class"), str):
        return {tag: from_format_1(item) for tag, item in node.items()}
    renamed = _FIELDS.get(kind, {})
    fields = {renamed.get(name, name): from_format_1(item) for name, item in node["fields"].items()}
    return node | {"class": _CLASSES.get(kind, kind), "fields": fields}


def _uncertain_state(members: tuple[Any, ...], **fields: Any) -> object:
    """Format 1 kept a whole state for each draw of the parameters, in internal units of its own."""
    states = [_rescaled(member, fields["central"].scale) for member in members]
    draws = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *states)
    return build(catalogue()["UncertainState"], fields | {"draws": draws})


def _generation(**fields: Any) -> Generation:
    """Older particles lack their effective size, their flags and their errors."""
    no, size = np.zeros_like(fields["first"]), 1 / np.exp(2 * fields["log_weights"]).sum(-1)
    errors = np.zeros_like(fields["particles"][..., 0])
    added = {"size": size, "rejuvenated": no, "degenerate": no, "bent": no, "unmoved": errors > 0, "errors": errors}
    return build(Generation, added | fields)


def _rescaled(state: Any, scale: Scale) -> UnitState:
    old, dimensions = state.scale, state.model.state_dimensions or (NUMBER,) * state.model.dim

    def moved(array: np.ndarray, dimension: Dimension) -> np.ndarray:
        return scale.to_internal(old.to_user(array.astype(np.float64), dimension), dimension).astype(array.dtype)

    def moved_states(states: np.ndarray) -> np.ndarray:
        return np.stack([moved(states[:, place], each) for place, each in enumerate(dimensions)], axis=1)

    factors = np.array([old.factor(each) / scale.factor(each) for each in dimensions])
    changes: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "mean": moved_states,
        "particles": moved_states,
        "covariance": lambda matrix: (matrix * np.outer(factors, factors)).astype(matrix.dtype),
        "surprise": lambda surprise: moved(surprise, VALUE),
        "time": lambda time: moved(time, TIME),
        "health": lambda health: moved(health, LEVEL),
    }
    return jax.tree.map_with_path(lambda path, leaf: changes.get(path[-1].name, np.asarray)(leaf), state.estimate)


# Classes whose fields have changed in form, by the names that `from_format_1` gives them.
REBUILT: dict[str, Callable[..., object]] = {"UncertainState, format 1": _uncertain_state, "Generation": _generation}
