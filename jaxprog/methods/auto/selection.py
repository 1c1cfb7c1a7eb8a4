"""`auto`: the prior-fitted network, a path model for a destructive test, or a blend of given candidates."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx

from jaxprog.data.fleet import Fleet
from jaxprog.data.paths import Extent, first_channel, read_twice
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing
from jaxprog.methods.auto.blending.training import Candidates, fit_blend
from jaxprog.methods.auto.destructive import fit_destructive, is_destructive
from jaxprog.methods.auto.evidence import WithEvidence, with_evidence
from jaxprog.methods.auto.training import fit_network
from jaxprog.models.paths.model import PathModel
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Recipe, check_events
from jaxprog.survival.training import fit_survival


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
                f"auto has its own fitting method, so {listing(options)} cannot be given. Fit a model by name."
            )
        if self.candidates is not None:
            return fit_blend(self.candidates, fleet, Extent.of(first_channel(fleet)), key, threshold, uncertainty)
        notes_if_alone: tuple[str, ...] = ()
        if is_destructive(fleet):
            fit = fit_destructive(fleet.replace(values=fleet.values[:, :1]), key, uncertainty=uncertainty)
        elif (extent := Extent.of(first_channel(fleet))).rise and len(read_twice(fleet, 1)):
            fit, (first, *others) = fit_network(fleet, extent, threshold), fleet.labels.channels
            notes_if_alone = (f"auto looks at {first} alone, and not at {listing(others)}.",) if others else ()
        else:
            fit = fit_blend(None, fleet, extent, key, threshold, uncertainty)
        fit = with_evidence(fit, fleet, threshold, key)
        return fit if isinstance(fit.model, WithEvidence) else replace(fit, notes=notes_if_alone + fit.notes)

    def handles_censoring(self, fit: Fit) -> bool:
        return isinstance(fit.model, PathModel)

    def learns_from_events(self, fleet: Fleet, threshold: Threshold | None) -> bool:
        return fleet.events is not None and threshold is None and self.candidates is None

    def fit_events(self, fleet: Fleet, key: Key, **options: Any) -> Fit:
        check_events(self.name, fleet, options.keys() & {"freeze", "method"})
        return fit_survival(fleet, key)
