"""The unscented and cubature filters."""

import math
from dataclasses import KW_ONLY
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.errors import InputError
from jaxprog.inference.filters.gaussian import GaussianFilter, Spread, VectorFunction, gaussian_sd
from jaxprog.model.base import Model, Step
from jaxprog.model.beliefs import Gaussian


class UnscentedFilter(GaussianFilter):
    """The unscented Kalman filter (Wan and van der Merwe 2000).

    Attributes:
        alpha, beta, kappa: place and weigh the sigma points. An alpha far below 1 loses digits in float32.
        augmented: draw one set of points over the state and all noises, and carry it through the step and the
            reading. By default additive noise is added to the moments, and points are redrawn for the reading.
    """

    _: KW_ONLY
    alpha: float = eqx.field(default=1.0, static=True)
    beta: float = eqx.field(default=2.0, static=True)
    kappa: float = eqx.field(default=0.0, static=True)
    augmented: bool = eqx.field(default=False, static=True)

    name: ClassVar[str] = "unscented"

    def __check_init__(self) -> None:
        if not self.alpha > 0:
            raise InputError(f"alpha must be positive, not {self.alpha}.")

    def transform(self, function: VectorFunction, source: Spread) -> Spread:
        """The scaled unscented transform (Julier 2002), regrouped into first and second differences.

        The moments are those of the usual weighted sums, but no weight is negative and no large terms cancel.
        """
        count, alpha, beta, kappa = len(source.rows), self.alpha, self.beta, self.kappa
        if count + kappa <= 0 or alpha**2 * kappa + beta * count < 0:
            raise InputError(f"beta={beta} and kappa={kappa} can give a negative variance in {count} dimensions.")
        reach = alpha * math.sqrt(count + kappa)
        centre, offsets = source.mean[None], source.rows * reach
        outputs = jax.vmap(function)(jnp.concatenate([centre, centre + offsets, centre - offsets]))
        up, down = outputs[1 : count + 1] - outputs[:1], outputs[count + 1 :] - outputs[:1]
        slopes, bends = (up - down) * (0.5 / reach), (up + down) * (0.5 / reach)
        bend = bends.sum(0)
        shrink = 1 - math.sqrt(max(1 + (beta - alpha**2) * count / reach**2, 0))
        rows = jnp.concatenate([slopes, bends - bend * (shrink / count)])
        return Spread(outputs[0] + bend * (1 / reach), rows)

    def predict(self, model: Model, before: Spread, step: Step) -> Spread:
        if not self.augmented:
            return super().predict(model, before, step)
        dim = len(before.mean)
        normals = model.step_normals + model.process_root(before.mean, step).shape[-1]
        return self.transform(lambda z: model.transition(z[:dim], step, z[dim:]), before.with_normals(normals))

    def joint(self, model: Model, belief: Gaussian, step: Step) -> Spread:
        if not self.augmented:
            return super().joint(model, belief, step)
        dim = len(belief.mean)
        moving = dim + model.step_normals + model.process_root(belief.mean, step).shape[-1]
        reading = moving + model.measure_normals
        size = reading + len(model.reading_sd(belief.mean, step))

        def state_and_reading(z: Float[Array, " size"]) -> Float[Array, " joint"]:
            x = jnp.where(step.dt > 0, model.transition(z[:dim], step, z[dim:moving]), z[:dim])
            y = model.expected_reading(x, step, z[moving:reading]) + gaussian_sd(model, x, step) * z[reading:]
            return jnp.concatenate([x, y])

        return self.transform(state_and_reading, Spread.of(belief).with_normals(size - dim))


class CubatureFilter(GaussianFilter):
    """The third-degree spherical-radial rule (Arasaratnam and Haykin 2009), which has nothing to tune."""

    name: ClassVar[str] = "cubature"

    def transform(self, function: VectorFunction, source: Spread) -> Spread:
        return UnscentedFilter(alpha=1.0, beta=0.0, kappa=0.0).transform(function, source)
