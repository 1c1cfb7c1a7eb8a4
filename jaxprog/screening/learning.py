"""Learn a screen for each channel of a training fleet, allowing for the loads of the model that is fitted."""

import jax.numpy as jnp
import numpy as np

from jaxprog.data.fleet import Fleet
from jaxprog.data.paths import read_twice
from jaxprog.model.base import Model, Step
from jaxprog.model.loads import derived_loads, load_order
from jaxprog.models.state_space import health_is_reading
from jaxprog.numerics.vectorising import evenly
from jaxprog.screening.estimation import estimate_screen
from jaxprog.screening.judging import first_rows
from jaxprog.screening.records import Screens
from jaxprog.screening.screen import Screen

# The screen is learned from at most so many units and readings.
_MOST_UNITS, _MOST_READINGS = 500, 500_000
_MOST_CENSORED = 0.05


def learn_screens(fleet: Fleet, model: Model | None) -> Screens | None:
    """None if the first channel never changes, or if too many of its readings are censored."""
    if fleet.censored is not None and np.mean(fleet.censored != 0) > _MOST_CENSORED:
        return None
    first, *others = (_learned(fleet, channel) for channel in range(fleet.values.shape[1]))
    if first is None:
        return None
    if model is None:
        return Screens(first, tuple(others), True)
    if model.load_names or (model.has_users_code and fleet.labels.numeric):
        moves = _readings_follow_loads(model, fleet)
        first, others = first.under_loads(moves), [each and each.under_loads(moves) for each in others]
    return Screens(first, tuple(others), health_is_reading(model))


def _learned(fleet: Fleet, channel: int) -> Screen | None:
    one = fleet.replace(values=fleet.values[:, channel, None])
    sample = read_twice(one, _MOST_UNITS)
    if not len(sample):
        return None
    sample = sample.keep(sample.usable[:, 0])
    typical = int(np.quantile(sample.lengths, 0.9, method="higher"))
    sample = sample.take(evenly(len(sample), max(_MOST_READINGS // typical, 10)))
    with np.errstate(all="ignore"):
        screen = estimate_screen(*first_rows(sample, 2 * typical))
    return screen if screen.rise != 0 and all(np.isfinite(each).all() for each in screen) else None


def _readings_follow_loads(model: Model, fleet: Fleet) -> bool:
    """Whether the model's expected reading depends on the load when the state is the same."""
    count = len(load_order(model, fleet.labels.numeric))
    load = derived_loads(model, jnp.array([[20.0] * count, [30.0] * count]))
    state, normals = model.initial().mean + 1, jnp.zeros(model.measure_normals)
    one, other = (model.expected_reading(state, Step(jnp.ones(()), jnp.zeros(()), row), normals) for row in load)
    return not np.array_equal(one, other)
