"""Fit a state-space model to a `Fleet` and describe the result in a `Fit`."""

import contextlib
import threading

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxprog.core.fitting import fit
from jaxprog.data.fleet import Fleet
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.base import Estimate, Fitter, Likelihood
from jaxprog.inference.fitting.laplace import Laplace, solve_from_sample
from jaxprog.inference.fitting.likelihood import MaximumLikelihood
from jaxprog.inference.fitting.posterior import Exploration, Uncertainty, uncertainty_for
from jaxprog.inference.fitting.space import Freeze, Space, frozen
from jaxprog.methods.state_space.assessment import assess
from jaxprog.methods.state_space.preparation import exact_counts
from jaxprog.methods.state_space.problem import pose_fleet, with_clock_chosen
from jaxprog.methods.state_space.sufficient import SigmaUnits, sigma_units
from jaxprog.model.base import Model
from jaxprog.model.clocks import AutoClock
from jaxprog.model.loads import with_columns_named
from jaxprog.model.names import describe
from jaxprog.model.parameters import as_numbers, assign, to_internal
from jaxprog.model.readings import Rows
from jaxprog.model.status import Status
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import in_float64
from jaxprog.numerics.vectorising import take_units
from jaxprog.results.fit import Fit, Posterior
from jaxprog.runtime.batching import FEWEST_PER_DEVICE, chunk_count, mesh_for
from jaxprog.runtime.compilation import call_compiled, low_optimisation

# Two programs that each wait for all the devices can deadlock.
_ALL_DEVICES = threading.Lock()
# What a gradient keeps of a row, for each entry of the belief.
_FLOATS_PER_ENTRY = 10
# A fit to fewer rows takes longer to compile than to run.
_SMALL_ROWS = 20_000
# From this many units on, a fit starts from that to an eighth as many.
_MANY_UNITS = 16_384


