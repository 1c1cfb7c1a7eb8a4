"""The pieces that results describe themselves with, in a terminal and in a notebook."""

import abc
import html
import textwrap
from collections.abc import Iterable, Mapping

import equinox as eqx
import numpy as np

from jaxprog.data.lazy import pd
from jaxprog.numerics.tracing import is_traced
from jaxprog.results.export import to_html, to_text

ROWS_SHOWN = 16


class Report(str):
    """Text that shows as it is at a prompt and in a notebook, without quotes."""

    def __repr__(self) -> str:
        return str(self)


class SummaryTable(eqx.Module):
    """A small table for a summary. Cells are text or numbers."""

    header: tuple[str, ...]
    rows: tuple[tuple[str | float, ...], ...]

    @staticmethod
    def of(columns: Mapping[str, Iterable]) -> "SummaryTable":
        return SummaryTable(tuple(columns), tuple(zip(*(map(shown, each) for each in columns.values()), strict=True)))

    def lines(self) -> list[str]:
        cells = [self.header, *(tuple(map(shown, row)) for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]

    def html(self) -> str:
        def row(tag: str, cells: tuple) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(shown(cell))}</{tag}>" for cell in cells) + "</tr>"

        return f"<table>{row('th', self.header)}{''.join(row('td', each) for each in self.rows)}</table>"


Block = str | SummaryTable


class Summarised:
    """A result that shows its `blocks`: as text, or as HTML in a notebook."""

    def blocks(self) -> list[Block]:
        raise NotImplementedError

    def summary(self) -> str:
        """The result's sentences and tables, as text."""
        return Report("\n".join(map(as_text, self.blocks())))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return f"<div>{''.join(map(as_html, self.blocks()))}</div>"


def as_text(block: Block) -> str:
    return textwrap.fill(block, 100) if isinstance(block, str) else "\n".join(block.lines())


def as_html(block: Block) -> str:
    return f"<p>{html.escape(block)}</p>" if isinstance(block, str) else block.html()


def shown(cell: str | float | np.ndarray, style: str = ".5g") -> str:
    return cell if isinstance(cell, str) else ", ".join(f"{number:{style}}" for number in np.ravel(cell))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * int(count != 1)}"


class Tabular(eqx.Module):
    """A result that shows itself as a heading over the top of its table."""

    def __init_subclass__(cls) -> None:
        # Equinox would give each subclass a repr of all its fields.
        super().__init_subclass__()
        cls.__repr__ = Tabular.__repr__  # type: ignore[method-assign]

    @abc.abstractmethod
    def to_frame(self) -> "pd.DataFrame": ...

    @abc.abstractmethod
    def _heading(self) -> tuple[str, int]:
        """What it is, and how many rows its table has."""

    def _top(self) -> "pd.DataFrame":
        return self.to_frame().head(ROWS_SHOWN)

    def _caption(self) -> str:
        heading, rows = self._heading()
        return heading + f"; showing the first {ROWS_SHOWN} rows (to_frame() gives all)" * (rows > ROWS_SHOWN)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"{type(self).__name__}, being traced"
        return f"{self._caption()}\n{to_text(self._top())}"

    def _repr_html_(self) -> str:
        return to_html(self._top(), self._caption())
