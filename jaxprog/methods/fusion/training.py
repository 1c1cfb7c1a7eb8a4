"""Train an ensemble of forecasters on a fleet's histories, all members in one program."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprog.data.fleet import Fleet
from jaxprog.data.padding import gaps, map_fleet
from jaxprog.data.paths import read_twice
from jaxprog.data.timeline import only_loads
from jaxprog.errors import InputError
from jaxprog.methods.fusion.ensemble import LAGS, Coding, Ensemble, Frame
from jaxprog.methods.fusion.forecasters import Forecaster
from jaxprog.methods.fusion.grid import Knot, Smoother, grid_point, smooth
from jaxprog.methods.fusion.recursive import Examples, Learner, network_of, train
from jaxprog.methods.state_space.preparation import scale_of
from jaxprog.model.readings import Rows
from jaxprog.numerics.draws import Key
from jaxprog.numerics.lazy import optax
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
    read = fleet.keep(fleet.usable[:, 0])
    first, last = read.offsets[:-1], read.offsets[1:] - 1
    dt = np.delete(gaps(read), first)
    step = max(np.median(read.time[last] - read.time[first]) / steps, np.median(dt[dt > 0]))
    scale = scale_of(fleet)
    wear = -1 if np.median(read.values[last, 0] - read.values[first, 0]) < 0 else 1

    columns = zip(fleet.labels.loads, fleet.loads.T, strict=True)
    names = tuple(name for name, column in columns if len(np.unique(column[np.isfinite(column)])) > 1)
    loads = np.ma.masked_invalid(only_loads(fleet, names).loads)
    scale = scale._replace(value=wear * scale.value, time=float(step))
    return Frame(scale, names, np.array(loads.mean(0)), np.array(loads.std(0)))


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
        grid, known = map_fleet(_on_grid, (reach,), frame.rows(fleet), frame.scale)
        owner, index = np.nonzero(known[:, 1:])
        if len(owner) < 2:
            raise InputError("The histories are too short to train a forecaster. Add readings, or other units.")
        changes = np.diff(grid.level)
        first_change = np.median(changes[:, 0])
        earlier = np.concatenate([np.full((len(fleet), LAGS - 1), first_change), changes], axis=1)
        lagged = (earlier[owner, index + LAGS - 1 - lag] for lag in range(1, LAGS))
        loads = np.diff(grid.exposure, axis=1)[owner, index]
        raw = np.column_stack([grid.level[owner, index], *lagged, loads, changes[owner, index]])
        coding = Coding(raw.mean(0), np.maximum(raw.std(0), 1e-6), raw.min(0), raw.max(0), first_change)
        examples = _member_examples((raw - coding.mean) / coding.sd, owner, held_out, key)
        learners = call_compiled(_train_members, forecaster, examples, epochs, optimizer, key)
    return Ensemble(forecaster, coding, jax.tree.map(np.asarray, learners))


def _on_grid(reach: int, readings: Rows) -> tuple[Knot, Bool[Array, " reach+1"]]:
    smoother, knots = smooth(Smoother.empty(readings.load.shape[1]), readings)
    index = jnp.arange(reach + 1)
    grid, is_near = jax.vmap(grid_point, (None, 0))(knots, smoother.start + index)
    return grid, is_near & (index < smoother.points)


def _member_examples(
    coded: Float[np.ndarray, "examples inputs+1"],
    owner: Int[np.ndarray, " examples"],
    held_out: Bool[np.ndarray, "members units"],
    key: Key,
) -> Examples:
    """Each member's examples: its own units, in an order of its own, padded to one length."""
    random = np.random.default_rng(key)
    length = bucket(int((~held_out[:, owner]).sum(1).max()), least=64, per_octave=2)
    starts = np.diff(owner, prepend=-1) != 0
    per_member = []
    for excluded in held_out:
        rows = np.argsort(random.permutation(len(excluded))[owner], kind="stable")
        rows = rows[~excluded[owner[rows]]]
        taken = np.pad(rows, (0, length - len(rows)))
        per_member.append(Examples(coded[taken, :-1], coded[taken, -1], starts[taken], np.arange(length) < len(rows)))  # type: ignore[arg-type]
    return jax.tree.map(lambda *columns: np.stack(columns), *per_member)


def _train_members(
    forecaster: Forecaster,
    examples: Examples,
    epochs: int,
    optimizer: "optax.GradientTransformation | None",
    key: PRNGKeyArray,
) -> Learner:
    def member(examples: Examples, key: PRNGKeyArray) -> Learner:
        return train(network_of(forecaster, examples.inputs.shape[1], key), examples, epochs, optimizer)

    return jax.vmap(member)(examples, jax.random.split(key, len(examples.real)))
