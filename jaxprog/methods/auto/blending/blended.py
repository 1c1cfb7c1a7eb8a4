"""Several fitted predictors as one."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import UnitMetadata
from jaxprog.data.paths import Extent, first_channel
from jaxprog.errors import InputError
from jaxprog.inference.filters.base import Filter
from jaxprog.life.fleet_life import FAILED_ABOVE
from jaxprog.life.prediction import PredictionOptions
from jaxprog.life.quantile_laws import SCORES, TabulatedLaw
from jaxprog.methods.auto.blending.blend import average, blend, log_quantiles
from jaxprog.methods.auto.messages import refuse_load, warn_if_far
from jaxprog.methods.cross_validation import DATA_ERRORS, quietly
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.results.predictor import Learnt, Predictor
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import History, State
from jaxprog.results.trend_tracking import refuse_filter

Result = TypeVar("Result")


class BlendedState(State):
    """A fleet tracked by each member."""

    model: "Blended"
    members: tuple[State, ...]

    @property
    def metadata(self) -> UnitMetadata:
        return self.members[0].metadata

    @property
    def health(self) -> Float[np.ndarray, " units"]:
        healths = [np.where(each.codes == Status.DIVERGED, np.nan, each.health) for each in self.members]
        return average(self.model.weights, np.array(healths))

    @property
    def codes(self) -> Int[np.ndarray, " units"]:
        return np.min([each.codes for each in self.members], axis=0)


class Blended(Learnt):
    """What `Auto` fits from candidates: its members, heaviest first, whose log quantiles of life are averaged.

    Attributes:
        extent: what the training fleet showed.
    """

    members: tuple[Predictor, ...]
    labels: tuple[str, ...]
    weights: Float[np.ndarray, " members"]
    extent: Extent

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> BlendedState:
        refuse_filter(self.name, filter)
        fleet = first_channel(fleet)
        return BlendedState(self, tuple(member.track(fleet, key) for member in self.members))

    def update(self, state: BlendedState, fleet: Fleet) -> BlendedState:
        fleet, pairs = first_channel(fleet), zip(self.members, state.members, strict=True)
        return BlendedState(self, tuple(member.update(own, fleet) for member, own in pairs))

    def predict(self, state: BlendedState, options: PredictionOptions) -> RemainingLife:
        refuse_load(options.load)
        direction = self.extent.side(options.threshold) if options.direction is None else options.direction
        # Members look as far as they can, so that a horizon cuts the blend off and does not change it.
        unlimited = dataclasses.replace(options, direction=direction, horizon=None)
        tables = np.full((len(self.members), len(state.units), len(SCORES)), np.nan)
        failed, errors = tables[..., 0].copy(), []
        for index, (member, own) in enumerate(zip(self.members, state.members, strict=True)):
            try:
                with quietly():
                    life = member.predict(own, unlimited)
                tables[index], failed[index] = log_quantiles(life), life.p_failed
            except DATA_ERRORS as error:
                errors.append(error)
        if len(errors) == len(self.members):
            raise errors[0]
        # Life is given that the unit still works, so a member by which it has failed has no say while another has.
        has_say = (failed <= FAILED_ABOVE) & ~np.isnan(tables[..., 0])
        tables[~has_say & has_say.any(0)] = np.nan
        table = np.maximum(blend(self.weights, tables), np.log(1e-12 * self.extent.age))
        law = TabulatedLaw(table, average(self.weights, failed))
        life = remaining_life(
            state.metadata, law, state.health, options.threshold, direction, options.horizon, state.codes
        )
        warn_if_far(self.extent, life, np.exp(table[:, len(SCORES) // 2]))
        return life

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        refuse_filter(self.name, filter)
        return self._first(lambda index: self.members[index].history(first_channel(fleet), key, smooth=smooth))

    def forecast(self, state: BlendedState, *arguments: Any, **options: Any) -> Float[np.ndarray, "units times levels"]:
        return self._first(lambda index: self.members[index].forecast(state.members[index], *arguments, **options))

    def _first(self, call: Callable[[int], Result]) -> Result:
        """The result of `call` for the heaviest member that does not raise `InputError`."""
        for index in range(len(self.members) - 1):
            with suppress(InputError):
                return call(index)
        return call(len(self.members) - 1)
