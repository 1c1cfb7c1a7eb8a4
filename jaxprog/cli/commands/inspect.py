"""`jaxprog inspect`."""

import numpy as np

from jaxprog.cli.options import File, FormatOption, Reader, grouped
from jaxprog.cli.output import Format, say, show, tell
from jaxprog.data.lazy import pd
from jaxprog.data.metadata import admit
from jaxprog.data.ragged import first_and_last
from jaxprog.errors import listing, printable
from jaxprog.io.reading import understand
from jaxprog.io.reading.request import Request
from jaxprog.results.status import status_words

_UNITS_SHOWN = 40


@grouped
def inspect(file: File, reader: Reader, format: FormatOption = Format.table) -> None:
    """Show how FILE is understood, and what it holds for each unit."""
    request = Request(file, **reader.given)
    fleet = understand(request)
    labels, metadata = fleet.labels, admit(fleet).metadata
    facts = request.found | {
        "units": f"{len(fleet)}: {listing(fleet.units)} (as {labels.unit!r})",
        "time": f"{labels.time!r}, from {fleet.time.min(initial=np.inf):g} to {fleet.time.max(initial=0):g}",
        "readings": f"{metadata.count.sum()} of {listing(map(repr, labels.channels))}",
        "loads": listing(map(repr, labels.loads), 12) or "none",
    }
    lines = [*facts.items(), *(("note", note) for note in fleet.notes)]
    # CSV and JSON keep standard output for the table alone.
    (say if format == Format.table else tell)("".join(f"{name:<13}{printable(fact)}\n" for name, fact in lines))

    began = np.append(fleet.time, np.nan)[first_and_last(fleet, fleet.observed)[0]]
    span = {"first_time": began, "last_time": metadata.time, "first_value": metadata.first, "last_value": metadata.last}
    table = pd.DataFrame(
        {"unit": fleet.units, "readings": metadata.count, **span, "status": status_words(metadata.status)}
    )
    show(table.head(_UNITS_SHOWN) if format == Format.table else table, format)
    if format == Format.table and len(table) > _UNITS_SHOWN:
        print(f"and {len(table) - _UNITS_SHOWN} more; --format csv lists them all")
