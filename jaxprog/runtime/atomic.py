"""Write a file so that a reader, or a crash, finds either the old one or the whole new one; and lock it."""

import contextlib
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from jaxprog.errors import InputError


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends without an error."""
    target, draft = _target_and_draft(path)
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


@contextlib.contextmanager
def locked(path: str | os.PathLike, wait: float, on_waiting: Callable[[], object] = lambda: None) -> Iterator[None]:
    """Hold a lock on `path` until the block or the process ends. Wait up to `wait` seconds to get it."""
    from filelock import FileLock, Timeout

    # The file itself is replaced when it is written, so the lock is on one beside it.
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
    lock = FileLock(target.with_name(f".{target.name[:200]}.lock"))
    try:
        try:
            lock.acquire(timeout=0)
        except Timeout:
            on_waiting()
            lock.acquire(timeout=wait)
    except Timeout:
        raise InputError(f"Another job is still using {path} after {wait:g} s. Run this one when it ends.") from None
    except (OSError, NotImplementedError) as error:
        raise InputError(f"Cannot lock {path}: {error}.") from None
    try:
        yield
    finally:
        lock.release()


def check_writable(path: str | os.PathLike) -> None:
    """Refuse a file that cannot be written, before the work for it is done."""
    try:
        target, draft = _target_and_draft(path)
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _target_and_draft(path: str | os.PathLike) -> tuple[Path, Path]:
    target = Path(os.path.realpath(Path(path).expanduser()))  # A link stays a link.
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if not stat.S_ISREG(target.stat().st_mode):
            raise InputError(f"Cannot write {path}: it is not an ordinary file. Give the name of one.")
    return target, target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")


def check_not_input(out: Path, *inputs: Path | None) -> None:
    if any(each is not None and each.exists() and out.exists() and out.samefile(each) for each in inputs):
        raise InputError(f"Writing {out} would overwrite the readings or another input. Give another name.")
