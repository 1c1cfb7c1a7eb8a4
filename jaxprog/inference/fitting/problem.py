"""Set up a fit: which readings count, which parameters are free, where stress laws start, and in which units.

Every fit is set up here. The functions work on NumPy arrays from the shell, and on traced arrays in the core.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.lax import stop_gradient

from jaxprog.inference.fitting.base import fitter_for
from jaxprog.inference.fitting.space import Space
from jaxprog.inference.fitting.stress_start import with_stress_started
from jaxprog.model.checks import check_functions
from jaxprog.model.dynamics import likelihood_dependence, trial_step
from jaxprog.model.loads import AveragesLoads
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity, Scale, data_scale
from jaxprog.numerics.robust import WILD
from jaxprog.numerics.tracing import is_traced, library

_SAMPLED_UNITS = 16_384


class Problem(NamedTuple):
    """A fit that is ready to run, in the user's units.

    Attributes:
        space: the model, and its free parameters.
        rows: with NaN for the readings that do not count.
        scale: the units in which the fitter works.
        has_wild: for each unit, whether it had a wild reading.
        is_read_once: whether parameters were fixed because no unit was read twice.
        start: the reading that all units share at age 0, if it was taken as their starting level. Otherwise NaN.
        unused: the parameters that are no longer free, because the likelihood does not depend on them.
    """

    space: Space
    rows: Rows
    scale: Scale
    has_wild: Quantity
    is_read_once: Quantity
    start: Quantity
    unused: tuple[str, ...]


def pose(space: Space, rows: Rows, *, start_stress: bool = True, pin_start: bool = True) -> Problem:
    """Set up the fit of a space's free parameters to a padded fleet.

    Args:
        start_stress: search for the stress laws' starting values, and move their reference loads.
        pin_start: take a reading that all units share at age 0 as their starting level, and not as evidence. Such
            readings would make the likelihood infinite at zero noise.
    """
    xp, model = library(space, rows), space.start
    unused = _unused(space, rows)
    space = Space(model, tuple(name for name in space.free if name not in unused), space.held)
    wild = _is_wild(rows.value)
    if xp is not np or wild.any():
        rows = rows._replace(value=xp.where(wild, np.nan, rows.value))
    seen = ~xp.isnan(rows.value[..., 0])

    if start_stress and model.stress:
        space = space.at(with_stress_started(model, space.free, rows if xp is np else stop_gradient(rows)))
    unidentified = fitter_for(model, None).fixed_if_read_once(model)
    is_read_once = bool(unidentified) and (seen.shape[1] == 1 or seen.sum(1).max() == 1)
    space = space.fixing(unidentified, is_read_once)
    scale = _scale(rows) if model.state_dimensions else Scale()

    start = np.nan
    noise = next((name for name in ("noise_sd", "model.noise_sd") if name in space.free), None)
    if pin_start and noise and model.pinned(1.0):
        start = xp.where(space.moves(noise), _shared_start(rows), np.nan)
        is_shared = ~xp.isnan(start)
        space = space.fixing(model.pinned(xp.where(is_shared, start, 1.0)), is_shared)
        if xp is not np or is_shared:
            rows = rows._replace(value=xp.where((is_shared & seen & (rows.time == 0))[..., None], np.nan, rows.value))
    return Problem(space, rows, scale, wild.any((1, 2)), is_read_once, start, unused)


def _unused(space: Space, rows: Rows) -> tuple[str, ...]:
    """The free parameters of a user's model that nothing in its steps or readings uses."""
    # A subclass of a model with recorded failures, or with derived loads, uses parameters outside those methods.
    if not space.start.has_users_code or hasattr(space.start, "cause_names") or isinstance(space.start, AveragesLoads):
        return ()
    own = [name for name in space.free if not name.startswith("stress.")]
    plain = space.start.replace(stress=()) if space.start.stress else space.start
    check_functions(plain, trial_step(rows.load.shape[-1]))
    used = likelihood_dependence(plain, rows.load.shape[-1], rows.value.shape[-1]).used
    return tuple(name for name in own if name not in used)


def _is_wild(values: Quantity) -> Quantity:
    xp = library(values)
    table = _sampled(stop_gradient(values) if is_traced(values) else values).reshape(-1, values.shape[-1])
    low, middle, high = xp.nanquantile(xp.where(xp.isnan(table).all(0), 0, table), xp.array([0.1, 0.5, 0.9]), axis=0)
    return ((values > middle + WILD * (high - low)) | (values < middle - WILD * (high - low))) & (high > low)


def _sampled(table: Quantity) -> Quantity:
    """Enough of a large fleet's units for its quantiles."""
    return table[:: max(len(table) // _SAMPLED_UNITS, 1)]


def _scale(rows: Rows) -> Scale:
    rows = jax.tree.map(_sampled, rows)
    xp, value = library(rows), rows.value[..., 0]
    if xp is np and np.isnan(value).all():
        return Scale()
    first = xp.take_along_axis(value, xp.isnan(value).argmin(1)[:, None], axis=1)
    return data_scale(xp.where(xp.isnan(rows.value).all(-1), np.nan, rows.time), value, first)


def _shared_start(rows: Rows) -> Quantity:
    """The reading at age 0 if there is one, and it is exact and the same for all units. Otherwise NaN."""
    xp, value = library(rows), rows.value[..., 0]
    at_zero = ~xp.isnan(value) & (rows.time == 0)
    if xp is np and not at_zero.any():
        return np.nan
    lowest, highest = xp.where(at_zero, value, np.inf).min(), xp.where(at_zero, value, -np.inf).max()
    is_exact = rows.censored is None or ~(at_zero & (rows.censored != 0)).any()
    return xp.where((lowest == highest) & is_exact, lowest, np.nan)
