"""The posterior of a model's parameters: the `Uncertainty` interface, and the steps that its methods share.

The optimiser, the posterior's mode and the Hessians are stages of `run_searches`, so they reuse one compiled gradient.
"""

import abc
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxprog.errors import InputError
from jaxprog.inference.fitting.base import Estimate, Likelihood, estimate_of
from jaxprog.inference.fitting.priors import Prior
from jaxprog.inference.fitting.space import Space
from jaxprog.model.names import by_name
from jaxprog.model.parameters import parameters
from jaxprog.model.scale import Quantity, Scale
from jaxprog.numerics.derivatives import nan_where
from jaxprog.numerics.matrices import lapack, matmul
from jaxprog.numerics.optimise import Lbfgs, Point, Search, Value, run_searches
from jaxprog.numerics.tracing import in_float64, library

Points = Float[Array, "count size"]
Matrix = Float[Array, "size size"]

# An estimate of zero lies far out on a plateau, and the search for the mode starts from its edge.
_PLATEAU = 6.0
# No prior is flatter than this at a mode, so a smaller curvature is rounding error.
LEAST_CURVATURE = 0.1
# A positive parameter whose logarithm has a larger standard error is not known to within a factor of ten.
_VAGUE_LOG = math.log(10) / 1.96


class Surface(NamedTuple):
    """A stage's objective: the log-likelihood + `weight` · the log prior + `tilt` · x, at x = origin + axes · z."""

    prior: Prior
    weight: Value
    tilt: Point
    origin: Point
    axes: Matrix
    inverse: Matrix  # Of `axes`.

    @staticmethod
    def plain(likelihood: Likelihood) -> "Surface":
        zero = jnp.zeros(likelihood.space.size)
        prior = Prior.of(likelihood.space, zero, likelihood.reading_count)
        return Surface(prior, jnp.zeros(()), zero, zero, *[jnp.eye(len(zero))] * 2)

    def point(self, position: Point) -> Point:
        return self.origin + matmul(self.axes, position)

    def around(self, point: Point) -> "Surface":
        return self._replace(origin=point, axes=jnp.eye(len(point)), inverse=jnp.eye(len(point)))


def height(likelihood: Likelihood, position: Point, surface: Surface) -> Value:
    """The value of a surface at a position."""
    point = surface.point(position)
    return likelihood.at(point) + surface.weight * surface.prior.log_density(point) + jnp.sum(surface.tilt * point)


