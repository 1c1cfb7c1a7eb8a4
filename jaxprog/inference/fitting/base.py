"""The fitter interface."""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model
from jaxprog.model.names import by_name
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity, Scale
from jaxprog.numerics.optimise import Lbfgs, Point, Value, run_searches
from jaxprog.numerics.tracing import is_traced
from jaxprog.numerics.vectorising import take_units


class Estimate(NamedTuple):
    """A fitter's result, in the coordinates of its `Space`. It also acts as a `Search` that has finished."""

    point: Point
    log_likelihood: Value
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    trace: Float[Array, "most_iterations size"] | None = None  # The point after each iteration; NaN once stopped.

    @property
    def trial(self) -> Point:
        return self.point

    @property
    def done(self) -> Bool[Array, ""]:
        return jnp.asarray(True)

    def told(self, value: Value, gradient: Point) -> "Estimate":
        return self


class Fitter(eqx.Module):
    """A way to estimate a model's parameters. Its methods are pure.

    Attributes:
        advice: what to tell the user if the fit does not converge.
        is_exact: it ends where the gradient of `log_likelihoods` vanishes, so the estimate can be differentiated.
        takes_censoring: its likelihood allows for censored readings.
    """

    name: ClassVar[str]
    advice: ClassVar[str] = "Allow more, or freeze a parameter"
    is_exact: ClassVar[bool] = True
    takes_censoring: ClassVar[bool] = False

    def rescaled(self, scale: Scale) -> Self:
        """The fitter for a scale's internal units. Only a fitter that holds data of its own changes."""
        return self

    def fixed_if_read_once(self, model: Model) -> dict[str, Quantity]:
        """Values for the parameters that cannot be estimated if no unit was read twice, as in a destructive test."""
        return {}

    @abc.abstractmethod
    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        """Each unit's observed-data log-likelihood, or an approximation of it that is smooth and differentiable."""

    @abc.abstractmethod
    def search(self, likelihood: "Likelihood") -> Lbfgs | Estimate:
        """A search of the likelihood for the caller to run, or the estimate from a loop of the fitter's own."""


class Likelihood(NamedTuple):
    """A fleet's log-likelihood as a function of a point of a `Space`.

    Attributes:
        chunks: add it up over so many equal parts of the fleet, so that a gradient holds one part's steps at a time.
    """

    fitter: Fitter
    space: Space
    readings: Rows
    key: PRNGKeyArray
    chunks: int | None = None

    def at(self, point: Point) -> Value:
        model = self.space.model(point)
        if self.chunks is None:
            return self.fitter.log_likelihoods(model, self.readings, self.key).sum()
        # Units are assigned to chunks in rotation, so that each device has its share of every chunk.
        shape = len(self.readings.time) // self.chunks, self.chunks
        dealt = jax.tree.map(lambda column: column.reshape(*shape, *column.shape[1:]), self.readings)

        @jax.checkpoint
        def of_chunk(index: Int[Array, ""]) -> Value:
            return self.fitter.log_likelihoods(model, take_units(dealt, np.s_[:, index]), self.key).sum()

        return jax.lax.map(of_chunk, jnp.arange(self.chunks)).sum()

    @property
    def reading_count(self) -> Value:
        """At least 1."""
        return jnp.maximum(self.readings.counts.sum(), 1).astype(float)

    def maximum(self) -> Estimate:
        """The fitter's estimate."""
        search = self.fitter.search(self)
        if isinstance(search, Lbfgs):
            search = run_searches(lambda point, _: self.at(point), [lambda: (search, None)])[0][0]
        return estimate_of(search)


def estimate_of(search: Lbfgs | Estimate) -> Estimate:
    """The outcome of a finished search."""
    return (
        search
        if isinstance(search, Estimate)
        else Estimate(search.point, search.value, search.converged, search.evaluations)
    )


def is_read_once(model: object) -> bool:
    """Whether it is a model of a destructive test, in which all scatter is between units."""
    fixed = fitter_for(model, None).fixed_if_read_once(model) if isinstance(model, Model) else {}
    return bool(fixed) and not any(is_traced(getattr(model, name)) or np.any(getattr(model, name)) for name in fixed)


def fitter_for(model: Model, choice: Fitter | str | None, censored: bool = False) -> Fitter:
    """The fitter given or named, or else the model's own. `censored` readings may need the filter's instead."""
    fitter = by_name("method", model.default_fitter if choice is None else choice, Fitter)
    if not censored or fitter.takes_censoring:
        return fitter
    if choice is not None:
        raise InputError(f"The method {fitter.name} cannot use censored readings. Leave method= out.")
    return by_name("method", "likelihood", Fitter)
