"""`jaxprog fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import jaxprog as jp
from jaxprog.cli.models import ModelChoice
from jaxprog.cli.options import EventsOption, File, OptionalThreshold, Reader, grouped, threshold_of
from jaxprog.cli.output import say, tell
from jaxprog.runtime.atomic import check_not_input, check_writable


@grouped
def fit(
    file: File,
    choice: ModelChoice,
    reader: Reader,
    out: Annotated[Path | None, Option(metavar="FILE", help="Save the fit here, for predict --fit.")] = None,
    threshold: OptionalThreshold = None,
    events: EventsOption = None,
) -> None:
    """Fit a model to the units in FILE. With a threshold, auto learns the time to exactly that level."""
    model, fleet = choice.build(), reader.read(file, events, sensors=events is not None and threshold is None)
    if out is not None:
        check_not_input(out, file, events)
        check_writable(out)
    level = threshold_of(threshold, fleet)
    result = jp.fit(model, fleet, threshold=level, screen=not choice.no_screen)
    say(result.summary())
    if out is not None:
        jp.save(out, result)
        tell(f"Fit saved to {out}")