class Probe(NamedTuple):
    """A `Search` that gathers the gradient a step forward and a step back, for the first `wanted` rows of `steps`."""

    steps: Matrix
    inverse: Matrix  # Of `steps`, if the curvature is wanted.
    wanted: Int[Array, ""]
    taken: Int[Array, ""]
    gradients: Float[Array, "size 2 size"]

    @staticmethod
    def along(steps: Points, inverse: Matrix) -> "Probe":
        (count, size), none = steps.shape, jnp.zeros((), int)
        return Probe(
            jnp.pad(steps, ((0, size - count), (0, 0))), inverse, none + count, none, jnp.zeros((size, 2, size))
        )

    @property
    def trial(self) -> Point:
        return (1 - 2 * (self.taken % 2)) * self.steps[self.taken // 2]

    @property
    def done(self) -> Bool[Array, ""]:
        return self.taken >= 2 * self.wanted

    def told(self, value: Value, gradient: Point) -> "Probe":
        gradients = self.gradients.at[self.taken // 2, self.taken % 2].set(gradient + 0 * value)
        return self._replace(taken=self.taken + 1, gradients=gradients)

    def curvature(self) -> Matrix:
        """Minus the Hessian, by central differences."""
        # Made symmetric in the steps' own coordinates, where the errors of all entries are alike.
        inner = matmul(self.gradients[:, 1] - self.gradients[:, 0], self.steps.T)
        return matmul(matmul(self.inverse, inner + inner.T), self.inverse.T) / 4


Finished = tuple[Any, Surface]  # A stage's search, of whichever kind, and what it searched.
Stage = Callable[..., tuple[Search, Surface]]


class Peak(NamedTuple):
    """The mode of a posterior, its log density there, and a root of the covariance that its curvature gives."""

    mode: Point
    height: Value
    root: Matrix

    @staticmethod
    def of(found: Finished, probed: Finished) -> "Peak":
        return Peak(probed[1].origin, found[0].value, covariance_root(probed[0].curvature(), LEAST_CURVATURE)[0])


class Exploration(NamedTuple):
    """A posterior in the coordinates of a `Space`. If it could not be evaluated, the draws are NaN.

    Attributes:
        draws, samples: a few well-spread points for predictions, and all that the method made.
        sd: the standard errors that the observed information gives.
        vague: where a standard error is not meaningful, as at a boundary or on a ridge.
    """

    draws: Points
    samples: Points
    sd: Point
    vague: Bool[Array, " size"]
    divergences: Int[Array, ""]

    def standard_errors(
        self, space: Space, estimate: Point, scale: Scale
    ) -> tuple[dict[str, Quantity], dict[str, Quantity]]:
        """Each free parameter's standard error in the user's units, the posterior's if it is vague; and if it is."""
        xp, vague, errors = library(self, space, estimate), space.split(self.vague), {}
        step = 1e-4 if estimate.dtype == np.float64 else 1e-2
        below, above = (space.values(estimate + side * step * self.sd) for side in (-1, 1))
        for name, samples in space.values(self.samples).items():
            error = xp.where(vague[name], samples.std(0), xp.abs(above[name] - below[name]) / (2 * step))
            errors[name] = error * scale.factor(parameters(space.start)[name].dimension)
            vague[name] = xp.any(vague[name] & (xp.ptp(samples, axis=0) > 0))  # One that starts at 0 stays there.
        return errors, vague


class Uncertainty(eqx.Module):
    """A way to draw from the posterior.

    Attributes:
        draws: how many draws a prediction averages over. Its cost grows in proportion.
    """

    draws: int = eqx.field(default=16, static=True)

    name: ClassVar[str]
    needs_gradient: ClassVar[bool] = False
    advice: ClassVar[str] = ""  # What to tell the user if its chains have not mixed.

    def __check_init__(self) -> None:
        if not isinstance(self.draws, int | np.integer) or self.draws < 2:
            raise InputError(f"draws must be a whole number of at least 2, not {self.draws}.")

    def rescaled(self, scale: Scale) -> Self:
        """The method for a scale's internal units."""
        return self

    def stages(self, likelihood: Likelihood) -> list[Stage]:
        """The searches that it needs after those for the estimate, its information, the mode and its curvature."""
        return []

    @abc.abstractmethod
    def drawn(self, likelihood: Likelihood, finished: Sequence[Finished]) -> tuple[Points, Points, Int[Array, ""]]:
        """The draws, the samples and the number of divergences."""

    def explore(self, likelihood: Likelihood, wanted: Bool[ArrayLike, ""] = True) -> tuple[Estimate, Exploration]:
        """Fit, and then explore the posterior. Where that is not `wanted`, its searches are skipped at run time."""
        first = likelihood.fitter.search(likelihood)
        if isinstance(first, Estimate) and first.information is not None:
            likelihood = likelihood._replace(peak=first)

        def mode(fitted: Finished, probed: Finished) -> tuple[Lbfgs, Surface]:
            prior = Prior.of(likelihood.space, fitted[0].point, likelihood.reading_count)
            prior = prior.at_mean_load(likelihood.space, fitted[0].point, likelihood.readings)
            # In standard errors the search takes a few steps, however unequal the parameters' precisions are.
            axes, inverse = covariance_root(probed[0].curvature(), 1.0)
            return seek_mode(probed[1]._replace(prior=prior, weight=jnp.ones(()), axes=axes, inverse=inverse))

        stages: list[Stage] = [
            lambda: (first, Surface.plain(likelihood)),
            information_stage,
            mode,
            probe_mode,
            *self.stages(likelihood),
        ]
        count = jnp.where(wanted, len(stages), 1)
        finished = run_searches(partial(height, likelihood), stages, count)
        draws, samples, divergences = self.drawn(likelihood, finished)
        sd, vague = standard_deviations(finished[1][0], finished[2][1].prior)
        draws = nan_where(~jnp.isfinite(sd.sum() + finished[2][0].value), draws)
        return estimate_of(finished[0][0]), Exploration(draws, samples, sd, vague, divergences)


def solve(likelihood: Likelihood, uncertainty: Uncertainty | None) -> tuple[Estimate, Exploration | None]:
    """The estimate and, given a method, the posterior."""
    return (likelihood.maximum(), None) if uncertainty is None else uncertainty.explore(likelihood)


def uncertainty_for(choice: Uncertainty | str | bool | None) -> Uncertainty | None:
    """The method given or named. True is Laplace's, and False is none."""
    return by_name("uncertainty", "laplace" if choice is True else choice, Uncertainty) if choice else None


def information_stage(fitted: Finished) -> tuple[Probe, Surface]:
    """The stage that measures the observed information at the estimate."""
    (search, surface), step = fitted, 1e-4 if in_float64() else 5e-3
    identity = jnp.eye(len(search.point))
    return Probe.along(step * identity, identity / step), surface.around(surface.point(search.point))


def standard_deviations(information: Probe, prior: Prior) -> tuple[Point, Bool[Array, " size"]]:
    """The standard errors, and which of them are too large to be meaningful."""
    sd = jnp.linalg.norm(covariance_root(information.curvature(), 1e-6)[0], axis=1)
    return sd, sd > jnp.where(prior.positive, _VAGUE_LOG, prior.sd)


def seek_mode(surface: Surface) -> tuple[Lbfgs, Surface]:
    """The stage that finds the mode of a posterior, starting near its origin."""
    start = jnp.where(surface.prior.positive, jnp.clip(surface.origin, -_PLATEAU, _PLATEAU), surface.origin)
    return Lbfgs.start(jnp.zeros_like(start), 200, 0.01), surface._replace(origin=start)


def probe_mode(*finished: Finished) -> tuple[Probe, Surface]:
    """The stage that measures the curvature at the mode that the last one found."""
    (search, surface), step = finished[-1], 0.02 if in_float64() else 0.2
    return Probe.along(surface.axes * step, surface.inverse / step), surface.around(surface.point(search.point))


def covariance_root(curvature: Matrix, least: float) -> tuple[Matrix, Matrix]:
    """The symmetric root of the inverse, with no direction's curvature taken as less than `least`; and its inverse."""
    vectors, values = lapack(partial(jax.lax.linalg.eigh, symmetrize_input=False, sort_eigenvalues=False), curvature)
    roots = jnp.sqrt(jnp.maximum(jnp.abs(values), least))
    return matmul(vectors / roots, vectors.T), matmul(vectors * roots, vectors.T)
