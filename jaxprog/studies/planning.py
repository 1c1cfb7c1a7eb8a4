"""The verb `plan` and its result: the accelerated test that estimates a quantile of life most precisely."""

import itertools
from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog.api.predicting import level_for_new_units
from jaxprog.data.lazy import pd
from jaxprog.errors import InputError, listing, warn
from jaxprog.inference.fitting.base import fitter_for, is_read_once
from jaxprog.inference.fitting.space import Freeze, Space, frozen
from jaxprog.model.base import Model, has_life_law
from jaxprog.model.parameters import assign, parameters
from jaxprog.numerics.draws import Seed, as_key
from jaxprog.qualification.optimal_design import (
    Groups,
    Limits,
    best_groups,
    log_quantile,
    reading_moments,
    variance_per_unit,
)
from jaxprog.results.export import rounded
from jaxprog.results.fit import Fit
from jaxprog.results.summaries import Tabular, counted
from jaxprog.runtime.batching import map_units
from jaxprog.runtime.compilation import call_compiled, low_optimisation
from jaxprog.studies.design import check_count
from jaxprog.studies.replication import named_entries
from jaxprog.studies.running import study

_USUAL_READINGS = 6


class Plan(Tabular):
    """An accelerated test, as groups of units that are treated alike.

    Attributes:
        fixed: the parameters that the plan takes as known. Give them to `fit` as `freeze`.
        life: the quantile of life in use, under the planning model.
        standard_error: that of its logarithm, which is about its relative error.
        equal_allocation: the same for three even levels of each load, even times and groups of one size.
    """

    model: Model
    fixed: tuple[str, ...]
    threshold: float
    use: dict[str, np.ndarray]
    level: float
    group_loads: Float[np.ndarray, "groups loads"]
    group_times: Float[np.ndarray, "groups readings"]
    counts: Int[np.ndarray, " groups"]
    life: float
    standard_error: float
    equal_allocation: float

    @property
    def times(self) -> Float[np.ndarray, "units readings"]:
        """A row for each unit, as `simulate` and `study` take them."""
        return self.group_times.repeat(self.counts, axis=0)

    @property
    def loads(self) -> dict[str, Float[np.ndarray, "units 1"]]:
        """Each unit's loads, as `simulate` and `study` take them."""
        return dict(zip(self.use, self.group_loads.repeat(self.counts, axis=0).T[..., None], strict=True))

    def to_frame(self) -> "pd.DataFrame":
        """A row per group: its loads, its number of units, and the times at which they are read."""
        times = [", ".join(f"{time:g}" for time in row) for row in self.group_times]
        return pd.DataFrame(self.group_loads, columns=list(self.use)).assign(units=self.counts, times=times)

    def confirm(self, replications: int = 500, *, key: Seed = None) -> float:
        """The standard error over `replications` simulated tests. Unlike `standard_error`, it holds for few units."""
        sizes: dict[str, Any] = {"replications": replications, "test_units": 1, "at": float(self.group_times.max())}
        runs = study(self.model, self.times, len(self.times), loads=self.loads, freeze=self.fixed, key=key, **sizes)
        table = runs.by_replication().query("~failed")
        estimates = {}
        for name, each in parameters(self.model).items():
            if set(columns := [f"{entry}:estimate" for entry in named_entries(name, each.value)]) <= set(table):
                estimates[name] = table[columns].to_numpy().reshape(-1, *np.shape(each.value))
        shared = self.model, self.threshold, self.use, self.level, as_key(key)
        logs = map_units(_log_life, shared, (estimates,), heavy=not has_life_law(self.model), precise=True)
        if lost := replications - int(np.isfinite(logs).sum()):
            warn(f"{lost} of {replications} simulated tests gave no finite life above zero, and are left out.")
        return float(np.std(logs[np.isfinite(logs)], ddof=1))

    def _heading(self) -> tuple[str, int]:
        return self.heading, len(self.counts)

    @property
    def heading(self) -> str:
        return (
            f"Plan for {counted(self.counts.sum(), 'unit')}. B{100 * self.level:g} of about {rounded(self.life)} would"
            f" be known to a factor of {np.exp(min(1.96 * self.standard_error, 99)):.3g} with 95% confidence.\nStandard"
            f" error of its logarithm: {self.standard_error:.3g}; with equal allocation, {self.equal_allocation:.3g}"
        )


