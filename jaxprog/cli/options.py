"""The options that commands share.

@grouped
def command(file: File, reader: Reader, threshold: OptionalThreshold, format: FormatOption = Format.table):
    fleet = reader.read(file)
    life = jp.predict(fit, fleet, threshold_of(threshold, fleet))
"""

import dataclasses
import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

import jaxprog as jp
from jaxprog.cli.output import Format, tell
from jaxprog.data.ragged import first_and_last
from jaxprog.data.thresholds import Threshold, parse
from jaxprog.errors import InputError, listing
from jaxprog.io.reading import read_thresholds
from jaxprog.io.reading.request import Request

_THRESHOLD = Option(
    metavar="LEVEL",
    help="The level at which a unit fails: a number, a percentage of its first reading such as 80%, a column of FILE,"
    " or a file of unit names and thresholds.",
)

File = Annotated[
    Path,
    Argument(
        metavar="FILE", help="Readings in CSV, text, Excel, Parquet or MATLAB. Or a folder, or a pattern in quotes."
    ),
]
OptionalThreshold = Annotated[str | None, _THRESHOLD]
EventsOption = Annotated[
    Path | None, Option(metavar="FILE", help="A log of the training units' failures: unit, time, failed and any cause.")
]
DirectionOption = Annotated[
    str | None, Option(metavar="rising|falling", help="Whether readings rise or fall to the threshold.")
]
NewUnitThreshold = Annotated[
    str, Option(metavar="LEVEL", help="The failure level: a number, or a percentage of a new unit's, such as 70%.")
]
ConfidenceOption = Annotated[float, Option(metavar="CHANCE", help="The confidence of bounds and of spares.")]
WithinOption = Annotated[
    float | None, Option(metavar="TIME", help="Rank units by their chance of failure in this time, and count spares.")
]
FitOption = Annotated[Path | None, Option(metavar="FILE", help="Use this saved fit instead of fitting.")]
FormatOption = Annotated[Format, Option(help="How to print the result.")]


@dataclasses.dataclass(frozen=True)
class Reader:
    """The options of `jp.read`. Each is worked out from the file unless it is given."""

    unit: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of unit names; or 'file', 'sheet' or 'row'.")
    ] = None
    time: Annotated[
        str | None, Option(metavar="COLUMN", help="The column of times or dates; or 'row' to count rows.")
    ] = None
    value: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column of readings; repeat it for more, or '*' for all.")
    ] = None
    loads: Annotated[list[str] | None, Option(metavar="COLUMN", help="A column of loads; repeat it for more.")] = None
    facts: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column that groups units, such as lot; repeat it for more.")
    ] = None
    layout: Annotated[str | None, Option(metavar="LAYOUT", help="'long', 'column-per-unit' or 'row-per-unit'.")] = None
    sheet: Annotated[str | None, Option(metavar="SHEET", help="A sheet's name or number; or '*' for all.")] = None
    start: Annotated[
        str | None,
        Option(
            metavar="RULE|COLUMN",
            help="Age counts from time 'zero', each unit's 'first' row, or a column of installation dates.",
        ),
    ] = None
    dates: Annotated[
        str | None, Option(metavar="ORDER", help="'day-first' or 'month-first', for dates like 01/02/2024.")
    ] = None
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark, '.' or ','.")] = None
    encoding: Annotated[str | None, Option(metavar="NAME", help="The text's encoding, such as cp1251.")] = None

    def read(self, path: Path, events: Path | None = None, sensors: bool = False) -> jp.Fleet:
        """The file's fleet, with any log. Notes on how it was understood go to standard error.

        Args:
            sensors: by default, every column of numbers is a channel.
        """
        defaults: dict[str, Any] = {"value": "*"} if sensors else {}
        fleet = jp.read(path, **defaults | self.given)
        if events is not None:
            log = jp.read_events(events, **{name: self.given.get(name) for name in ("dates", "decimal", "encoding")})
            with Request(events).blamed():
                fleet = fleet.with_events(log)
        for note in fleet.notes:
            tell(f"{path.name}: {note}")
        return fleet

    def read_lives(self, path: Path) -> jp.Fleet:
        """The file as a table of lives, for a command that was given no threshold."""
        if unused := self.given.keys() - {"unit", "time", "sheet", "decimal", "encoding"}:
            raise InputError(f"--{min(unused)} is for a table of readings, which needs --threshold.")
        try:
            fleet = jp.read_lives(path, **self.given)
        except InputError as error:
            raise InputError(f"{error} For a table of readings, give --threshold.") from None
        for note in fleet.notes:
            tell(f"{path.name}: {note}")
        return fleet

    @property
    def given(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if value}
        return given | ({"value": self.value[0]} if self.value and len(self.value) == 1 else {})


