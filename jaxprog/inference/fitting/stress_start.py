"""Starting values for a model's stress laws. The model's own `guess` then starts its other parameters."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxprog.errors import InputError, listing, warn
from jaxprog.model.base import Model
from jaxprog.model.parameters import parameters
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity
from jaxprog.model.stress import Arrhenius, Stress
from jaxprog.numerics.segments import centred_by_unit
from jaxprog.numerics.tracing import is_traced, library

Table = Float[Array | np.ndarray, "units rows"]
Exposures = Float[Array | np.ndarray, "units rows laws"]

_MOST_UNITS = 256
_POWERS = 2.0 ** np.linspace(-2, 2, 9)
# The logarithm of the speed at the highest load over that at the lowest, mildest first so that it wins ties.
_SPANS = np.array(sorted(np.linspace(-14, 14, 57), key=abs))


def with_stress_started(model: Model, free: tuple[str, ...], rows: Rows) -> Model:
    """The model with the coefficients under which all units most nearly follow one curve of effective age.

    The reference load moves to a test load at which effective ages are about as large as calendar ages. There the
    other parameters are well scaled, and far less correlated with the coefficients than at a distant use load.

    Loads that cannot identify a coefficient raise an error if they can be read, which traced ones cannot.
    """
    xp = library(model, rows)
    is_read = (~xp.isnan(rows.value[..., 0]) & (rows.time > 0)).any(1)
    if not model.stress or (xp is np and not is_read.any()):
        return model
    dt = rows.dt * is_read[:, None]
    loads = [rows.load[..., model.load_names.index(law.load)] for law in model.stress]
    fitted = [index for index, law in enumerate(model.stress) if f"stress.{index}.{law.coefficient_name}" in free]

    laws, columns = [], []
    for index, (law, load) in enumerate(zip(model.stress, loads, strict=True)):
        running = (dt > 0) & law.runs(load)
        if xp is np:
            _check_levels(law, load[running], index in fitted)
        levels = xp.where(running, load, np.nan)
        middle, spread = xp.nanmedian(levels), xp.nanmax(levels) - xp.nanmin(levels)
        law = law.sized(xp.where(spread > 0, spread, 1)) if index in fitted else law
        laws.append(law.replace(reference=middle) if law.reference is None else law)
        columns.append(laws[-1].exposure(xp.where(running, load, middle)))
        dt = dt * running

    exposures = xp.stack(columns, axis=-1)
    if xp is np and len(fitted) > 1:
        _check_independent(exposures[dt > 0][:, fitted], model.load_names)
    coefficients = xp.array([getattr(law, law.coefficient_name) for law in laws])
    coefficients = _search(rows.value[..., 0], is_read, dt, exposures, coefficients, fitted)
    laws = [law.replace(**{law.coefficient_name: value}) for law, value in zip(laws, coefficients, strict=True)]

    declared = parameters(model).items()
    has_fixed_rate = any(each.dimension.time and each.kind != "setting" and name not in free for name, each in declared)
    if model.guesses_rates and not has_fixed_rate:
        usual = [_time_average(load, dt) for load in loads]
        speeds = xp.array([law.speed(load) for law, load in zip(laws, usual, strict=True)]).prod(0)
        oldest = (dt * xp.exp(exposures @ coefficients)).sum(1).max() / (rows.time * is_read[:, None]).max()
        best = xp.nanargmin(xp.abs(xp.log(oldest / xp.where(dt.any(1), speeds, np.nan))))
        laws = [law.replace(reference=load[best]) for law, load in zip(laws, usual, strict=True)]
    return model.replace(stress=tuple(laws))


def _time_average(load: Table, dt: Table) -> Quantity:
    """Each unit's mean load. A constant load is returned exactly."""
    xp = library(load, dt)
    typical = xp.take_along_axis(load, dt.argmax(1)[:, None], axis=1)
    return typical[:, 0] + xp.where(dt > 0, dt * (load - typical), 0).sum(1) / xp.where(dt.any(1), dt.sum(1), 1)


def _check_levels(law: Stress, levels: Quantity, is_fitted: bool) -> None:
    if is_fitted and len(np.unique(levels)) < 2:
        raise InputError(
            f"Every unit aged at the same {law.load}, so its effect cannot be estimated. Add units at another"
            f" level, or give {law.coefficient_name} and pass freeze='stress'."
        )
    if isinstance(law, Arrhenius) and law.temperature_unit == "kelvin" and levels.max(initial=0) < 200:
        warn(f"{law.load} is taken as kelvin but stays below 200. If it is in Celsius, say 'celsius'.")


def _check_independent(exposures: Float[np.ndarray, "n laws"], names: tuple[str, ...]) -> None:
    centred = exposures - exposures.mean(0)
    if np.linalg.matrix_rank(centred / np.abs(centred).max(0).clip(1e-300), rtol=1e-6) < exposures.shape[1]:
        raise InputError(
            f"{listing(names)} change together, so their effects cannot be told apart. Test another combination, or"
            " freeze one of the laws."
        )


def _search(
    values: Table,
    is_read: Bool[Array | np.ndarray, " units"],
    dt: Table,
    exposures: Exposures,
    given: Quantity,
    fitted: list[int],
) -> Quantity:
    """Try one coefficient at a time over a grid, for the least scatter about a power of effective age."""
    if not fitted:
        return given
    xp, spreads = library(values, dt, exposures), exposures.max((0, 1)) - exposures.min((0, 1))
    sample = np.random.default_rng(0).permutation(len(dt))[:_MOST_UNITS]
    values, dt, exposures = values[sample], dt[sample], exposures[sample] - exposures.mean((0, 1))
    seen = ~xp.isnan(values) & is_read[sample, None]
    limits = xp.nanquantile(xp.where(seen, values, np.nan), xp.array([0.005, 0.995]))
    values = centred_by_unit(xp.clip(values, *limits), seen)

    def explained(coefficients: Quantity) -> Quantity:
        age = xp.cumsum(dt * xp.exp(exposures @ coefficients), axis=1) * seen
        curves = xp.array([centred_by_unit((age / age.max()) ** power, seen) for power in _POWERS])
        return xp.max((curves * values).sum((1, 2)) ** 2 / (curves**2).sum((1, 2)).clip(1e-30))

    places = np.arange(len(given))
    coefficients = xp.where(np.isin(places, fitted) & (spreads > 0), 0, given)
    for index in fitted * (1 if len(fitted) == 1 else 3):
        is_varied = (places == index) & (spreads > 0)
        trials = xp.where(is_varied, _SPANS[:, None] / xp.where(is_varied, spreads, 1), coefficients)
        scores = jax.lax.map(explained, trials) if is_traced(trials) else np.array([*map(explained, trials)])
        coefficients = trials[scores.argmax()]
    return coefficients
