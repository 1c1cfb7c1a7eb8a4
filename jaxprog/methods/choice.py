"""Find the predictor for a fit, a model, a model's name or a state."""

import dataclasses

from jaxprog.methods.state_space.predictor import Filtered, Uncertain
from jaxprog.model.base import Model
from jaxprog.model.names import by_name
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.state import State
from jaxprog.screening.predictor import Screened


def predictor_of(source: Fit | Model | Predictor | str) -> Predictor:
    """The predictor of a fit, a model or a model's name. That of a fit includes its screen and its posterior."""
    if isinstance(source, Fit) and source.screens is not None:
        return Screened(predictor_of(dataclasses.replace(source, screens=None)), source.screens)
    if isinstance(source, Fit) and source.posterior is not None:
        return Uncertain(source.model, source.posterior.draws)
    chosen = by_name("model", source.model if isinstance(source, Fit) else source, Model, Predictor)
    return Filtered(chosen) if isinstance(chosen, Model) else chosen


def to_fit(source: Fit | Model | Predictor | str) -> Model | Predictor:
    """The model that a fit starts from. For a name, settings such as the clock are left for the fit to choose."""
    chosen = by_name("model", source.model if isinstance(source, Fit) else source, Model, Predictor)
    return chosen.for_name() if isinstance(source, str) and isinstance(chosen, Model) else chosen


def tracker_of(state: State) -> Predictor:
    """The predictor that tracked a state."""
    predictor = predictor_of(state.model)
    return predictor if state.screening is None else Screened(predictor, state.screening.screens)


def unscreened(predictor: Predictor) -> Predictor:
    """The predictor without its screen, if it has one."""
    return predictor.inner if isinstance(predictor, Screened) else predictor
