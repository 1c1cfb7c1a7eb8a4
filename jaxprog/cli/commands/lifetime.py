"""`jaxprog lifetime`."""

from typing import Annotated, Any

from typer import Option

import jaxprog as jp
from jaxprog.api.bounding import fit_life_test
from jaxprog.cli.models import ModelChoice, UseOption, future_load, life_test_model
from jaxprog.cli.options import ConfidenceOption, File, FormatOption, Reader, grouped
from jaxprog.cli.output import Format, show, tell
from jaxprog.errors import InputError
from jaxprog.qualification.stress_choice import in_words


@grouped
def lifetime(
    file: File,
    choice: ModelChoice,
    reader: Reader,
    threshold: Annotated[
        str | None,
        Option(
            metavar="LEVEL",
            help="The failure level: a number, or a percentage such as 70%. Leave it out for a table of lives.",
        ),
    ] = None,
    load: UseOption = None,
    level: Annotated[
        list[float] | None, Option(metavar="SHARE", help="A quantile of life, 0.1 for B10; repeat it for more.")
    ] = None,
    age: Annotated[
        list[float] | None, Option(metavar="AGE", help="Give the reliability at this age; repeat it for more.")
    ] = None,
    confidence: ConfidenceOption = 0.95,
    one_sided: Annotated[bool, Option("--one-sided", help="Give one-sided confidence bounds.")] = False,
    compare: Annotated[bool, Option("--compare", help="Give the bounds under several plausible models.")] = False,
    format: FormatOption = Format.table,
) -> None:
    """Estimate the life of new units in use, with confidence bounds, from the life test or table of lives in FILE."""
    if compare and (settled := [flag for flag in choice.given if flag != "--stress"]):
        raise InputError(f"--compare chooses its own models, so {settled[0]} would have no effect. Leave one out.")
    fleet, use = reader.read(file) if threshold else reader.read_lives(file), future_load(load)
    asked: dict[str, Any] = {"load": use, "levels": level or (0.1, 0.5), "ages": age or ()}
    asked |= {"confidence": confidence, "one_sided": one_sided}
    if threshold is None:
        if (
            flags := [flag for flag in choice.given if flag != "--model"]
            + ["--compare"] * compare
            + ["--load"] * bool(use)
        ):
            raise InputError(f"{flags[0]} is for a test with readings, which needs --threshold.")
        tell((fit := jp.fit(choice.build(), fleet)).summary())
        show(jp.life_bounds(fit, **asked), format)
        return
    if compare:
        stress = choice.build().stress if choice.stress else None
        show(jp.compare_models(fleet, threshold, stress=stress, **asked), format)
        return
    fit = fit_life_test(life_test_model(choice, fleet, use), fleet, use, screen=not choice.no_screen)
    tell(fit.summary())
    if fit.model.stress:
        tell(f"Ageing follows {in_words(fit.model.stress)}.")
    show(jp.life_bounds(fit, threshold, **asked), format)
