"""The fitter interface."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxprog.errors import InputError
from jaxprog.inference.fitting.complete_data import missing_density
from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model
from jaxprog.model.dynamics import prefers_particles, require_gaussian, sampled_parts
from jaxprog.model.names import by_name, is_built_in
from jaxprog.model.readings import Rows
from jaxprog.model.scale import Quantity, Scale
from jaxprog.numerics.matrices import inverse, matmul
from jaxprog.numerics.optimise import Lbfgs, Point, Value, run_searches
from jaxprog.numerics.special import exprel
from jaxprog.numerics.tracing import is_traced
from jaxprog.numerics.vectorising import each_heavy_unit, take_units


class Estimate(NamedTuple):
    """A fitter's result, in the coordinates of its `Space`. It also acts as a `Search` that has finished.

    Attributes:
        information: minus the Hessian of the log-likelihood, from a fitter whose likelihood is not smooth.
    """

    point: Point
    log_likelihood: Value
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    trace: Float[Array, "most_iterations size"] | None = None  # The point after each iteration; NaN once stopped.
    information: Float[Array, "size size"] | None = None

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

    def is_smooth(self, model: Model) -> bool:
        """Whether `log_likelihoods` is free of Monte-Carlo error. If it is not, the estimate holds the information."""
        return True

    def fixed_if_read_once(self, model: Model) -> dict[str, Quantity]:
        """Values for the parameters that cannot be estimated if no unit was read twice, as in a destructive test."""
        return {}

    @abc.abstractmethod
    def log_likelihoods(self, model: Model, readings: Rows, key: PRNGKeyArray) -> Float[Array, " units"]:
        """Each unit's observed-data log-likelihood, or an approximation of it."""

    @abc.abstractmethod
    def search(self, likelihood: "Likelihood") -> Lbfgs | Estimate:
        """A search of the likelihood for the caller to run, or the estimate from a loop of the fitter's own."""


class Likelihood(NamedTuple):
    """A fleet's log-likelihood as a function of a point of a `Space`.

    Attributes:
        chunks: add it up over so many equal parts of the fleet, so that a gradient holds one part's steps at a time.
        peak: if it is given, the likelihood is the quadratic that this estimate's information gives.
        weights: how many units each of these stands for, or one number for all.
    """

    fitter: Fitter
    space: Space
    readings: Rows
    key: PRNGKeyArray
    chunks: int | None = None
    peak: Estimate | None = None
    weights: Quantity | float = 1.0

    def at(self, point: Point) -> Value:
        if self.peak is not None:
            return _quadratic(self.peak, self.space.positive, point)
        model = self.space.model(point)
        if self.chunks is None:
            return jnp.sum(self.weights * self.fitter.log_likelihoods(model, self.readings, self.key))
        # Units are assigned to chunks in rotation, so that each device has its share of every chunk.
        shape = len(self.readings.time) // self.chunks, self.chunks
        dealt = jax.tree.map(lambda column: column.reshape(*shape, *column.shape[1:]), self.readings)

        @jax.checkpoint
        def of_chunk(index: Int[Array, ""]) -> Value:
            weights = self.weights.reshape(shape)[:, index] if jnp.ndim(self.weights) else self.weights  # type: ignore[union-attr]
            return jnp.sum(weights * self.fitter.log_likelihoods(model, take_units(dealt, np.s_[:, index]), self.key))

        return jax.lax.map(of_chunk, jnp.arange(self.chunks)).sum()

    @property
    def reading_count(self) -> Value:
        """At least 1."""
        return jnp.maximum(jnp.sum(self.weights * self.readings.counts), 1).astype(float)

    def maximum(self) -> Estimate:
        """The fitter's estimate."""
        if not self.space.size and not self.fitter.is_smooth(self.space.start):
            none = jnp.zeros(0)
            return Estimate(none, self.at(none), jnp.asarray(True), jnp.zeros((), int))
        search = self.fitter.search(self)
        if isinstance(search, Lbfgs):
            search = run_searches(lambda point, _: self.at(point), [lambda: (search, None)])[0][0]
        return estimate_of(search)


def _quadratic(peak: Estimate, positive: Bool[np.ndarray, " size"], point: Point) -> Value:
    """It is quadratic in the logarithm of a positive parameter, or in its square if the data cannot tell it from 0."""
    assert peak.information is not None
    power = jnp.where(positive, jnp.clip(2 * jnp.sqrt(jnp.diag(inverse(peak.information))) - 1, 0, 2), 0)
    offset = (point - peak.point) * exprel(power * (point - peak.point))
    return -jnp.sum(offset * matmul(peak.information, offset)) / 2


def over_read_units(function: Callable[[Rows, PRNGKeyArray], PyTree], readings: Rows, key: PRNGKeyArray) -> PyTree:
    """`function(rows, key)` for each unit, with a key of its own. It is zero for a unit without readings.

    On a CPU the units take turns, so that those which only pad the fleet are skipped.
    """
    run = jax.jit(function)

    def of_unit(rows: Rows, key: PRNGKeyArray) -> PyTree:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, rows, key))
        return jax.lax.cond(rows.counts > 0, run, lambda *_: zeros, rows, key)

    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(readings.time)))
    return each_heavy_unit(of_unit, (), (readings, keys))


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


def fitter_for(model: Model, choice: Fitter | str | None, censored: bool = False, smooth: bool = False) -> Fitter:
    """The fitter given or named; or else the model's own, or a particle method if the model is not Gaussian.

    Args:
        censored: some readings are, which may need another default.
        smooth: a gradient of the likelihood is needed, so a Gaussian approximation is preferred if the model has one.
    """
    fitter = by_name("method", model.default_fitter if choice is None else choice, Fitter)
    is_gaussian = is_built_in(type(fitter)) and fitter.is_exact
    if choice is None and is_gaussian and (sampled_parts(model) if smooth else prefers_particles(model)):
        has_density = missing_density(model) is None and model.longest_step is None
        fitter = by_name("method", "stochastic-em" if has_density else "iterated-filtering", Fitter)
    elif is_gaussian:
        require_gaussian(model, f"The method {fitter.name}", 'Leave method= out, or use "iterated-filtering".')
    if smooth and not fitter.is_smooth(model):
        raise InputError(
            f"NUTS needs the gradient of the likelihood, which {fitter.name} only estimates from particles. Use"
            ' uncertainty="pmmh" or "particle-gibbs".'
        )
    if not censored or fitter.takes_censoring:
        return fitter
    if choice is not None:
        raise InputError(f"The method {fitter.name} cannot use censored readings. Leave method= out.")
    return by_name("method", "likelihood" if fitter.is_smooth(model) else "iterated-filtering", Fitter)
