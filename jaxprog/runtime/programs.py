"""Keep traced programs on disk. JAX's own cache saves compiling them again, but not tracing, which then takes longest.

A program is identified by the names of its functions and classes, and by the package's source. So this is only for a
process in which no other code is traced: the command line. A file is a SHA-256 checksum, a line of JSON that
describes the results, and the program as `jax.export` serialises it.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax
from jaxtyping import PyTree

from jaxprog.errors import InputError
from jaxprog.numerics.tracing import Packed, call_packed, float_dtype
from jaxprog.runtime.atomic import atomic_write
from jaxprog.runtime.cache_folder import why_unsafe
from jaxprog.runtime.compilation import Runner, compiler_options
from jaxprog.runtime.descriptions import LIBRARIES, PACKAGE, build, describe

# What describing or exporting raises for a program that cannot be kept.
_CANNOT_EXPORT = (AttributeError, LookupError, TypeError, ValueError, NotImplementedError, RecursionError)


class KeptPrograms:
    """Runs compiled calls from exported programs where it can, and otherwise by `plain`."""

    def __init__(self, folder: Path, plain: Runner) -> None:
        flags = sorted(item for item in os.environ.items() if item[0].startswith("JAX_") and "CACHE" not in item[0])
        source = hashlib.sha256(repr([jax.default_backend(), flags, *map(version, LIBRARIES)]).encode())
        for path in sorted(Path(__file__).parents[1].rglob("*.py")):
            source.update(path.read_bytes())
        self._folder, self._plain = folder / f"traced-{source.hexdigest()[:16]}", plain
        self._ready: dict[tuple, Callable[[Packed], Packed]] = {}

    def __call__(self, function: Callable[..., PyTree], args: Packed) -> Packed:
        shapes = tuple(None if each is None else (each.shape, each.dtype) for each in args.numbers)
        key = function, args.settings, args.structure, shapes, float_dtype()
        if key not in self._ready:
            self._ready[key] = self._prepared(shapes, function, args)
        return self._ready[key](args)

    def _prepared(self, shapes: tuple, function: Callable[..., PyTree], args: Packed) -> Callable[[Packed], Packed]:
        try:
            types = [each and (each[0], str(each[1])) for each in shapes]
            key = describe((function, _outline(args), types, float_dtype()), (PACKAGE, *LIBRARIES))
            path = self._folder / hashlib.sha256(json.dumps(key).encode()).hexdigest()
            outline, _, program = (_read(path) or _written(path, function, args)).partition(b"\n")
            settings, skeleton = build(json.loads(outline))
            exported = jax.export.deserialize(bytearray(program))
        except _CANNOT_EXPORT:
            return partial(self._plain, function)
        compiled = jax.jit(exported.call, compiler_options=compiler_options(is_low=True))
        structure = jax.tree.structure(skeleton)
        return lambda args: Packed(compiled(args.numbers), settings, structure)


def _outline(packed: Packed) -> tuple[tuple, PyTree]:
    """The settings, and the tree with each leaf's position in place of the leaf."""
    return packed.settings, packed.structure.unflatten(range(len(packed.settings)))


def _read(path: Path) -> bytes | None:
    """A file's contents, unless it is missing, damaged, or where others can write."""
    with contextlib.suppress(OSError):
        contents = b"" if why_unsafe(path.parent) else path.read_bytes()
        if contents[:32] == hashlib.sha256(contents[32:]).digest():
            with contextlib.suppress(OSError):
                path.touch()  # Pruning goes by the time of last use.
            return contents[32:]
    return None


def _written(path: Path, function: Callable[..., PyTree], args: Packed) -> bytes:
    results = []

    def on_numbers(numbers: list) -> list:
        results.append(call_packed(function, Packed(numbers, args.settings, args.structure)))
        return results[-1].numbers

    program = jax.export.export(jax.jit(on_numbers))(args.numbers).serialize()
    outline = json.dumps(describe(_outline(results[-1])))
    settings, skeleton = build(json.loads(outline))
    leaves, structure = jax.tree.flatten(skeleton)
    if (settings, structure, leaves) != (results[-1].settings, results[-1].structure, list(range(len(settings)))):
        raise ValueError("The results cannot be rebuilt from their description.")
    contents = outline.encode() + b"\n" + bytes(program)
    with contextlib.suppress(OSError, InputError):  # A cache that cannot be written only costs time.
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(hashlib.sha256(contents).digest() + contents)
    return contents
