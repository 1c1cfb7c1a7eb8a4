"""The forms in which a user can give the future load, and their conversion to `Scenarios`."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxprog.errors import InputError, check_choice, listing
from jaxprog.model.scale import Quantity
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import library, unmasked
from jaxprog.numerics.vectorising import bucket

# Stands for the name of a load that was given as a bare number.
UNNAMED = ""
_PATHS_PER_DRAW = 4


class Schedule(eqx.Module):
    """A future load that is constant over each of several consecutive stretches of time.

    Attributes:
        durations: the length of each stretch, or one length for all.
        loads: a value for each stretch, or a row of them for each unit; by name if the model has several loads.
        repeat: start again at the end. Otherwise the last loads hold for ever.
        start: the schedule begins at each unit's last "reading", or at its "birth", as seasons do.
    """

    durations: Quantity
    loads: Quantity | Mapping[str, Quantity]
    _: KW_ONLY
    repeat: bool = eqx.field(default=False, static=True)
    start: Literal["reading", "birth"] = eqx.field(default="reading", static=True)

    def __check_init__(self) -> None:
        _tabulated(self)


class Scenarios(NamedTuple):
    """Equally likely schedules. An axis of units has length 1 if all share them. Stretches of length 0 are padding."""

    durations: Float[np.ndarray, "#units scenarios stretches"]
    loads: dict[str, Float[np.ndarray, "#units scenarios stretches"]]
    repeat: bool = False
    from_birth: bool = False

    def of_unit(self, position: int) -> "Scenarios":
        rows = [position if len(self.durations) > 1 else 0]
        loads = {name: each[rows] for name, each in self.loads.items()}
        return self._replace(durations=self.durations[rows], loads=loads)

    def named(self, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """The loads, with a bare number taken for the only one of `names`."""
        if UNNAMED not in self.loads:
            return self.loads
        if len(names) != 1:
            raise InputError(
                f"Give the load by name, as in load={{{(*names, 'temp_c')[0]!r}: 60}}. The loads here are"
                f" {listing(names) or 'none'}."
            )
        return {names[0]: self.loads[UNNAMED]}


Future = Scenarios | Literal["past", "last"] | None
Load = (
    ArrayLike
    | str
    | Mapping[str, ArrayLike]
    | Schedule
    | Callable[[np.random.Generator], ArrayLike | Mapping | Schedule]
    | Scenarios
)


def future_of(load: Load | None, units: int | None, paths: int, key: Key) -> Future:
    """Check a user's `load`. A sampler is drawn from here, once, so that every part of a predictor sees one future."""
    if load is None or isinstance(load, str):
        check_choice("load, as a word,", load, ("past", "last") if load is not None else (None,))
        return load  # type: ignore[return-value]
    if callable(load):
        generator = np.random.default_rng(np.asarray(key))
        load = _joined([_tabulated(load(generator)) for _ in range(-(-paths // _PATHS_PER_DRAW))])
    elif not isinstance(load, Scenarios):
        load = _joined([_tabulated(load)])
    if units is not None and len(load.durations) not in (1, units):
        raise InputError(
            f"load has {len(load.durations)} entries for {units} units. Give one, or one for each unit; a load that"
            " changes with time is a jp.Schedule."
        )
    return load


def _tabulated(load: Load) -> Scenarios:
    """A constant or a schedule as a single scenario."""
    schedule = load if isinstance(load, Schedule) else None
    given, changes = schedule.loads if schedule else load, schedule is not None
    named = dict(given) if isinstance(given, Mapping) else {UNNAMED: given}
    xp = library(load)
    try:
        columns = [
            xp.asarray(unmasked(column), float) for column in (schedule.durations if schedule else 1, *named.values())
        ]
        columns = list(xp.broadcast_arrays(*(xp.atleast_2d(c) if changes else c[..., None] for c in columns)))
    except (TypeError, ValueError):
        raise InputError(
            "A load is a number, numbers by name, a jp.Schedule with a value for each of its durations, 'past', 'last',"
            " or a function that draws a number or a Schedule from a NumPy generator."
        ) from None
    durations, *values = (xp.atleast_2d(column)[:, None] for column in columns)
    if not named or durations.ndim > 3 or not durations.size:
        raise InputError(f"A load needs at least one value, and at most a row for each unit; not {columns[0].shape}.")
    if xp is np and not np.isfinite(values).all((0, 2, 3)).any():  # Where it is one unit's, that unit gets a status.
        raise InputError("A future load must be finite, but this one holds NaN or infinity.")
    if xp is np and not ((durations > 0) & np.isfinite(durations)).all():
        raise InputError("A Schedule's durations must be positive and finite. Its last load holds for ever anyway.")
    loads = dict(zip(map(str, named), values, strict=True))
    if schedule is None:
        return Scenarios(durations, loads)
    check_choice("start", schedule.start, ("reading", "birth"))
    return Scenarios(durations, loads, bool(schedule.repeat), schedule.start == "birth")


def _joined(draws: list[Scenarios]) -> Scenarios:
    first, xp = draws[0], library(draws)
    if len({(frozenset(each.loads), len(each.durations), *each[2:]) for each in draws}) > 1:
        raise InputError("Every draw of a load sampler must have the same loads, units, repeat and start.")
    longest = max(each.durations.shape[-1] for each in draws)
    length = bucket(longest, least=1, per_octave=2)

    def stacked(columns: list[np.ndarray], mode: str) -> np.ndarray:
        return xp.concatenate([xp.pad(c, [(0, 0), (0, 0), (length - c.shape[-1], 0)], mode) for c in columns], axis=1)

    loads = {name: stacked([each.loads[name] for each in draws], "edge") for name in first.loads}
    durations = stacked([each.durations for each in draws], "constant")
    return Scenarios(durations, loads, first.repeat and longest > 1, first.from_birth)
