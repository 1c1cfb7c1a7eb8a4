"""Simulated fleets, with their true states or their failures."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.padding import gaps, padded
from jaxprog.data.ragged import Labels, reduced, seeds_of
from jaxprog.inference.filters.base import scale_for
from jaxprog.life.simulation import simulate_unit
from jaxprog.methods.state_space.preparation import prepared
from jaxprog.model.base import Model
from jaxprog.model.parameters import to_internal
from jaxprog.model.scale import LEVEL
from jaxprog.models.joint.fleet import draw_failures
from jaxprog.models.joint.model import JointModel
from jaxprog.numerics.draws import Key
from jaxprog.runtime.batching import map_units


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SimulatedFleet(Fleet):
    """A fleet that also knows the truth.

    Attributes:
        states, health: the true values at each row.
        remaining_life: if a threshold was given, the true life after the last row, if its loads stay. It is 0 for
            a unit that is past the threshold then, and infinite for one that outlasts the default horizon.
    """

    states: Float[np.ndarray, "rows dim"]
    health: Float[np.ndarray, " rows"]
    remaining_life: Float[np.ndarray, " units"] | None


def simulate_fleet(model: Model, plan: Fleet, threshold: float | None, key: Key) -> SimulatedFleet:
    """Fill in every reading of `plan`. Its rows without a reading, such as those of a load log, stay without."""
    scale, rows = scale_for(model), prepared(model, plan)
    readings = padded(rows, scale)
    levels = None if threshold is None else np.full(len(plan), scale.to_internal(float(threshold), LEVEL))
    values, truth = map_units(
        simulate_unit,
        (to_internal(model, scale), key),
        (readings, admit(plan).metadata.seed, levels),
        floats_per_unit=4 * readings.time.shape[1] * (model.dim + 4),
        description="Simulating",
    )
    real = np.arange(readings.time.shape[1]) < rows.lengths[:, None]
    # A model may add rows of its own or merge those of a log, but it keeps the rows that have a reading.
    read = np.flatnonzero(rows.observed)

    def on_plan(column: np.ndarray) -> np.ndarray:
        placed = np.full((len(plan.time), *column.shape[2:]), np.nan)
        placed[plan.observed] = column[real][read]
        return placed

    labels = plan.labels
    if values.shape[-1] != len(labels.channels):
        labels = dataclasses.replace(labels, channels=Labels.for_channels(values.shape[-1]))
    fleet = plan.replace(values=scale.to_user(on_plan(values), LEVEL), labels=labels)
    truth = truth._replace(states=on_plan(truth.states), health=on_plan(truth.health)).to_user(model, scale)
    return SimulatedFleet(
        **{field.name: getattr(fleet, field.name) for field in dataclasses.fields(Fleet)}, **truth._asdict()
    )


def with_failures(model: JointModel, simulated: SimulatedFleet, key: Key) -> Fleet:
    """With each unit's failure drawn, and its later readings gone. One that lasts to its last row is censored there."""
    last, names = simulated.offsets[1:] - 1, simulated.labels.loads
    loads = simulated.loads[:, [names.index(name) for name in model.covariates]]
    dt = gaps(simulated)[:, None]
    spent, total = reduced(np.add, dt, simulated.offsets), reduced(np.add, dt * loads, simulated.offsets)
    means = np.where(spent > 0, total / np.where(spent > 0, spent, 1), loads[last])
    items = simulated.states[last], simulated.time[last], means, seeds_of(simulated)
    events = map_units(draw_failures, (model, key), items, floats_per_unit=8000, precise=True)
    fleet = simulated.keep(simulated.time <= events.failed_by[simulated.owner])
    return fleet.replace(events=events, causes=model.cause_names)
