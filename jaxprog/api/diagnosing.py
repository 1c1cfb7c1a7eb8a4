"""The verb `diagnose`."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jaxprog.api import auto_checks
from jaxprog.api.arguments import fleet_for
from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.data.padding import gaps, padded
from jaxprog.data.ragged import seeds_of
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import filter_for, scale_for
from jaxprog.inference.filters.sigma_points import UnscentedFilter
from jaxprog.methods.state_space.preparation import lacks_loads, prepared, readable, with_own_loads
from jaxprog.model.base import Model
from jaxprog.model.dynamics import prefers_particles, require_gaussian
from jaxprog.model.parameters import to_internal
from jaxprog.numerics.draws import Key, Seed, as_key
from jaxprog.qualification.diagnostics import CONDITION, departures, quantile_residuals
from jaxprog.results.diagnostics import Diagnostics
from jaxprog.results.fit import Fit
from jaxprog.runtime.batching import map_units
from jaxprog.runtime.compilation import call_compiled, low_optimisation
from jaxprog.screening.training import screened_training

_MOST_CONDITIONS = 16


def diagnose(fit: Fit, fleet: Fleet, *, key: Seed = None) -> Diagnostics:
    """Check a `fit` against the `fleet` that it was fitted to. The seed `key` randomises censored readings' residuals.

    Returns `Diagnostics`: a residual per reading, and a test of whether the stress laws hold at every test condition.
    A fit of auto gives one residual per unit, for its predicted life.

    Examples:
        >>> checks = jp.diagnose(fit, fleet)  # After the example of jp.life_bounds.
        >>> len(checks.residuals), round(checks.residuals.residual.std()), len(checks.speeds)
        (90, 1, 3)
    """
    if isinstance(fit, Fit) and auto_checks.network_of(fit) is not None:
        fleet = fleet_for(fit, fleet)
        fleet = fleet if fit.screens is None else screened_training(fit.screens, fleet).fleet
        return auto_checks.diagnostics(fit, fleet, as_key(key))
    if not isinstance(fit, Fit) or not isinstance(model := fit.model, Model):
        raise InputError(
            'Diagnostics need the fit of auto or of a model with parameters, such as jp.fit("wiener", fleet). To check'
            " another kind of fit, use jp.backtest."
        )
    fleet = as_fitted(fit, fleet_for(fit, fleet))
    result = Diagnostics(model, fleet.labels, _residuals(model, fleet, as_key(key)))
    return _with_speeds(result, fit, with_own_loads(model, fleet), as_key(key)) if model.stress else result


def as_fitted(fit: Fit, fleet: Fleet) -> Fleet:
    """Drop what the fit left out: implausible readings, units that lack a load, and identical readings at age 0."""
    fleet = readable(fit.model, fleet if fit.screens is None else screened_training(fit.screens, fleet).fleet, np.nan)
    at_birth = fleet.usable[:, 0] & (fleet.time == 0)
    if len(np.unique(fleet.values[at_birth, 0])) == 1 and fleet.usable.sum() > fit.reading_count:
        fleet = fleet.replace(values=np.where(at_birth[:, None], np.nan, fleet.values))
    is_read = np.bincount(fleet.owner, fleet.observed, len(fleet)) > 0
    return fleet.take(np.flatnonzero(is_read & ~lacks_loads(fit.model, with_own_loads(fit.model, fleet))))


def residual_scores(model: Model, fleet: Fleet, key: Key) -> tuple[Fleet, Float[np.ndarray, " readings"]]:
    """The rows that the model steps through, and the normal score of each of their readings in the first channel."""
    # A heavy-tailed model is judged by its scale, so that the readings which it discounts stand out.
    model, filter = model.replace(noise_shape=None), filter_for(model.replace(noise_shape=None), None)
    if not (filter.takes_censoring(model) and (prefers_particles(model) or not filter.heavy)):
        require_gaussian(model, "A residual", "To check the fit, use jp.backtest.")
        filter = UnscentedFilter()
    rows, scale = prepared(model, fleet), scale_for(model)
    with jax.enable_x64(True):
        items = padded(rows, scale), seeds_of(rows)
        scores = map_units(quantile_residuals, (to_internal(model, scale), filter, key), items, floats_per_unit=9999)
    return rows, scores[np.arange(scores.shape[1]) < rows.lengths[:, None]][rows.usable[:, 0]]


def _residuals(model: Model, fleet: Fleet, key: Key) -> "pd.DataFrame":
    rows, scores = residual_scores(model, fleet, key)
    # Readings at one age may have become one, so each row is found again by its unit and its age.
    stamps = fleet.owner + 1j * fleet.time
    source = np.searchsorted(stamps, (rows.owner + 1j * rows.time)[rows.usable[:, 0]]).clip(max=len(stamps) - 1)
    table = fleet.replace(censored=None).to_frame().iloc[source][["unit", "time", *fleet.labels.loads]]
    return table.assign(censored=rows.sides[rows.usable[:, 0]], residual=scores).reset_index(drop=True)


def _with_speeds(result: Diagnostics, fit: Fit, fleet: Fleet, key: Key) -> Diagnostics:
    model = result.model
    names = tuple(dict.fromkeys(law.load for law in model.stress))
    loads = fleet.loads[:, : len(names)]
    ageing = (gaps(fleet) > 0) & (model.speed(fleet.loads) > 0)
    conditions, position = np.unique(loads[ageing], axis=0, return_inverse=True)
    if not 2 <= len(conditions) <= _MOST_CONDITIONS:
        told = f"The stress laws were not tested: that needs 2 to {_MOST_CONDITIONS} conditions, not {len(conditions)}."
        return dataclasses.replace(result, notes=(told,))
    # The fastest condition is the best known, so it comes first and the others are measured against it.
    speeds = model.speed(conditions)
    order, numbers = np.argsort(-speeds), np.zeros(len(ageing))
    numbers[ageing] = np.argsort(order)[position.ravel()]
    labels = dataclasses.replace(fleet.labels, loads=(*fleet.labels.loads, CONDITION))
    numbered = fleet.replace(loads=np.column_stack([fleet.loads, numbers]), labels=labels)
    with jax.enable_x64(True), low_optimisation():
        given = model, fit.estimated, numbered.to_readings(), len(conditions), key
        found = jax.device_get(call_compiled(departures, *given))
    if not abs(found.log_likelihood - fit.log_likelihood) < 0.5:
        told = "The stress laws were not tested, because the model was fitted to other readings than these."
        return dataclasses.replace(result, notes=(told,))

    by_law, margin = speeds[order] / speeds.max(), 1.96 * found.errors
    with np.errstate(over="ignore"):
        own = {
            name: by_law * np.exp(found.offsets + side * margin)
            for name, side in {"own": 0, "lower": -1, "upper": 1}.items()
        }
    table = pd.DataFrame(dict(zip(names, conditions[order].T, strict=True)) | {"by_law": by_law} | own)
    notes = {
        "There are too few conditions, or too few units, to test the stress laws.": np.isnan(found.p_value),
        "The fit with one speed per condition did not converge, so the test may miss a wrong law.": not found.converged,
    }
    test = {"statistic": float(found.statistic), "p_value": float(found.p_value)}
    return dataclasses.replace(result, speeds=table, notes=tuple(filter(notes.get, notes)), **test)  # type: ignore[arg-type]
