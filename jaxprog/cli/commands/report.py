"""`jaxprog report`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jaxprog as jp
from jaxprog.cli.models import ModelChoice, UseOption, future_load, life_test_model
from jaxprog.cli.options import (
    ConfidenceOption,
    CostChoice,
    EventsOption,
    File,
    FitOption,
    OptionalThreshold,
    Reader,
    WithinOption,
    check_fit_options,
    grouped,
    loaded,
    threshold_of,
)
from jaxprog.cli.output import tell
from jaxprog.errors import InputError
from jaxprog.reports import fingerprint
from jaxprog.runtime.atomic import check_not_input, check_writable


@grouped
def report(
    file: File,
    choice: ModelChoice,
    reader: Reader,
    prices: CostChoice,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write the page.")] = Path("report.html"),
    threshold: OptionalThreshold = None,
    events: EventsOption = None,
    fit: FitOption = None,
    kind: Annotated[
        str | None,
        Option(metavar="fleet|life-test", help="By default life-test for a destructive test or with --load."),
    ] = None,
    load: UseOption = None,
    within: WithinOption = None,
    level: Annotated[float, Option(metavar="SHARE", help="The quantile of life to report; 0.1 is B10.")] = 0.1,
    age: Annotated[float | None, Option(metavar="AGE", help="Also report the reliability at this age.")] = None,
    confidence: ConfidenceOption = 0.95,
    no_check: Annotated[bool, Option("--no-check", help="Skip the back-test and the model comparison.")] = False,
    title: Annotated[str | None, Option(metavar="TEXT", help="The page's heading.")] = None,
) -> None:
    """Write one HTML page on the running fleet or the life test in FILE."""
    check_fit_options(threshold, events, fit, choice.given)
    if choice.no_screen:
        raise InputError("For a report without screening, run jaxprog fit --no-screen --out FIT, and give --fit FIT.")
    listed = Path(threshold) if threshold and Path(threshold).is_file() else None
    files = {"file": file, "events": events, "fit": fit, "thresholds": listed}
    check_not_input(out, *files.values())
    check_writable(out)
    fleet, use = reader.read(file, events, sensors=threshold is None), future_load(load)
    model = life_test_model(choice, fleet, use) if fit is None else loaded(fit, jp.Fit, "fit")

    asked: dict[str, Any] = {"kind": kind, "within": within, "level": level, "age": age, "confidence": confidence}
    flags = {"threshold": threshold, "events": events, "fit": fit, "load": load, "no_check": no_check, "title": title}
    inputs: dict[str, object] = {"command": _command(file, flags | asked | vars(prices) | vars(choice) | vars(reader))}
    inputs |= {name: fingerprint(path) for name, path in files.items() if path is not None}
    asked |= {"model": model, "load": use, "check": not no_check, "title": title, "inputs": inputs}
    asked["costs"] = prices.build()
    tell(f"Report saved to {jp.report(fleet, out, threshold_of(threshold, fleet), **asked)}")


def _command(file: Path, options: dict[str, object]) -> str:
    """The command that writes the same page. It names files without their folders, since the page may be shared."""
    words = ["jaxprog", "report", file.name]
    for name, given in options.items():
        for value in given if isinstance(given, list) else [] if given is None or given is False else [given]:
            shown = [] if value is True else [value.name if isinstance(value, Path) else str(value)]
            words += [f"--{name.replace('_', '-')}", *shown]
    return shlex.join(words)
