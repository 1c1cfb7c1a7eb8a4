"""The ways in which a user can give a threshold."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxprog.data.metadata import UnitMetadata
from jaxprog.data.ragged import PerUnit
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.model.law import Direction
from jaxprog.numerics.tracing import unmasked

Threshold = float | str | Mapping[Any, float | str] | Sequence[float | str] | Float[np.ndarray, " units"]


def limits(
    threshold: Threshold, direction: Direction | None, metadata: UnitMetadata
) -> tuple[PerUnit, PerUnit | None, bool]:
    """Each unit's threshold; its direction (+1 rising, -1 falling) if the user settled that; and whether it is a share.

    "80%" is that share of each unit's first reading, and so is "-20%". Either settles the direction.
    """
    check_choice("direction", direction, (None, "rising", "falling"))
    signs = None if direction is None else np.full(len(metadata), 1.0 if direction == "rising" else -1.0)
    levels, relative = _per_unit(threshold, metadata)
    if not relative.any():
        return levels, signs, False
    if not relative.all():
        raise InputError("Some thresholds are percentages and some are levels. Give all of them in one way.")
    if (levels == 1).any():
        raise InputError("A threshold of 100% equals the first reading. Give one such as '80%' or '120%'.")
    starts = _starts(metadata)
    implied = np.sign((levels - 1) * starts)
    if signs is not None and (signs != implied).any():
        raise InputError(
            f"A threshold of {100 * levels[signs != implied][0]:g}% of the start is not reached by {direction}. For"
            " a change from the start, give it a sign, as in '+20%'."
        )
    return levels * starts, implied, True


def _per_unit(threshold: Threshold, metadata: UnitMetadata) -> tuple[PerUnit, Bool[np.ndarray, " units"]]:
    """From one entry, one per unit in order, or a mapping from names: the numbers, and which of them are shares."""
    if hasattr(threshold, "items"):
        by_name = {str(name): value for name, value in threshold.items()}
        if absent := [name for name in metadata.units if str(name) not in by_name]:
            raise InputError(f"There is no threshold for unit {listing(absent)}.")
        threshold = [by_name[str(name)] for name in metadata.units]
    try:
        entries = np.asarray(unmasked(threshold))
        parsed = (entries, False) if entries.dtype.kind in "iuf" else np.vectorize(parse, [float, bool])(entries)
        levels, relative = (np.broadcast_to(column, len(metadata)) for column in parsed)
    except (TypeError, ValueError):
        raise InputError(
            f"threshold must be a number, a share of the first reading such as '80%', or one for each of the"
            f" {len(metadata)} units."
        ) from None
    if not np.isfinite(levels).all():
        raise InputError(f"threshold must be finite, not {levels[~np.isfinite(levels)][0]}.")
    return levels.astype(np.float64), relative


def parse(entry: object) -> tuple[float, bool]:
    """A level, or a share of the start; and whether it is a share. Anything else is a ValueError."""
    text = str(entry).strip()
    if not text.endswith("%"):
        return float(text), False
    return (float(text[:-1]) + 100 * text.startswith(("+", "-"))) / 100, True


def _starts(metadata: UnitMetadata) -> PerUnit:
    """Each unit's first reading. The fleet's median stands in where that is missing, zero or of the wrong sign."""
    read = ~np.isnan(metadata.first)
    typical = np.median(metadata.first[read]) if read.any() else 0.0
    sound = np.sign(metadata.first) * np.sign(typical) > 0
    if sound.sum() <= 0.75 * read.sum():
        raise InputError(
            "A threshold in % is a share of each unit's first reading, but these units start at or around zero, or"
            " have no reading. If the readings are percentages themselves, give the threshold without the % sign."
        )
    if not sound.all():
        warn(
            f"Unit {listing(metadata.units[~sound])}: the first reading is missing, zero or of the opposite sign, so"
            f" the percentage is taken of the fleet's median first reading, {typical:g}."
        )
    return np.where(sound, metadata.first, typical)
