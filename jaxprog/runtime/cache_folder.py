"""The folder in which programs are kept between runs: where it is, who may write to it, and how large it grows."""

import contextlib
import os
import stat
import warnings
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxprog.errors import InputError

MOST_BYTES = 500_000_000
# The libraries that can decompress an entry, and how its bytes begin.
_FORMATS = {"zlib": b"\x78\x9c", "compression.zstd": b"\x28\xb5\x2f\xfd", "zstandard": b"\x28\xb5\x2f\xfd"}


def enable_cache(folder: str | os.PathLike | None = None) -> Path:
    """Keep compiled programs on disk, so that later runs of Python start sooner. Returns the folder.

    Args:
        folder: by default JAX's own if one is set, and otherwise the one that the command line uses.

    Examples:
        >>> jp.enable_cache().is_dir()
        True
    """
    chosen = folder or jax.config.values["jax_compilation_cache_dir"]
    path = Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("jaxprog")
    try:
        path.mkdir(0o700, parents=True, exist_ok=True)
        reason = why_unsafe(path)
    except OSError as error:
        reason = f"it cannot be made ({error.strerror})"
    if reason:
        raise InputError(
            f"The cache in {path} is not used, because {reason}. Give a folder that only you can write to."
        )
    if not chosen:
        prune(path.glob("*-cache"))
    remove_damaged(path)
    keep_all_programs()
    jax.config.update("jax_compilation_cache_dir", str(path))
    compilation_cache.reset_cache()
    return path


def keep_all_programs() -> None:
    """Cache small programs too. Hide the warning when two runs use one entry at once, which only costs time."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def remove_damaged(folder: Path) -> None:
    """Delete the entries that are cut short. JAX never overwrites one, so it would compile that program in every run.

    Only those that have changed since the last check are read.
    """
    stamp = folder / ".jaxprog-checked"
    with contextlib.suppress(OSError):
        since = stamp.stat().st_mtime if stamp.exists() else 0
        stamp.touch()
        for path in folder.glob("*-cache"):
            with contextlib.suppress(OSError):  # Another run may be pruning.
                if not stat.S_ISREG((status := path.lstat()).st_mode) or status.st_mtime < since:
                    continue
                if _is_cut(path.read_bytes()):
                    path.unlink()
                else:  # This reading must not count as a use in `prune`.
                    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def _is_cut(entry: bytes) -> bool:
    """JAX compresses an entry with Zstandard if Python has that, and otherwise with zlib. Any other file is left."""
    for name in (name for name, start in _FORMATS.items() if start.startswith(entry[: len(start)])):
        try:
            import_module(name).decompress(entry)
        except ImportError:
            continue
        except Exception:  # Each library has its own kind of error.
            return True
        break
    return False


def why_unsafe(folder: Path) -> str | None:
    """Why another user could write to the folder, and so run code as this user. None if nobody else can."""
    if os.name != "posix":
        return None
    folder = folder.resolve()
    for path in (folder, *folder.parents):
        status = path.stat()
        # Above the folder, the danger is that it is swapped for another, which the sticky bit prevents.
        is_sticky = path != folder and status.st_mode & stat.S_ISVTX
        is_own_group = path != folder and status.st_gid == os.getegid() == os.geteuid()
        if status.st_mode & (stat.S_IWOTH | stat.S_IWGRP * (not is_own_group)) and not is_sticky:
            return f"others can write to {path}"
        if status.st_uid not in (os.geteuid(), 0):
            return f"{path} belongs to another user"
    return None


def prune(files: Iterable[Path]) -> None:
    """Delete the files that were used longest ago, until the rest fit in `MOST_BYTES`."""
    found = []
    for path in files:
        with contextlib.suppress(OSError):  # Another run may be pruning too.
            if stat.S_ISREG((status := path.lstat()).st_mode):
                found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
