"""The joint model on a whole fleet: its likelihood, its lives and its simulated failures."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jaxprog.errors import InputError
from jaxprog.inference.fitting.base import Fitter, Likelihood
from jaxprog.inference.tracking import ParameterDraws, Tracked, draw_count
from jaxprog.life.fleet_life import Life, outcome
from jaxprog.life.incidence import TIMES, IncidenceLaw
from jaxprog.model.base import Model
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.events import Events
from jaxprog.model.loads import PastLoads
from jaxprog.model.parameters import assign, to_internal
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity, Scale
from jaxprog.models.joint.model import JointModel, Loads, Number
from jaxprog.numerics.optimise import Lbfgs
from jaxprog.numerics.tracing import fresh, library
from jaxprog.numerics.vectorising import UnitMap


class JointLikelihood(Fitter):
    """The likelihood of the readings up to each unit's last working age, and of its failure or suspension.

    Attributes:
        time_unit: the unit of time of the model and the readings, measured in that of the events.
    """

    events: Events
    weights: Quantity = 1.0
    time_unit: Quantity = 1.0
    evaluations: int = 1000

    def rescaled(self, scale: Scale) -> Self:
        return dataclasses.replace(self, time_unit=scale.time)

    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        joint = as_joint(model)

        def of_unit(rows: Rows, loads: Loads, events: Events) -> Number:
            value = jnp.where(rows.time <= events.working * (1 + 1e-6), rows.value[:, 0], jnp.nan)
            belief, of_readings = joint.posterior(joint.moments(rows.time, value))
            return of_readings + joint.event_log_likelihood(belief, loads, events)

        loads, events = (
            mean_loads(PastLoads.of(readings.dt, readings.load), readings.load[:, -1]),
            self.events.over(self.time_unit),
        )
        return self.weights * (jax.vmap(of_unit)(readings, loads, events) - events.is_exact * jnp.log(self.time_unit))

    def search(self, likelihood: Likelihood) -> Lbfgs:
        return Lbfgs.start(jnp.zeros(likelihood.space.size), self.evaluations, 1e-6, 1 / likelihood.reading_count)


def as_joint(model: object) -> JointModel:
    if not isinstance(model, JointModel):
        raise InputError(
            f"A {type(model).__name__} knows failure only as a threshold, so give one. To learn from recorded failures"
            " instead, fit auto or a JointModel to a fleet with events."
        )
    return model


def mean_loads(past: PastLoads, last: Quantity) -> Quantity:
    """Each unit's loads over its life so far; the present ones if it is new."""
    xp, mean = library(past, last), past.mean()
    return xp.where(xp.isnan(mean), last, mean)


def failure_life(unit_map: UnitMap, tracked: Tracked, horizon: Quantity | None) -> Life:
    """Each unit's life by the model's hazards, averaged over any draws of the parameters."""
    xp, estimate = library(tracked), tracked.estimate
    shared = as_joint(tracked.model), tracked.parameters, tracked.scale
    beliefs = (estimate if tracked.draws is None else tracked.draws).moments
    loads = mean_loads(tracked.past, estimate.now.load)
    law = unit_map(
        _law, shared, (beliefs, loads, tracked.time), floats_per_unit=60_000 * draw_count(shared[1]), precise=True
    )
    reach = xp.full(len(loads), xp.inf if horizon is None else horizon)
    p_failed, p_never, status = unit_map(outcome, (), (law, reach, tracked.status), precise=True)
    return Life(law, reach, p_failed, p_never, xp.full(len(loads), xp.nan), status, tracked.seeds)


def draw_failures(
    model: JointModel, key: PRNGKeyArray, state: Float[Array, "2"], age: Number, loads: Loads, seed: UInt32[Array, ""]
) -> Events:
    """Draw one simulated unit's failure, from its true health and rate at its last age. It is censored there."""
    path = state.at[0].add(-state[1] * model.clock(age))
    return model.draw_events(jax.random.fold_in(jax.random.fold_in(key, 1), seed), path, loads, age)


def _law(
    model: JointModel, draws: ParameterDraws | None, scale: Scale, beliefs: Gaussian, loads: Loads, age: Number
) -> IncidenceLaw:
    typical, age = to_internal(model, scale).typical_life(), age / scale.time

    def incidence(values: ParameterDraws, belief: Gaussian) -> Array:
        drawn = to_internal(assign(model, values), scale)
        return drawn.incidence(drawn.at_birth(belief, age), loads, age, typical * fresh(TIMES))

    chances = incidence({}, beliefs) if draws is None else jnp.nanmean(jax.vmap(incidence)(draws, beliefs), axis=0)
    return IncidenceLaw.of(chances, typical * scale.time)
