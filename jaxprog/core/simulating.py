"""The verb `simulate`."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxprog.core.fitting import Solution, model_and_draws
from jaxprog.core.tracking import blanked
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import scale_for
from jaxprog.life.simulation import Truth, simulate_unit
from jaxprog.model.base import Model
from jaxprog.model.loads import PastLoads
from jaxprog.model.parameters import to_internal
from jaxprog.model.preparation import prepare
from jaxprog.model.readings import JUNK_FROM, Readings, broadcast
from jaxprog.model.scale import LEVEL
from jaxprog.models.joint.fleet import draw_failures, mean_loads
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Seed, key_words
from jaxprog.numerics.tracing import as_array, call_jitted
from jaxprog.numerics.vectorising import over_units


def simulate(
    model: Model | Solution,
    times: ArrayLike | Sequence[float] | Readings,
    units: int | None = None,
    *,
    loads: Mapping[str, ArrayLike] | ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    key: Seed = None,
) -> tuple[Readings, Truth]:
    """Draw a fleet from a `model` or a solution. The draws are reparameterised, so they can be differentiated.

    Returns `Readings` with values shaped (units, readings, channels), and the `Truth` that they measure. A `JointModel`
    also draws the readings' `events`. A unit that lasts to its last time is censored there.

    Args:
        times: the ages, shaped (readings,) or (units, readings) and padded with NaN. Or `Readings`, whose times,
            loads, seeds and missing rows are copied. A unit whose times are out of order is all NaN.
        units: how many; by default one for each row of `times`.
        loads: as in `Readings`.
        threshold: also draw each unit's true `remaining_life` after its last reading.
        key: a JAX key or an integer seed.

    Examples:
        >>> model = jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1)
        >>> readings, truth = jp.core.simulate(model, times=[1, 2, 3], units=50)
        >>> readings.values.shape, round(float(truth.health[:, -1].mean()))
        ((50, 3, 1), 3)
    """
    if isinstance(times, Readings):
        if units is not None or loads is not None:
            raise InputError("times is a Readings, which already has its units and loads. Leave out units= and loads=.")
        plan = times
    else:
        if units is not None and units < 1:
            raise InputError(f"units must be at least 1, not {units}.")
        ages = jnp.atleast_2d(as_array(times))
        ages = broadcast("times", ages, (units or len(ages), ages.shape[-1]))
        plan = Readings(ages, 0 * ages, loads=loads)
    levels = None if threshold is None else as_array(threshold)
    return call_jitted(_simulate, model_and_draws(model)[0], plan, levels, key_words(key))


def _simulate(model: Model, plan: Readings, threshold: Array | None, key: PRNGKeyArray) -> tuple[Readings, Truth]:
    read = jnp.any(jnp.abs(plan.values) < JUNK_FROM, axis=-1, keepdims=True)
    blank = jnp.where(read, 0.0, jnp.nan), None
    plan = eqx.tree_at(lambda each: (each.values, each.censored), plan, blank, is_leaf=lambda x: x is None)
    scale, (rows, status, seeds, _) = scale_for(model), prepare(model, plan, trailing=False, planned=True)
    levels = None if threshold is None else scale.to_internal(broadcast("threshold", threshold, seeds.shape), LEVEL)
    values, truth = over_units(
        simulate_unit, (to_internal(model, scale), key), (rows.to_internal(scale), seeds, levels)
    )
    values, truth = blanked(status, (scale.to_user(values, LEVEL), truth.to_user(model, scale)))
    values = jnp.where(read, values.reshape(*read.shape[:-1], -1), jnp.nan)
    readings = eqx.tree_at(lambda readings: readings.values, plan, values)
    if not isinstance(model, JointModel):
        return readings, truth
    last = jnp.argmax(jnp.nan_to_num(plan.times), axis=1)
    ends = truth.states[jnp.arange(len(last)), last], plan.times[jnp.arange(len(last)), last]
    events = over_units(
        draw_failures, (model, key), (*ends, mean_loads(PastLoads.of(rows.dt, rows.load), rows.load[:, -1]), seeds)
    )
    values = jnp.where((plan.times <= events.failed_by[:, None])[..., None], values, jnp.nan)
    return eqx.tree_at(
        lambda each: (each.values, each.events), plan, (values, events), is_leaf=lambda x: x is None
    ), truth
