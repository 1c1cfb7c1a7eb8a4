"""The verbs `fit` and `log_likelihood`."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprog.core.methods import ArrayMethod, FittedMethod, method_of
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import Filter, filter_for, scale_for
from jaxprog.inference.fitting.base import Estimate, Fitter, Likelihood, fitter_for
from jaxprog.inference.fitting.posterior import Exploration, Uncertainty, solve, uncertainty_for
from jaxprog.inference.fitting.problem import pose
from jaxprog.inference.fitting.space import Freeze, Space, frozen
from jaxprog.inference.tracking import ParameterDraws, track_unit
from jaxprog.model.base import Model
from jaxprog.model.checks import check_functions
from jaxprog.model.clocks import AutoClock
from jaxprog.model.dynamics import KEY, draws_own_steps, likelihood_dependence, require_gaussian, trial_step
from jaxprog.model.parameters import assign, parameters, to_internal, to_user
from jaxprog.model.preparation import Prepared, prepare
from jaxprog.model.readings import Readings, Rows
from jaxprog.model.scale import Scalar
from jaxprog.model.status import Status
from jaxprog.models.joint.fleet import JointLikelihood
from jaxprog.numerics.derivatives import nan_where, with_derivative, without_derivative
from jaxprog.numerics.draws import Seed, key_words
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.tracing import as_array, call_jitted
from jaxprog.numerics.vectorising import over_units


class Solution(eqx.Module):
    """The result of `core.fit`. Give it to `track` and `predict` in place of a model to allow for its uncertainty.

    Attributes:
        model, log_likelihood: at the estimate. The log-likelihood is the sum over the units that were used.
        status: each unit's `Status`. Those from `DIVERGED` on were left out.
        draws, standard_errors: with `uncertainty=`, each free parameter's posterior draws along the first axis, and
            its standard error. If the posterior could not be evaluated, the draws are NaN.
        samples: all the draws that the method made. Those of a sampler are in the order of its chains.
        not_estimated: the parameters that kept their values, because the likelihood does not depend on them.
    """

    model: Model
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, " units"]
    draws: ParameterDraws | None = None
    standard_errors: dict[str, Array] | None = None
    samples: ParameterDraws | None = None
    not_estimated: tuple[str, ...] = eqx.field(default=(), static=True)


def model_and_draws(source: Model | Solution) -> tuple[Model, ParameterDraws | None]:
    if isinstance(getattr(source, "model", source), FittedMethod):
        raise InputError(
            "This verb needs a state-space model. A fit of auto or of fusion can track, update and predict."
        )
    if isinstance(source, Solution):
        return source.model, source.draws
    if not isinstance(source, Model):
        given = repr(source) if isinstance(source, str) else f"a {type(source).__name__}"
        raise InputError(
            f"The core takes a state-space model such as jp.WienerProcess(drift=1.0), or a core.Solution, not {given}."
            " A fit of such a model holds it as fit.model."
        )
    return source, None


def log_likelihood(
    model: Model | Solution, readings: Readings, *, filter: Filter | str | None = None, key: Seed = None
) -> Float[Array, " units"]:
    """The log density of each unit's readings, and of any events. It is NaN if its times or loads cannot be used.

    Args:
        model: a model, or a `Solution`.
        readings: a fleet, with values shaped (units, readings, channels).
        key: a seed or a JAX key, for a particle filter.
        filter: by default, the likelihood is the one that the model's own fitter maximises. A particle filter, which a
            model that is not Gaussian gets, gives a Monte-Carlo estimate. It has the consistent gradient of Ścibior and
            Wood (2021), unless a parameter acts on a discrete draw, such as a count of shocks.

    Returns:
        An array shaped (units,).

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> readings = jp.core.Readings(jnp.arange(1.0, 4), jnp.array([[1.1, 1.9, 3.0]]))
        >>> slopes = jax.grad(lambda model: jp.core.log_likelihood(model, readings).sum())(model)
        >>> round(float(slopes.drift), 1)
        -1.5
    """
    model = model_and_draws(model)[0]
    method: Fitter | Filter = _fitter(model, None, readings) if filter is None else filter_for(model, filter)
    if isinstance(method, Fitter) and not method.is_smooth(model):
        method = filter_for(model, None)
    return call_jitted(_log_likelihood, model, method, readings, key_words(key))


def fit(
    model: Model | Solution | ArrayMethod | str,
    readings: Readings,
    *,
    threshold: Scalar | None = None,
    freeze: Freeze | None = None,
    method: Fitter | str | None = None,
    uncertainty: Uncertainty | str | bool | None = None,
    guess: bool = False,
    key: Seed = None,
) -> Solution:
    """Estimate a model's parameters by maximum likelihood.

    The fit is set up as in `jp.fit`. Wild readings are left out, and their units get the status `BAD_READING`. A
    reading that all units share at age 0 is taken as their starting level, if `noise_sd` is free.

    The estimate is differentiated by the implicit function theorem, in the readings and in the frozen parameters.
    Its derivatives are NaN if the fit did not converge.

    Args:
        model: where the search starts. A positive parameter that starts at 0 stays there. It may also be "auto" or
            "fusion", or such a method with settings. These are not differentiated.
        readings: a fleet, with values shaped (units, readings, channels).
        threshold: for auto, which then learns that level alone. That is much faster, but suits only levels near it.
        freeze: parameters to keep as they are in `model`, by name; or a mapping from names to values.
        method: a fitter or its name; by default the model's own.
        uncertainty: "laplace", "nuts", "pmmh" or "particle-gibbs", or such a method with settings, to draw from the
            posterior as well.
        guess: take the starting values from the readings instead, as `jp.fit` does. The reference load of a stress
            law then moves to a test load, unless a rate is frozen.
        key: a seed or a JAX key, for a method that draws random numbers.

    Returns:
        A `Solution`, with the fitted model and a status for each unit.

    Examples:
        >>> readings = jp.core.Readings(jnp.arange(1.0, 4), jnp.array([[1.1, 1.9, 3.0]]))
        >>> model = jp.WienerProcess(drift=0.5, diffusion=0.1)
        >>> solution = jp.core.fit(model, readings, freeze=["diffusion", "initial_level"])
        >>> round(float(solution.model.drift), 2)
        1.0
    """
    if (learner := method_of(model)) is not None:
        options = {"freeze": freeze, "method": method, "uncertainty": uncertainty, "guess": guess or None}
        level = None if threshold is None else as_array(threshold)
        if level is not None and level.ndim:
            raise InputError(f"A fit takes one threshold for all units, but this has shape {level.shape}.")
        options = {name: value for name, value in options.items() if value is not None}
        return learner.fit_arrays(readings, level, key_words(key), **options)
    model, free = frozen(model_and_draws(model)[0], freeze)  # type: ignore[arg-type]
    if isinstance(getattr(model, "clock", None), AutoClock):
        raise InputError('Only jp.fit chooses a clock. Here, give clock="linear", "power" or "exponential".')
    explorer = uncertainty_for(uncertainty)
    fitter = _fitter(model, method, readings, explorer is not None and explorer.needs_gradient)
    given = Space(model, free), fitter, explorer, readings
    return call_jitted(solution_of, *given, key_words(key), guess, guess)


def _fitter(model: Model, method: Fitter | str | None, readings: Readings, smooth: bool = False) -> Fitter:
    if readings.events is None:
        return fitter_for(model, method, readings.censored is not None, smooth)
    require_gaussian(model, "The joint likelihood of readings and events", "Fit the readings alone.")
    if readings.censored is not None:
        raise InputError("The joint likelihood of readings and events cannot use censored readings.")
    if method is not None:
        raise InputError("Readings with events are fitted by their joint likelihood, so method= cannot be given.")
    return JointLikelihood(readings.events)


def _log_likelihood(
    model: Model, method: Fitter | Filter, readings: Readings, key: PRNGKeyArray
) -> Float[Array, " units"]:
    prepared = prepare(model, readings, trailing=False)
    if _has_discrete_draws(model, prepared.rows):
        reason = "a particle filter's likelihood where a parameter acts on a discrete draw; core.fit needs none"
        found = without_derivative(reason, _unit_log_likelihoods, model, method, prepared, key)
    else:
        found = _unit_log_likelihoods(model, method, prepared, key)
    return jnp.where(prepared.status < Status.DIVERGED, found, jnp.nan)


def _has_discrete_draws(model: Model, rows: Rows) -> bool:
    """Whether a parameter acts through a comparison with a random number, where its derivative would be lost."""
    if not draws_own_steps(model):
        return False
    check_functions(model, trial_step(rows.load.shape[-1]))
    found = likelihood_dependence(model, rows.load.shape[-1], rows.value.shape[-1])
    return any(KEY in names and not names.isdisjoint(parameters(model)) for names in found.discrete)


def _unit_log_likelihoods(
    model: Model, method: Fitter | Filter, prepared: Prepared, key: PRNGKeyArray
) -> Float[Array, " units"]:
    scale = scale_for(model)
    model, rows = to_internal(model, scale), prepared.rows.to_internal(scale)
    if isinstance(method, Fitter):
        gains = method.rescaled(scale).log_likelihoods(model, rows, key)
    else:
        items = rows, prepared.seeds, jnp.zeros(len(prepared.seeds), int), None, None
        hints = {"heavy": method.heavy, "uneven": method.is_uneven(model)}
        gains = over_units(track_unit, (model, key, method), items, **hints).log_likelihood
    return gains - rows.exact_counts * jnp.log(scale.value)


def solution_of(
    given: Space,
    fitter: Fitter,
    uncertainty: Uncertainty | None,
    readings: Readings,
    key: PRNGKeyArray,
    guess: bool,
    start_stress: bool,
) -> Solution:
    """`fit`, with its arguments resolved. `start_stress` is as in `pose`."""
    prepared = prepare(given.start, readings, trailing=False)
    problem = pose(given, prepared.rows, start_stress=start_stress, pin_start=readings.events is None)
    space, scale, rows = problem.space, problem.scale, problem.rows.to_internal(problem.scale)
    model, free, space = space.start, space.free, space.at(to_internal(space.start, scale))
    if guess:
        space = space.guessed(jax.lax.stop_gradient(rows))
    # The estimate does not depend on where the search for it starts.
    starts = {name: parameters(space.start)[name].value for name in free}
    starts = {name: jnp.where(space.moves(name), jax.lax.stop_gradient(each), each) for name, each in starts.items()}
    space = space.at(assign(space.start, starts))
    likelihood, uncertainty = (
        Likelihood(fitter.rescaled(scale), space, rows, key),
        uncertainty.rescaled(scale) if free and uncertainty else None,
    )

    if fitter.is_exact:
        estimate, found = with_derivative(solve, _newton_step, likelihood, uncertainty)
    else:
        reason = f"a fit by {fitter.name}, whose estimate is random; a method that needs no particles has one"
        estimate, found = without_derivative(reason, solve, likelihood, uncertainty)
    declared = parameters(model)
    fixed = {
        name: each.value
        for name, each in declared.items()
        if name not in free and (each.kind != "setting" or not guess)
    }
    fitted = assign(to_user(space.model(estimate.point), scale), fixed)
    if estimate.information is None:
        total = _unit_log_likelihoods(fitted, fitter, prepared._replace(rows=problem.rows), key).sum()
    else:
        total = estimate.log_likelihood - rows.exact_counts.sum() * jnp.log(scale.value)
    troubles = problem.has_wild * int(Status.BAD_READING), (prepared.rows.counts == 0) * int(Status.NO_READINGS)
    status = jnp.stack([prepared.status, *troubles]).max(0)
    converged = estimate.converged & (rows.counts.sum() > 0)
    solution = Solution(fitted, total, converged, estimate.iterations, status, not_estimated=problem.unused)
    if found is None:
        return solution
    errors = found.standard_errors(space, estimate.point, scale)[0]
    spread = space.user_values(found.draws, scale), errors, space.user_values(found.samples, scale)
    reason = "posterior draws or standard errors; solution.model has one"
    draws, errors, samples = without_derivative(reason, lambda spread, _: spread, spread, likelihood)
    return dataclasses.replace(solution, draws=draws, standard_errors=errors, samples=samples)


def _newton_step(
    result: tuple[Estimate, Exploration | None], at: tuple, likelihood: Likelihood, _: Uncertainty | None
) -> tuple[Estimate, Exploration | None]:
    """The change of the estimate that keeps the gradient at zero.

    A direction in which the likelihood is flat does not move.
    """
    estimate, found = result
    hessian = jax.hessian(at[0].at)(estimate.point)
    sizes = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    inverse_sizes = jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1), 0)
    scaling = inverse_sizes[:, None] * inverse_sizes
    inverse = jnp.linalg.pinv(hessian * scaling, hermitian=True) * scaling
    step = -matmul(inverse, jax.grad(likelihood.at)(estimate.point))
    return estimate._replace(point=nan_where(~estimate.converged, step)), found
