"""A fleet tracked by a filter and by forecasters, side by side."""

from typing import Any

from jaxprog.filters.state import Layered
from jaxprog.fusion.ensemble import Tuned


class FusionState(Layered):
    """What is shown of the present comes from the filter: the forecasters speak only of the future.

    Attributes:
        filtered: the filter's own state.
        tuned: each unit's copy of the forecasters.
    """

    model: Any
    filtered: Any
    tuned: Tuned

    @property
    def shown(self) -> Any:
        return self.filtered
