"""The readings of many units."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxprog.data.assembly import fleet_from_arrays
from jaxprog.data.lazy import pd
from jaxprog.data.limits import limited
from jaxprog.data.ragged import RaggedArrays, Start, coded, seeds_of
from jaxprog.data.timeline import only_loads, within_ranges
from jaxprog.errors import listing, printable
from jaxprog.model.readings import Readings
from jaxprog.model.stress import LoadRange


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fleet(RaggedArrays):
    """Ragged, irregular and partly missing readings, in float64. Build one with `from_frame` or `from_arrays`."""

    @staticmethod
    def from_frame(
        frame: "pd.DataFrame",
        *,
        unit: str = "unit",
        time: str = "time",
        value: str | Sequence[str] = "value",
        loads: str | Sequence[str] | None = None,
        facts: str | Sequence[str] | None = None,
        start: Start = "auto",
    ) -> "Fleet":
        """From a long table with a row per reading, in any order.

        Args:
            value: the column of readings, or one for each channel. The first may hold limits, such as "<0.5".
            loads: the load columns; by default every other numeric column.
            facts: columns that group units, such as lot or maker, which become loads of codes. By default, unless
                `loads` is given, every column of text that stays the same for each unit.
            start: age counts from time "zero" or from each unit's "first" row. "auto" chooses "first" for dates,
                which become hours, and for Unix time stamps. Or when each unit was installed, on the clock of
                `time`: a column's name, or a mapping from unit names.
        """
        from jaxprog.data.frames import fleet_from_frame  # pandas is slow to import.

        return plain_fleet(fleet_from_frame(frame, unit, time, value, loads, start, facts))

    @staticmethod
    def from_arrays(
        times: ArrayLike | Sequence,
        values: ArrayLike | Sequence,
        *,
        loads: Mapping[str, ArrayLike | Sequence] | None = None,
        units: Sequence | None = None,
        start: Start = "auto",
        censored: ArrayLike | Sequence | None = None,
    ) -> "Fleet":
        """From `values` shaped (units, readings[, channels]), with NaN for missing.

        `times`, each named load and `censored` broadcast to (units, readings). A vector of values is a single unit.
        `censored` is -1 where the first channel is known only to lie below its value, +1 above, and otherwise 0.
        """
        return plain_fleet(fleet_from_arrays(times, values, loads or {}, units, start, censored))

    @staticmethod
    def from_lives(
        lives: "pd.DataFrame | ArrayLike | Sequence",
        failed: ArrayLike | Sequence | str | None = None,
        **columns: ArrayLike | Sequence | str,
    ) -> "Fleet":
        """From a table of lives, with no readings: each unit's age when it failed, or when it was last seen working.

        Args:
            lives: the ages. Or a table with the columns of `with_events`, which needs no column of units.
            failed: for each age, 1 for a failure and 0 for a unit that still worked. By default all have failed.
            columns: any of `count`, `cause`, `after`, `entry` and `unit`. With a table, these and `failed` are headers.

        Examples:
            >>> jp.Fleet.from_lives([410, 650, 900], failed=[1, 1, 0], count=[1, 1, 8]).events.failed.mean().item()
            0.2
        """
        from jaxprog.data.lives import fleet_from_lives

        return plain_fleet(fleet_from_lives(lives, columns | ({} if failed is None else {"failed": failed})))

    def to_frame(self) -> "pd.DataFrame":
        """A long table: unit, time, value (or a column for each channel), then the loads."""
        channels = ("value",) if self.values.shape[1] == 1 else self.labels.channels
        numbers = zip((*channels, *self.labels.loads), (*self.values.T, *self.loads.T), strict=True)
        frame = pd.DataFrame({"unit": self.units[self.owner], "time": self.time, **dict(numbers)})
        if self.censored is not None:
            marks = np.array(["", ">", "<"])[self.censored]
            cells = zip(marks, self.values[:, 0].tolist(), strict=True)
            frame[channels[0]] = pd.Series([f"{mark}{value}" if mark else value for mark, value in cells], dtype=object)
        for name, levels in (each for each in self.labels.categories if each[0] in frame):
            frame[name] = frame[name].map(dict(zip(coded(levels, np.arange(len(levels))), levels, strict=True)))
        return frame

    def to_readings(self) -> Readings:
        """The fleet as arrays for `jaxprog.core`, padded with NaN and rounded to the floating-point type in force.

        Each unit keeps its position, and the seed that its name gives it in the other verbs.
        """
        real = np.arange(max(self.lengths.max(), 1)) < self.lengths[:, None]

        def table(column: np.ndarray) -> np.ndarray:
            padded = np.full((*real.shape, *column.shape[1:]), np.nan)
            padded[real] = column
            return padded

        loads = {name: table(self.loads[:, self.labels.loads.index(name)]) for name in self.labels.numeric}
        sides = None if self.censored is None else np.nan_to_num(table(self.censored))
        others: dict[str, Any] = {"loads": loads, "seeds": seeds_of(self), "events": self.events, "censored": sides}
        return Readings(table(self.time), table(self.values), **others)

    def _checked_load(self, allowed: LoadRange) -> Float[np.ndarray, " rows"]:
        """A load at each row. The unit's last possible value stands in for one that is missing or impossible."""
        return only_loads(within_ranges(self, [allowed]), [allowed.name]).loads[:, 0]

    def with_loads(
        self,
        log: "pd.DataFrame | Fleet",
        *,
        unit: str | None = None,
        time: str | None = None,
        loads: str | Sequence[str] | None = None,
        holds: Literal["after", "before"] = "after",
    ) -> "Fleet":
        """With the loads of a log that has its own time stamps. Each stamp becomes a row without a reading.

        Args:
            log: a table, whose stamps are on the same clock as the readings'. Without a column of units it serves
                all of them. Or a fleet, whose channels and loads are all taken as loads.
            unit, time, loads: its columns; by default those named as the fleet's, and every other numeric one.
            holds: a logged value is in force "after" its stamp until the next, or "before" it since the last.
        """
        from jaxprog.data.logs import as_log, merged

        return merged(self, as_log(log, self.labels, unit, time, loads), holds)

    def with_events(self, events: "pd.DataFrame", *, until: object = None, **columns: str) -> "Fleet":
        """With a maintenance log. A unit without a row was still working at its last reading.

        Readings after a failure or a replacement begin a new life, whose age counts from then. The latest life keeps
        the unit's name, and earlier ones become units such as "A (life 1)".

        Args:
            events: a table with dates if the readings have dates, and otherwise with ages. Its columns are
                unit, time: whose life ended, and when; or when the unit was last seen working.
                failed: 1 or 0; or words such as "failed", "working" and "replaced".
                cause: optional.
                after: optional; for a failure that was found at an inspection, the time of the one before.
                entry: optional; when the unit came under observation, by default at its first reading.
                count: optional; how many units the row stands for.
            until: when watching ended, for the units that have no row; a date or an age, as the readings have.
            columns: other headers for those, as in `failed="status"`. `censored=` names a column that is 1 for a
                unit that did not fail.
        """
        from jaxprog.data.events import logged

        return logged(self, events, columns, until)

    def with_limits(self, limits: Mapping[str, float | tuple[float | None, float | None]]) -> "Fleet":
        """With a failure wherever a channel first leaves its limits, as a cause such as "gain low".

        Args:
            limits: by channel, a pair of the lowest and the highest; or one level, on either side of new units.
        """
        return limited(self, limits)

    def __repr__(self) -> str:
        loads = f"; loads {listing(self.labels.loads)}" if self.labels.loads else ""
        loads += "" if self.events is None else f"; {self.events.failed.sum()} failures"
        headline = (
            f"Fleet({len(self)} units, {self.observed.sum()} readings of {listing(self.labels.channels)}"
            f" up to {self.labels.time} {self.time.max(initial=0):g}{loads})"
        )
        if self.events is not None and not self.observed.any():
            ends = f"lives up to {self.labels.time} {self.events.end.max():g}"
            headline = f"Fleet({len(self)} units, no readings; {ends}{loads})"
        return "\n".join(map(printable, (headline, *self.notes)))

    def replace(self, **changes: Any) -> "Fleet":
        """A plain fleet with the given fields changed, such as `values`. Rows must stay in order."""
        return plain_fleet(self, **changes)


def plain_fleet(arrays: RaggedArrays, **changes: Any) -> Fleet:
    """A plain `Fleet` that shares the arrays, without whatever a subclass adds to them."""
    return Fleet(**{field.name: getattr(arrays, field.name) for field in dataclasses.fields(Fleet)} | changes)
