"""Commands keep their compiled programs between runs."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from jaxprog.cli.output import tell
from jaxprog.runtime.cache_folder import keep_all_programs, prune, remove_damaged, why_unsafe


@contextlib.contextmanager
def kept_programs() -> Iterator[None]:
    """Keep them in JAX's cache folder if the user has set one, and otherwise in the package's own."""
    chosen = jax.config.values["jax_compilation_cache_dir"]
    folder = platformdirs.user_cache_path("jaxprog") if chosen is None else Path(chosen)
    keep_all_programs()
    # A bucket, as in gs://, is JAX's alone.
    is_wanted = jax.config.values["jax_enable_compilation_cache"] and chosen != "" and "://" not in str(chosen)
    if not (is_wanted and _is_usable(folder)):
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    remove_damaged(folder)
    try:
        yield
    finally:
        # JAX's files in the user's folder may belong to other programs.
        if chosen is None:
            prune(folder.glob("*-cache"))


def _is_usable(folder: Path) -> bool:
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        reason = why_unsafe(folder)
    except OSError:  # A cache that cannot be made only costs time.
        return False
    if reason:
        tell(
            f"warning: The cache in {folder} is not used, because {reason}. Make it private (chmod go-w), or set"
            " JAX_COMPILATION_CACHE_DIR to a private folder."
        )
        jax.config.update("jax_enable_compilation_cache", False)
    return not reason
