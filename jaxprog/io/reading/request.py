"""What the user asked of the reader, what the reader found, and the sizes that it accepts."""

import contextlib
import dataclasses
import os
import shlex
from collections.abc import Iterator, Sequence
from typing import Literal, get_args

from jaxprog.data.ragged import Start
from jaxprog.errors import InputError, check_choice, listing, printable

Column = str | int
Layout = Literal["long", "column-per-unit", "row-per-unit"]
DateOrder = Literal["day-first", "month-first"]

MOST = {"bytes": 4_000_000_000, "cells": 1_000_000_000, "readings": 200_000_000, "units": 10_000_000}


class NoTableError(InputError):
    """A file or a sheet holds no readings, which among many is no reason to stop."""


class NoTimesError(InputError):
    """A table has no times, as is usual for a sheet of settings."""


@dataclasses.dataclass
class Request:
    """The arguments of `read`.

    Attributes:
        found: how the file was understood, for `jaxprog inspect`.
        notes: the part of that which the user should hear in any case.
        part: the name of the file or sheet, if it is one of several.
    """

    path: str | os.PathLike
    unit: Column | None = None
    time: Column | None = None
    value: Column | Sequence[Column] | None = None
    loads: Column | Sequence[Column] | None = None
    layout: Layout | None = None
    sheet: str | int | None = None
    start: Start = "auto"
    dates: DateOrder | None = None
    decimal: str | None = None
    encoding: str | None = None
    facts: Column | Sequence[Column] | None = None
    found: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    part: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise InputError(
                f"Expected the path of a file, not a {type(self.path).__name__}. For a table use Fleet.from_frame."
            )
        for name, choices in {"layout": get_args(Layout), "dates": get_args(DateOrder), "decimal": ".,"}.items():
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)

    @property
    def counts_rows(self) -> bool:
        """Whether the rows' numbers stand for the times, unless a column is called so."""
        return self.time == "row"

    def note(self, sentence: str) -> None:
        if printable(sentence) not in self.notes:
            self.notes.append(printable(sentence))

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the file's name before any complaint about it."""
        try:
            yield
        except InputError as error:
            raise InputError(printable(f"{os.fspath(self.path)}: {error}")) from None
        except OSError as error:
            raise InputError(f"Cannot read {os.fspath(self.path)}: {error.strerror or error}.") from None


def option(name: str, example: object) -> str:
    """An option as it is written in Python and on the command line."""
    return f"{name}={example!r} (--{name} {shlex.quote(str(example))})"


def chosen_sheets(names: list[str], request: Request) -> list[str]:
    """The sheet that was asked for by its name, or else by its number from 1. All, if none was."""
    if request.sheet in (None, "*"):
        return names
    wanted = str(request.sheet).strip().casefold()
    numbered = names[int(wanted) - 1 :][:1] if wanted.isdecimal() and int(wanted) else []
    named = [name for name in names if name.strip().casefold() == wanted][:1]
    if named and numbered and named != numbered:
        request.note(f"The sheet called {named[0]!r} was read. Sheet number {wanted} is called {numbered[0]!r}.")
    if not (named or numbered):
        raise InputError(f"There is no sheet {request.sheet!r}. The sheets, from number 1, are {listing(names, 20)}.")
    return named or numbered


def check_size(count: int, what: str) -> None:
    if count > MOST[what]:
        raise InputError(f"It holds {count:,} {what}, and the limit is {MOST[what]:,}. Read fewer units at a time.")
