"""The parts of a report, and the page that they make. Only the template writes markup, so names stay text."""

import base64
import dataclasses
import io
from collections.abc import Callable, Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxprog.api.arguments import Source
from jaxprog.errors import printable
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.model.schedules import Load
from jaxprog.numerics.draws import Seed
from jaxprog.qualification.stress_choice import in_words as laws_in_words
from jaxprog.results.export import rounded
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.summaries import SummaryTable, shown

_LONGEST_ENTRY = 2000


class PageTable(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]


class Picture(NamedTuple):
    caption: str
    svg: str  # In base 64.


# Text is a paragraph, a list is pictures side by side, and a dict is the data of the fan.
Part = str | PageTable | list[Picture] | dict


class Content(NamedTuple):
    """`statements` open the page."""

    title: str
    statements: list[str]
    sections: dict[str, list[Part]]


class Settings(NamedTuple):
    """The arguments of `report` that both kinds of report use."""

    model: str | Source
    load: Load | None
    confidence: float
    check: bool
    key: Seed


def table(frame: pd.DataFrame) -> PageTable:
    def cell(value: object, column: str) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        if np.isnan(value) or np.isinf(value):
            return "" if np.isnan(value) else "∞"
        return f"{value:.3f}" if column.startswith("chance") else rounded(float(value))

    header = [str(name) for name in frame.columns]
    rows = [list(map(cell, row, header)) for row in frame.itertuples(index=False)]
    return PageTable(header, rows, [dtype.kind in "iuf" for dtype in frame.dtypes])


def picture(caption: str, draw: Callable[..., object], *args: object, **options: object) -> Picture:
    figure, file = Figure(figsize=(5.4, 3.6), layout="constrained"), io.BytesIO()
    draw(*args, ax=figure.subplots(), **options)
    figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    return Picture(caption, base64.b64encode(file.getvalue()).decode())


def summary(fit: Fit) -> list[Part]:
    return parts_of(fit.blocks())


def parts_of(blocks: Sequence[str | SummaryTable]) -> list[Part]:
    def part(block: str | SummaryTable) -> Part:
        if isinstance(block, str):
            return block
        return PageTable(block.header, [list(map(shown, row)) for row in block.rows], [False] * len(block.header))

    return [part(block) for block in blocks]


def in_words(value: object) -> str:
    """A setting as a reader would write it, and not as Python shows it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Model | Predictor):
        laws = getattr(value, "stress", ())
        return f"{describe(value)} with {laws_in_words(laws)}" if laws else describe(value)
    if dataclasses.is_dataclass(value):
        value = {name: each for name, each in vars(value).items() if each is not None}
    if hasattr(value, "items"):
        return ", ".join(f"{name} {in_words(each)}" for name, each in value.items())
    if callable(value):
        return "drawn by a function"
    if np.ndim(value):  # type: ignore[arg-type]
        return " ".join(map(in_words, np.ravel(value).tolist()))  # type: ignore[call-overload]
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def rendered(title: str | None, content: Content, cautions: Sequence[str], inputs: Mapping[str, object]) -> str:
    def text(value: object) -> object:
        if isinstance(value, str) and not hasattr(value, "__html__"):
            return "\n".join(map(printable, value.split("\n")))
        return value

    folder = resources.files("jaxprog.reports")
    loader = jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, finalize=text, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    listed = {name: str(value) for name, value in inputs.items()}
    listed = {name: entry[:_LONGEST_ENTRY] + " …" * (len(entry) > _LONGEST_ENTRY) for name, entry in listed.items()}
    return environment.get_template("page.html").render(
        title=title or content.title, content=content, cautions=cautions, inputs=listed
    )
