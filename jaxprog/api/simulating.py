"""The verb `simulate`."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxprog.data.fleet import Fleet
from jaxprog.errors import InputError
from jaxprog.methods.state_space.simulation import SimulatedFleet, simulate_fleet, with_failures
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.results.fit import Fit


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
    source = model.model if isinstance(model, Fit) else model
    if not isinstance(source, Model):
        raise InputError(f"Only a state-space model, or a fit of one, can be simulated; {describe(source)} is not.")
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
