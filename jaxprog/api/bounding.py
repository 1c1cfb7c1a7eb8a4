"""The verbs `life_bounds`, `thermal_index` and `compare_models`."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxprog import core
from jaxprog.api import auto_checks
from jaxprog.api.arguments import as_fleet, check_confidence
from jaxprog.api.auto_checks import network_of
from jaxprog.api.fitting import fit as fit_model
from jaxprog.api.predicting import level_for_new_units
from jaxprog.core.predicting import ArrayLoad, first_loads
from jaxprog.data.fleet import Fleet
from jaxprog.data.lazy import pd
from jaxprog.data.quantities import Hours, time_unit
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, warn
from jaxprog.life.scenarios import load_rules
from jaxprog.methods.auto.destructive import is_destructive, ranked_paths
from jaxprog.methods.auto.selection import Auto
from jaxprog.methods.choice import to_fit
from jaxprog.model.base import Model
from jaxprog.model.names import describe
from jaxprog.model.schedules import Load, Schedule, future_of
from jaxprog.model.stress import Arrhenius, Stress, as_laws
from jaxprog.models.paths.model import PathModel
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.numerics.tracing import Result
from jaxprog.numerics.vectorising import evenly
from jaxprog.qualification.extrapolation import warn_of_use
from jaxprog.qualification.stress_choice import in_words, usual_law, varying_loads
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.runtime.compilation import call_compiled, low_optimisation
from jaxprog.survival.lives.predictor import FittedDistribution

Numbers = float | Sequence[float] | np.ndarray

_MOST_DRAWS = 256
# Path models of a destructive test are compared if they are the best two, or within this of the lowest BIC.
_PLAUSIBLE, _MOST_PATHS = 6.0, 4
_USUAL_LIFE = Hours(100_000.0)


class ThermalIndex(core.Interval):
    """An interval of temperatures, which also states the `life` that it refers to."""

    life: float = np.nan
    basis: str = ""

    def __repr__(self) -> str:
        return f"Thermal index {self.estimate:.4g} ({self.lower:.4g} to {self.upper:.4g}) {self.basis}"


def life_bounds(
    fit: Fit,
    threshold: float | str | None = None,
    *,
    load: Load | None = None,
    levels: Numbers = (0.1, 0.5),
    ages: Numbers = (),
    confidence: float = 0.95,
    one_sided: bool = False,
    key: Seed = None,
) -> "pd.DataFrame":
    """Confidence bounds on the life of new units. They cover the error of the parameters, not that of the model.

    Returns a table with a row per level and age: any constant loads, quantity, level or age, estimate, lower and upper.

    Args:
        fit: the fit of a model with parameters, of a distribution of life, or of auto.
        threshold: a level of health, or a percentage of a typical new unit's, such as "70%". A distribution takes none.
        load: the use conditions, as in `lifetime`.
        levels, ages: numbers or vectors: the quantiles of life (0.1 is B10), and the ages to give the reliability at.
        confidence, one_sided: the confidence level of the interval; or, if `one_sided`, of each bound.
        key: a JAX key or an integer seed.

    Examples:
        >>> law = jp.Arrhenius("temp_c", "celsius", reference=60)
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1, stress=law)
        >>> fleet = jp.simulate(model, times=[1, 2, 3], units=30, loads={"temp_c": [[50], [60], [70]] * 10})
        >>> fit = jp.fit(model, fleet)
        >>> jp.life_bounds(fit, threshold=10, load=60, levels=0.5).estimate.round().item()
        10.0
    """
    check_confidence(confidence)
    shares, times = _vector("levels", levels, 1), _vector("ages", ages, np.inf)
    steady: dict[str, np.ndarray] = {}
    score = NormalDist().inv_cdf(confidence if one_sided else (1 + confidence) / 2)
    if isinstance(fit, Fit) and isinstance(fit.model, FittedDistribution):
        if threshold is not None or load is not None:
            raise InputError("A distribution that was fitted to lives takes no threshold and no load. Leave them out.")
        columns = fit.model.bounds(shares, times, score)[:, None]
    elif (network := network_of(fit)) is not None:
        if isinstance(load, Schedule) or callable(load):
            raise InputError("The bounds of auto take constant loads.")
        first = first_loads(network.columns.names, future_of(load, None, 1, as_key(key)))[1] if load is not None else {}
        steady = {name: column[:, 0] for name, column in first.items()}
        columns = auto_checks.bounds(fit, threshold, steady or None, shares, times, score)
    else:
        solution, (use, steady) = _solution(fit, confidence), _use(fit, load)
        options = {"load": use, "levels": shares, "ages": times, "confidence": float(confidence), "key": as_key(key)}
        found = _computed(core.life_bounds, solution, threshold, **options, one_sided=bool(one_sided))
        columns = np.concatenate([found.life, found.reliability], axis=-1)
    if np.isnan(columns).any():
        warn("Some bounds are NaN, because the life cannot be computed for some draws of the parameters.")
    names = [*(f"B{100 * share:g}" for share in shares), *["reliability"] * len(times)]
    asked = {"level": np.append(shares, times * np.nan), "age": np.append(shares * np.nan, times)}
    rows = columns.shape[1]
    table = {name: np.broadcast_to(values, rows).repeat(len(names)) for name, values in steady.items()}
    table |= {"quantity": np.tile(names, rows)}
    table |= {name: np.tile(values, rows) for name, values in asked.items() if not np.isnan(values).all()}
    return pd.DataFrame(
        table | {name: column.ravel() for name, column in zip(core.Interval._fields, columns, strict=True)}
    )


def thermal_index(
    fit: Fit,
    threshold: float | str = "50%",
    *,
    life: float = _USUAL_LIFE,
    level: float = 0.5,
    load: Mapping[str, float] | None = None,
    confidence: float = 0.95,
    one_sided: bool = False,
    key: Seed = None,
) -> core.Interval:
    """The temperature at which a quantile of life equals `life`. Returns (estimate, lower, upper) in the load's unit.

    The result's `life` is the life that it refers to, in the fleet's unit of time, and printing it says so.

    Args:
        fit: the fit of a model with one `Arrhenius` law.
        life, level: the life, in the fleet's unit of time, and its quantile. The default is 100,000 h, converted by the
            header of the fleet's times. IEC 60216 uses 20,000 h.
        load: the other loads, by name; by default at their references.
        threshold, confidence, one_sided, key: as in `life_bounds`.

    Examples:
        >>> round(jp.thermal_index(fit, threshold=10, life=10).estimate)  # After the example of jp.life_bounds.
        60
    """
    solution = _solution(fit, confidence)
    clock = fit.labels.time if fit.labels else "time"
    unit, assumed = time_unit(clock), ""
    if isinstance(life, Hours) and unit is not None and unit.kind != "hours":
        raise InputError(
            f"The default life is {life:,.0f} h, but the fleet's times are {clock!r}. Give life= in those."
        )
    if isinstance(life, Hours):
        life, assumed = (
            life / (unit.size if unit else 1),
            f", which is {life:,.0f} h" if unit else ", taken to be hours",
        )
    warn_of_use(fit, load or {}, are_new=True)
    target = {"life": _vector("life", life, np.inf)[0], "level": _vector("level", level, 1)[0]}
    options = {"load": load and dict(load), "confidence": float(confidence), "one_sided": bool(one_sided)}
    found = _computed(core.thermal_index, solution, threshold, **target, **options, key=as_key(key))
    index = ThermalIndex(*map(float, found))  # type: ignore[arg-type]
    law = next(law for law in fit.model.stress if isinstance(law, Arrhenius))
    index.life = float(target["life"])
    index.basis = f"{law.temperature_unit}, for a B{100 * level:g} life of {index.life:,.6g} in {clock!r}{assumed}"
    return index


def compare_models(
    fleet: Fleet,
    threshold: float | str,
    *,
    models: Sequence[str | Model | Fit] | None = None,
    stress: Stress | Sequence[Stress] | None = None,
    key: Seed = None,
    **options: Any,
) -> "pd.DataFrame":
    """Fit several models to `fleet`. Returns their `life_bounds` in one table, with each one's BIC minus the lowest.

    Args:
        models: names, models or fits. By default the Wiener process, the Gamma process and a power path; or, for a
            destructive test, the paths that fit about as well as the best.
        stress: the stress laws for each model that has none; by default the usual ones for the loads that vary.
        threshold, key, options: passed to `life_bounds`.

    Examples:
        >>> table = jp.compare_models(fleet, 10, models=[fit], load=60)  # After the example of jp.life_bounds.
        >>> table.quantity.tolist(), table.bic.tolist()
        (['B10', 'B50'], [0.0, 0.0])
    """
    fleet, tables, criteria = as_fleet(fleet), [], []
    laws = None if stress is None else as_laws(stress)
    for candidate in usual_models(fleet, laws, options.get("load")) if models is None else models:
        model = to_fit(candidate)
        if isinstance(model, Model) and not model.load_names and not isinstance(candidate, Fit):
            model = model.replace(stress=_laws_for(fleet, options.get("load")) if laws is None else laws)
        try:
            fit = candidate if isinstance(candidate, Fit) else fit_model(model, fleet, key=key)
            bounds = life_bounds(fit, threshold, key=key, **options)
            tables.append(bounds.assign(model=describe(fit.model), stress=in_words(fit.model.stress)))
        except InputError as error:
            if models is not None and len(models) == 1:
                raise
            warn(f"{describe(model)} is left out of the comparison: {error}")
            continue
        size = sum(np.size(fit.parameters[name]) for name in fit.estimated)
        criteria.append((size * np.log(fit.reading_count) - 2 * fit.log_likelihood, fit.reading_count))
    if not tables:
        raise InputError("No model gave bounds, so there is nothing to compare. The warnings say why.")
    scores, counts = np.transpose(criteria)
    if np.ptp(counts):
        warn("Some models used fewer readings than others, so their BIC is not comparable and is given as NaN.")
    scores = np.where(counts == counts.max(), scores, np.nan)
    table = pd.concat([each.assign(bic=gap) for each, gap in zip(tables, scores - np.nanmin(scores), strict=True)])
    return table[["model", "bic", *table.columns[:-3], "stress"]].reset_index(drop=True)


def fit_life_test(model: str | Model | Predictor, fleet: Fleet, load: Load | None, **options: Any) -> Fit:
    """A fit that has bounds. "auto" is the usual model, and a model without stress laws gets the usual ones."""
    model = to_fit(model)
    if isinstance(model, Auto):
        if is_destructive(fleet) and not isinstance(load, Mapping):
            return fit_model(model, fleet, **options)
        model = usual_models(fleet, None, load)[0]
    if isinstance(model, Model) and not model.load_names:
        model = model.replace(stress=_laws_for(fleet, load))
    return fit_model(model, fleet, **options)


def usual_models(fleet: Fleet, stress: tuple[Stress, ...] | None, load: Load | None) -> list[Model]:
    """Plausible models of a life test, the first of which is the default."""
    laws = _laws_for(fleet, load) if stress is None else stress
    if is_destructive(fleet):
        ranked = enumerate(ranked_paths(fleet, laws)[:_MOST_PATHS])
        return [model for rank, (gap, model) in ranked if rank < 2 or gap < _PLAUSIBLE]
    return [to_fit(model).replace(stress=laws) for model in ("wiener", "gamma", PathModel("power"))]  # type: ignore[union-attr]


def _laws_for(fleet: Fleet, load: Load | None) -> tuple[Stress, ...]:
    """The usual laws for the loads whose use conditions are named, or else for all that vary."""
    named = load.loads if isinstance(load, Schedule) else load
    names = list(named) if isinstance(named, Mapping) else varying_loads(fleet)
    if absent := set(names) - set(fleet.labels.numeric):
        raise InputError(f"The fleet has no load {min(absent)}. It has {', '.join(fleet.labels.numeric) or 'none'}.")
    return tuple(usual_law(fleet, name) for name in names)


def _solution(fit: Fit, confidence: float) -> core.Solution:
    check_confidence(confidence)
    if not isinstance(fit, Fit) or not isinstance(fit.model, Model):
        raise InputError('Confidence bounds need the fit of a model with parameters, such as jp.fit("wiener", fleet).')
    if fit.posterior is None:
        raise InputError(f"This fit has no posterior, which confidence bounds need. {' '.join(fit.notes)}".strip())
    if not fit.converged:
        warn("The fit did not converge, so its bounds may be wrong.")
    draws = {name: each[evenly(len(each), _MOST_DRAWS)] for name, each in fit.posterior.samples.items()}
    return core.Solution(fit.model, *[np.zeros(())] * 4, draws)  # type: ignore[arg-type, call-arg]


def _vector(name: str, numbers: Numbers, most: float) -> np.ndarray:
    try:
        vector = np.atleast_1d(np.asarray(numbers, np.float64))
    except (TypeError, ValueError):
        vector = np.array([np.nan])
    if vector.ndim > 1 or not ((vector > 0) & (vector < most)).all():
        raise InputError(f"{name} must be above 0 and below {most:g}, not {numbers!r}.")
    return vector


def _use(fit: Fit, load: Load | None) -> tuple[ArrayLoad, dict[str, np.ndarray]]:
    """The load as the core takes it, and its values by name if it is steady."""
    model = fit.model
    if callable(load):
        raise InputError("Confidence bounds take constant loads or a jp.Schedule, not a function that samples loads.")
    future, first = first_loads(model.load_names, future_of(load, None, 1, as_key(None)))
    loads = getattr(future, "loads", {})
    for rule in load_rules(model, loads):
        if rule.name in loads and (wrong := ~rule.accepts(loads[rule.name])).any():
            raise InputError(f"In the use conditions, {rule.fault(loads[rule.name][wrong][0])}.")
    warn_of_use(fit, loads, are_new=True)
    steady = {name: column[:, 0] for name, column in first.items()}
    return (load, {}) if isinstance(load, Schedule) else (steady or None, steady)


def _computed(
    verb: Callable[..., Result], solution: core.Solution, threshold: Threshold | None, **options: object
) -> Result:
    """A verb of the core, in float64 and on the host."""
    if threshold is None:
        raise InputError("This fit needs a threshold: the level of health at which a unit fails.")
    level = level_for_new_units(solution.model, threshold)
    with jax.enable_x64(True), low_optimisation():
        return jax.device_get(call_compiled(_with_options, verb, solution, level, options))


def _with_options(verb: Callable[..., Result], solution: core.Solution, threshold: ArrayLike, options: dict) -> Result:
    return verb(solution, threshold, **options)
