"""The container: a ZIP file of one JSON document and of arrays in NumPy's format."""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from jaxprog.errors import InputError, printable
from jaxprog.io.storage.migrations import from_format_1
from jaxprog.runtime.atomic import atomic_write

# Raise it when a field is renamed or changes meaning, and convert older documents in `migrations`.
VERSION = 2

_DOCUMENT = "jaxprog.json"
_MOST_COMPRESSION = 200
# What a ZIP, JSON or array reader, or a class given the wrong fields, raises for bytes that make no sense.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, TypeError, AttributeError)


def write(path: str | os.PathLike, contents: object, arrays: Sequence[np.ndarray]) -> None:
    """The same contents give the same bytes, since no entry is dated."""
    document = {"format": "jaxprog", "version": VERSION, "written_by": version("jaxprog"), "contents": contents}
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        text = json.dumps(document, allow_nan=False, separators=(",", ":"))
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), text, zipfile.ZIP_DEFLATED, compresslevel=3)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{number}.npy"), "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, array, allow_pickle=False)


@contextlib.contextmanager
def opened(path: str | os.PathLike) -> Iterator[tuple[Any, Callable[[int], np.ndarray]]]:
    """The document's contents, and a reader of arrays by number. Whatever goes wrong is blamed on the file."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
            if unpacked > max(1 << 26, _MOST_COMPRESSION * os.fstat(file.fileno()).st_size):
                raise ValueError(f"it would unpack to {unpacked:,} bytes")

            def read_array(number: int) -> np.ndarray:
                with archive.open(f"arrays/{number:d}.npy") as entry:
                    array = np.lib.format.read_array(entry, allow_pickle=False)
                    if entry.read(1):  # Only at an entry's end is its checksum compared.
                        raise ValueError(f"array {number} is longer than it says")
                    return array

            yield _checked(json.loads(archive.read(_DOCUMENT))), read_array
    except InputError as error:
        raise InputError(printable(f"Cannot load {path}: {error}")) from None
    except (*_DAMAGE, RuntimeError, MemoryError, OverflowError, SyntaxError) as error:
        raise InputError(
            printable(f"{path} is damaged, or was not written by jp.save or jaxprog fit ({str(error)[:200]}).")
            + " Restore it from a backup, or make it again."
        ) from None


def _checked(document: dict[str, Any]) -> Any:
    if document["format"] != "jaxprog" or document["version"] < 1:
        raise ValueError("its format is unknown")
    if document["version"] > VERSION:
        raise InputError(
            f"it was written by a newer jaxprog ({document.get('written_by')}) in format {document['version']}, and"
            f" this one reads formats up to {VERSION}. Upgrade jaxprog."
        )
    return from_format_1(document["contents"]) if document["version"] == 1 else document["contents"]