def _log_life(model: Model, threshold: Array, use: dict, level: Array, key: PRNGKeyArray, values: dict) -> Array:
    return log_quantile(assign(model, values), threshold, use, level, key)


def plan(
    model: Model | Fit,
    threshold: float | str,
    *,
    load: float | Mapping[str, float],
    allowed: tuple[float, float] | Mapping[str, tuple[float, float]],
    units: int,
    duration: float,
    level: float = 0.1,
    readings: int | None = None,
    middle: float = 0.0,
    freeze: Freeze | None = None,
    key: Seed = None,
) -> Plan:
    """Returns the `Plan` of loads, units and reading times that gives a life quantile the least standard error.

    Args:
        model: the planning values, with a stress law for each load; or a fit to a pilot test. A standard deviation of
            0 is taken as known.
        threshold, load, key: as in `life_bounds`, with one value of each load.
        allowed: the lowest and highest load of the test, by name if there are several.
        units, duration: how many units can be tested, and for how long.
        level: the quantile to estimate; 0.1 is B10.
        readings: the number per unit. By default 1 for a model of a destructive test, and otherwise 6.
        middle: the share of units at a load midway between the others, such as 0.2. It costs some precision, but
            without it the test cannot show that the stress law is wrong.
        freeze: parameters that will not have to be estimated.

    Examples:
        >>> # After the example of jp.life_bounds.
        >>> jp.plan(model, 10, load=40, allowed=(50, 90), units=30, duration=3, readings=3).times.shape
        (30, 3)
    """
    model, free = _planning_model(model, freeze)
    readings = (1 if is_read_once(model) else _USUAL_READINGS) if readings is None else readings
    use, ranges = _by_name("load", load, model, ()), _by_name("allowed", allowed, model, (2,))
    _check(model, ranges, units, duration, level, readings, middle)
    lowest, highest = np.transpose(list(ranges.values()))
    target: tuple = level_for_new_units(model, threshold), use, float(level), as_key(key)

    with jax.enable_x64(True), low_optimisation():
        from_zero = bool(call_compiled(reading_moments, model, np.zeros(1), lowest)[1][0, 0] > 0)
        space = Space(model, free if from_zero else tuple(name for name in free if name not in model.pinned(1.0)))
        log_life, gradient = jax.device_get(call_compiled(_target, space, *target))
        if not np.isfinite(log_life + gradient.sum()):
            raise InputError(
                f"Under the planning model that quantile of life is {np.exp(log_life):g}. Check the threshold."
            )
        limits = Limits(lowest, highest, float(duration), readings, from_zero, float(middle) or None)  # type: ignore[arg-type]
        best = jax.device_get(call_compiled(best_groups, space, gradient, limits, as_key(key)))
        groups, counts = _rounded(best, limits, units)
        errors = [
            float(call_compiled(variance_per_unit, space, gradient, each) / units) ** 0.5
            for each in (groups, _equal_allocation(limits))
        ]
    if not errors[0] < 1:
        warn(
            f"Even with this plan the life is uncertain by a factor of {np.exp(min(1.96 * errors[0], 99)):.2g}, so its"
            " standard error is only a rough guide. Allow more units, more time or a higher load."
        )
    fixed = tuple(name for name, each in parameters(model).items() if name not in space.free and each.kind != "setting")
    return Plan(model, fixed, *target[:3], groups.loads, groups.times, counts, float(np.exp(log_life)), *errors)  # type: ignore[arg-type, call-arg]


def _target(space: Space, *target: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda point: log_quantile(space.model(point), *target))(jnp.zeros(space.size))


def _planning_model(source: Model | Fit, freeze: Freeze | None) -> tuple[Model, tuple[str, ...]]:
    """The model and the parameters that the test is to estimate."""
    model = source.model if isinstance(source, Fit) else source
    if not isinstance(model, Model) or not model.stress or model.longest_step is not None:
        raise InputError(
            "A plan needs a model with its parameters and a stress law, and without max_step, as in"
            " jp.WienerProcess(drift=0.01, diffusion=0.1, stress=jp.Arrhenius('temp_c', 'celsius', reference=60))."
        )
    model, free = frozen(model, freeze)
    declared = parameters(model)
    if isinstance(source, Fit):
        free = tuple(name for name in free if name in source.estimated)
    free = tuple(name for name in free if declared[name].kind != "positive" or np.any(declared[name].value))
    # Without two spreads there is nothing to correlate.
    varying = np.count_nonzero(np.diag(model.initial().covariance))
    return model, tuple(name for name in free if declared[name].kind != "correlation" or varying > 1)


