"""Starting values for a model's stress laws, which the model's own guess then builds on."""

import numpy as np
from jaxtyping import Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import gaps
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.space import Freeze, frozen
from jaxprog.methods.state_space.preparation import with_own_loads
from jaxprog.model.base import Model
from jaxprog.model.parameters import parameters
from jaxprog.model.stress import Arrhenius

Column = Float[np.ndarray, " rows"]

_MOST_UNITS = 256
_POWERS = 2.0 ** np.linspace(-2, 2, 9)
# The logarithm of the speed at the highest load over that at the lowest, mildest first so that it wins ties.
_SPANS = np.array(sorted(np.linspace(-14, 14, 57), key=abs))


def with_stress_started(model: Model, fleet: Fleet, freeze: Freeze = ()) -> Model:
    """The model with coefficients under which all units follow one curve of effective age most nearly.

    The reference moves to a test load at which effective ages are about as large as the calendar's. There the
    other parameters are well scaled, and far less correlated with the coefficients than at a distant use load.
    """
    if not model.stress or not (fleet.observed & (fleet.time > 0)).any():
        return model
    model, free = frozen(model, freeze)
    rows = with_own_loads(model, fleet)
    rows = rows.take(np.unique(rows.owner[rows.usable[:, 0] & (rows.time > 0)]))
    dt = gaps(rows)
    loads = [rows.loads[:, model.load_names.index(law.load)] for law in model.stress]
    fitted = [f"stress.{index}.{law.coefficient_name}" in free for index, law in enumerate(model.stress)]

    laws, exposures = [], []
    for law, load, is_fitted in zip(model.stress, loads, fitted, strict=True):
        running = (dt > 0) & law.runs(load)
        if is_fitted and len(np.unique(load[running])) < 2:
            raise InputError(
                f"Every unit aged at the same {law.load}, so its effect cannot be estimated. Add units at another"
                f" level, or give {law.coefficient_name} and pass freeze='stress'."
            )
        if isinstance(law, Arrhenius) and law.temperature_unit == "kelvin" and load.max() < 200:
            warn(f"{law.load} is taken as kelvin but stays below 200. If it is in Celsius, say 'celsius'.")
        law = law.sized(np.ptp(load[running])) if is_fitted else law
        law = law.replace(reference=np.median(load[running])) if law.reference is None else law
        laws.append(law)
        exposures.append(law.exposure(np.where(running, load, np.median(load[running]))))
        dt = dt * running

    coefficients = np.array([getattr(law, law.coefficient_name) for law in laws])
    coefficients = _search(rows, dt, np.array(exposures), coefficients, np.flatnonzero(fitted), model.load_names)
    laws = [law.replace(**{law.coefficient_name: value}) for law, value in zip(laws, coefficients, strict=True)]

    declared = parameters(model).items()
    anchored = any(each.dimension.time and each.kind != "setting" and name not in free for name, each in declared)
    if model.guesses_rates and not anchored:
        time = np.bincount(rows.owner, dt)
        usual = np.array([np.bincount(rows.owner, dt * load)[time > 0] / time[time > 0] for load in loads])
        oldest = np.bincount(rows.owner, dt * np.exp(coefficients @ exposures)).max()
        speeds = np.prod([law.speed(load) for law, load in zip(laws, usual, strict=True)], axis=0)
        best = usual[:, np.abs(np.log(oldest / speeds / rows.time.max())).argmin()]
        laws = [law.replace(reference=float(f"{load:.10g}")) for law, load in zip(laws, best, strict=True)]
    return model.replace(stress=tuple(laws))


def _search(
    rows: Fleet,
    dt: Column,
    exposures: Float[np.ndarray, "laws rows"],
    coefficients: Float[np.ndarray, " laws"],
    fitted: np.ndarray,
    names: tuple[str, ...],
) -> Float[np.ndarray, " laws"]:
    """One coefficient at a time over a grid, for the least scatter about a power of effective age."""
    if not len(fitted):
        return coefficients
    exposures = exposures - exposures.mean(1, keepdims=True)
    spreads = np.ptp(exposures, axis=1)
    if np.linalg.matrix_rank(exposures[fitted] / spreads[fitted, None], rtol=1e-6) < len(fitted):
        raise InputError(
            f"{listing(names)} change together, so their effects cannot be told apart. Test another combination, or"
            " freeze one of the laws."
        )
    sample = np.isin(rows.owner, np.random.default_rng(0).permutation(len(rows))[:_MOST_UNITS])
    rows, dt, exposures = rows.keep(sample), dt[sample], exposures[:, sample]
    seen = rows.usable[:, 0]
    # Each unit has its own level, unless most were read only once.
    group = rows.owner[seen] * (seen.sum() >= 2 * np.count_nonzero(rows.lengths))

    def centred(column: Column) -> Column:
        return column - (np.bincount(group, column) / np.maximum(np.bincount(group), 1))[group]

    values = centred(np.clip(rows.values[seen, 0], *np.quantile(rows.values[seen, 0], [0.005, 0.995])))

    def explained(coefficients: np.ndarray) -> float:
        total = np.append(0, np.cumsum(dt * np.exp(coefficients @ exposures)))
        age = (total[1:] - total[rows.offsets[rows.owner]])[seen]
        curves = (centred((age / age.max()) ** power) for power in _POWERS)
        return max((curve @ values) ** 2 / (curve @ curve + 1e-300) for curve in curves)

    coefficients = np.where(np.isin(np.arange(len(coefficients)), fitted), 0, coefficients)
    for index in np.tile(fitted, 1 if len(fitted) == 1 else 3):
        trials = np.tile(coefficients, (len(_SPANS), 1))
        trials[:, index] = _SPANS / spreads[index]
        coefficients = max(trials, key=explained)
    return coefficients
