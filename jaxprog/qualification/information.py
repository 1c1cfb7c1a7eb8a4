"""The expected information that a test gives about a model's parameters, and so about a quantile of life."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model, Step, Vector, channel_count
from jaxprog.model.loads import derived_loads
from jaxprog.model.readings import Rows
from jaxprog.models.paths.effects import RandomEffects
from jaxprog.numerics.matrices import inverse, matmul, root
from jaxprog.numerics.optimise import Point

Times = Float[Array, " readings"]
Loads = Float[Array, " loads"]
Matrix = Float[Array, "size size"]


def reading_moments(model: Model, times: Times, loads: Loads) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance of one unit's readings under steady loads, with the model linearised in its noise."""
    table = derived_loads(model, jnp.tile(loads, (len(times), 1)))
    steps = model.steps(Rows(times, jnp.diff(times, prepend=0), jnp.zeros((len(times), 1)), table))
    start, first = model.initial(), jax.tree.map(lambda column: column[0], steps)
    sources = model.step_normals + model.process_root(start.mean, first).shape[-1]
    inner, width = sources + model.measure_normals, sources + model.measure_normals + channel_count(model, table[0])

    def advance(x: Vector, row: tuple[Step, Array]) -> tuple[Vector, Array]:
        step, normals = row
        x = jnp.where(step.dt > 0, model.transition(x, step, normals[:sources]), x)
        if isinstance(model, RandomEffects):  # Its noise is additive on the scale of its response.
            return x, model.path_at(x, step.time) + model.noise_sd * normals[inner:]
        return x, model.expected_reading(x, step, normals[sources:inner]) + model.reading_sd(x, step) * normals[inner:]

    def readings(normals: Array) -> Array:
        x = start.mean + matmul(normals[: model.dim], root(start.covariance))
        return jax.lax.scan(advance, x, (steps, normals[model.dim :].reshape(len(times), width)))[1].ravel()

    zeros = jnp.zeros(model.dim + len(times) * width)
    slopes = jax.jacfwd(readings)(zeros)
    return readings(zeros), matmul(slopes, slopes.T)


def unit_information(space: Space, times: Times, loads: Loads) -> Matrix:
    """Fisher's information in one unit, at the start of `space`, as for Gaussian readings (Slepian and Bangs)."""

    def moments(point: Point) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = reading_moments(space.model(point), times, loads)
        return (mean, covariance), covariance

    (of_mean, of_covariance), covariance = jax.jacfwd(moments, has_aux=True)(jnp.zeros(space.size))
    precision = inverse(covariance)
    turned = jnp.einsum("ij,jkp->ikp", precision, of_covariance, precision="highest")
    from_spread = jnp.einsum("ijp,jiq->pq", turned, turned, precision="highest") / 2
    return matmul(of_mean.T, matmul(precision, of_mean)) + from_spread


def variance_of(gradient: Point, information: Matrix) -> Float[Array, ""]:
    """The asymptotic variance of a function of the parameters. It is huge if the information leaves that open."""
    sizes = jnp.sqrt(jnp.diag(information) + 1e-200)
    scaled = information / sizes / sizes[:, None] + 1e-10 * jnp.eye(len(sizes))
    return matmul(gradient / sizes, matmul(inverse(scaled), gradient / sizes))
