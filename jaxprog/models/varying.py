"""Random effects for any model: parameters that differ between units."""

import math
from collections.abc import Iterable, Mapping
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.errors import InputError, listing
from jaxprog.model.base import Model, NoiseShape, Normals, Particles, Reading, Step, Vector
from jaxprog.model.beliefs import Gaussian
from jaxprog.model.dynamics import TRIAL_LOADS, prefers_particles, trial_step
from jaxprog.model.loads import AveragesLoads
from jaxprog.model.names import describe
from jaxprog.model.parameters import assign, parameters, positive
from jaxprog.model.readings import Rows
from jaxprog.model.scale import NUMBER, Dimension, Quantity, Scalar
from jaxprog.model.stress import LoadRange, Stress
from jaxprog.numerics import draws
from jaxprog.numerics.dependence import dependence
from jaxprog.numerics.matrices import gram
from jaxprog.numerics.tracing import library

_USUAL_SPREAD = 0.2


def _dimension(varying: "Varying", name: str) -> Dimension:
    own = parameters(varying.model)[name]
    return own.dimension._replace(is_level=False) if own.kind == "real" else NUMBER


class Varying(Model):
    """A model in which each unit draws its own value of some parameters, and keeps it for life.

    A parameter of either sign is normal about the model's value, and its spread is the standard deviation. A positive
    one is log-normal with the model's value as its median, and its spread is the standard deviation of its logarithm.
    The parameters are named "model.drift", "spread.drift" and so on. The state is the model's, followed by the unit's
    standard normal score for each parameter that varies.

    Args:
        model: any model, but for one that derives its own loads or has recorded failures.
        spread: the spread of each parameter by name, where a fit starts; or only the names.

    Examples:
        >>> model = jp.Varying(jp.WienerProcess(drift=1.0, diffusion=0.1, noise_sd=0.1), {"diffusion": 0.5})
        >>> jp.simulate(model, times=[1, 2, 3], units=4).states.shape
        (12, 3)
    """

    model: Model
    spread: dict[str, Quantity] = positive(dimension=_dimension)  # type: ignore[arg-type]
    is_gaussian: bool = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        model: Model,
        spread: Mapping[str, Quantity] | Iterable[str] | str,
        *,
        noise_shape: NoiseShape | None = None,
        stress: tuple[Stress, ...] = (),
        load_columns: tuple[str, ...] = (),
        channel_columns: tuple[str, ...] = (),
    ) -> None:
        if not isinstance(model, Model) or isinstance(model, AveragesLoads) or hasattr(model, "cause_names"):
            raise InputError(
                f"Varying takes a model of readings that derives no loads, which {describe(model)} is not."
            )
        # The loads and the shape of the noise are handled outside the step, so they move to this model.
        self.stress, self.noise_shape = (
            stress or model.stress,
            model.noise_shape if noise_shape is None else noise_shape,
        )
        self.load_columns = load_columns or model.load_columns
        self.channel_columns = channel_columns or model.channel_columns
        is_plain = not model.stress and model.noise_shape is None
        self.model = model if is_plain else model.replace(stress=(), noise_shape=None)
        declared = {name: each for name, each in parameters(self.model).items() if each.kind in ("real", "positive")}
        given = (
            spread if isinstance(spread, Mapping) else dict.fromkeys([spread] if isinstance(spread, str) else spread)
        )
        if not given or any(name not in declared for name in given):
            raise InputError(
                f"Name parameters that vary, from {listing(list(declared), 30)}; not {listing(list(given))}."
            )
        self.spread = {
            name: (_usual(*declared[name][:2]) if value is None else value)
            * np.ones(np.shape(declared[name].value))[()]
            for name, value in sorted(given.items())
        }
        self.is_gaussian = _stays_gaussian(self.model, set(given))

    def member(self, x: Vector) -> tuple[Model, Vector]:
        """The model with a unit's own parameters, and that model's part of the state."""
        declared, values, used = parameters(self.model), {}, self.model.dim
        for name, spread in self.spread.items():
            shift = spread * x[used : used + np.size(spread)].reshape(np.shape(spread))
            value, kind, _ = declared[name]
            values[name], used = value + shift if kind == "real" else value * jnp.exp(shift), used + np.size(spread)
        return self._whole(assign(self.model, values)), x[: self.model.dim]

    def _whole(self, model: Model) -> Model:
        """With the shape of the noise put back."""
        if self.noise_shape is None:
            return model
        return eqx.tree_at(lambda each: each.noise_shape, model, self.noise_shape, is_leaf=lambda node: node is None)

    @property
    def description(self) -> str:
        return f"{describe(self.model)} with varying {listing(list(self.spread))}"

    @property
    def sampled(self) -> tuple[str, ...]:
        return () if self.is_gaussian else ("propagate",)

    @property
    def dim(self) -> int:
        return self.model.dim + sum(math.prod(np.shape(each)) for each in self.spread.values())

    @property
    def state_dimensions(self) -> tuple[Dimension, ...]:  # type: ignore[override]
        own = self.model.state_dimensions
        return own and (*own, *[NUMBER] * (self.dim - self.model.dim))

    def initial(self) -> Gaussian:
        start, none = self.model.initial(), jnp.zeros(self.dim)
        # The rows of the scores carry their effect on the model's own starting state, to first order.
        slopes = jax.jacfwd(lambda x: self.member(x)[0].initial().mean)(none).T
        rows = jnp.concatenate([slopes, jnp.eye(self.dim)[:, self.model.dim :]], axis=1)[self.model.dim :]
        return Gaussian(
            none.at[: self.model.dim].set(start.mean), jnp.pad(start.covariance, (0, len(rows))) + gram(rows)
        )

    def sample_initial(self, key: PRNGKeyArray, count: int) -> Particles:
        def draw(x: Vector, key: PRNGKeyArray) -> Vector:
            return x.at[: self.model.dim].set(self.member(x)[0].sample_initial(key, 1)[:, 0])

        score_key, own_key = draws.split(key)
        return jax.vmap(draw, (1, 0), 1)(draws.normal(score_key, (self.dim, count)), draws.numbered(own_key, count))

    def propagate(self, key: PRNGKeyArray, particles: Particles, step: Step) -> Particles:
        def draw(x: Vector, key: PRNGKeyArray) -> Vector:
            model, own = self.member(x)
            return model.propagate(key, own[:, None], step)[:, 0]

        moved = jax.vmap(draw, (1, 0), 1)(particles, draws.numbered(key, particles.shape[1]))
        return jnp.concatenate([moved, particles[self.model.dim :]])

    def weigh(self, key: PRNGKeyArray, particles: Particles, step: Step, value: Reading) -> Float[Array, " count"]:
        def of_particle(x: Vector, key: PRNGKeyArray) -> Float[Array, ""]:
            model, own = self.member(x)
            return model.weigh(key, own[:, None], step, value)[0]

        return jax.vmap(of_particle, (1, 0))(particles, draws.numbered(key, particles.shape[1]))

    def _ask(self, method: str, x: Vector, *arguments: object) -> Array:
        model, own = self.member(x)
        return getattr(model, method)(own, *arguments)

    def advance(self, x: Vector, step: Step, normals: Normals) -> Vector:
        return jnp.concatenate([self._ask("advance", x, step, normals), x[self.model.dim :]])

    def process_root(self, x: Vector, step: Step) -> Float[Array, "dim sources"]:
        root = self._ask("process_root", x, step)
        return jnp.pad(jnp.diag(root) if root.ndim == 1 else root, ((0, self.dim - self.model.dim), (0, 0)))

    def expected_reading(self, x: Vector, step: Step, normals: Normals) -> Reading:
        return self._ask("expected_reading", x, step, normals)

    def reading_sd(self, x: Vector, step: Step) -> Reading:
        return self._ask("reading_sd", x, step)

    def health_of(self, x: Vector, step: Step) -> Float[Array, ""]:
        return self._ask("health_of", x, step)

    def reading_log_density(self, value: Reading, x: Vector, step: Step, normals: Normals) -> Float[Array, ""]:
        model, own = self.member(x)
        return model.reading_log_density(value, own, step, normals)

    def sample_reading(self, key: PRNGKeyArray, x: Vector, step: Step) -> Reading:
        model, own = self.member(x)
        return model.sample_reading(key, own, step)

    def guess(self, readings: Rows) -> Self:
        if type(self.model).guess is Model.guess:
            return self
        guessed = self.model.replace(stress=self.stress).guess(readings).replace(stress=())
        declared = parameters(guessed)
        spread = {name: _usual(*declared[name][:2]) * jnp.ones_like(each) for name, each in self.spread.items()}
        return eqx.tree_at(lambda each: (each.model, each.spread), self, (guessed, spread))

    def step_sizes(self) -> dict[str, Quantity]:
        return {f"model.{name}": size for name, size in self.model.step_sizes().items()}

    def pinned(self, level: Scalar) -> dict[str, Quantity]:
        return {f"model.{name}": value for name, value in self.model.pinned(level).items()}

    @property
    def monotone(self) -> bool:  # type: ignore[override]
        return self.model.monotone

    @property
    def step_normals(self) -> int:
        return self.model.step_normals

    @property
    def measure_normals(self) -> int:
        return self.model.measure_normals

    @property
    def longest_step(self) -> Scalar | None:
        return self.model.longest_step

    @property
    def has_users_code(self) -> bool:
        return self.model.has_users_code

    @property
    def load_names(self) -> tuple[str, ...]:
        return self.model.replace(stress=self.stress).load_names if self.stress else self.model.load_names

    @property
    def reading_range(self) -> LoadRange | None:
        return self.model.reading_range


def _usual(value: Quantity, kind: str) -> Quantity:
    """The spread from which a fit starts if none is given."""
    xp = library(value)
    return _USUAL_SPREAD * xp.where(value == 0, 1, xp.abs(value))[()] if kind == "real" else _USUAL_SPREAD


def _stays_gaussian(model: Model, varying: set[str]) -> bool:
    """Whether a Gaussian filter can follow the scores. It learns only from means, so they must not scale any noise."""
    if prefers_particles(model) or any(
        getattr(type(model), name) is not getattr(Model, name) for name in ("propagate", "reading_log_density")
    ):
        return False
    declared, step, x = parameters(model), trial_step(TRIAL_LOADS), jnp.ones(model.dim)

    def noises(values: dict[str, Quantity]) -> tuple[Array, ...]:
        own = assign(model, values)
        # A log-normal parameter would make the starting state log-normal too.
        skewed = assign(model, {name: value for name, value in values.items() if declared[name].kind == "positive"})
        return own.process_root(x, step), own.reading_sd(x, step), own.initial().covariance, skewed.initial().mean

    try:
        return not dependence(noises, {name: declared[name].value for name in varying}).used
    except (TypeError, ValueError):  # It takes another number of loads.
        return False
