"""The `Model` interface, through which filters, fitters and predictions use any model."""

import abc
import math
from typing import ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.censoring import noise_log_likelihood, side_of
from jaxprog.model.law import Law, Limit
from jaxprog.model.names import is_built_in
from jaxprog.model.parameters import Parametric
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Dimension, Quantity, Scalar
from jaxprog.model.stress import LoadRange, Stress, as_laws
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import gram, root
from jaxprog.numerics.special import normal_log_density, safe_sqrt, singular_normal_log_density

Vector = Float[Array, " dim"]
Particles = Float[Array, "dim count"]
Reading = Float[Array, " channels"]
Normals = Float[Array, " draws"]

INSTANT = 1e-25


class Step(NamedTuple):
    """An interval of a unit's age, of length `dt` and ending at `time`. `load` holds during it and at its end."""

    time: Float[Array, "*rows"]
    dt: Float[Array, "*rows"]
    load: Float[Array, "*rows loads"]

    @property
    def start(self) -> Float[Array, "*rows"]:
        return jnp.maximum(self.time - self.dt, 0)


class NoiseShape(Protocol):
    """The distribution of a reading's error divided by `noise_sd`. A scalar NumPyro distribution is one."""

    @property
    def variance(self) -> Scalar: ...

    def log_prob(self, value: Array) -> Array: ...

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...]) -> Array: ...


