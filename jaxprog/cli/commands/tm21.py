"""`jaxprog tm21`."""

from typing import Annotated

from typer import Option

import jaxprog as jp
from jaxprog.cli.options import File, FormatOption, Reader, grouped
from jaxprog.cli.output import Format, say, show
from jaxprog.data.lazy import pd
from jaxprog.data.quantities import is_temperature
from jaxprog.errors import InputError, printable
from jaxprog.qualification.tm21.lm80 import Condition, broken, conditions, same_setting, setting
from jaxprog.qualification.tm21.projection import check_options, project

Outcome = jp.LumenProjection | InputError


@grouped
def tm21(
    file: File,
    reader: Reader,
    maintained: Annotated[float, Option(metavar="PERCENT", help="The light output at end of life; 70 is L70.")] = 70.0,
    edition: Annotated[int, Option(metavar="YEAR", help="The edition of TM-21: 2011 or 2021.")] = 2011,
    temperature: Annotated[
        float | None, Option(metavar="CELSIUS", help="Interpolate to this case temperature, in °C.")
    ] = None,
    by: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column that defines test conditions; repeat it for more.")
    ] = None,
    sample_size: Annotated[
        str | None, Option(metavar="COUNT|COLUMN", help="For curves that are means: the number of LEDs, or its column.")
    ] = None,
    per_unit: Annotated[bool, Option("--per-unit", help="Project each LED alone, outside TM-21's rules.")] = False,
    format: FormatOption = Format.table,
) -> None:
    """Project the lumen maintenance life of LEDs by TM-21, from the LM-80 test in FILE. Lives are hours."""
    check_options(maintained, edition)
    if per_unit and (by or sample_size or temperature is not None or edition != 2011):
        raise InputError("--per-unit applies none of TM-21's rules, so it can be combined only with --maintained.")
    fleet = reader.read(file)
    if per_unit:
        show(jp.tm21_per_unit(fleet, maintained), format)
        return

    tests = conditions(fleet, by or (), int(sample_size) if sample_size and sample_size.isdecimal() else sample_size)
    outcomes = [_outcome(test, maintained, edition) for test in tests]
    rows = [_row(test.name, outcome) for test, outcome in zip(tests, outcomes, strict=True)]
    if not any(isinstance(outcome, jp.LumenProjection) for outcome in outcomes):
        raise InputError("\n".join(f"{row['condition']}: {row['rule']}".removeprefix(": ") for row in rows))
    if temperature is not None:
        between = jp.tm21_interpolate(_by_temperature(tests, outcomes), temperature)
        _check_alike(tests, by or [])
        rows.append(_row(f"at {temperature:g} °C", between))

    frame = pd.DataFrame(rows).astype({"sample_size": "Int64"})
    if format != Format.table:
        show(frame, format)
    elif len(rows) == 1:
        say(_report(outcomes[0]))
    else:
        show(frame[frame.rule.isna()].drop(columns="rule"))
        for row in frame[frame.rule.notna()].itertuples():
            say(printable(f"{row.condition}: {row.rule}"))


def _outcome(test: Condition, maintained: float, edition: int) -> Outcome:
    """One condition that breaks a rule does not stop the others."""
    try:
        return project(test, maintained, edition)
    except InputError as error:
        return error


def _by_temperature(tests: list[Condition], outcomes: list[Outcome]) -> dict[float, jp.LumenProjection]:
    tested: dict[float, jp.LumenProjection] = {}
    for test, outcome in zip(tests, outcomes, strict=True):
        if test.temperature is None:
            raise InputError("--temperature needs a column of case temperatures in °C, with a name such as temp_c.")
        if any(abs(test.temperature - other) < 2 for other in tested):
            raise InputError(
                f"Several conditions were tested at {test.temperature:g} °C. Keep one product and current in FILE."
            )
        if isinstance(outcome, jp.LumenProjection):
            tested[test.temperature] = outcome
    return tested


def _check_alike(tests: list[Condition], by: list[str]) -> None:
    """Arrhenius' law describes temperature alone, so any other column that tells the tests apart must not differ."""
    for name in by:
        levels = [setting(test.fleet, name) for test in tests]
        if not is_temperature(name) and not all(same_setting(levels[0], x) for x in levels):
            raise broken("one current", f"only the temperature may differ between the tests, but {name} differs too")


def _row(name: str, outcome: Outcome) -> dict[str, object]:
    fields = ("reported", "life", "rate", "initial", "sample_size", "duration")
    if isinstance(outcome, InputError):
        return {"condition": name, **dict.fromkeys(fields), "rule": str(outcome)}
    return {"condition": name, **{field: getattr(outcome, field) for field in fields}, "rule": None}


def _report(result: Outcome) -> str:
    assert isinstance(result, jp.LumenProjection) and result.window is not None
    source = "projected" if result.observed is None else "reached in the test"
    return (
        f"{result.reported}\n"
        f"  {result.sample_size} units, fitted from {result.window[0]:,.0f} to {result.window[1]:,.0f} h"
        f" by the rules of {result.edition}\n"
        f"  alpha {result.rate:.5g} per hour, B {result.initial:.5g}\n"
        f"  life {result.life:,.0f} h ({source}), cap {result.cap:,.0f} h"
    )
