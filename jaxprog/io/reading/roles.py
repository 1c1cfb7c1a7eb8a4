"""Which column is which: as the user said, as the header says, or as only one column can be."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Int

from jaxprog.data import headers
from jaxprog.data.assembly import RULES
from jaxprog.data.outcomes import HEADERS, outcome_in
from jaxprog.errors import InputError, listing
from jaxprog.io.reading.cells import UNCALCULATED, is_clock, kind
from jaxprog.io.reading.numbers import numbers, readings
from jaxprog.io.reading.request import Column, NoTimesError, option
from jaxprog.io.reading.table import Table

_IMPLICIT = {"time": ("row",), "unit": ("file", "sheet", "row"), "value": ("*",)}


class Roles:
    """Hands out a table's columns, each once. Columns are their positions.

    Attributes:
        implicit: the roles that the user gave to no one column: "time" to the row's number, "unit" to the file's name,
            "value" to all that are left.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.implicit: set[str] = set()
        self.given = {
            role: self._named(role, getattr(table.request, role)) for role in ("unit", "time", "value", "loads")
        }
        start = table.request.start
        self.given["start"] = self._named("start", start if isinstance(start, str) and start not in RULES else None)
        self.given["facts"] = self._named("facts", table.request.facts)
        taken = [column for columns in self.given.values() for column in columns]
        if twice := [column for column in taken if taken.count(column) > 1]:
            raise InputError(f"Column {table.label(twice[0])!r} is named by two options. Give it one role.")
        self.free = [column for column in range(len(table.names)) if column not in taken]

    def take(self, columns: Iterable[int]) -> list[int]:
        taken = list(columns)
        self.free = sorted(set(self.free).difference(taken))
        return taken

    def of_kind(self, *kinds: str) -> list[int]:
        """The free columns that have a header and hold one of the kinds of cell."""
        return [column for column in self.free if self.table.names[column] and self.table.kinds[column] in kinds]

    def headed(self, role: str, columns: Iterable[int]) -> list[int]:
        """Those of the columns whose headers name the role most plainly."""
        ranked = {column: headers.ranked_role(self.table.names[column]) for column in columns}
        best = max((rank for found, rank in ranked.values() if found == role), default=None)
        return [column for column in ranked if ranked[column] == (role, best)]

    def units(self) -> list[int]:
        """The columns that could hold unit names."""
        if self.given["unit"] or "unit" in self.implicit:
            return self.given["unit"]
        named = self.of_kind("text", "number")
        found = [column for column in named if headers.role(self.table.names[column]) == "unit"]
        # A column headed "Unit" may just say "mm" all the way down.
        varied = [column for column in found if len(found) > 1 and len(pc.unique(self.table.columns[column])) > 1]
        return self.headed("unit", varied or found) or [
            column for column in self.of_kind("text") if self._repeats(column)
        ]

    def times(self) -> list[int]:
        """The columns that could hold times. A time of day gives way to its date."""
        if "time" in self.implicit:
            return []
        columns = self.of_kind("number", "date")
        dates = [column for column in self.of_kind("date") if not is_clock(self.table.samples[column][0])]
        if dates:
            columns = [column for column in columns if column in dates or self.table.kinds[column] == "number"]
        found = self.given["time"] or self.headed("time", columns) or dates or self.headed("time", self.of_kind("text"))
        spans = [column for column in self.free if pa.types.is_duration(self.table.columns[column].type)]
        return found or spans or self._usage()

    def one(self, role: str, candidates: Sequence[int], what: str) -> int:
        """The only candidate, or a complaint that says how to choose."""
        if len(candidates) == 1:
            return self.take(candidates)[0]
        table = self.table
        if candidates:
            problem = f"Several columns could hold {what}: {listing((table.label(each) for each in candidates), 12)}"
        else:
            problem = (
                f"No column looks like {what}. The columns are {listing(map(table.label, range(len(table.names))), 12)}"
            )
        example = next(iter([*candidates, *self.of_kind("number"), *self.free]), 0)
        is_unique = table.names[example] and table.names.count(table.names[example]) == 1
        is_timeless = role == "time" and not candidates
        raise (NoTimesError if is_timeless else InputError)(
            f"{problem}. Name one, as in {option(role, table.names[example] if is_unique else example + 1)}."
            + f" If there are no times, {option('time', 'row')} counts each unit's rows." * is_timeless
            + f" For several sensors, {option('value', '*')} takes them all." * (role == "value" and bool(candidates))
        )

    def values(self, owner: Int[np.ndarray, " rows"]) -> list[int]:
        """The columns of readings in a long table."""
        if self.given["value"]:
            return self.given["value"]
        names, columns = self.table.names, self.of_kind("number")
        if "value" in self.implicit and columns:
            return self.take(columns)
        if plain := [column for column in self.free if headers.ranked_role(names[column]) == ("value", 3)]:
            columns = plain
        else:
            columns = [column for column in columns if headers.role(names[column]) not in ("unit", "time", "load")]
            columns = columns or self.headed("value", self.free)
        if len(self.free) == 1 and not names[self.free[0]] and "time" in self.implicit:
            columns = self.free
        for column in columns:
            if UNCALCULATED in self.table.samples[column] and len(columns) > 1:
                self.table.check_calculated(column)
        if len(columns) > 1:
            columns = [column for column in columns if self._varies(column, owner)] or columns
            columns = [column for column in columns if headers.ranked_role(names[column]) == ("value", 2)] or columns
        chosen = self.one("value", columns, "the readings")
        self._check_no_rival(chosen)
        return [chosen]

    def _check_no_rival(self, chosen: int) -> None:
        """When the column that is headed as the readings cannot be read, another must not take its place."""
        table = self.table
        role, rank = headers.ranked_role(table.names[chosen])
        for column in self.headed("value", self.of_kind("empty", "text")):
            sample, name = table.samples[column], table.names[column]
            is_broken = 2 * sum(bool(re.match(r"[#=<>~]|[+-]?\d", cell)) for cell in sample) >= len(sample)
            if is_broken and (role != "value" or headers.ranked_role(name)[1] >= rank):
                found = f"cells such as {sample[0]!r}, which are not numbers" if sample else "no numbers"
                raise InputError(
                    f"Column {name!r} holds {found}. Correct it or, if the readings are in another column, name that,"
                    f" as in {option('value', table.names[chosen])}."
                )

    def _usage(self) -> list[int]:
        """Age by another name: a measure of use, or a first column that climbs in even steps and is no unit's."""
        table, columns = self.table, self.of_kind("number")
        if len(columns) < 2:
            return []
        found = [column for column in columns if headers.names_usage(table.names[column])]
        found = [column for column in found if headers.role(table.names[column]) is None]
        found = found or (columns[:1] if self._climbs_evenly(columns) else [])
        if len(found) == 1:
            table.request.note(f"No header names a time, so {table.label(found[0])!r} was used as the age.")
        return found

    def _climbs_evenly(self, columns: list[int]) -> bool:
        """Whether the first column does, and is neither headed like the others nor a mere numbering of the rows."""
        names = [self.table.names[column] for column in columns]
        first, *others = (re.sub(r"\d+|\b\w\b", "", headers.plain(name)).strip() for name in names)
        has_times_on_top = all(kind(headers.time_in(name)) != "text" for name in names[1:])
        if not first or first in others or headers.role(names[0]) or has_times_on_top:
            return False
        steps = np.diff(numbers(self.table, columns[0]))
        return len(steps) > 2 and 0 < steps[0] != 1 and np.allclose(steps, steps[0], atol=0)

    def _named(self, role: str, choice: Column | Sequence[Column] | None) -> list[int]:
        if choice is None:
            return []
        if choice in _IMPLICIT.get(role, ()) and choice not in map(headers.plain, self.table.names):
            self.implicit.add(role)
            return []
        return [self._position(role, str(name)) for name in ([choice] if isinstance(choice, Column) else choice)]

    def _position(self, role: str, wanted: str) -> int:
        names = self.table.names
        for form in (str, lambda name: " ".join(name.casefold().split()), headers.plain):
            if form(wanted) and (found := [column for column, name in enumerate(names) if form(name) == form(wanted)]):
                if len(found) > 1:
                    raise InputError(
                        f"Columns {listing(column + 1 for column in found)} are all called {wanted!r}. Choose by"
                        f" number, as in {option(role, found[0] + 1)}."
                    )
                return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        columns = listing(map(self.table.label, range(len(names))), 12)
        raise InputError(f"There is no column for {option(role, wanted)}. The columns are {columns}.")

    def _repeats(self, column: int) -> bool:
        """Whether a column of text is filled in throughout, as names are and remarks are not."""
        cells = self.table.columns[column]
        # In one of many files, a text that never changes says less about the unit than the file's name does.
        if self.table.request.part and len(pc.unique(cells)) == 1:
            return False
        is_headed = re.fullmatch(f"failed|censored|{HEADERS['failed']}", headers.plain(self.table.names[column]))
        is_outcome = is_headed and min(map(outcome_in, self.table.samples[column])) >= 0
        return cells.null_count == 0 and self.is_label(column) and not is_outcome

    def is_label(self, column: int) -> bool:
        """Whether a column's header allows that it names or groups units."""
        return not headers.plain(self.table.names[column]).startswith(
            ("remark", "comment", "note", "status", "operator")
        )

    def _varies(self, column: int, owner: Int[np.ndarray, " rows"]) -> bool:
        """A test condition stays the same for each unit, and a reading does not."""
        try:
            values = readings(self.table, column)[0]
        except InputError:
            return True
        known = ~np.isnan(values)
        some = np.zeros(owner.max() + 1)
        some[owner[known]] = values[known]
        return bool((values[known] != some[owner[known]]).any())