class Model(Parametric):
    """A state-space model of one unit, with hidden state x and reading y:

        x' = advance(x, step, normals) + process_root(x, step) @ more normals
        y  = expected_reading(x', step, normals) + reading_sd(x', step) * noise

    Those four methods and `initial` are enough for every filter, fitter and predictor. The rest have general defaults,
    which a model may override. A model whose step is not Gaussian defines `propagate` in place of `advance` and
    `process_root`, and is then filtered and fitted with particles. A step with dt = 0 must leave the state as it is,
    and each method must stay finite there, gradients included.

    Attributes:
        noise_shape: makes the reading's noise non-Gaussian.
        load_columns: the names of the loads in `step.load`, in order. `jp.fit` records those of the training fleet.
        channel_columns: likewise, the names of its channels, if it has several.
        stress: one or several laws by which loads speed up ageing. The model then runs on effective age.
        state_dimensions: the units of each state. A model that gives them, and its parameters' units, must not depend
            on the choice of units. It is then run in units that keep its numbers near 1.
        monotone: health never recovers, so it cannot cross and come back between two steps.
        may_be_static: some state may have little or no process noise, so that its particles need rejuvenation.
        splits_gaps: gaps between readings that exceed `longest_step` are crossed in equal sub-steps.
        averages_repeats: readings at one age that disagree count as their mean.
    """

    noise_shape: NoiseShape | None = eqx.field(default=None, kw_only=True)
    stress: tuple[Stress, ...] = eqx.field(default=(), kw_only=True, converter=as_laws)
    load_columns: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True, converter=tuple, repr=False)
    channel_columns: tuple[str, ...] = eqx.field(default=(), kw_only=True, static=True, converter=tuple, repr=False)

    name: ClassVar[str]
    default_filter: ClassVar[str] = "unscented"
    default_fitter: ClassVar[str] = "likelihood"
    state_dimensions: ClassVar[tuple[Dimension, ...]] = ()
    monotone: ClassVar[bool] = False
    may_be_static: ClassVar[bool] = True
    splits_gaps: ClassVar[bool] = True
    averages_repeats: ClassVar[bool] = False

    def __check_init__(self) -> None:
        own = type(self)
        if own.propagate is Model.propagate and (
            own.advance is Model.advance or own.process_root is Model.process_root
        ):
            raise TypeError(f"{own.__name__} must define its step: either advance and process_root, or propagate.")

    @abc.abstractmethod
    def initial(self) -> Gaussian:
        """The mean and covariance of the state at age 0."""

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        """The state after the step, before additive noise. `normals` holds `step_normals` standard normal draws."""
        raise InputError(f"This needs a Gaussian step, but {type(self).__name__} has no `advance`, only `propagate`.")

    def process_root(self, x: Vector, step: Step) -> Float[Array, " dim"] | Float[Array, "dim sources"]:
        """The step's additive noise: a standard deviation per state, or a matrix G whose covariance is G Gᵀ."""
        raise InputError(f"This needs a Gaussian step, but {type(self).__name__} has no `process_root`.")

    @abc.abstractmethod
    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        """The reading, before additive noise. `normals` holds `measure_normals` standard normal draws."""

    @abc.abstractmethod
    def reading_sd(self, x: Vector, step: Step) -> Reading:
        """The scale of each channel's additive noise."""

    @property
    def dim(self) -> int:
        """The number of states."""
        return len(self.state_dimensions) or len(self.initial().mean)

    @property
    def step_normals(self) -> int:
        """How many standard normal draws enter `advance`, for noise that is not additive."""
        return 0

    @property
    def measure_normals(self) -> int:
        """How many standard normal draws enter `expected_reading`."""
        return 0

    @property
    def longest_step(self) -> Scalar | None:
        """The longest step that `advance` takes accurately, or None if it is exact for any."""
        return None

    def health_of(self, x: Vector, step: Step) -> Float[Array, ""]:
        """What the threshold applies to: by default the first channel's reading without noise."""
        return self.expected_reading(x, step, jnp.zeros(self.measure_normals))[0]

    @property
    def has_users_code(self) -> bool:
        return not is_built_in(type(self))

    def health_moments(self, belief: Gaussian, step: Step) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The mean and standard deviation of health, to first order."""
        health, slope = jax.value_and_grad(self.health_of)(belief.mean, step)
        return health, safe_sqrt(jnp.sum(slope[:, None] * belief.covariance * slope))

    # Sampling, for the particle filter and for simulation.

    def sample_initial(self, key: PRNGKeyArray, count: int) -> Particles:
        return self.initial().sample(key, count)

    def propagate(self, key: PRNGKeyArray, particles: Particles, step: Step) -> Particles:
        """Draw each particle's state after the step."""
        sources = self.process_root(particles[:, 0], step).shape[-1]
        normals = draws.normal(key, (self.step_normals + sources, particles.shape[1]))
        return jax.vmap(self.transition, (1, None, 1), 1)(particles, step, normals)

    def transition(self, x: Vector, step: Step, normals: Normals) -> Vector:
        """The state after the step, given the draws for `advance` followed by those for `process_root`."""
        inner, additive = normals[: self.step_normals], normals[self.step_normals :]
        noise, moved = self.process_root(x, step), self.advance(x, step, inner)
        if noise.ndim == 1:
            return moved + noise * additive
        return sum((column * draw for column, draw in zip(noise.T, additive, strict=True)), moved)

    def transition_log_density(self, after: Vector, x: Vector, step: Step) -> Float[Array, ""]:
        """The log density of a step's outcome. The default is for additive Gaussian noise."""
        if self.step_normals:
            raise InputError("A model whose process noise is not additive must define transition_log_density.")
        noise = self.process_root(x, step)
        factor = jnp.diag(jnp.abs(noise)) if noise.ndim == 1 else root(gram(noise.T))
        return singular_normal_log_density(after, self.advance(x, step, jnp.zeros(0)), factor)

    def reading_log_density(self, value: Reading, x: Vector, step: Step, normals: Normals) -> Float[Array, ""]:
        """The log density of the channels that are not missing."""
        seen = ~jnp.isnan(value)
        deviation = jnp.where(seen, value, 0) - self.expected_reading(x, step, normals)
        sd = self.reading_sd(x, step)
        if self.noise_shape is None:
            densities = normal_log_density(deviation, sd)
        else:
            densities = self.noise_shape.log_prob(deviation / sd) - jnp.log(sd)
        if side_of(step) is not None:
            first = noise_log_likelihood(self.noise_shape, (deviation / sd)[0], densities[0], step)
            densities = densities.at[0].set(first)
        return jnp.where(seen, densities, 0).sum()

    def weigh(self, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading) -> Float[Array, " count"]:
        """Each particle's log likelihood. Noise that is not additive is drawn, which keeps the likelihood unbiased."""
        normals = draws.normal(key, (self.measure_normals, particles.shape[1]))
        return jax.vmap(self.reading_log_density, (None, 1, None, 1))(value, particles, step, normals)

    def check_reading(self, value: Reading, step: Step) -> None:
        """Refuse readings with another number of channels than the model's."""
        shape = self.expected_reading(self.initial().mean, step, jnp.zeros(self.measure_normals)).shape
        if shape != value.shape:
            raise InputError(
                f"The model's `measure` gives a reading of shape {shape}, but the fleet's readings have shape"
                f" {value.shape}. Choose the fleet's channels with value=."
            )

    def sample_reading(self, key: PRNGKeyArray, x: Vector, step: Step) -> Reading:
        inner, additive = jax.random.split(key)
        expected = self.expected_reading(x, step, draws.normal(inner, (self.measure_normals,)))
        sample = draws.normal if self.noise_shape is None else self.noise_shape.sample
        return expected + self.reading_sd(x, step) * sample(additive, expected.shape)

    def propose(
        self, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading
    ) -> tuple[Particles, Float[Array, " count"]]:
        """The particle filter's proposal: new particles, and the log of transition over proposal density."""
        return self.propagate(key, particles, step), jnp.zeros(particles.shape[1])

    # Remaining life.

    def life_law(self, belief: Belief, now: Step, limit: Limit) -> Law:
        """The remaining life in closed form. Without one, first passage is simulated."""
        raise NotImplementedError

    # Loads.

    @property
    def load_names(self) -> tuple[str, ...]:
        """The loads that the model asks for by name, and whose future a prediction needs."""
        return tuple(dict.fromkeys(law.load for law in self.stress))

    def speed(self, loads: Quantity) -> Quantity:
        """Effective age per unit of time, under loads along the last axis. The stress laws multiply."""
        speeds = (law.speed(loads[..., self.load_names.index(law.load)]) for law in self.stress)
        return math.prod(speeds, start=np.ones(loads.shape[:-1]))

    @property
    def load_ranges(self) -> tuple[LoadRange, ...]:
        """The valid range of each load that the model names."""
        return tuple(LoadRange(law.load, law.accepts, law.domain) for law in self.stress)

    # Readings and fitting.

    def steps(self, readings: Rows, age: Scalar = 0.0) -> Step:
        """One unit's rows as steps, in effective age if there is a stress law. They start at `age`."""
        readings = with_instants(self, readings)
        if not self.stress:
            return Step(readings.time, readings.dt, readings.load)
        dt = jnp.where(readings.dt > 0, readings.dt * self.speed(readings.load), 0)
        return Step(age + jnp.cumsum(dt), dt, readings.load)

    @classmethod
    def for_name(cls) -> Self:
        """The model that a fit starts from when it is given by name. It may have more free choices than the default."""
        return cls()

    def guess(self, readings: Rows) -> Self:
        """Starting values for a fit, from a fleet's readings in internal units. It must be jittable."""
        return self

    @property
    def guesses_rates(self) -> bool:
        """Whether `guess` works for any scale of time, so that a fit may move the reference load of a stress law."""
        return bool(self.state_dimensions)

    def step_sizes(self) -> dict[str, Quantity]:
        """Without `state_dimensions`: the optimiser's step for each parameter whose value is no guide to it."""
        return {}

    @property
    def reading_range(self) -> LoadRange | None:
        """The valid range of a reading, or None for any number. Readings outside it are treated as missing."""
        return None

    def pinned(self, level: Scalar) -> dict[str, Quantity]:
        """The parameter values that follow if every unit reads exactly `level` at age 0."""
        return {"initial_level": level} if hasattr(self, "initial_level") else {}


def with_instants(model: Model, rows: Rows, held: Float[Array, " loads"] | None = None) -> Rows:
    """Give the length `INSTANT` to each step of no length at which a load changes, so that a user's step sees it.

    The load may mark an event, such as a repair between two readings at one age. `held` is the load before the rows.
    """
    if not (model.has_users_code and rows.load.size):
        return rows
    before = jnp.concatenate([rows.load[:1] if held is None else held[None], rows.load[:-1]])
    return rows._replace(dt=jnp.where((rows.dt == 0) & (jnp.abs(rows.load - before) > 0).any(1), INSTANT, rows.dt))


def channel_count(model: Model, load: Float[ArrayLike, " columns"]) -> int:
    """The number of channels in a reading, under a step's loads."""

    def reading(load: Array) -> Reading:
        step = Step(jnp.zeros(()), jnp.zeros(()), load)
        return model.expected_reading(model.initial().mean, step, jnp.zeros(model.measure_normals))

    return jax.eval_shape(reading, load).size


def has_life_law(model: Model) -> bool:
    """Whether `life_law` is implemented. A class in which that depends on the instance says so in `is_closed_form`."""
    return getattr(model, "is_closed_form", type(model).life_law is not Model.life_law)
