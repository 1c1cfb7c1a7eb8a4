"""Fit the joint model to a `Fleet`, and simulate one from it."""

import jax
import numpy as np

from jaxprog.core.fitting import fit
from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import gaps
from jaxprog.data.ragged import reduced, seeds_of
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.posterior import Uncertainty
from jaxprog.inference.fitting.space import Freeze, frozen
from jaxprog.methods.state_space.simulation import SimulatedFleet
from jaxprog.model.parameters import as_numbers
from jaxprog.model.status import Status
from jaxprog.models.joint.fleet import draw_failures
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Key
from jaxprog.results.fit import Fit, Posterior
from jaxprog.runtime.batching import map_units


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


def with_failures(model: JointModel, simulated: SimulatedFleet, key: Key) -> Fleet:
    """With each unit's failure drawn, and its later readings gone. One that lasts to its last row is censored there."""
    last, names = simulated.offsets[1:] - 1, simulated.labels.loads
    loads = simulated.loads[:, [names.index(name) for name in model.covariates]]
    dt = gaps(simulated)[:, None]
    spent, total = reduced(np.add, dt, simulated.offsets), reduced(np.add, dt * loads, simulated.offsets)
    means = np.where(spent > 0, total / np.where(spent > 0, spent, 1), loads[last])
    items = simulated.states[last], simulated.time[last], means, seeds_of(simulated)
    events = map_units(draw_failures, (model, key), items, floats_per_unit=8000, precise=True)
    fleet = simulated.keep(simulated.time <= events.failed_by[simulated.owner])
    return fleet.replace(events=events, causes=model.cause_names)
