"""`jaxprog study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxprog as jp
from jaxprog.cli.options import FormatOption
from jaxprog.cli.output import Format, show, tell
from jaxprog.results.export import to_csv
from jaxprog.runtime.atomic import atomic_write
from jaxprog.studies.config import read_config


def study(
    config: Annotated[Path, Argument(metavar="CONFIG", help="A TOML file of the study's settings.")],
    folder: Annotated[
        Path | None, Option(metavar="FOLDER", help="Where results are kept; by default beside CONFIG.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="The address of a Dask scheduler to run on.")
    ] = None,
    format: FormatOption = Format.table,
) -> None:
    """Run a Monte-Carlo study. If it is interrupted, run the same command to resume it."""
    settings = read_config(config)
    folder = (folder or config.with_name(f"{config.stem}-results")).expanduser()
    result = jp.study(**settings, folder=folder, client=scheduler)
    table = result.to_frame()
    for name, frame in {"summary.csv": table, "replications.csv": result.by_replication()}.items():
        with atomic_write(folder / name) as file:
            file.write(to_csv(frame).encode())
    for line in (result.heading, *result.notes, f"Results saved in {folder}"):
        tell(line)
    show(table, format)
