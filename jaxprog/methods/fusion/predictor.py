"""Fusion as a predictor: any state-space model, with any forecaster."""

import contextlib
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxprog.core.fitting import Solution
from jaxprog.core.methods import ArrayMethod
from jaxprog.data.fleet import Fleet
from jaxprog.data.metadata import admit
from jaxprog.data.thresholds import Threshold
from jaxprog.errors import InputError, warn
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.fitting.base import fitter_for
from jaxprog.life.prediction import PredictionOptions, checked_paths
from jaxprog.life.quantile_laws import SampledLaw
from jaxprog.methods.choice import predictor_of
from jaxprog.methods.cross_validation import quietly
from jaxprog.methods.fusion.bands import steps_ahead
from jaxprog.methods.fusion.calibration import learn_from
from jaxprog.methods.fusion.ensemble import tune_fleet
from jaxprog.methods.fusion.forecasters import Forecaster
from jaxprog.methods.fusion.learned import FusionState, Learned, central, split_load
from jaxprog.methods.fusion.modes import Bands, Levels, Mode, PaperFusion, Parts, Times
from jaxprog.methods.fusion.on_arrays import FusedModel, fit_readings
from jaxprog.methods.fusion.training import training_sample
from jaxprog.methods.state_space.predictor import Filtered, Uncertain
from jaxprog.methods.state_space.training import fit_fleet
from jaxprog.model.base import Model
from jaxprog.model.names import by_name, describe
from jaxprog.model.readings import Readings
from jaxprog.model.schedules import Future, Load, future_of
from jaxprog.model.status import Status
from jaxprog.numerics.draws import Key, Seed, as_key
from jaxprog.numerics.lazy import optax
from jaxprog.numerics.tracing import call_jitted
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Predictor
from jaxprog.results.remaining import RemainingLife, remaining_life
from jaxprog.results.state import History, State


