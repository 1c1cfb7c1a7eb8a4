"""The joint model of readings and failures (Wulfsohn and Tsiatis 1997), with a hazard for each cause."""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.life.incidence import Incidence
from jaxprog.model.base import Model, Normals, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.clocks import Clock, clock_field
from jaxprog.model.events import UNKNOWN_CAUSE, Events
from jaxprog.model.parameters import positive, real, setting
from jaxprog.model.readings import Rows
from jaxprog.model.scale import LEVEL, RATE, TIME, VALUE, Dimension, Quantity, Scalar
from jaxprog.numerics.matrices import matmul
from jaxprog.numerics.special import exprel, safe_sqrt
from jaxprog.numerics.tracing import fresh

Number = Float[Array, ""]
Loads = Float[Array, " loads"]
Paths = Float[Array, "2 nodes"]

# The past is integrated in pieces, which are shorter towards its end, where the hazard is highest.
_PAST = 1 - np.linspace(1, 0, 17) ** 1.5
_WITHIN = np.linspace(0, 1, 9)
_MOST_LOG_HAZARD = 40.0


def _nodes(along: int, across: int) -> tuple[np.ndarray, np.ndarray]:
    """Standard normal nodes: even steps on the first axis, to resolve a steep hazard, and Gauss-Hermite across."""
    even, (points, weights) = np.linspace(-4.5, 4.5, along), np.polynomial.hermite_e.hermegauss(across)
    log_weights = (np.log(weights) - even[:, None] ** 2 / 2).ravel()
    return np.array([np.repeat(even, across), np.tile(points, along)]), log_weights - np.logaddexp.reduce(log_weights)


_NODES, _LOG_WEIGHTS = _nodes(21, 3)


class Moments(NamedTuple):
    """Sums over a unit's readings y at clock times x, which are all that the model needs of them."""

    readings: Number
    x: Number
    y: Number
    xx: Number
    xy: Number
    yy: Number


