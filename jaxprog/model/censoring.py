"""Readings that are known only to lie beyond a limit of the instrument, such as <0.5."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from jaxprog.numerics.special import normal_log_density

Number = Float[Array, ""]


class CensoredStep(NamedTuple):
    """A `Step` whose reading may be a limit: `side` is -1 if the first channel lies below it, +1 if above, or 0."""

    time: Float[Array, "*rows"]
    dt: Float[Array, "*rows"]
    load: Float[Array, "*rows loads"]
    side: Float[Array, "*rows"]

    @property
    def start(self) -> Float[Array, "*rows"]:
        return jnp.maximum(self.time - self.dt, 0)


def side_of(step: object) -> Number | None:
    """None where no reading of the fleet is censored, so that nothing is compiled for it."""
    return step.side if isinstance(step, CensoredStep) else None


def truncated(score: Number, side: Number) -> tuple[Number, Number, Number]:
    """A standard normal that lies on one side of `score`: the log of that probability, its mean and its variance."""
    margin = -side * score
    log_chance = log_ndtr(margin)
    # Far in the tail the general forms cancel, and the first terms of their series take over.
    far, distance = margin < -6, jnp.maximum(-margin, 6)
    near = jnp.maximum(margin, -6)
    hazard = jnp.exp(normal_log_density(near, 1.0) - log_ndtr(near))
    mean = jnp.where(far, distance + 1 / (distance + 2 / distance), hazard)
    return log_chance, side * mean, jnp.where(far, 1 / (distance**2 + 6), 1 - hazard * (hazard + near))


def noise_log_likelihood(shape: Any, score: Number, log_density: Number, step: object) -> Number:
    """`log_density`, unless the reading is censored. `score` is its error in units of the noise's scale."""
    if (side := side_of(step)) is None:
        return log_density
    if shape is None:
        return jnp.where(side == 0, log_density, log_ndtr(-side * score))
    return jnp.where(side == 0, log_density, jnp.log(jnp.where(side > 0, 1 - shape.cdf(score), shape.cdf(score))))
