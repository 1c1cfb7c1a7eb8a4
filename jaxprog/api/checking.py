"""What every fit records of its training fleet, and its check against those readings."""

import dataclasses
import warnings

import numpy as np
from jaxtyping import Float, Int

from jaxprog.api.diagnosing import as_fitted, residual_scores
from jaxprog.data.conditions import ignored_by_wear
from jaxprog.data.fleet import Fleet
from jaxprog.data.quantities import temperature_scale
from jaxprog.errors import InputError, JaxprogWarning, listing, warn
from jaxprog.model.base import Model
from jaxprog.model.stress import Arrhenius
from jaxprog.numerics.draws import Key
from jaxprog.numerics.vectorising import evenly
from jaxprog.results.fit import Fit
from jaxprog.runtime.compilation import low_optimisation

_MOST_UNITS, _UNITS_COMPARED, _FEWEST_RESIDUALS, _AGE_BANDS = 64, 4096, 30, 8


def checked(fit: Fit, fleet: Fleet, used: Fleet, key: Key) -> Fit:
    """The fit with its fleet's headers and tested loads, and with a note on anything in the fleet that it misses.

    `used` is the fleet as it passed the screen.
    """
    fit = dataclasses.replace(fit, labels=fleet.labels)
    if not isinstance(model := fit.model, Model) or hasattr(model, "cause_names"):
        return fit
    tested: dict[str, tuple[float, float]] = {}
    for law in model.stress:
        loads = fleet.loads[:, fleet.labels.loads.index(law.load)]
        loads = loads[law.accepts(loads) & law.runs(loads) & (fleet.time > 0)]
        tested |= {law.load: (float(loads.min()), float(loads.max()))} if len(loads) else {}
        if isinstance(law, Arrhenius):
            scale, is_guess = temperature_scale(law.load, loads)
            if scale != law.temperature_unit and not is_guess and law.temperature_unit == "celsius":
                warn(f"{law.load} is taken as celsius, but its header or its values suggest {scale}.")
    modelled = (
        fleet.labels.numeric
        if model.has_users_code
        else (*model.load_names, *(each.name for each in model.load_ranges))
    )
    ignored = ignored_by_wear(fleet.take(evenly(len(fleet), _UNITS_COMPARED)), modelled)
    notes = [f"The units' wear differs with {listing(ignored)}, which this model does not use."] * bool(ignored)
    faults, is_severe = _faults(dataclasses.replace(fit, screens=None), used.take(evenly(len(used), _MOST_UNITS)), key)
    if faults:
        notes.append(f"The model fits these readings poorly: {'; '.join(faults)}. Compare other models by jp.backtest.")
        if is_severe:
            warn(notes[-1])
    return dataclasses.replace(fit, tested=tested, ignored=ignored, notes=(*fit.notes, *notes))


def _faults(fit: Fit, fleet: Fleet, key: Key) -> tuple[list[str], bool]:
    """What the errors of predicting each reading from those before it show, and whether that is severe.

    Most measured wear departs from a simple model's shape. It is severe if the errors are larger than the model's own.
    """
    if not np.isfinite(fit.log_likelihood):
        return [], False
    try:
        # The fit has warned of these readings already.
        with warnings.catch_warnings(action="ignore", category=JaxprogWarning), low_optimisation():
            rows, scores = residual_scores(fit.model, as_fitted(fit, fleet), key)
    except InputError:  # The model has no residuals.
        return [], False
    known = np.isfinite(scores)
    if known.sum() < _FEWEST_RESIDUALS:
        return [], False
    return _patterns(scores[known], rows.owner[rows.usable[:, 0]][known], rows.time[rows.usable[:, 0]][known])


def _patterns(
    scores: Float[np.ndarray, " rows"], owner: Int[np.ndarray, " rows"], time: Float[np.ndarray, " rows"]
) -> tuple[list[str], bool]:
    """Under the right model the scores are independent and standard normal. Each limit allows for chance."""
    size = float(np.median(np.abs(scores))) / 0.6745
    scores, chance = scores.clip(-3 * max(size, 1), 3 * max(size, 1)), 4 / np.sqrt(len(scores))
    follows, power = np.diff(owner) == 0, np.mean(scores**2) + 1e-300
    persistence = np.sum((scores[1:] * scores[:-1])[follows]) / max(follows.sum(), _FEWEST_RESIDUALS) / power
    band = np.searchsorted(np.quantile(time, np.arange(1, _AGE_BANDS) / _AGE_BANDS), time)
    by_age = np.mean((np.bincount(band, scores) / np.maximum(np.bincount(band), 1))[band] ** 2) / power
    found = {
        f"its errors are {size:.2g} times as large as it expects": size > 1.5 + chance,
        f"each error repeats the one before (correlation {persistence:.2f})": persistence > 0.3 + chance,
        f"{by_age:.0%} of its squared error follows age, so wear has another shape": by_age > 0.2 + 2 * chance**2,
    }
    return list(filter(found.get, found)), bool(size > 1.5 + chance)
