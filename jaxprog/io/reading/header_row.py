"""Tell a table's header from the titles and settings above it, by the rows that follow each candidate."""

import re
from collections import Counter
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from jaxprog.data import headers
from jaxprog.io.reading.cells import is_clock, is_date, kind
from jaxprog.io.reading.request import Request
from jaxprog.io.reading.table import Row

ROWS_ABOVE = 400
_COLUMNS = 100


class Candidate(NamedTuple):
    """A row that could be the header. The greatest is the likeliest.

    Attributes:
        timed: it names the times, or holds them.
        area: how many numbers and dates stand under its names.
        plain: it does not look like keys and their values.
        roles, names: how many distinct ones it has.
        earliness: minus its position, since a row of units comes after the header.
    """

    timed: bool
    area: int
    plain: bool
    roles: int
    names: int
    earliness: int

    @property
    def at(self) -> int:
        return -self.earliness


class TopRows:
    """The first rows of a grid, none of them blank."""

    def __init__(self, rows: list[Row], request: Request) -> None:
        self.rows, self.request = [row[:_COLUMNS] for row in rows], request
        self.kinds = [list(map(kind, row)) for row in self.rows]
        self.filled = [{column for column, cell in enumerate(row) if cell} for row in self.rows]
        self.numeric = [{at for at, each in enumerate(row) if each in ("number", "date")} for row in self.kinds]
        # A row of data holds a time and a reading, if there are times and any row has both.
        self.least = 1 if request.counts_rows or all(len(each) < 2 for each in self.numeric) else 2
        words = min(2, max(map(len, self.filled), default=0)) if request.counts_rows else 2
        self.wordy = [
            not numeric and kinds.count("text") >= words
            for numeric, kinds in zip(self.numeric, self.kinds, strict=True)
        ]
        named = {"unit": request.unit, "time": request.time, "value": request.value}
        self._asked = {headers.plain(name): role for role, name in named.items() if isinstance(name, str)}
        self._asked = {name: role for name, role in self._asked.items() if name and not name.isdecimal()}

    def candidates(self) -> list[Candidate]:
        if not any(self.numeric):
            return []
        found = (self._candidate(at) for at in range(len(self.rows)) if self.wordy[at] or self._may_hold_numbers(at))
        real = [each for each in found if each is not None]
        # A date among the settings does not outweigh a far larger table whose times have an unknown name.
        largest = max((each for each in real if self.wordy[each.at]), key=lambda each: each.area, default=None)
        if largest is None:
            return real
        is_slight = [each.at < largest.at and each.area < min(4, largest.area / 2) for each in real]
        return [each._replace(timed=False) if slight else each for each, slight in zip(real, is_slight, strict=True)]

    def first_data(self, at: int) -> int:
        """The row after the header and any rows of units. A lone name is a unit that has no readings."""
        below = range(at + 1, len(self.rows))
        return next((row for row in below if self.numeric[row] or self.filled[row] == {0}), len(self.rows))

    def roles(self, at: int) -> list[str | None]:
        return list(map(self._role, self.rows[at]))

    def _candidate(self, at: int) -> Candidate | None:
        body = self._body(at)
        if not body and (self.wordy[at] or len(self.numeric[at]) < self.least):
            return None
        area = sum(len(self.numeric[row] & self.filled[at]) for row in body)
        timed = bool(body) and self._is_timed(at, body)
        roles, names = set(self.roles(at)) - {None}, set(self.rows[at]) - {""}
        plain = not self._holds_settings(at)
        timed = timed and (plain or not any(self.wordy[at : at + 2]))
        return Candidate(timed, area, plain, len(roles), len(names), -at)

    def _holds_settings(self, at: int) -> bool:
        cells = list(filter(None, self.rows[at]))
        if self.wordy[at]:
            values = [re.split("=|: ", cell, maxsplit=1)[1:] for cell in cells]
            is_paired = all(cell.endswith((":", "=")) == (place % 2 == 0) for place, cell in enumerate(cells))
            return is_paired or all(values) or any(is_date(value[0].strip()) for value in values if value)
        return "date" in self.kinds[at] or all(kind(cell) == "text" for cell in cells[::2])

    def _body(self, at: int) -> list[int]:
        """The rows of data under a header, up to the header of another table."""
        body: list[int] = []
        at_top = self.wordy[at] or self._is_labelled[at]  # Rows of units may follow.
        for row in range(at + 1, len(self.rows)):
            if self.wordy[row] and not at_top and not headers.alike(self.rows[row], self.rows[at]):
                break
            if body and self._is_labelled[row] and self._differ(body[-1], row) and self.rows[row] != self.rows[at]:
                break
            at_top = self.wordy[row] or (at_top and not self.numeric[row])
            if len(self.numeric[row]) >= self.least and self._covers(at, row):
                body.append(row)
        return body

    def _differ(self, one: int, other: int) -> bool:
        pairs = zip(self.kinds[one], self.kinds[other], strict=False)
        return any(a != b and "empty" not in (a, b) for a, b in pairs)

    @cached_property
    def _is_labelled(self) -> list[bool]:
        """Whether each row starts with the header of units or times. A unit called Pump mostly has many rows."""
        labels = [next(filter(None, row), "") for row in self.rows]
        counts = Counter(label for label, numeric in zip(labels, self.numeric, strict=True) if numeric)
        return [
            not any(map(str.isdigit, headers.plain(label)))
            and (self._role(label) == "time" or (self._names_units(label) and counts[label] == 1))
            for label in labels
        ]

    def _names_units(self, cell: str) -> bool:
        """Plainly so, unlike "Left pump"."""
        return self._role(cell) == "unit" and headers.ranked_role(cell) != ("unit", 1)

    def _role(self, cell: str) -> str | None:
        return self._asked.get(headers.plain(cell)) or headers.role(cell)

    def _covers(self, at: int, row: int) -> bool:
        return len(self.filled[row] & self.filled[at]) >= 0.5 * len(self.filled[row])

    def _may_hold_numbers(self, at: int) -> bool:
        """A header may hold times, or names such as 101. It then starts a run of rows, or says what it is."""
        if not self.numeric[at] or len(self.filled[at]) < self.least:
            return False
        heads = at > 0 and (self.wordy[at - 1] or len(self.numeric[at - 1]) >= self.least)
        if not heads or len(self.filled[at] & self.filled[at - 1]) <= 0.6 * len(self.filled[at]):
            return True
        # Right under a header, a row that starts with Pump is a unit's.
        under_header = self.wordy[at - 1] and self.filled[at - 1] >= self.filled[at] and any(self.roles(at - 1))
        is_unit = under_header and not self._holds_settings(at - 1) and "time" not in self.roles(at)
        return self._is_labelled[at] and not is_unit

    def _is_timed(self, at: int, body: list[int]) -> bool:
        following = next(row for row in range(at + 1, len(self.rows)) if self.numeric[row])
        if len(self.filled[following] - self.filled[at]) > 1:
            return False
        roles = self.roles(at)
        times = {column for column, role in enumerate(roles) if role == "time"}
        times |= {column for column, cell in enumerate(self.rows[at]) if headers.names_usage(cell)}
        if self._holds_settings(at):
            times &= {min(self.filled[at])}
        if times & (self.numeric[following] | self.numeric[body[0]] if self.wordy[at] else self.numeric[following]):
            return True
        if not {"unit", "time"} & set(roles) or not self.filled[following] <= self.filled[at]:
            return False
        stamps = [headers.time_in(cell) for cell in self.rows[at]]
        forms = [(kind(stamp), is_clock(stamp)) for stamp in stamps]
        return any(left == right and left[0] in ("number", "date") for left, right in pairwise(forms))
