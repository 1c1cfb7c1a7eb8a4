"""Units that have stopped reporting: find them in a state, and remove them from it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata, extended
from jaxprog.data.ragged import PerUnit
from jaxprog.results.state import State

# The fields of a state, of its screening and of its metadata that all units share. A belief's own key is one per unit.
_SHARED = ("model", "filter", "scale", "key", "screens", "labels")


def silence_after(earlier: State, now: UnitMetadata) -> PerUnit:
    """For how long the fleet has run on since each unit's last reading.

    Dates give that exactly. With ages, an update lasts as long as the units in it have aged beyond their own silence.
    So it is no matter whether one night's readings come in one file or in many.
    """
    before, is_read = earlier.record, now.count > 0
    if now.labels.dated and is_read.any():
        # One unit's wrong date must not make all the others stale.
        stamps = now.start + now.time
        return np.maximum(np.quantile(stamps[is_read], 0.9, method="lower") - stamps, 0) * is_read
    waited = np.zeros(len(before)) if earlier.silence is None else earlier.silence
    advance, has_reported = now.time[: len(before)] - before.time, now.count[: len(before)] > before.count
    goes_on = has_reported & (before.count > 0)
    elapsed = max(np.median((advance - waited)[goes_on]), 0) if goes_on.any() else 0
    return extended(np.where(has_reported, 0, waited + elapsed), len(now), 0)


def only_units(node: Any, positions: Int[np.ndarray, " units"]) -> Any:
    """A state, or any part of one, with just these units. An array that is not shared has a first axis of units."""
    if isinstance(node, Fleet):
        return node.take(positions)
    if hasattr(node, "shape"):
        return node[positions] if node.shape else node
    if dataclasses.is_dataclass(node):
        kept = object.__new__(type(node))  # A constructor may take other arguments than the fields.
        shared = _SHARED if hasattr(node, "metadata") or isinstance(node, UnitMetadata) else ()
        for field in dataclasses.fields(node):
            value = getattr(node, field.name)
            object.__setattr__(kept, field.name, value if field.name in shared else only_units(value, positions))
        return kept
    if isinstance(node, tuple):
        items = [only_units(item, positions) for item in node]
        return type(node)(*items) if hasattr(node, "_fields") else tuple(items)
    return {name: only_units(item, positions) for name, item in node.items()} if isinstance(node, dict) else node
