"""`load=` for `auto`: a future load speeds ageing up by the factor that it shortened the training units' lives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.data.paths import Number
from jaxprog.data.ragged import PerUnit
from jaxprog.errors import InputError, listing, warn
from jaxprog.life.load_profile import Pace, Ramp
from jaxprog.life.quantile_laws import SCORES, SharedErrorLaw
from jaxprog.methods.auto.features.conditions import Conditions
from jaxprog.methods.auto.features.trends import Snapshot
from jaxprog.methods.auto.fitted import AutoModel
from jaxprog.model.schedules import Scenarios
from jaxprog.numerics.regression import ridge
from jaxprog.numerics.vectorising import take_units
from jaxprog.runtime.batching import map_units

# The ratios of the loads' prior variance to the residual variance, from which the marginal likelihood chooses.
_RATIOS = np.geomspace(0.01, 1e4, 25)
# A load is within what was tested up to this share of the tested range beyond either end.
_MARGIN = 0.1
_MEDIAN = len(SCORES) // 2


class Acceleration(NamedTuple):
    """What a future load does to each unit.

    Attributes:
        sd: of the error in the log of the mean speed.
        untested: the load lies outside those of the training fleet.
    """

    pace: Pace
    sd: PerUnit
    untested: Bool[np.ndarray, " units"]

    def widened(self, law: SharedErrorLaw) -> SharedErrorLaw:
        """With the error of the speed, which all units share."""
        table, sd = np.asarray(law.log_lives), self.sd[:, None]
        median = np.where(np.isfinite(table), table[:, _MEDIAN, None], 0)
        wider = median + np.sign(SCORES) * np.hypot(table - median, SCORES * sd)
        variance = np.nan_to_num(np.diff(np.minimum(table, 1e3)[:, [_MEDIAN - 2, _MEDIAN + 2]]) / 1.6) ** 2 + 1e-12
        shared = (law.shared[:, None] * variance + sd**2) / (variance + sd**2)
        return SharedErrorLaw(np.where(np.isfinite(table), wider, table), law.failed, shared[:, 0])


def acceleration(model: AutoModel, units: Snapshot, level: float, future: Scenarios) -> Acceleration:
    """Relative to each unit's mean load so far, from the regression of log life on the loads at the nearest level."""
    conditions, names = model.conditions, model.load_names
    varied = tuple(np.array(names)[np.isfinite(conditions.sd) & ~conditions.categorical].tolist()) if names else ()
    if model.learnt.by_load is None:
        raise InputError("This fit was saved before auto could answer for load=. Fit it again.")
    if not varied:
        raise InputError(
            "No numeric load varied between the training units, so auto cannot tell what load= would do. Fit a model"
            " with a stress law."
        )
    given = future.named(varied)
    if unknown := [name for name in given if name not in varied]:
        raise InputError(f"auto has not learnt the effect of {listing(unknown)}, but only that of {listing(varied)}.")

    shape = len(units.age), *future.durations.shape[1:]
    loads = np.array(np.broadcast_to(np.asarray(units.mean_load, np.float64)[:, None, None], (*shape, len(names))))
    for name, values in given.items():
        loads[..., names.index(name)] = values
    changes, unexplained = map_units(_changes, (conditions,), (units, loads), floats_per_unit=64 * loads[0].size)
    products = model.learnt.by_load[np.abs(np.log(model.levels / max(level, 1e-3))).argmin()]
    slopes, covariance, prior_variance = _regression(np.asarray(products, np.float64))

    durations = np.broadcast_to(future.durations, shape)
    shares = durations / durations.sum((1, 2), keepdims=True)
    mean_change = np.einsum("usk,uskr->ur", shares, changes)
    variance = np.sum(mean_change @ covariance * mean_change, 1) + prior_variance * np.sum(shares * unexplained, (1, 2))
    start = np.asarray(units.age, np.float64)[:, None] * model.extent.age * future.from_birth * np.ones(shape[:2])
    ramp = Ramp.of(durations, np.exp(-changes @ slopes), future.repeat)
    pace = Pace(ramp, start % ramp.knots[..., -1] if future.repeat else start)  # type: ignore[arg-type]
    return Acceleration(pace, np.sqrt(variance), _untested(conditions, names, given, shape))


def _changes(conditions: Conditions, unit: Snapshot, loads: Float[Array, "... loads"]) -> tuple[Array, Number]:
    """How the regressors change, and the prior variance that they leave out. Both are zero if the load stays."""
    before, _ = conditions.regressors(unit)
    future = unit._replace(mean_load=loads, load=jnp.where(conditions.categorical, unit.load, loads))
    (after, _), (a, b) = (
        conditions.regressors(future),
        jnp.nan_to_num(jnp.stack(jnp.broadcast_arrays(*map(conditions.standardised, (unit, future)))), nan=-1),
    )
    apart = conditions.kernel(a, a) + conditions.kernel(b, b) - 2 * conditions.kernel(a, b)
    return after - before, jnp.maximum(apart - jnp.sum((after - before) ** 2, axis=-1), 0)


def _regression(products: Float[np.ndarray, "n n"]) -> tuple[np.ndarray, np.ndarray, float]:
    """The slopes' posterior mean and covariance, and their prior variance, from sums of products of (1, x, y)."""
    units = max(products[0, 0], 2)
    centred = (products - np.outer(products[0], products[0]) / units)[1:, 1:]
    values, vectors = np.linalg.eigh(centred[:-1, :-1])
    fits = ridge(np.maximum(values, 0), centred[-1, :-1] @ vectors, 1 / _RATIOS[:, None])
    squares = np.maximum(centred[-1, -1] - fits.explained.sum(1), 1e-6 * units)
    best = np.argmin(np.sum(fits.penalty, axis=1) + (units - 1) * np.log(squares))
    mean, variances = take_units((fits.mean, fits.variance), best)
    noise = squares[best] / max(units - 3, 1)
    return vectors @ mean, noise * (vectors * variances) @ vectors.T, float(noise * _RATIOS[best])


def _untested(conditions: Conditions, names: tuple[str, ...], given: dict, shape: tuple) -> Bool[np.ndarray, " units"]:
    """The kernel's pivots include the training units with the most extreme loads."""
    outside = np.zeros(shape[0], bool)
    for name, values in given.items():
        column = names.index(name)
        tested = conditions.mean[column] + conditions.sd[column] * conditions.pivots[:, column]
        low, high = np.nanmin(tested), np.nanmax(tested)
        beyond = np.abs(values - (low + high) / 2) > (0.5 + _MARGIN) * (high - low)
        if beyond.any():
            warn(
                f"The future {name} of {values[beyond][0]:g} lies outside the training units' {low:.4g} to {high:.4g}."
                " auto knows no physical law, so such units are marked as doubtful. Fit a model with a stress law."
            )
        outside |= beyond.any((1, 2))
    return outside
