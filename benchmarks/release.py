"""The package as it is now, and as it was at the last release, which is taken from the git history."""

import io
import subprocess
import sys
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT, LAST_RELEASE = Path(__file__).parents[1], "c2ef8cf"


@contextmanager
def this_and_last(alone):
    """The folders to import the package from: this one, and the last release's unless `alone`."""
    with tempfile.TemporaryDirectory() as old:
        if not alone:
            packed = subprocess.check_output(["git", "archive", LAST_RELEASE, "jaxprog"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
                archive.extractall(old, filter="data")
        sources = [ROOT] if alone else [ROOT, Path(old)]
        # An installed package has its bytecode.
        subprocess.run([sys.executable, "-m", "compileall", "-q", *(each / "jaxprog" for each in sources)], check=True)
        yield sources
