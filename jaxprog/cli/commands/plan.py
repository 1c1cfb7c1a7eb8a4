"""`jaxprog plan`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxprog as jp
from jaxprog.cli.models import future_load, load_ranges
from jaxprog.cli.options import FormatOption, NewUnitThreshold
from jaxprog.cli.output import Format, show, tell


def plan(
    fit: Annotated[Path, Argument(metavar="FIT", help="A pilot fit from jaxprog fit, or a model from jp.save.")],
    threshold: NewUnitThreshold,
    load: Annotated[list[str], Option(metavar="NAME=VALUE", help="A load at the use conditions; repeat it for more.")],
    allowed: Annotated[list[str], Option(metavar="NAME=LOW:HIGH", help="A load's allowed range; repeat it for more.")],
    units: Annotated[int, Option(metavar="COUNT", help="How many units can be tested.")],
    duration: Annotated[float, Option(metavar="TIME", help="How long the test can last.")],
    level: Annotated[float, Option(metavar="SHARE", help="The quantile of life to estimate; 0.1 is B10.")] = 0.1,
    readings: Annotated[
        int | None, Option(metavar="COUNT", help="Readings per unit; by default 6, or 1 for a destructive test.")
    ] = None,
    middle: Annotated[float, Option(metavar="SHARE", help="Put this share of the units at a middle load.")] = 0.0,
    confirm: Annotated[int, Option(metavar="COUNT", min=0, help="Check the plan with COUNT simulated tests.")] = 0,
    format: FormatOption = Format.table,
) -> None:
    """Plan the accelerated test that estimates a quantile of life most precisely."""
    limits: dict[str, Any] = {"allowed": load_ranges(allowed), "units": units, "duration": duration}
    limits |= {"load": future_load(load), "level": level, "readings": readings, "middle": middle}
    found = jp.plan(jp.load(fit), threshold, **limits)
    tell(found.heading)
    if confirm:
        tell(f"Standard error in {confirm} simulated tests: {found.confirm(confirm):.3g}")
    show(found.to_frame(), format)