@dataclasses.dataclass(frozen=True)
class CostChoice:
    """The costs of maintenance, in any one currency."""

    inspection_cost: Annotated[float | None, Option(metavar="COST", help="Of inspecting one unit once.")] = None
    replacement_cost: Annotated[float | None, Option(metavar="COST", help="Of a planned replacement.")] = None
    failure_cost: Annotated[float | None, Option(metavar="COST", help="Of a failure, with its replacement.")] = None
    downtime_cost: Annotated[float | None, Option(metavar="COST", help="Per unit of time that a unit is down.")] = None

    def build(self) -> jp.Costs | None:
        """None if no cost is given."""
        given = {name.removesuffix("_cost"): value for name, value in vars(self).items() if value is not None}
        if given and (absent := [name for name in ("inspection", "replacement", "failure") if name not in given]):
            raise InputError(f"A policy needs three costs. Give {listing(f'--{name}-cost' for name in absent)} too.")
        return jp.Costs(**given) if given else None


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Show each dataclass among a command's parameters as one option per field, after the command's own."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {each.name: each.annotation for each in own if dataclasses.is_dataclass(each.annotation)}
    flat = [each for each in own if each.name not in groups]
    flat += [each for group in groups.values() for each in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def run(**options: object) -> None:
        for name, group in groups.items():
            options[name] = group(**{field.name: options.pop(field.name) for field in dataclasses.fields(group)})
        command(**options)

    run.__signature__ = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in flat}
    return run


def check_fit_options(threshold: str | None, events: Path | None, fit: Path | None, fitting: list[str]) -> None:
    """Refuse a command that does not define failure, or that has both a saved fit and the flags in `fitting`."""
    if fit is not None and fitting:
        raise InputError(f"--fit already gives the model, so {listing(fitting)} would have no effect. Leave one out.")
    if threshold is None and events is None and fit is None:
        raise InputError("Failure is not defined. Give --threshold, or a log of failures with --events.")


def loaded(path: Path, kind: Any, option: str) -> Any:
    item = jp.load(path)
    if not isinstance(item, kind):
        swapped = " Are --fit and --state swapped?" * isinstance(item, jp.State | jp.Fit)
        raise InputError(f"--{option} {path} does not hold a {option}.{swapped}")
    return item


def threshold_of(text: str | None, *fleets: jp.Fleet) -> Threshold | None:
    """What `--threshold` says, as the verbs take it. A column is looked for in each of the fleets."""
    if text is None:
        return None
    try:
        number, is_share = parse(text)
    except ValueError:
        pass
    else:
        return text if is_share else number
    if levels := {unit: level for fleet in reversed(fleets) for unit, level in _from_column(fleet, text).items()}:
        return levels
    if os.path.isfile(text):
        return read_thresholds(text)
    columns = listing(dict.fromkeys(name for fleet in fleets for name in fleet.labels.loads)) or "none"
    raise InputError(
        f"--threshold {text} is not a number, a percentage such as 80%, a file, or one of the table's other columns"
        f" of numbers ({columns})."
    )


def _from_column(fleet: jp.Fleet, name: str) -> dict[str, float]:
    """Each unit's last entry in a column, which may be filled in just once."""
    names = [each.casefold() for each in fleet.labels.loads]
    if name.strip().casefold() not in names:
        return {}
    column = fleet.loads[:, names.index(name.strip().casefold())]
    last = first_and_last(fleet, ~np.isnan(column))[1]
    return dict(zip(map(str, fleet.units[last >= 0]), column[last[last >= 0]], strict=True))
