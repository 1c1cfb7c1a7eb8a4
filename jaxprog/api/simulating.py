"""The verb `simulate`."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxprog.api.arguments import Source
from jaxprog.api.auto_checks import level_of, network_of
from jaxprog.data.fleet import Fleet
from jaxprog.errors import InputError, warn
from jaxprog.inference.tracking import ParameterDraws
from jaxprog.methods.state_space.simulation import SimulatedFleet, simulate_fleet, with_failures
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.results.fit import Fit


def simulated_model(
    source: Source, threshold: float | str | None
) -> tuple[Model, ParameterDraws | None, tuple[str, ...]]:
    """The model that stands for a source in a simulation, the draws of its parameters, and notes on it."""
    model = source.model if isinstance(source, Fit) else source
    if isinstance(model, Model):
        return model, source.posterior.draws if isinstance(source, Fit) and source.posterior else None, ()
    if (network := network_of(model)) is None:
        given = repr(model) if isinstance(model, str) else describe(model)
        raise InputError(f"Only a state-space model, or a fit of one or of auto, can be simulated; {given} is not.")
    level = None if threshold is None else level_of(network, threshold)
    notes = ["The simulated units follow the training fleet's common curve of wear, each at its own pace."]
    if level is not None and network.extent.wear(level) > 1:
        notes.append(f"No training unit reached {level:g}, so the curve is continued straight. It may really bend.")
    if network.conditions.matters.any():
        notes.append("Loads are not simulated: the units are a mixture like the training fleet, whatever their loads.")
    for note in notes[1:]:
        warn(note)
    return *network.surrogate(level), tuple(notes)


def simulate(
    model: Fit | Model,
    times: Float[ArrayLike, "..."] | Sequence[float] | Fleet,
    units: int | None = None,
    *,
    loads: Mapping[str, ArrayLike] | None = None,
    threshold: float | None = None,
    key: Seed = None,
) -> SimulatedFleet:
    """Draw a fleet from a `model` or a fit. Returns a `SimulatedFleet`: a `Fleet` with the true states and health.

    A `JointModel` gives a plain `Fleet` with events instead. A unit that lasts to its last time is censored there.
    A fit of auto gives units that follow its fleet's common curve of wear, whatever their loads.

    Args:
        times: the ages of the readings, shaped (readings,) or (units, readings). Or a fleet, whose units, times and
            loads are copied.
        units: how many; by default one for each row of `times`.
        loads: named loads that broadcast to (units, readings).
        threshold: also draw each unit's true `remaining_life` after its last reading.
        key: a JAX key or an integer seed.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> fleet = jp.simulate(model, times=[1, 2, 3], units=50, threshold=10)
        >>> len(fleet), round(fleet.remaining_life.mean())
        (50, 7)
    """
    source = simulated_model(model, threshold)[0]
    if isinstance(times, Fleet):
        if units is not None or loads is not None:
            raise InputError("times is a fleet, which already has its units and loads. Leave out units= and loads=.")
        plan = times.replace(values=np.where(times.usable, 0.0, np.nan))
    else:
        ages = np.atleast_2d(np.asarray(times, np.float64))
        if units is not None and units < 1:
            raise InputError(f"units must be at least 1, not {units}.")
        blanks = np.zeros((units or len(ages), ages.shape[-1]))
        plan = Fleet.from_arrays(ages, blanks, loads=loads, start="zero")
    simulated = simulate_fleet(source, plan.replace(events=None, censored=None), threshold, as_key(key))
    return with_failures(source, simulated, as_key(key)) if isinstance(source, JointModel) else simulated  # type: ignore[return-value]