class JointModel(Model):
    """Health follows a random line in a clock's time, and drives a Weibull hazard for each cause of failure:

        health(t)   = start + rate · Λ(t),  start ~ N(initial_level, initial_sd²),  rate ~ N(drift, drift_sd²)
        reading     = health(t) + N(0, noise_sd²)
        hazard_k(t) = shape/life · (t/life)^(shape - 1) · exp(association · (health(t) - reference) + effects · loads)

    With no association, failure is sudden. As it grows, failure comes at a random threshold, whose scatter is about
    1.28 / association.

    Attributes:
        life, shape, association: a number, or one for each cause.
        effects: of the loads in `covariates`, for each cause. A load counts by its mean up to the unit's last reading,
            less `load_reference`, in multiples of `load_unit`.
        causes: their names.
    """

    _: KW_ONLY
    initial_level: Scalar = real(0.0, LEVEL)
    initial_sd: Scalar = positive(0.0, VALUE)
    drift: Scalar = real(1.0, RATE)
    drift_sd: Scalar = positive(0.0, RATE)
    noise_sd: Scalar = positive(0.1, VALUE)
    clock: Clock = clock_field()
    life: Quantity = positive(1.0, TIME)
    shape: Quantity = positive(1.0)
    association: Quantity = real(0.0, Dimension(value=-1))
    reference: Scalar = setting(0.0, LEVEL)
    effects: Quantity = real(None)
    load_reference: Quantity = setting(0.0)
    load_unit: Quantity = setting(1.0)
    covariates: tuple[str, ...] = eqx.field(default=(), static=True, converter=tuple)
    causes: tuple[str, ...] = eqx.field(default=(), static=True, converter=tuple)

    name: ClassVar[str] = "joint"
    default_filter: ClassVar[str] = "kalman"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = (LEVEL, RATE)

    def __check_init__(self) -> None:
        if self.stress or self.noise_shape is not None:
            raise InputError("A JointModel takes no stress= or noise_shape=. Loads act on its hazard, by covariates=.")

    @property
    def cause_count(self) -> int:
        return max(len(self.causes), *(np.size(each) for each in (self.life, self.shape, self.association)))

    @property
    def cause_names(self) -> tuple[str, ...]:
        numbered = tuple(f"cause {number + 1}" for number in range(self.cause_count))
        return self.causes or (numbered if len(numbered) > 1 else ("failure",))

    @property
    def load_names(self) -> tuple[str, ...]:
        return self.covariates

    def initial(self) -> Gaussian:
        sds = jnp.array([self.initial_sd, self.drift_sd])
        return Gaussian(jnp.array([self.initial_level, self.drift]), jnp.diag(sds**2))

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return x.at[0].add(x[1] * self.clock.elapsed(step.start, step.dt))

    def process_root(self, x: Vector, step: Step) -> Vector:
        return jnp.zeros_like(x)

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return x[:1]

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return self.noise_sd + jnp.zeros(1)

    def moments(self, time: Float[Array, " rows"], value: Float[Array, " rows"]) -> Moments:
        """The sums for some readings, with NaN for missing. The sums of successive batches can be added."""
        seen = ~jnp.isnan(value)
        x, y = jnp.where(seen, self.clock(jnp.where(seen, time, 0)), 0), jnp.where(seen, value - self.initial_level, 0)
        return Moments(jnp.sum(seen, dtype=x.dtype), x.sum(), y.sum(), jnp.sum(x * x), jnp.sum(x * y), jnp.sum(y * y))

    def posterior(self, moments: Moments) -> tuple[Gaussian, Number]:
        """The posterior of the start and the rate given the readings alone, and the readings' log density."""
        count, x, y, xx, xy, yy = moments
        prior, variance = self.initial(), self.noise_sd**2
        sds, residuals = (
            jnp.array([self.initial_sd, self.drift_sd]),
            jnp.array([y - self.drift * x, xy - self.drift * xx]),
        )
        a, b, c = 1 + sds[0] ** 2 * count / variance, sds[0] * sds[1] * x / variance, 1 + sds[1] ** 2 * xx / variance
        determinant = a * c - b**2
        covariance = jnp.array([[c, -b], [-b, a]]) / determinant * sds * sds[:, None]
        shift = jnp.sum(covariance * residuals, axis=1) / variance
        squares = yy - 2 * self.drift * xy + self.drift**2 * xx - jnp.sum(shift * residuals)
        log_density = -(count * jnp.log(2 * np.pi * variance) + jnp.log(determinant) + squares / variance) / 2
        return Gaussian(prior.mean + shift, covariance), log_density

    def at_birth(self, belief: Gaussian, age: Number) -> Gaussian:
        """A filter's estimate of health and rate at an age, as one of the start and the rate."""
        back = jnp.array([[1, -self.clock(age)], [0, 1]])
        return Gaussian(jnp.sum(back * belief.mean, axis=1), matmul(matmul(back, belief.covariance), back.T))

    def event_log_likelihood(self, belief: Gaussian, loads: Loads, events: Events) -> Number:
        """The log-likelihood of a unit's failure or suspension, given its readings and its survival to `entry`."""
        is_interval, allowed = events.failed & ~events.is_exact, events.allows(self.cause_count)
        paths = self._paths(belief, events.end)
        within = events.working + fresh(_WITHIN) * jnp.where(is_interval, events.failed_by - events.working, 0)
        steps = self.hazards(paths, loads, jnp.concatenate([events.working * fresh(_PAST), within[1:]]))
        past, between = steps[: len(_PAST) - 1].sum((0, 1)), _incidences(steps[len(_PAST) - 1 :])[-1]
        shape, life = self._by_cause(self.shape), self._by_cause(self.life)
        baseline = jnp.log(shape / life) + (shape - 1) * jnp.log(jnp.maximum(events.working, 1e-12 * life) / life)
        hazard = baseline[:, None] + self._log_risks(paths, loads, events.working[None])[0]
        ending = jnp.where(is_interval, jnp.log(jnp.maximum(between, 1e-30)), hazard)
        ending = jnp.where(events.failed, logsumexp(jnp.where(allowed[:, None], ending, -jnp.inf), axis=0), 0)
        before = self.hazards(self._paths(self.initial(), events.entry), loads, events.entry * _PAST[::2]).sum((0, 1))
        return logsumexp(fresh(_LOG_WEIGHTS) + ending - past) - logsumexp(fresh(_LOG_WEIGHTS) - before)

    def incidence(self, belief: Gaussian, loads: Loads, age: Number, ahead: Float[Array, " times"]) -> Incidence:
        """Each cause's probability within increasing times, given that the unit works at `age`."""
        paths = self._paths(belief, age + ahead[len(ahead) // 2])
        steps = self.hazards(paths, loads, jnp.concatenate([age * fresh(_PAST), age + ahead]))
        weights = jax.nn.softmax(fresh(_LOG_WEIGHTS) - steps[: len(_PAST) - 1].sum((0, 1)))
        return jnp.sum(_incidences(steps[len(_PAST) - 1 :]) * weights, axis=-1)

    def typical_life(self) -> Number:
        """The age at which the cumulative hazard along the mean path reaches 1, to within a few per cent."""
        ages = jnp.append(0, self._by_cause(self.life).min() * np.geomspace(1e-12, 1e4, 512))
        loads = self.load_reference + jnp.zeros(len(self.covariates))
        total = jnp.cumsum(self.hazards(self.initial().mean[:, None], loads, ages).sum((1, 2)))
        return jax.lax.stop_gradient(ages[1 + jnp.minimum(jnp.sum(total < 1), len(total) - 1)])

    def draw_events(self, key: PRNGKeyArray, path: Vector, loads: Loads, until: Number) -> Events:
        """Draw the failure of a unit with this start and rate. It is censored at an age."""
        ages, (one, other) = until * np.linspace(0, 1, 513), jax.random.split(key)
        steps = self.hazards(path[:, None], loads, ages)[..., 0]
        total, needed = jnp.append(0, jnp.cumsum(steps.sum(1))), jax.random.exponential(one)
        age, failed = jnp.interp(needed, total, ages), needed < total[-1]
        cause = jax.random.categorical(other, jnp.log(steps[jnp.minimum(jnp.sum(total < needed), len(steps)) - 1]))
        return Events(age, jnp.where(failed, age, jnp.inf), jnp.where(failed, cause, UNKNOWN_CAUSE), 0 * age)

    def hazards(self, paths: Paths, loads: Loads, ages: Float[Array, " ages"]) -> Float[Array, "ages-1 causes nodes"]:
        """The hazards' integrals between ages, over each of which log risk is linear in the baseline's own time."""
        shape, life = self._by_cause(self.shape), self._by_cause(self.life)
        old = ages[:, None] > 0
        baseline = jnp.where(old, jnp.exp(jnp.minimum(shape * jnp.log(jnp.where(old, ages[:, None] / life, 1)), 40)), 0)
        risks = self._log_risks(paths, loads, ages)
        mean_risk = jnp.exp(jnp.maximum(risks[:-1], risks[1:])) * exprel(-jnp.abs(jnp.diff(risks, axis=0)))
        return jnp.diff(baseline, axis=0)[..., None] * mean_risk

    def guess(self, readings: Rows) -> Self:
        clock, value = self.clock.bent(0.01), readings.value[..., 0]
        x = jnp.where(jnp.isnan(value), jnp.nan, clock(readings.time))
        mean_x, mean, sd = jnp.nanmean(x), jnp.nanmean(value), jnp.nanstd(value) + 1e-3
        drift = jnp.nanmean((x - mean_x) * (value - mean)) / (jnp.nanvar(x) + 1e-6)
        path = {"initial_level": mean - drift * mean_x, "initial_sd": sd / 2, "drift": drift, "noise_sd": sd / 2}
        life, shape, association = (jnp.ones_like(each) for each in (self.life, self.shape, self.association))
        model = self.replace(**path, drift_sd=sd, clock=clock, life=life, shape=shape, association=0 * association)
        if self.effects is None:
            return model.replace(reference=mean)
        loads = readings.load[:, -1, : len(self.covariates)]
        spread = jnp.where(jnp.ptp(loads, 0) > 0, loads.std(0), 1)
        return model.replace(reference=mean, effects=0 * self.effects, load_reference=loads.mean(0), load_unit=spread)

    def for_causes(self, causes: tuple[str, ...]) -> Self:
        """With a hazard of its own for each of these causes, and an effect of each covariate on it."""
        each = (len(causes),) if len(causes) > 1 else ()
        if self.cause_count not in (1, len(causes)):
            raise InputError(f"The model has {self.cause_count} causes of failure, but the events have {len(causes)}.")
        hazard = {name: np.broadcast_to(getattr(self, name), each) for name in ("life", "shape", "association")}
        effects = np.broadcast_to(0.0 if self.effects is None else self.effects, (*each, len(self.covariates)))
        return self.replace(**hazard, effects=effects if self.covariates else None, causes=causes)

    def _by_cause(self, parameter: Quantity) -> Float[Array, " causes"]:
        return jnp.broadcast_to(parameter, self.cause_count)

    def _log_risks(self, paths: Paths, loads: Loads, ages: Float[Array, " ages"]) -> Float[Array, "ages causes nodes"]:
        health = paths[0] + paths[1] * jnp.minimum(self.clock(ages), 1e15)[:, None]
        loads = (loads[: len(self.covariates)] - self.load_reference) / self.load_unit
        by_loads = 0.0 if self.effects is None else jnp.sum(jnp.atleast_2d(self.effects) * loads, axis=1)[:, None]
        risks = self._by_cause(self.association)[:, None] * (health[:, None] - self.reference) + by_loads
        return jnp.minimum(risks, _MOST_LOG_HAZARD)

    def _paths(self, belief: Gaussian, age: Number) -> Paths:
        """Quadrature nodes of the start and the rate, whose fine axis is health at an age."""
        x, covariance = jnp.minimum(self.clock(age), 1e15), belief.covariance
        with_health = covariance[0] + x * covariance[1]
        variance = with_health[0] + x * with_health[1]
        along = with_health / jnp.sqrt(jnp.where(variance > 0, variance, 1))
        across = safe_sqrt(covariance[1, 1] - along[1] ** 2) * jnp.array([-x, 1])
        return belief.mean[:, None] + along[:, None] * _NODES[0] + across[:, None] * _NODES[1]


def _incidences(steps: Float[Array, "times causes nodes"]) -> Float[Array, "times causes nodes"]:
    """Cumulative incidences from the hazards' integrals over successive steps."""
    total = steps.sum(1, keepdims=True)
    before = jnp.concatenate([0 * total[:1], jnp.cumsum(total, axis=0)[:-1]])
    return jnp.cumsum(jnp.exp(-before) * steps * exprel(-total), axis=0)
