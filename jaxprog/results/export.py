"""Write tables so that a name stays text: no formula in a spreadsheet, no control code in a terminal, no markup."""

import html
import re
from collections.abc import Callable

import numpy as np

from jaxprog.data.lazy import pd
from jaxprog.errors import printable

# What may end a cell, in one spreadsheet or another.
_BREAKS = "\r\n\t;"
_FORMULA = re.compile(r"'*[\s]*[=+\-@＝＋－＠]|'*[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def inert(text: str) -> str:
    """Text that a spreadsheet will not run: an apostrophe goes before whatever would start a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def revived(text: str) -> str:
    """The inverse of `inert`."""
    return text[1:] if text.startswith("'") and inert(text[1:]) == text else text


def rounded(number: float) -> str:
    """Four significant digits, or all those before the point."""
    return f"{number:.0f}" if 1e3 <= np.abs(number) < 1e12 else f"{number:.4g}"


def to_csv(frame: "pd.DataFrame") -> str:
    """CSV with every digit, in which no cell is a formula, holds a control code or can be split in two."""

    def harmless(text: str) -> str:
        return inert(re.sub(f"[^{_BREAKS}]+", lambda found: printable(found[0]), text))

    # Only the characters of the line ending make the writer quote a cell, so end lines with all and then keep one.
    text = _with_text(frame, harmless).to_csv(index=False, lineterminator=_BREAKS)
    return '"'.join(part if i % 2 else part.replace(_BREAKS, "\n") for i, part in enumerate(text.split('"')))


def to_text(frame: "pd.DataFrame") -> str:
    """Aligned columns for a terminal."""
    if "note" not in frame or not len(frame):
        return _with_text(frame, printable).to_string(**_style(frame))
    # Sentences would be pushed to the right, as numbers are.
    lines = to_text(frame.drop(columns="note")).split("\n")
    notes = ["note" * bool((frame.note != "").any()), *frame.note]
    return "\n".join(f"{line}  {printable(note)}".rstrip() for line, note in zip(lines, notes, strict=True))


def to_html(frame: "pd.DataFrame", caption: str = "") -> str:
    """A table for a notebook. The classes keep MathJax from reading `$...$` in a name as mathematics."""
    table = _with_text(frame, printable).to_html(escape=True, border=0, **_style(frame))
    heading = f"<p>{html.escape(caption)}</p>" if caption else ""
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{table}</div>'


def _style(frame: "pd.DataFrame") -> dict[str, object]:
    chances = [name for name in frame.select_dtypes("floating") if str(name).startswith("p_")]
    return {"index": False, "float_format": rounded, "formatters": dict.fromkeys(chances, "{:.3f}".format)}


def _with_text(frame: "pd.DataFrame", change: Callable[[str], str]) -> "pd.DataFrame":
    """The table with `change` applied to its headers and to each cell of text."""

    def cell(value: object) -> object:
        return change(value) if isinstance(value, str) else value

    changed = frame.rename(columns=cell)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OUT":
            changed.isetitem(position, frame.iloc[:, position].astype(object).map(cell))
    return changed
