"""The joint density of a fleet's hidden paths and readings, and the E-step that draws such paths for any model."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxprog.errors import InputError
from jaxprog.inference.filters.backward import Rejoins
from jaxprog.inference.filters.conditional import Path, first_path, next_path, steps_of
from jaxprog.model.base import INSTANT, Model
from jaxprog.model.dynamics import has_transition_density, sampled_parts
from jaxprog.model.names import describe
from jaxprog.model.readings import Rows, UnsplitRows
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import root
from jaxprog.numerics.optimise import Value
from jaxprog.numerics.special import singular_normal_log_density
from jaxprog.numerics.vectorising import each_heavy_unit, each_unit, take_units

Paths = Float[Array, "units rows+1 dim"]

# The first paths come from an ordinary filter, which needs more particles than the conditional one.
_FIRST_PARTICLES = 256


class EStep(eqx.Module):
    """Draws a fleet's paths given its readings, and gives their log density as a function of the model."""

    def first(self, model: Model, readings: Rows, key: PRNGKeyArray) -> PyTree:
        """What the first `draw` starts from."""
        return None

    @abc.abstractmethod
    def draw(self, model: Model, readings: Rows, before: PyTree, key: PRNGKeyArray) -> tuple[PyTree, PyTree]:
        """What `log_density` needs of the paths, and what the next `draw` starts from."""

    @abc.abstractmethod
    def log_density(self, model: Model, readings: Rows, drawn: PyTree) -> Value:
        """The mean over the draws of the joint log density of the paths and the readings."""


class ConditionalPaths(EStep):
    """A few chains of conditional SMC for each unit, as in particle SAEM (Lindsten 2013)."""

    particles: int = eqx.field(static=True)
    chains: int = eqx.field(default=1, static=True)

    def _repeated(self, readings: Rows) -> Rows:
        return jax.tree.map(lambda column: jnp.concatenate([column] * self.chains), readings)

    def first(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Paths:
        items = readings, draws.split(key, len(readings.time))
        paths = each_heavy_unit(first_path, (model, _FIRST_PARTICLES), items)
        return jnp.concatenate([paths] * self.chains)

    def draw(self, model: Model, readings: Rows, before: Paths, key: PRNGKeyArray) -> tuple[Paths, Paths]:
        items = self._repeated(readings), jax.vmap(_anchored, (None, 0))(model, before), draws.split(key, len(before))
        return (each_unit(next_path, (model, self.particles), items),) * 2

    def log_density(self, model: Model, readings: Rows, drawn: Paths) -> Value:
        readings, paths, start = self._repeated(readings), jax.vmap(_anchored, (None, 0))(model, drawn), model.initial()
        steps, is_read = jax.vmap(steps_of, (None, 0))(model, readings), readings.counts > 0
        factor, none = root(start.covariance), jnp.zeros(0)
        return (
            _sum_where(is_read, lambda x: singular_normal_log_density(x, start.mean, factor), paths[:, 0])
            + _sum_where(
                is_read[:, None] & (readings.dt > INSTANT) & (steps.dt > 0),
                model.transition_log_density,
                *(paths[:, 1:], paths[:, :-1], steps),
            )
            + _sum_where(
                ~jnp.isnan(readings.value).all(-1),
                lambda value, x, step: model.reading_log_density(value, x, step, none),
                *(readings.value, paths[:, 1:], steps),
            )
        ) / self.chains


def _anchored(model: Model, path: Path) -> Path:
    """A state that starts without spread is a parameter and not data: it takes the model's value until it changes."""
    start = model.initial()
    follows = (path == path[0]).all(0) | (jnp.arange(len(path)) == 0)[:, None]
    return jnp.where((jnp.diag(start.covariance) == 0) & follows, start.mean, path)


def _sum_where(mask: Bool[Array, "..."], function: Callable[..., Value], *columns: PyTree) -> Value:
    """The sum of a function of each row. Rows outside the mask repeat one inside, so that no gradient is NaN."""
    flat, wanted = (
        jax.tree.map(lambda column: column.reshape(mask.size, *column.shape[mask.ndim :]), columns),
        mask.ravel(),
    )
    rows = take_units(flat, jnp.where(wanted, jnp.arange(mask.size), wanted.argmax()))
    return jnp.where(wanted, jax.vmap(function)(*rows), 0).sum()


def missing_density(model: Model) -> str | None:
    """Why the model's paths have no joint density with its readings, if they have none."""
    faults = {
        "it has no transition_log_density for its step": not has_transition_density(model),
        "its own sample_initial has no density": "sample_initial" in sampled_parts(model),
        "its readings have no density": "weigh" in sampled_parts(model) or model.measure_normals > 0,
        "one of its states is a function of the others' past": isinstance(model, Rejoins),
    }
    return next(filter(faults.get, faults), None)


def require_density(model: Model, readings: Rows, what: str, remedy: str) -> None:
    fault = missing_density(model)
    if fault is None and isinstance(readings, UnsplitRows):
        fault = "in the core, a gap that longest_step splits has no density"
    if fault is not None:
        raise InputError(f"{what} cannot be used for {describe(model)}, because {fault}. Use {remedy}.")
