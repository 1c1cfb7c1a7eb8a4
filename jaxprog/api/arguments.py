"""Checks and conversions of the arguments that several verbs take."""

import dataclasses
from numbers import Real

import equinox as eqx
import jax
import numpy as np

from jaxprog.data.binding import in_time_of, with_channels
from jaxprog.data.fleet import Fleet
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.methods.choice import predictor_of, tracker_of, unscreened
from jaxprog.methods.state_space.predictor import Filtered, Uncertain
from jaxprog.methods.state_space.tracking import UncertainState
from jaxprog.model.base import Model
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.state import State
from jaxprog.survival.lives.predictor import FittedDistribution
from jaxprog.survival.predictor import SurvivalEnsemble

Source = Fit | Model | Predictor


def as_fleet(fleet: object, events: bool = False) -> Fleet:
    """Check that it is a `Fleet`. Its events are removed unless `events` is true."""
    if not isinstance(fleet, Fleet):
        raise InputError(
            f"Expected a Fleet, not a {type(fleet).__name__}. Make one with jp.read, Fleet.from_frame or"
            " Fleet.from_arrays."
        )
    return fleet if events or fleet.events is None else fleet.replace(events=None)


def fleet_for(source: object, fleet: object, events: bool = False) -> Fleet:
    """`as_fleet`, with the channels and the unit of time that a fit or a model was fitted to."""
    fleet, labels = as_fleet(fleet, events), source.labels if isinstance(source, Fit) else None
    model = source.model if isinstance(source, Fit) else source
    if labels is not None:
        fleet = in_time_of(fleet, labels, "the fit")
    if isinstance(model, SurvivalEnsemble | FittedDistribution) or not fleet.observed.any():
        return fleet  # These find the sensors that they need by name, and do without the others.
    expected, given = getattr(model, "load_columns", ()), fleet.labels.numeric
    if expected and given and set(expected).isdisjoint(given):
        warn(
            f"The model was fitted with the load {listing(expected)}. In its place it gets {listing(given)}, in order."
        )
    return with_channels(fleet, getattr(model, "channel_columns", ()) if labels is None else labels.channels, "the fit")


def as_predictor(source: object) -> Predictor:
    """The predictor of a fit or a model. A name is refused, since it has no parameters with which to predict."""
    if not isinstance(source, Source):
        given = repr(source) if isinstance(source, str) else f"a {type(source).__name__}"
        raise InputError(f"Expected a fit or a model, not {given}. Get a fit from jp.fit(name, fleet).")
    return predictor_of(source)


def check_confidence(confidence: float) -> None:
    if not (isinstance(confidence, Real) and 0.5 < confidence < 1):
        raise InputError(f"confidence is a probability between 0.5 and 1, such as 0.95, not {confidence!r}.")


def same_model(one: object, other: object) -> bool:
    """Whether two pytrees have the same structure and the same values. NaN equals NaN."""
    (leaves, structure), (others, other_structure) = jax.tree.flatten(one), jax.tree.flatten(other)

    def same(leaf: object, other: object) -> bool:
        if eqx.is_array_like(leaf) and eqx.is_array_like(other):
            left, right = np.asarray(leaf), np.asarray(other)
            return np.array_equal(left, right, equal_nan=left.dtype.kind == right.dtype.kind == "f")
        return bool(eqx.tree_equal(leaf, other))

    return structure == other_structure and all(map(same, leaves, others))  # type: ignore[operator]


def tracked(model: Source, fleet: Fleet | State, filter: Filter | str | None, key: Key) -> tuple[Predictor, State]:
    """The predictor and a state for it. A fleet is tracked first; a state is checked to come from this model."""
    predictor = as_predictor(model)
    if not isinstance(fleet, State):
        return predictor, predictor.track(as_fleet(fleet), key, filter=filter)
    if filter is not None:
        raise InputError("The state is tracked already, so filter= would have no effect. Pass it to jp.track.")
    # The state itself records whether it was screened, so the models are compared without their screens.
    predictor, tracker = unscreened(predictor), tracker_of(fleet)
    if same_model(predictor, unscreened(tracker)):
        return tracker, fleet
    if isinstance(fleet, UncertainState) and same_model(predictor, Filtered(fleet.central.model)):
        central = dataclasses.replace(fleet.central, screening=fleet.screening, silence=fleet.silence)
        return tracker_of(central), central
    if isinstance(predictor, Uncertain) and same_model(Filtered(predictor.model), unscreened(tracker)):
        warn("The state was tracked with fit.model, so the parameters are taken as exact. Track with the fit itself.")
        return tracker, fleet
    raise InputError("The state was tracked with another model. Track the readings again with this one.")
