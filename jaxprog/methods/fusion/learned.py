"""What a fitted fusion keeps and tracks, and the future loads that its forecasters are given."""

from typing import Any, cast

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxprog.data.metadata import UnitMetadata
from jaxprog.errors import InputError, listing, warn
from jaxprog.life.scenarios import load_scenarios
from jaxprog.methods.fusion.bands import Errors
from jaxprog.methods.fusion.ensemble import Ensemble, Frame, Tuned, forecast_fleet
from jaxprog.methods.state_space.tracking import FilterState
from jaxprog.model.scale import Scale
from jaxprog.model.schedules import Future, Scenarios
from jaxprog.results.state import Layered, State


class Learned(eqx.Module):
    """Trained forecasters, with what their back-test showed.

    Attributes:
        scale: from the forecaster's units to the user's health and time.
        reach: the steps that the forecaster runs ahead.
        weight: the filter's share that scored best.
        units: how many training units the back-test had.
    """

    frame: Frame
    ensemble: Ensemble
    scale: Scale
    reach: int = eqx.field(static=True)
    errors: Errors
    weight: float
    units: int = eqx.field(static=True)

    def path(self, tuned: Tuned, metadata: UnitMetadata, future: Future) -> Float[np.ndarray, "units steps"]:
        """The members' mean forecast, in the forecaster's units."""
        loads = loads_ahead(self.frame, metadata, tuned, self.reach, future)
        return forecast_fleet(self.ensemble, tuned, loads).mean(1, dtype=float)

    def filter_share(self, start: np.ndarray, end: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The filter's weight for wear between two levels, `shift` standard errors above the best.

        The filter takes over the part of the way that lies beyond any level in training.
        """
        # No quantity between 0 and 1 varies between units with a standard deviation above a half.
        weight = (self.weight + shift * 0.5 / self.units**0.5).clip(0, 1)
        coding = self.ensemble.coding
        beyond = (end - coding.high[0] - coding.high[-1].clip(0)).clip(0)
        unknown = (beyond / (end - start).clip(1e-9)).clip(max=1)
        return weight + (1 - weight) * unknown


def central(state: State) -> FilterState:
    """The state under the estimated parameters, whether or not draws of them were tracked as well."""
    return cast(FilterState, getattr(state, "central", state))


class FusionState(Layered):
    """A fleet tracked by fusion. Its estimates of present health are the filter's.

    Attributes:
        filtered: the filter's own state.
        tuned: each unit's copy of the forecasters.
    """

    model: Any  # A `Fusion`, whose module imports this one.
    filtered: State
    tuned: Tuned

    @property
    def shown(self) -> State:
        return self.filtered


def split_load(future: Future, state: FilterState, frame: Frame) -> tuple[Future, Future]:
    """The future load for the model, and that for the forecaster. Either may take no account of loads."""
    if not isinstance(future, Scenarios):
        return future, future or ("past" if state.model.load_names else "last")
    model_uses_loads = load_scenarios(state.tracked, "last") is not None
    if not frame.loads:
        if model_uses_loads:
            warn("No load varied in training, so the forecaster ignores load=. Only the model uses it.")
        return future, "last"
    future = future._replace(loads=future.named(state.model.load_names or frame.loads))
    if not model_uses_loads and (unknown := [name for name in future.loads if name not in frame.loads]):
        raise InputError(f"The forecaster has no load {listing(unknown)}. Its loads are {listing(frame.loads)}.")
    if state.model.load_names:
        theirs = {
            name: each
            for name, each in future.loads.items()
            if name in state.model.load_names or name not in frame.loads
        }
        return future._replace(loads=theirs) if theirs else None, future
    return future if model_uses_loads else None, future


def loads_ahead(
    frame: Frame, metadata: UnitMetadata, tuned: Tuned, reach: int, future: Future
) -> Float[np.ndarray, "units steps loads"]:
    """The forecaster's loads over each coming step. Of several scenarios it is given the mean."""
    held = frame.standardised(metadata.load[:, [metadata.labels.loads.index(name) for name in frame.loads]])
    loads = np.repeat((tuned.mean_loads(held) if future == "past" else held)[:, None], reach, axis=1)
    if isinstance(future, Scenarios):
        edges = metadata.time[:, None] * future.from_birth + np.arange(reach + 1) * frame.scale.time
        for column, name in enumerate(frame.loads):
            if name in future.loads:
                means = np.diff(_exposure(future, name, edges)) / frame.scale.time
                loads[..., column] = (means - frame.load_mean[column]) / frame.load_sd[column]
    return loads


def _exposure(
    future: Scenarios, name: str, times: Float[np.ndarray, "units times"]
) -> Float[np.ndarray, "units times"]:
    """The integral of a load up to each time, averaged over the scenarios."""
    total, (rows, scenarios, _) = np.zeros(times.shape), future.durations.shape
    for row, scenario in np.ndindex(rows, scenarios):
        units = row if rows > 1 else slice(None)
        durations, loads = future.durations[row, scenario], future.loads[name][row, scenario]
        knots, sums = np.cumsum([np.append(0, durations), np.append(0, durations * loads)], axis=1)
        cycles, within = np.divmod(times[units], knots[-1] if future.repeat else np.inf)
        total[units] += (
            cycles * sums[-1] + np.interp(within, knots, sums) + np.maximum(within - knots[-1], 0) * loads[-1]
        )
    return total / scenarios
