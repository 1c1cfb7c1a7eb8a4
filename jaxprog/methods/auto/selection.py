"""`auto`: the prior-fitted network, a path model for a destructive test, or a blend of given candidates."""

from typing import Any, ClassVar

import equinox as eqx

from jaxprog.data.fleet import Fleet
from jaxprog.data.paths import Extent, first_channel, read_twice
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing
from jaxprog.methods.auto.blending.training import Candidates, fit_blend
from jaxprog.methods.auto.destructive import fit_destructive, is_destructive
from jaxprog.methods.auto.training import fit_network
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Recipe


class Auto(Recipe):
    """Regresses remaining life on a unit's trends and loads, under priors that a network learnt on simulated fleets.

    Attributes:
        candidates: models or their names, to blend instead. "auto" may be one of them.
    """

    candidates: Candidates | None = eqx.field(
        default=None, converter=lambda given: (given,) if isinstance(given, str) else given and tuple(given)
    )

    name: ClassVar[str] = "auto"

    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        uncertainty = options.pop("uncertainty", "laplace")
        if options:
            raise InputError(
                f"auto has its own way of fitting, so {listing(options)} cannot be given. Fit one model by name."
            )
        if self.candidates is None and is_destructive(fleet):
            return fit_destructive(fleet.replace(values=fleet.values[:, :1]), key, uncertainty=uncertainty)
        extent = Extent.of(first_channel(fleet))
        if self.candidates is None and extent.rise and len(read_twice(fleet, 1)):
            return fit_network(fleet, extent, threshold)
        return fit_blend(self.candidates, fleet, extent, key, threshold, uncertainty)
