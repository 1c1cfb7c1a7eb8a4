"""The predictor that screens readings before it passes them to another predictor."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxprog.data.fleet import Fleet
from jaxprog.data.merge import with_columns
from jaxprog.data.metadata import UnitMetadata, overlaid, where_units
from jaxprog.data.ragged import PerUnit
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import warn
from jaxprog.inference.filters.base import Filter
from jaxprog.life.prediction import PredictionOptions
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key
from jaxprog.numerics.tracing import is_staging, is_traced
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import History, State
from jaxprog.results.status import with_step_notes
from jaxprog.screening.findings import findings, first_gate
from jaxprog.screening.records import Screening, Screens
from jaxprog.screening.revised_law import RevisedLaw
from jaxprog.screening.tracking import screen_rows
from jaxprog.screening.training import learn_screens, screened_training

# So many implausible readings in a row beyond the threshold are a failure, even if they look like a code.
_ALARMS = 3
_ONE_SD = np.array([0.1587, 0.5, 0.8413])


class Screened(Predictor):
    """Wraps a predictor, so that it never sees an implausible reading.

    Its fits and states are those of `inner`, with `screens` and `screening` filled in.

    Attributes:
        screens: None until it is fitted. Every reading is then passed on as it is.
    """

    inner: Predictor
    screens: Screens | None = None

    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        return self.fit_and_fleet(fleet, key, threshold, options)[0]

    def fit_and_fleet(self, fleet: Fleet, key: Key, threshold: Threshold | None, options: dict) -> tuple[Fit, Fleet]:
        """The fit, and the readings that passed the screen."""
        if (screens := learn_screens(fleet, self.inner.state_space_model)) is None:
            return self.inner.fit(fleet, key, threshold=threshold, **options), fleet
        training = screened_training(screens, fleet)
        for note in training.notes:
            warn(note)
        fit = self.inner.fit(training.fleet, key, threshold=training.threshold(threshold, fleet), **options)
        return dataclasses.replace(fit, notes=(*training.notes, *fit.notes), screens=screens), training.fleet

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> State:
        # Under a JAX transformation the verdicts would be traced, so they could not select rows.
        if self.screens is None or is_traced(self) or is_staging():
            return self.inner.track(fleet, key, filter=filter)
        screening, rows, _, untouched = screen_rows(self.screens, fleet, key)
        # The user's own fleet may have its arrays on the device already.
        return _with_findings(self.inner.track(fleet if untouched else rows, key, filter=filter), screening)

    def update(self, state: State, fleet: Fleet) -> State:
        if (known := state.screening) is None:
            return self.inner.update(state, fleet)
        fleet = with_columns(fleet, known.metadata.labels, state.metadata.labels)
        screening, rows, restarted, _ = screen_rows(known.screens, fleet, known.key, known)
        anew = restarted[rows.owner]
        updated = self.inner.update(dataclasses.replace(state, screening=None), rows.keep(~anew))
        if restarted.any():
            filter = getattr(getattr(state, "shown", state), "filter", None)
            updated = _overlaid(updated, self.inner.track(rows.keep(anew), known.key, filter=filter), restarted)
        return _with_findings(updated, screening)

    def predict(self, state: State, options: PredictionOptions) -> RemainingLife:
        if (screening := state.screening) is None:
            return self.inner.predict(state, options)
        elapsed, known = _elapsed(state), screening.metadata
        further = options.horizon and options.horizon + float(elapsed.max())
        life = self.inner.predict(state, dataclasses.replace(options, horizon=further))
        if life.metadata is not state.metadata:
            known = with_step_notes(known, np.where(life.codes > state.codes, life.codes, 0))
        codes, law, health = np.maximum(life.codes, known.status), life.law, life.health
        screen, gate, of_health = screening.screens.first, first_gate(screening), screening.screens.of_health
        # Confirmed readings past the threshold are a failure, even if the model's estimate has not followed them yet.
        margin = life.direction * (known.last - life.threshold) / np.abs(screen.rise) / screen.step_sd(gate.last)
        jumped = (screening.lives.status == Status.JUMPED) & (gate.latest == gate.last)
        failed = of_health & (margin > 3) & (jumped | (gate.alarms >= _ALARMS)) & (life.p_failed < 1)
        if not (elapsed.any() or screening.lives.blur.any() or failed.any()):
            return dataclasses.replace(life, metadata=known, codes=codes)

        working = life.codes < Status.FAILED
        passed = np.where(failed, 1, np.where(working, life.cdf(elapsed[:, None])[:, 0], 0))
        median = power = np.ones(len(life))
        if screening.lives.blur.any():
            levels = (passed[:, None] + (1 - passed[:, None]) * _ONE_SD) * (screening.lives.blur[:, None] > 0)
            with np.errstate(all="ignore"):
                low, median, high = (life.quantile(levels) - elapsed[:, None]).T
                power = np.hypot(1, screening.lives.blur / (np.log(high / low) / 2))
        law = RevisedLaw(law, elapsed, passed, median, np.where(np.isfinite(power * median), power, 1))
        if of_health:
            health = np.where(
                failed, known.last, health + screen.rise * screen.advance(gate.last, elapsed / screen.oldest)
            )
        horizon = life.horizon - elapsed if options.horizon is None else options.horizon
        codes = np.where(failed, Status.FAILED, codes)
        return remaining_life(known, law, health, life.threshold, life.direction, horizon, codes)

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        if self.screens is None:
            return self.inner.history(fleet, key, filter=filter, smooth=smooth)
        screening, rows, *_ = screen_rows(self.screens, fleet, key)
        history = self.inner.history(rows, key, filter=filter, smooth=smooth)
        return dataclasses.replace(history, time=history.time - screening.lives.shift[:, None])

    def forecast(
        self, state: State, ahead: Float[np.ndarray, "units times"], *arguments: Any, **options: Any
    ) -> Float[np.ndarray, "units times levels"]:
        later = ahead if state.screening is None else ahead + _elapsed(state)[:, None]
        return self.inner.forecast(state, later, *arguments, **options)


def _elapsed(state: State) -> PerUnit:
    """For each unit, the time from the last reading that was used to the last reading of all."""
    assert state.screening is not None
    ages = state.screening.metadata.time + state.screening.lives.shift
    return np.where(ages > state.metadata.time * (1 + 1e-9), ages - state.metadata.time, 0)


def _with_findings(state: State, screening: Screening) -> State:
    flags, remarks = findings(screening)
    screen = screening.screens.first
    state = jax.tree.map(partial(_without_small_jumps, screen.least_back * abs(screen.rise)), state)
    used: Any = {"increments": state.metadata.increments, "misfit": state.metadata.misfit}
    known = dataclasses.replace(screening.metadata, **used, flags=flags, remarks=remarks)
    return dataclasses.replace(state, screening=dataclasses.replace(screening, metadata=known))


def _without_small_jumps(least: float, leaf: Any) -> Any:
    """A young unit's own range is too small to judge a step by. One that is plausible in the whole fleet is no jump."""
    if not isinstance(leaf, UnitMetadata):
        return leaf
    steps = leaf.increments
    steps = dataclasses.replace(steps, rise=steps.rise * (steps.rise > least), fall=steps.fall * (steps.fall > least))
    return dataclasses.replace(leaf, increments=steps)


def _overlaid(base: State, top: State, chosen: Bool[np.ndarray, " units"]) -> State:
    """`base` with the chosen units from `top`. An array that is not per unit is the same in both."""

    def pick(under: Any, over: Any) -> Any:
        if isinstance(under, UnitMetadata):
            return overlaid(under, over, chosen)
        is_per_unit = isinstance(under, np.ndarray | jax.Array) and under.shape[:1] == chosen.shape
        return where_units(chosen, np.asarray(over), np.asarray(under)) if is_per_unit and under is not over else under

    return jax.tree.map(pick, base, top)
