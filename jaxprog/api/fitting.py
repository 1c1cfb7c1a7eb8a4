"""The verb `fit`."""

from typing import Never

from jaxtyping import PRNGKeyArray

from jaxprog.api.arguments import as_fleet
from jaxprog.api.checking import checked
from jaxprog.data.fleet import Fleet
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.base import Fitter
from jaxprog.inference.fitting.posterior import Uncertainty
from jaxprog.inference.fitting.space import Freeze
from jaxprog.methods.choice import predictor_of, to_fit
from jaxprog.methods.state_space.preparation import warn_of_limits
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.numerics.draws import as_key
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.runtime.progress import progress
from jaxprog.screening.predictor import Screened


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
        model: a model, or a name such as "wiener". With a name, the clock is also chosen from the data. A model is not
            changed: the fitted copy is `fit.model`.
        fleet: the training units. They may have different times and different numbers of readings.
        threshold: the level of failure, as in `predict`. Only methods that learn from the lives of the training units
            use it. Without one, auto learns from the fleet's events.
        freeze: the names of parameters that keep their values in `model`; or a mapping from names to fixed values.
        method: a fitter or its name; by default the model's own.
        uncertainty: how to find the posterior of the parameters, over which predictions from the fit are averaged:
            "laplace", "nuts", "pmmh" or "particle-gibbs", or such a method with settings. True is "laplace". False or
            None takes the estimates as exact.
        screen: learn from the fleet which readings are plausible, and leave out the others, both now and when the
            fit tracks other units. False uses every reading as it is.
        key: a JAX key or a seed, for methods that draw random numbers. The default is a fixed seed.

    Returns:
        A `Fit`, to pass to `track` or `predict`. Its `parameters` are in the units of the fleet. Its `notes` say
        if the model fits the fleet poorly.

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
    model, fleet = to_fit(model), as_fleet(fleet, events=True)
    # Only the options that the user changed are passed on, so that a predictor can refuse those it does not use.
    options: dict[str, object] = {"freeze": freeze, "method": method}
    options = {name: value for name, value in options.items() if value is not None}
    if uncertainty not in ("laplace", True):
        options["uncertainty"] = uncertainty or None

    predictor = predictor_of(model)
    by_events = predictor.learns_from_events(fleet, threshold)
    if fleet.events is not None and not by_events and not fleet.observed.any():
        raise InputError(
            'A table of lives has no readings. Fit "life-table", "weibull" or "log-normal", with no threshold.'
        )
    if fleet.events is not None and not by_events:
        warn(
            f"{describe(model)} learns from the readings{' and the threshold' * (threshold is not None)}, so the events"
            " only divide units into lives. To learn from them, fit auto without a threshold, or a JointModel."
        )
    used = as_fleet(fleet)
    with progress("Fitting"):
        if by_events:
            result = predictor.fit_events(fleet, as_key(key), **options)
        elif screen:
            result, used = Screened(predictor).fit_and_fleet(used, as_key(key), threshold, options)
        else:
            result = predictor.fit(used, as_key(key), threshold=threshold, **options)
    if fleet.censored is not None and (by_events or not predictor.handles_censoring(result)):
        warn_of_limits(fleet, f"The fit of {describe(result.model)}")
    return checked(result, fleet, used, as_key(key))