class Fusion(Predictor, ArrayMethod):
    """A model's filter, joined with forecasters that have learned from the fleet what the model cannot foresee.

    After Liu et al. (2012). The forecasters are trained when it is fitted, and tuned on each unit as it is tracked.

    Attributes:
        model: a state-space model or its name.
        forecaster: "feed-forward", "neuro-fuzzy", "recurrent-neuro-fuzzy", or a `Forecaster`.
        mode: "calibrated" or "paper", or a `CalibratedFusion` or `PaperFusion` with settings.
        members: copies of the forecaster. Each is trained without a share of the units, and back-tested on those.
        steps: the forecaster's steps to a typical history, if the readings are that dense.
        epochs: passes over the training examples.
        optimizer: an optax optimizer, to train on the fleet by gradient descent instead of recursively.
        learned, draws: the trained forecasters and the draws of the model's parameters, which a fit fills in.
    """

    model: Model = eqx.field(default="exponential", converter=lambda choice: by_name("model", choice, Model))
    forecaster: Forecaster = eqx.field(
        default="neuro-fuzzy", converter=lambda choice: by_name("forecaster", choice, Forecaster)
    )
    mode: Mode = eqx.field(default="calibrated", converter=lambda choice: by_name("mode", choice, Mode))
    members: int = eqx.field(default=4, static=True, kw_only=True)
    steps: int = eqx.field(default=24, static=True, kw_only=True)
    epochs: int = eqx.field(default=4, static=True, kw_only=True)
    optimizer: "optax.GradientTransformation | None" = eqx.field(default=None, kw_only=True)
    learned: Learned | None = eqx.field(default=None, kw_only=True, repr=False)
    draws: dict[str, np.ndarray] | None = eqx.field(default=None, kw_only=True, repr=False)

    name: ClassVar[str] = "fusion"

    def __check_init__(self) -> None:
        for name, least in {"members": 2, "steps": 2, "epochs": 1}.items():
            if not isinstance(value := getattr(self, name), int) or value < least:
                raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError(f"optimizer must be from optax, such as optax.adam(0.01), not {self.optimizer!r}.")

    @property
    def state_space_model(self) -> Model:
        return self.model

    @property
    def physics(self) -> Predictor:
        """The model alone."""
        return Filtered(self.model) if self.draws is None else Uncertain(self.model, self.draws)

    def with_mode(self, mode: Mode | str) -> "Fusion":
        """The same fitted parts, fused in another way."""
        return dataclasses.replace(self, mode=by_name("mode", mode, Mode))

    def fit(self, fleet: Fleet, key: Key, *, threshold: Threshold | None = None, **options: Any) -> Fit:
        training, fitter = training_sample(fleet), fitter_for(self.model, options.get("method"))
        freeze, uncertainty = options.get("freeze", ()), options.get("uncertainty", "laplace")
        fit = fit_fleet(self.model, fitter, fleet, freeze, key, uncertainty)

        def refit(part: Fleet) -> Predictor:
            with quietly(), contextlib.suppress(InputError):
                return predictor_of(fit_fleet(self.model, fitter, part, freeze, key, uncertainty and "laplace"))
            return predictor_of(fit)

        settings = self.forecaster, self.members, self.steps, self.epochs, self.optimizer
        learned, scores = learn_from(training, predictor_of(fit), refit, *settings, key)
        notes = fit.notes
        if learned.units == 1:
            notes += ("The forecaster was trained and tested on one unit, so its intervals are unreliable. Add units.",)
            warn(notes[-1])
        loads = "".join(f", {name}" for name in learned.frame.loads)
        account = (
            f"The {describe(self.model)} model is fused in {self.mode.name} mode with {self.members}"
            f" {describe(self.forecaster)} forecasters. Their inputs are past readings{loads}, and their time step"
            f" is {learned.scale.time:.4g}. In the back-test below, the loss is the pinball loss relative to that of"
            " the forecast without an interval. Lower is better."
        )
        draws = None if fit.posterior is None else fit.posterior.draws
        return Fit(
            # The optimizer is no longer needed, and could not be saved.
            model=dataclasses.replace(self, model=fit.model, optimizer=None, learned=learned, draws=draws),
            log_likelihood=fit.log_likelihood,
            converged=fit.converged,
            iterations=fit.iterations,
            estimated=tuple(f"model.{name}" for name in fit.estimated),
            unit_count=fit.unit_count,
            reading_count=fit.reading_count,
            notes=notes,
            details=(*fit.details, account, scores),
            standard_errors={f"model.{name}": error for name, error in fit.standard_errors.items()},
            unidentified=tuple(f"model.{name}" for name in fit.unidentified),
        )

    def fit_arrays(self, readings: Readings, threshold: Array | None, key: Key, **options: Any) -> Solution:
        if getattr(readings, "events", None) is not None:
            raise InputError("Fusion learns from readings up to a threshold, and not from events.")
        options.pop("guess", None)  # The model always starts from the readings.
        return call_jitted(fit_readings, dataclasses.replace(self, learned=None, draws=None), readings, key, options)

    def on_arrays(self) -> FusedModel:
        """The same fit, for the verbs of the core."""
        return FusedModel(Solution(self.model, *[np.zeros(())] * 4, self.draws), self._fitted(), self.mode)  # type: ignore[arg-type, call-arg]

    def track(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None) -> FusionState:
        learned = self._fitted()
        tuned = tune_fleet(learned.ensemble, learned.frame, admit(fleet).fleet)
        return FusionState(self, self.physics.track(fleet, key, filter=filter), tuned)

    def update(self, state: FusionState, fleet: Fleet) -> FusionState:
        learned, arrivals = self._fitted(), admit(fleet, state.metadata)
        tuned = tune_fleet(learned.ensemble, learned.frame, arrivals.fleet, arrivals.since, state.tuned)
        return FusionState(self, self.physics.update(state.filtered, fleet), tuned)

    def history(self, fleet: Fleet, key: Key, *, filter: Filter | str | None = None, smooth: bool = False) -> History:
        return self.physics.history(fleet, key, filter=filter, smooth=smooth)

    def predict(self, state: FusionState, options: PredictionOptions) -> RemainingLife:
        learned, (parts, load) = self._fitted(), self._parts(state, options.load)
        options = dataclasses.replace(options, load=load)
        # A life of the filter's that lies past the horizon can still pull the fused one, so the horizon comes last.
        alone = self.physics.predict(state.filtered, dataclasses.replace(options, horizon=None))
        lives = self.mode.lives(parts, alone, options)
        codes = np.where(np.isnan(lives).any(1), Status.DIVERGED, alone.codes)
        horizon = min(options.horizon or np.inf, steps_ahead(learned.reach)[-1] * learned.scale.time)
        law = SampledLaw(lives, alone.p_failed)  # type: ignore[arg-type]
        return remaining_life(state.metadata, law, alone.health, options.threshold, alone.direction, horizon, codes)

    def forecast(
        self, state: FusionState, ahead: Times, levels: Levels, paths: int, key: Key, load: Future = None
    ) -> Bands:
        parts, load = self._parts(state, load)
        return self.mode.bands(parts, ahead, levels, paths, key, load)

    def assimilate(self, state: State, *, paths: int = 1000, load: Load | None = None, key: Seed = None) -> History:
        """The model's states past the last reading, as the paper's mode goes on updating them from the forecasts.

        Args:
            state: from `jp.track` of this fit.
            paths: particles to each unit.
            load: the future loads, as in `jp.predict`.
        """
        if not isinstance(state, FusionState):
            raise InputError("assimilate needs the state that jp.track gives for a fitted Fusion.")
        mode, paths = self.mode if isinstance(self.mode, PaperFusion) else PaperFusion(), checked_paths(paths)
        parts, future = self._parts(state, future_of(load, len(state.units), paths, as_key(key)))
        return mode.assimilated(parts, paths, as_key(key), future)[1]

    def _parts(self, state: FusionState, future: Future) -> tuple[Parts, Future]:
        """The forecast under a future load, and what is left of that load for the model."""
        learned = self._fitted()
        for_model, for_forecaster = split_load(future, central(state.filtered), learned.frame)
        return Parts(learned, state, learned.path(state.tuned, state.metadata, for_forecaster)), for_model

    def _fitted(self) -> Learned:
        if self.learned is None:
            raise InputError("This Fusion has no trained forecaster yet. Get one from jp.fit(fusion, fleet).")
        return self.learned
