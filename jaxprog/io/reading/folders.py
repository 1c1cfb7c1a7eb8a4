"""The files that a folder or a pattern stands for, and the name that each gives its unit."""

import glob
import os
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from jaxprog.errors import InputError, listing
from jaxprog.io.reading.request import Request

_SUFFIX = re.compile(r"(?i)\.(csv|tsv|tab|txt|dat|asc|prn|xls[xmb]?|ods|(\w+\.)?parquet|parq|pq|mat)(\.gz)?$")
# Hidden files, the marks that data sets and office programs leave, and documentation.
_CLUTTER = re.compile(r"(?i)[._]|~\$|(readme|licen[cs]e)\b|(thumbs\.db|desktop\.ini)$")


class File(NamedTuple):
    """`label` is its path within the folder, and `keys` are the columns that folders such as `unit=A` give it."""

    path: Path
    name: str
    label: str
    keys: dict[str, str | None]


def files_at(path: Path, request: Request) -> list[File]:
    """The files in a folder and its subfolders, or those that match a pattern. None for the path of a single file."""
    if path.is_dir():
        root, found = path, list(path.rglob("*"))
    elif not path.exists() and glob.has_magic(str(path)):
        root = next(parent for parent in path.parents if parent.is_dir())
        found = [root / each for each in glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)]
        found = [each for match in found for each in (match.rglob("*") if match.is_dir() else [match])]
    else:
        return []
    within = {each.relative_to(root) for each in found if each.is_file()}
    paths = sorted((each for each in within if not any(map(_CLUTTER.match, each.parts))), key=_natural)
    # A pattern may ask for any ending, and files may have none that is known.
    tables = [each for each in paths if _SUFFIX.search(each.name)] or paths
    if not tables:
        raise InputError("The folder holds no files." if path.is_dir() else "No file matches the pattern.")
    if others := sorted(set(paths) - set(tables)):
        request.note(f"Files left out, because their extensions are not table formats: {listing(others)}.")
    return [
        File(root / each, name, each.as_posix(), _keys(each)) for each, name in zip(tables, _names(tables), strict=True)
    ]


def stem(path: Path) -> str:
    return _SUFFIX.sub("", path.name) if _SUFFIX.search(path.name) else re.sub(r"\.[A-Za-z]{1,4}$", "", path.name)


def _names(paths: list[Path]) -> list[str]:
    """Each file's name without its ending; its folder's, if all files are called alike; or else both."""
    stems, parents = [stem(path) for path in paths], [path.parent.as_posix() for path in paths]
    if len(set(stems)) == len(paths) or len(set(parents)) == 1:
        return stems
    return (
        parents if len(set(stems)) == 1 else [f"{parent}/{name}" for parent, name in zip(parents, stems, strict=True)]
    )


def _keys(path: Path) -> dict[str, str | None]:
    pairs = (map(unquote, part.split("=", 1)) for part in path.parent.parts if "=" in part)
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def _natural(path: Path) -> list[str | int]:
    """Cell 2 comes before cell 10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", os.fspath(path)))]
