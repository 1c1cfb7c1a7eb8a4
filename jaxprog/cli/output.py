"""Results go to standard output; everything else to standard error."""

import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from jaxprog.data.lazy import pd
from jaxprog.errors import InputError, printable
from jaxprog.results.export import to_csv, to_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


def say(text: str, file: TextIO | None = None) -> None:
    """Print text that may quote a file, with its control characters spelled out."""
    _write("".join(f"{printable(line)}\n" for line in text.split("\n")), file or sys.stdout)


def tell(message: str) -> None:
    say(message, sys.stderr)


def _write(text: str, file: TextIO) -> None:
    """A file or a pipe gets UTF-8. Only a console with a narrow code page gets escapes for the letters it lacks."""
    if isinstance(file, io.TextIOWrapper) and not file.isatty() and not file.encoding.lower().startswith("utf"):
        file.reconfigure(encoding="utf-8")
    encoding = file.encoding or "utf-8"
    file.write(text.encode(encoding, "backslashreplace").decode(encoding))


def show(frame: "pd.DataFrame", format: Format = Format.table) -> None:
    """Print a table. JSON has no infinity or NaN, so both become null there."""
    if format == Format.csv:
        _write(to_csv(frame), sys.stdout)
    elif format == Format.json:
        print(frame.to_json(orient="records", indent=2, double_precision=15))
    else:
        say(to_text(frame))
    sys.stdout.flush()  # A full disk or a closed pipe must show before a state is saved.


def new_axes() -> "Axes":
    """Axes that need no display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(7.5, 4.5), layout="constrained").subplots()


def save_plot(ax: "Axes", path: Path) -> None:
    try:
        ax.get_figure(root=True).savefig(path, dpi=150)  # type: ignore[union-attr]
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot write the plot {path}: {error}") from None
    tell(f"Plot saved to {path}")
