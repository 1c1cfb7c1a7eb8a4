"""`auto`: the prior-fitted network, a path model for a destructive test, or a blend of given candidates."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, ClassVar, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxprog.core.fitting import Solution
from jaxprog.core.methods import ArrayMethod
from jaxprog.data.fleet import Fleet
from jaxprog.data.paths import Extent, first_channel, read_twice
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, check_choice, listing, warn
from jaxprog.methods.auto.blending.training import Candidates, fit_blend
from jaxprog.methods.auto.destructive import fit_destructive, is_destructive
from jaxprog.methods.auto.evidence import WithEvidence, with_evidence
from jaxprog.methods.auto.features.reference import SHAPES
from jaxprog.methods.auto.fitted import fit_readings
from jaxprog.methods.auto.predictor import PriorFitted
from jaxprog.methods.auto.training import fit_network
from jaxprog.model.readings import Readings
from jaxprog.models.paths.model import PathModel
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import call_jitted
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Recipe, check_events
from jaxprog.survival.training import fit_survival


class Auto(Recipe, ArrayMethod):
    """Regresses remaining life on a unit's trends and loads, under priors that a network learnt on simulated fleets.

    Attributes:
        candidates: models or their names, to blend instead. "auto" may be one of them.
        shape: what you know of the wear that is still to come. "straight" says that each unit keeps its mean rate of
            wear up to the threshold, and "knee" that wear will speed up sharply before it. By default either may.
    """

    candidates: Candidates | None = eqx.field(
        default=None, converter=lambda given: (given,) if isinstance(given, str) else given and tuple(given)
    )

    shape: Literal["straight", "knee"] | None = eqx.field(default=None, static=True, kw_only=True)

    name: ClassVar[str] = "auto"

    def __check_init__(self) -> None:
        check_choice("shape", self.shape, (None, *SHAPES))
        if self.shape and self.candidates is not None:
            raise InputError("A blend takes no shape. Give it to one of its candidates, as in Auto(shape='knee').")

    @property
    def description(self) -> str:
        return self.name if self.shape is None else f"{self.name} (shape {self.shape})"

    @property
    def _told(self) -> Float[np.ndarray, " shapes"]:
        return np.array([shape == self.shape for shape in SHAPES], float)

    def fit_arrays(self, readings: Readings, threshold: Array | None, key: Key, **options: Any) -> Solution:
        _refuse(options.keys() - {"uncertainty", "guess"})
        if self.candidates is not None:
            raise InputError("A blend of candidates is fitted by jp.fit only, and not on arrays.")
        if getattr(readings, "events", None) is not None or getattr(readings, "censored", None) is not None:
            raise InputError("On arrays, auto takes neither events nor censored readings. Use a JointModel, or jp.fit.")
        return call_jitted(fit_readings, readings, threshold, self._told)

    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        uncertainty = options.pop("uncertainty", "laplace")
        _refuse(options)
        if self.candidates is not None:
            return fit_blend(self.candidates, fleet, Extent.of(first_channel(fleet)), key, threshold, uncertainty)
        notes_if_alone: tuple[str, ...] = ()
        if is_destructive(fleet):
            fit = fit_destructive(fleet.replace(values=fleet.values[:, :1]), key, uncertainty=uncertainty)
        elif (extent := Extent.of(first_channel(fleet))).rise and len(read_twice(fleet, 1)):
            fit, (first, *others) = fit_network(fleet, extent, threshold, self._told), fleet.labels.channels
            notes_if_alone = (f"auto looks at {first} alone, and not at {listing(others)}.",) if others else ()
        else:
            fit = fit_blend(None, fleet, extent, key, threshold, uncertainty)
        if self.shape and not isinstance(fit.model, PriorFitted):
            warn("shape= was not used, because no unit shows wear between two readings. Choose a model by name.")
        fit = with_evidence(fit, fleet, threshold, key)
        return fit if isinstance(fit.model, WithEvidence) else replace(fit, notes=notes_if_alone + fit.notes)

    def handles_censoring(self, fit: Fit) -> bool:
        return isinstance(fit.model, PathModel)

    def learns_from_events(self, fleet: Fleet, threshold: Threshold | None) -> bool:
        return fleet.events is not None and threshold is None and self.candidates is None

    def fit_events(self, fleet: Fleet, key: Key, **options: Any) -> Fit:
        check_events(self.name, fleet, options.keys() & {"freeze", "method"})
        if self.shape:
            raise InputError("shape= describes the wear up to a threshold, so give a threshold too.")
        return fit_survival(fleet, key)


def _refuse(options: Collection[str]) -> None:
    if options:
        raise InputError(
            f"auto has its own fitting method, so {listing(options)} cannot be given. Fit a model by name."
        )
