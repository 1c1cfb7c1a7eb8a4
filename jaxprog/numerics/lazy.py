"""Modules that are slow to import, and so are imported on first use. An annotation that names one must be in quotes."""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["LazyModule", "optax", "special"]


class LazyModule:
    """Stands for the module with this name."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> object:
        return getattr(import_module(self._name), name)


if TYPE_CHECKING:
    import optax
    from scipy import special
else:
    optax, special = LazyModule("optax"), LazyModule("scipy.special")
