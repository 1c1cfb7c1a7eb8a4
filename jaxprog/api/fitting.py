"""The verb `fit`."""

import dataclasses
from typing import Never

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxprog.api.arguments import as_fleet
from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.base import Fitter
from jaxprog.inference.fitting.posterior import Uncertainty
from jaxprog.inference.fitting.space import Freeze
from jaxprog.methods.auto.evidence import with_evidence
from jaxprog.methods.choice import predictor_of, to_fit
from jaxprog.methods.event_fits import fit_events
from jaxprog.methods.state_space.preparation import warn_of_limits
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.models.paths.model import PathModel
from jaxprog.numerics.draws import as_key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.runtime.progress import progress
from jaxprog.screening.learning import learn_screens
from jaxprog.screening.training import Training, screened_training


def fit(
    model: str | Model | Predictor,
    fleet: Fleet,
    *,
    threshold: Threshold | None = None,
    freeze: Freeze | None = None,
    method: Fitter | str | None = None,
    uncertainty: Uncertainty | str | bool | None = "laplace",
    screen: bool = True,
    key: PRNGKeyArray | int | None = None,
    **unknown: Never,
) -> Fit:
    """Estimate a model's parameters from a fleet. Built-in models take their starting values from the data.

    Args:
        model: a name such as "wiener", whose clock is then chosen from the data; or a model. It is not changed; the
            result is `fit.model`.
        threshold: used only by methods that learn from the lives of the training units. Without one, auto learns
            from the fleet's events.
        freeze: parameters to keep as they are in `model`, by name; or a mapping from names to values.
        method: a fitter or its name; by default the model's own.
        uncertainty: how to find the posterior of the parameters, which predictions from the fit average over:
            "laplace", "nuts", or a `Laplace` or `NUTS` with settings. False or None takes the estimates as
            exact, and True is "laplace".
        screen: learn what a credible reading is, and judge every reading by that, now and when the fit tracks. False
            uses all readings as they are.

    Examples:
        >>> fit = jp.fit("wiener", jp.alloy_a())
        >>> fit.converged, fit.unit_count, fit.model.clock.name
        (True, 21, 'exponential')
    """
    if unknown:
        raise InputError(
            f"fit has no option {listing(unknown)}. Its options are threshold, freeze, method, uncertainty, screen and"
            " key; other settings belong to the model or to the method."
        )
    predictor, fleet = predictor_of(to_fit(model)), as_fleet(fleet, events=True)
    # Only what the user changed is passed on, so that a predictor can refuse what it has no use for.
    options: dict[str, object] = {"freeze": freeze, "method": method}
    given = {name: value for name, value in options.items() if value is not None}
    if uncertainty not in ("laplace", True):
        given["uncertainty"] = uncertainty or None
    with progress("Fitting"):
        chosen = getattr(predictor, "model", predictor)
        if (learnt := fit_events(chosen, fleet, threshold is not None, as_key(key), given)) is not None:
            return _told_of_limits(learnt, fleet, False)
        fleet = as_fleet(fleet)
        screens = learn_screens(fleet, chosen) if screen else None
        training = Training(fleet, np.arange(len(fleet)), ()) if screens is None else screened_training(screens, fleet)
        for note in training.notes:
            warn(note)
        result = predictor.fit(training.fleet, as_key(key), threshold=training.threshold(threshold, fleet), **given)
        result = with_evidence(result, chosen, training.fleet, threshold, as_key(key))
    result = dataclasses.replace(result, notes=(*training.notes, *result.notes), screens=screens)
    return _told_of_limits(result, fleet, isinstance(chosen, Model) or isinstance(result.model, PathModel))


def _told_of_limits(result: Fit, fleet: Fleet, is_filtered: bool) -> Fit:
    if fleet.censored is not None and not is_filtered:
        warn_of_limits(fleet, f"The fit of {describe(result.model)}")
    return result
