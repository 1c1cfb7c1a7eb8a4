"""A study's folder: what was asked, and a file for each finished chunk."""

import dataclasses
import hashlib
import json
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.filters.particle import ParticleFilter
from jaxprog.model.base import Model
from jaxprog.model.names import unwrapped
from jaxprog.models.paths.model import PathModel
from jaxprog.numerics.draws import Key
from jaxprog.runtime.atomic import atomic_write
from jaxprog.studies.chunks import Indices
from jaxprog.studies.design import Cell, Design
from jaxprog.studies.preparing import pilot
from jaxprog.studies.replication import Outcomes
from jaxprog.studies.runners import Finished

# Raise it when the record or the chunks change, and convert older ones in `Folder.open`.
FORMAT = 1
_RECORD = "study.json"
_CHUNKS = "chunk-*.npz"
# A field that an older record lacks means the same at its default, or at one of these values.
_GAINED = {"tracking": ("particle",), "clock": ({"type": "LinearClock"},)}
# A default that is now None, with what it used to be and still stands for.
_FORMER = {("StochasticEM", "filter"): ParticleFilter(256)}


class _Fields(dict[str, Any]):
    """The record of a dataclass. It also knows which of its fields are at their defaults."""

    at_default: frozenset[str] = frozenset()


@dataclasses.dataclass(frozen=True)
class Folder:
    """Chunks name their replications, so a study may resume with other chunks, devices or workers, or grow.

    Attributes:
        stamp: a digest of the settings, which each chunk carries.
        written_by: the version of jaxprog that started the folder.
    """

    path: Path
    stamp: str
    written_by: str

    @staticmethod
    def open(path: Path, cells: Sequence[Cell], key: Key) -> "Folder":
        """Start a folder, or check that it holds this very study."""
        asked = {"key": key.tolist(), "cells": [_record(cell.design) for cell in cells]}
        stamp = hashlib.sha256(json.dumps(asked).encode()).hexdigest()
        record = {"format": FORMAT, "written_by": version("jaxprog"), "stamp": stamp, "settings": asked}
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot keep the study in the folder {path}: {error.strerror}.") from None
        if any(path.glob(_CHUNKS)):
            record = _kept(path, asked)
        else:
            with atomic_write(path / _RECORD) as file:
                file.write(json.dumps(record, indent=1).encode())
        return Folder(path, str(record["stamp"]), str(record["written_by"]))

    def before_adding(self) -> None:
        if self.written_by != version("jaxprog"):
            warn(
                f"The study in {self.path} was started by jaxprog {self.written_by}. The replications still to run"
                " come from this version, and may differ from what that one would have given."
            )

    def write(self, cell: int, indices: Indices, outcomes: Outcomes) -> None:
        with atomic_write(self.path / _CHUNKS.replace("*", f"{cell}-{indices[0]}")) as file:
            np.savez(file, stamp=self.stamp, cell=cell, indices=indices, **outcomes)

    def read(self) -> Iterator[Finished]:
        for path in sorted(self.path.glob(_CHUNKS)):
            try:
                with path.open("rb") as file:
                    columns = dict(np.load(file, allow_pickle=False))
                stamp, cell, indices = (columns.pop(name) for name in ("stamp", "cell", "indices"))
            except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
                warn(f"{path} is damaged, so its replications are run again.")
                continue
            if str(stamp) != self.stamp:
                raise InputError(f"{path} belongs to another study. Remove it, or give each study its own folder.")
            yield int(cell), indices, columns


def _kept(path: Path, asked: dict[str, Any]) -> dict[str, Any]:
    """The folder's record, if it is of these settings."""
    advice = "Give another folder, or delete this one to start again."
    try:
        kept = json.loads((path / _RECORD).read_bytes())
        newer, settings, _, _ = kept["format"] > FORMAT, kept["settings"], kept["stamp"], kept["written_by"]
    except (OSError, ValueError, LookupError, TypeError):
        raise InputError(f"{path} holds results, but no readable {_RECORD} with their settings. {advice}") from None
    if newer:
        raise InputError(f"The study in {path} was written by a newer jaxprog ({kept['written_by']}). Upgrade.")
    if changes := list(dict.fromkeys(_changes("", settings, asked))):
        raise InputError(f"The study in {path} has other settings: {listing(changes, 4)}. {advice}")
    return kept


def _changes(name: str, old: object, new: object) -> Iterator[str]:
    if json.dumps(old) == json.dumps(new):
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for field in old | new:
            if field in old or not (field in getattr(new, "at_default", ()) or new[field] in _GAINED.get(field, ())):
                value = new.get(field)
                if value is None and old.get(field) is not None:
                    value = _plain(_FORMER.get((str(new.get("type")), field)))
                yield from _changes(f"{name}.{field}".lstrip("."), old.get(field), value)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new) and isinstance(new[0], dict):
        for pair in zip(old, new, strict=True):
            yield from _changes("" if name == "cells" else name, *pair)
    elif isinstance(old, list | dict) or isinstance(new, list | dict):
        yield "the size of the grid" if name == "cells" else name
    else:
        yield f"{name} was {old} and is now {new}"


def _record(design: Design) -> dict[str, Any]:
    record = _plain(design)
    if design.uncertainty is None:  # Folders that lack the option are of the same study.
        del record["uncertainty"]
    for name in ("model", "fit"):
        model = getattr(design, name)
        parts = *jax.tree.leaves(model, is_leaf=_is_function), isinstance(model, PathModel) and model.path
        if isinstance(model, Model) and any(map(callable, parts)):
            # A function's name says nothing of its code or of the variables that it reads. What it simulates does.
            fleet = pilot(model, design)
            drawn = (fleet.values, fleet.health, np.arctan(0 if design.threshold is None else fleet.remaining_life))  # type: ignore[arg-type]
            record[name]["functions"] = [f"{np.mean(each):.9g} {np.std(each):.9g}" for each in drawn]
    return record


def _is_function(node: object) -> bool:
    return isinstance(node, jax.tree_util.Partial)


def _defaults(field: dataclasses.Field) -> list[object]:
    """Its default, if it has one."""
    if field.default_factory is not dataclasses.MISSING:
        return [field.default_factory()]
    return [] if field.default is dataclasses.MISSING else [field.default]


def _plain(value: Any) -> Any:
    """Settings as JSON holds them."""
    value = unwrapped(value)
    if value is None or isinstance(value, str | bool):
        return value
    if dataclasses.is_dataclass(value):
        fields = dataclasses.fields(value)
        record = _Fields(
            {"type": type(value).__name__} | {each.name: _plain(getattr(value, each.name)) for each in fields}
        )
        record.at_default = frozenset(each.name for each in fields if record[each.name] in map(_plain, _defaults(each)))
        return record
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value))
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if np.asarray(value).dtype.kind in "biuf":
        return np.asarray(value, np.float64).tolist()
    leaves = [] if jax.tree_util.all_leaves([value]) else jax.tree.leaves(value)
    return [getattr(value, "__name__", type(value).__name__), *map(_plain, leaves)]
