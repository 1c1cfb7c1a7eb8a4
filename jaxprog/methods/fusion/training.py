"""Train an ensemble of forecasters on a fleet's histories, all members in one program."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import map_fleet, padded
from jaxprog.data.paths import PathSummary, read_twice
from jaxprog.data.timeline import only_loads
from jaxprog.errors import InputError
from jaxprog.methods.fusion.ensemble import LAGS, Coding, Ensemble, Frame
from jaxprog.methods.fusion.forecasters import Forecaster
from jaxprog.methods.fusion.grid import Knot, Smoother, grid_point, smooth
from jaxprog.methods.fusion.recursive import Examples, Learner, network_of, train
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity, Scale, data_scale
from jaxprog.numerics.draws import Key
from jaxprog.numerics.lazy import optax
from jaxprog.numerics.robust import row_medians
from jaxprog.numerics.tracing import library
from jaxprog.numerics.vectorising import bucket
from jaxprog.runtime.compilation import call_compiled

_MOST_UNITS = 128  # Networks this small learn nothing more from a larger fleet.


def training_sample(fleet: Fleet) -> Fleet:
    """The readings of units that were read at two ages or more. Of a large fleet, an evenly spread sample."""
    if not len(training := read_twice(fleet, _MOST_UNITS)):
        raise InputError("A forecaster learns from units that were read at two ages or more, and there is none.")
    return training


def frame_of(fleet: Fleet, steps: int) -> Frame:
    """A grid with `steps` steps to a typical history, but no finer than the readings. Constant loads are left out."""
    with jax.enable_x64(True):
        rows = padded(fleet.keep(fleet.usable[:, 0]), Scale())
    columns = zip(fleet.labels.loads, fleet.loads.T, strict=True)
    names = tuple(name for name, column in columns if len(np.unique(column[np.isfinite(column)])) > 1)
    loads = np.ma.masked_invalid(only_loads(fleet, names).loads)
    scale = Scale(*map(float, grid_scale(rows.time, rows.value[..., 0], steps)))
    return Frame(scale, names, np.array(loads.mean(0)), np.array(loads.std(0)))


def grid_scale(time: Quantity, value: Quantity, steps: int) -> Scale:
    """From tables of units by rows, traced or not. The level rises with wear, and a unit of time is one step."""
    xp, summary = library(time, value), PathSummary.of(time, value)
    seen, ends = ~xp.isnan(value), xp.where(time == summary.last_age[:, None], value, np.nan)
    dt = xp.where(seen[:, 1:] & seen[:, :-1] & (xp.diff(time) > 0), xp.diff(time), np.nan)
    span, change = row_medians(xp.stack([summary.last_age - summary.first_age, row_medians(ends) - summary.first]))
    step = xp.fmax(span / steps, row_medians(dt.reshape(1, -1))[0])
    scale = data_scale(xp.where(seen, time, np.nan), value, summary.first)
    return Scale(scale.origin, xp.where(change < 0, -1, 1) * scale.value, step)


def train_ensemble(
    forecaster: Forecaster,
    frame: Frame,
    fleet: Fleet,
    held_out: Bool[np.ndarray, "members units"],
    reach: int,
    epochs: int,
    optimizer: "optax.GradientTransformation | None",
    key: Key,
) -> Ensemble:
    """Train on the first `reach` steps of each unit, in float64."""
    with jax.enable_x64(True):
        grid, known = map_fleet(on_grid, (reach,), frame.rows(fleet), frame.scale)
        if known[:, 1:].sum() < 2:
            raise InputError("The histories are too short to train a forecaster. Add readings, or other units.")
        random = np.random.default_rng(key)
        ranks = np.array([random.permutation(len(fleet)) for _ in held_out])
        length = bucket(int((~held_out @ known[:, 1:].sum(1)).max()), least=64, per_octave=2)
        coding, examples = examples_of(grid, known, held_out, ranks, length)
        learners = call_compiled(train_members, forecaster, examples, epochs, optimizer, key)
    return Ensemble(forecaster, coding, jax.tree.map(np.asarray, learners))


def on_grid(reach: int, readings: Rows) -> tuple[Knot, Bool[Array, " reach+1"]]:
    smoother, knots = smooth(Smoother.empty(readings.load.shape[1]), readings)
    index = jnp.arange(reach + 1)
    grid, is_near = jax.vmap(grid_point, (None, 0))(knots, smoother.start + index)
    return grid, is_near & (index < smoother.points)


def examples_of(
    grid: Knot, known: Quantity, held_out: Bool[np.ndarray, "members units"], ranks: Quantity, length: int
) -> tuple[Coding, Examples]:
    """How inputs are standardised, and each member's examples: its own units in the order of `ranks`, then padding."""
    xp, real = library(grid), known[:, 1:]
    changes, (units, steps) = xp.diff(grid.level), real.shape
    first_change = row_medians(xp.where(known[:, 0], changes[:, 0], np.nan)[None])[0]
    earlier = xp.concatenate([xp.full((units, LAGS - 1), first_change), changes], axis=1)
    lagged = [earlier[:, LAGS - 1 - lag : LAGS - 1 - lag + steps] for lag in range(1, LAGS)]
    columns = xp.stack([grid.level[:, :-1], *lagged], -1), xp.diff(grid.exposure, axis=1), changes[..., None]
    raw = xp.where(real[..., None], xp.concatenate(columns, axis=-1), np.nan).reshape(units * steps, -1)
    spread, ends = xp.maximum(xp.nanstd(raw, 0), 1e-6), (xp.nanmin(raw, 0), xp.nanmax(raw, 0))
    coding = Coding(xp.nanmean(raw, 0), spread, *ends, first_change)  # type: ignore[arg-type]

    owner = np.arange(units).repeat(steps)
    used = real.ravel() & ~held_out[:, owner]
    order = xp.argsort(xp.where(used, ranks[:, owner], units), axis=1, stable=True)
    rows = order[:, np.minimum(np.arange(length), units * steps - 1)]
    coded, starts = xp.nan_to_num((raw - coding.mean) / coding.sd)[rows], real & (real.cumsum(1) == 1)
    is_real = np.arange(length) < used.sum(1, keepdims=True)
    return coding, Examples(coded[..., :-1], coded[..., -1], starts.ravel()[rows], is_real)


def train_members(
    forecaster: Forecaster,
    examples: Examples,
    epochs: int,
    optimizer: "optax.GradientTransformation | None",
    key: PRNGKeyArray,
) -> Learner:
    def member(examples: Examples, key: PRNGKeyArray) -> Learner:
        return train(network_of(forecaster, examples.inputs.shape[1], key), examples, epochs, optimizer)

    return jax.vmap(member)(examples, jax.random.split(key, len(examples.real)))
