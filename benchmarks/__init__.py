"""Speed, calibration and paper-size runs. Nothing here is part of the package."""

import platform
from importlib.metadata import version


def versions():
    """What a benchmark prints first, since times and last digits differ between versions of JAX."""
    return f"JAX {version('jax')}, Python {platform.python_version()}"