def _by_name(option: str, given: object, model: Model, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    names, form = model.load_names, "a pair of numbers" if shape else "a number"
    named = given if isinstance(given, Mapping) else {names[0]: given}
    try:
        values = {name: np.asarray(named[name], np.float64).reshape(shape) for name in names}
    except (KeyError, TypeError, ValueError):
        values = {}
    if set(values) != set(named) or not values:
        raise InputError(f"{option} must give {form} for each of the model's loads, by name: {listing(names)}.")
    for rule in model.load_ranges:
        if (wrong := ~rule.accepts(np.atleast_1d(values[rule.name]))).any():
            raise InputError(f"In {option}, {rule.fault(np.atleast_1d(values[rule.name])[wrong][0])}.")
    return values


def _check(model: Model, ranges: dict, units: int, duration: float, level: float, readings: int, middle: float) -> None:
    check_count("units", units)
    check_count("readings", readings)
    for name, number, most in [("duration", duration, np.inf), ("level", level, 1), ("middle", middle or 0.1, 0.5)]:
        if not (isinstance(number, Real) and 0 < number < most):
            raise InputError(f"{name} must be above 0 and below {most:g}, not {number!r}.")
    if backwards := [name for name, (low, high) in ranges.items() if low >= high]:
        raise InputError(f"allowed takes the lowest load and then a higher one. Check that of {listing(backwards)}.")
    if units < len(ranges) + 3:
        raise InputError(f"A test of these loads needs at least {len(ranges) + 3} units.")
    if fitter_for(model, None).fixed_if_read_once(model) and (readings == 1) != is_read_once(model):
        raise InputError(
            f"This path model does not suit readings={readings}. With one reading per unit, its only standard deviation"
            " must be intercept_sd. With several readings per unit, it needs noise_sd."
        )


def _rounded(groups: Groups, limits: Limits, units: int) -> tuple[Groups, np.ndarray]:
    """With loads to about a hundredth of their range, times to three digits, and whole units in distinct groups."""
    grain = 10.0 ** np.floor(np.log10((limits.highest - limits.lowest) / 50))
    loads = np.clip((np.round(groups.loads / grain) * grain).round(10), limits.lowest, limits.highest)
    share = groups.times / limits.duration
    times = np.vectorize(lambda time: float(f"{time:.3g}"))(groups.times * ((share > 1e-4) | (not limits.from_zero)))
    times = np.where(share > 0.995, limits.duration, np.minimum(times, limits.duration))
    loads = np.where(times.max(1, keepdims=True) > 0, loads, limits.lowest)
    table, position = np.unique(np.hstack([loads, times]), axis=0, return_inverse=True)
    shares = np.bincount(position.ravel(), groups.shares)
    table, shares = table[shares > 1e-3], shares[shares > 1e-3]
    # Every group gets a unit, and then each further one goes to the group furthest below its share.
    counts = np.ones(len(shares), int)
    counts += np.floor(np.maximum(shares * (units - len(shares)) - 1, 0)).astype(int)
    while counts.sum() < units:
        counts[np.argmax(shares**2 / (counts * (counts + 1)))] += 1
    return Groups(*np.split(table, [len(limits.lowest)], axis=1), counts / counts.sum()), counts  # type: ignore[arg-type, call-arg]


def _equal_allocation(limits: Limits) -> Groups:
    """The usual plan: three even levels of each load, even times, and as many units in each group."""
    levels = np.array(list(itertools.product(*np.linspace(limits.lowest, limits.highest, 3).T)))
    count = 4 if limits.readings == 1 else limits.readings
    times = np.linspace(0, limits.duration, count + (not limits.from_zero))[-count:]
    if limits.readings > 1:
        loads, ages = levels, np.tile(times, (len(levels), 1))
    else:  # New specimens are all alike, so one group of them serves every load.
        aged, new = times[times > 0], int(limits.from_zero)
        loads = np.concatenate([levels[:new], levels.repeat(len(aged), 0)])
        ages = np.append(np.zeros(new), np.tile(aged, len(levels)))[:, None]
    return Groups(loads, ages, np.full(len(loads), 1 / len(loads)))  # type: ignore[arg-type]