def fit_fleet(
    model: Model,
    fitter: Fitter,
    fleet: Fleet,
    freeze: Freeze,
    key: Key,
    uncertainty: Uncertainty | str | None = "laplace",
) -> Fit:
    method, problem = uncertainty_for(uncertainty), pose_fleet(model, fleet, freeze)
    details: tuple[str, ...] = ()
    if isinstance(getattr(model, "clock", None), AutoClock):
        problem, details = with_clock_chosen(problem, key)
    mesh = mesh_for(len(problem.fleet), FEWEST_PER_DEVICE)
    # A fit without a posterior uses the program that has one, so that the folds of a cross-validation compile nothing.
    explorer = (method or Laplace()).rescaled(problem.scale) if problem.free else None
    # Monte-Carlo error is far larger than that of float32, and such a fit runs for longer than it compiles.
    is_smooth = fitter.is_smooth(problem.model)
    is_quick = is_smooth and (method is None or method.needs_gradient or isinstance(method, Laplace))
    with jax.enable_x64(is_smooth or in_float64()), _ALL_DEVICES if mesh else contextlib.nullcontext():
        internal = to_internal(problem.model, problem.scale)
        few = sigma_units(internal, fitter, problem.fleet, problem.scale) if is_quick else None
        readings, mesh = (few.readings, None) if few else (problem.readings(mesh.size if mesh else 1), mesh)
        floats = _FLOATS_PER_ENTRY * readings.time.shape[1] * problem.model.dim * (problem.model.dim + 1)
        chunks = chunk_count(len(readings.time) // (mesh.size if mesh else 1), 8 * floats)
        given = internal, problem.free, few or readings, chunks
        with low_optimisation(is_quick and readings.time.size < _SMALL_ROWS):
            outcome = call_compiled(_fit, mesh, fitter, explorer, np.bool_(method is not None), key, *given)
        space, result, found = jax.device_get(outcome)
    if not is_smooth:
        space, result, found = jax.tree.map(_widened, (space, result, found))
    fitted = assign(space.start, space.values(result.point))
    densities = problem.used if problem.fleet.censored is None else exact_counts(problem.fleet).sum()
    log_likelihood = float(result.log_likelihood - densities * np.log(problem.scale.value))

    trouble = None
    if not np.isfinite(log_likelihood):
        trouble = "its likelihood is not finite. Check the model's functions, and that its noise_sd is above zero"
    elif np.ptp(problem.fleet.values[problem.fleet.usable]) == 0:
        trouble = "the readings are constant, so there is no wear and no noise to estimate"
    has_peak = trouble is None
    if has_peak and not result.converged:
        trouble = f"it stopped after {result.iterations} iterations. {fitter.advice}"
    notes = problem.notes
    if trouble:
        notes += (f"The fit of {describe(model)} did not converge: {trouble}.",)
        warn(notes[-1])
    trace = result.trace
    fit = Fit(
        model=with_columns_named(problem.to_user(fitted), fleet.labels.numeric, fleet.labels.channels),
        log_likelihood=log_likelihood,
        converged=trouble is None,
        iterations=int(result.iterations),
        estimated=problem.free,
        unit_count=len(problem.fleet),
        reading_count=problem.used,
        notes=notes,
        details=details,
        not_estimated=problem.unused,
        trace={} if trace is None else space.user_values(trace[~np.isnan(trace).all(1)], problem.scale),
    )
    if method is None or found is None or not has_peak:
        return fit
    return assess(fit, method, found, space, result.point, problem.scale)


def _widened(leaf: object) -> object:
    return leaf.astype(np.float64) if isinstance(leaf, np.ndarray) and leaf.dtype == np.float32 else leaf


def _fit(
    mesh: Mesh | None,
    fitter: Fitter,
    uncertainty: Uncertainty | None,
    wanted: Bool[Array, ""],
    key: PRNGKeyArray,
    model: Model,
    free: tuple[str, ...],
    readings: Rows | SigmaUnits,
    chunks: int | None,
) -> tuple[Space, Estimate, Exploration | None]:
    """A whole fit, from the starting values to the posterior, as one program."""
    if isinstance(readings, SigmaUnits):
        space = Space(model, free).guessed(readings.sample)
        whole = Likelihood(fitter, space, readings.readings, key, chunks, weights=readings.weights)
        return (space, whole.maximum(), None) if uncertainty is None else (space, *uncertainty.explore(whole, wanted))
    sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec("units"))
    rows: Rows = readings if sharding is None else jax.lax.with_sharding_constraint(readings, sharding)
    space = Space(model, free).guessed(rows)
    whole, units = Likelihood(fitter, space, rows, key, chunks), len(rows.time)
    if uncertainty is None:
        return space, whole.maximum(), None
    if units < _MANY_UNITS or not isinstance(uncertainty, Laplace) or not isinstance(fitter, MaximumLikelihood):
        return space, *uncertainty.explore(whole, wanted)
    # The first unit comes first, since a shared schedule is taken from it. Even spacing could miss a kind of unit.
    chosen = np.append(0, 1 + np.random.default_rng(0).permutation(units - 1)[: _MANY_UNITS // 8 - 1])
    parts = chunks and min(1 << (len(chosen) * chunks // units).bit_length(), len(chosen))
    sample = whole._replace(readings=take_units(rows, chosen), chunks=parts)
    return space, *solve_from_sample(whole, sample, uncertainty.draws)


def fit_joint(
    model: JointModel,
    fleet: Fleet,
    key: Key,
    freeze: Freeze | None = None,
    uncertainty: Uncertainty | str | None = "laplace",
) -> Fit:
    if (channels := fleet.values.shape[1]) > 1:
        raise InputError(f"A JointModel follows one channel, not {channels}. Choose one with value=, or use auto.")
    model = model.for_causes(fleet.causes or model.cause_names)
    with jax.enable_x64(True):
        found = fit(
            model, fleet.to_readings(), freeze=freeze, uncertainty=uncertainty, guess=True, key=jax.numpy.asarray(key)
        )
        fitted, draws, errors = jax.tree.map(as_numbers, (found.model, found.draws, found.standard_errors or {}))
    notes, unused = [], np.asarray(found.status) >= Status.DIVERGED
    if unused.any():
        notes.append(f"Left out, for a load that is missing: unit {listing(fleet.units[unused])}.")
    if not found.converged:
        notes.append("The fit did not converge. Freeze a parameter, or try another clock.")
    if draws is not None and not all(np.isfinite(each).all() for each in draws.values()):
        notes.append("The uncertainty of the parameters could not be computed, so they are taken as exact.")
        draws = None
    for note in notes:
        warn(note)
    outcome = float(found.log_likelihood), bool(found.converged), int(found.iterations), frozen(model, freeze)[1]
    posterior = draws and Posterior(getattr(uncertainty, "name", str(uncertainty)), draws, draws)
    counts = len(fleet), int(fleet.observed.sum())
    return Fit(fitted, *outcome, *counts, tuple(notes), standard_errors=errors, posterior=posterior)
