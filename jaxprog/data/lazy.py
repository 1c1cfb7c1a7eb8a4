"""pandas is slow to import, so `pd` imports it on first use. An annotation that names `pd` must be in quotes."""

from typing import TYPE_CHECKING

from jaxprog.numerics.lazy import LazyModule

__all__ = ["pd"]

if TYPE_CHECKING:
    import pandas as pd
else:
    pd = LazyModule("pandas")
