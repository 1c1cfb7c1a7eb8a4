"""The accelerated test that estimates a quantile of life most precisely, by its expected Fisher information.

This is a c-optimal design (Meeker and Escobar 1998, ch. 20).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.core.bounds import ages_at_failure
from jaxprog.core.predicting import lifetime
from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model, Step, Vector, channel_count
from jaxprog.model.dynamics import require_gaussian
from jaxprog.model.law import Number
from jaxprog.model.loads import derived_loads
from jaxprog.model.readings import Rows
from jaxprog.models.paths.effects import RandomEffects
from jaxprog.numerics.matrices import inverse, matmul, root
from jaxprog.numerics.optimise import Point, maximise

Times = Float[Array, " readings"]
Loads = Float[Array, " loads"]
Matrix = Float[Array, "size size"]


_STARTS = 12
# No gap between readings is shorter than this share of an even one.
_LEAST_GAP = 0.25


def reading_moments(model: Model, times: Times, loads: Loads) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and covariance of one unit's readings under steady loads, with the model linearised in its noise."""
    require_gaussian(model, "An optimal test plan", "Compare plans with jp.study.")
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


def _unit_information(space: Space, times: Times, loads: Loads) -> Matrix:
    """Fisher's information in one unit, at the start of `space`, as for Gaussian readings (Slepian and Bangs)."""

    def moments(point: Point) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = reading_moments(space.model(point), times, loads)
        return (mean, covariance), covariance

    (of_mean, of_covariance), covariance = jax.jacfwd(moments, has_aux=True)(jnp.zeros(space.size))
    precision = inverse(covariance)
    turned = jnp.einsum("ij,jkp->ikp", precision, of_covariance, precision="highest")
    from_spread = jnp.einsum("ijp,jiq->pq", turned, turned, precision="highest") / 2
    return matmul(of_mean.T, matmul(precision, of_mean)) + from_spread


def _variance_of(gradient: Point, information: Matrix) -> Float[Array, ""]:
    """The asymptotic variance of a function of the parameters. It is huge if the test cannot estimate it."""
    sizes = jnp.sqrt(jnp.diag(information) + 1e-200)
    scaled = information / sizes / sizes[:, None] + 1e-10 * jnp.eye(len(sizes))
    return matmul(gradient / sizes, matmul(inverse(scaled), gradient / sizes))


class Groups(NamedTuple):
    """Groups of units that are treated alike, and the share of all units in each."""

    loads: Float[Array, "groups loads"]
    times: Float[Array, "groups readings"]
    shares: Float[Array, " groups"]


class Limits(NamedTuple):
    """The constraints on a test.

    Attributes:
        readings: of each unit. With one, each group has its own time, and a group is read at age 0.
        from_zero: whether a reading at age 0 has any variance. Without it, such a reading gives no information.
        middle: the share of units in a group midway between the others; None for no such group.
    """

    lowest: Float[Array, " loads"]
    highest: Float[Array, " loads"]
    duration: Number
    readings: int
    from_zero: bool
    middle: Number | None


def log_quantile(model: Model, threshold: Number, use: dict[str, Number], level: Number, key: PRNGKeyArray) -> Number:
    """The logarithm of a quantile of life at the use conditions."""
    return jnp.log(ages_at_failure(lifetime(model, threshold, load=use, key=key), level[None])[0, 0])


def variance_per_unit(space: Space, gradient: Point, groups: Groups) -> Number:
    """The variance of the estimate whose gradient is given, times the number of units."""
    each = jax.vmap(_unit_information, (None, 0, 0))(space, groups.times, groups.loads)
    return _variance_of(gradient, jnp.sum(groups.shares[:, None, None] * each, axis=0))


def best_groups(space: Space, gradient: Point, limits: Limits, key: PRNGKeyArray) -> Groups:
    """By L-BFGS from several starts. Sines map the search onto the limits, where a peak is then smooth."""
    laws, once = len(limits.lowest), limits.readings == 1
    # A corner for each law and one more; read once, also a group for each parameter of the path's shape.
    corners = laws + 1
    aged = corners + (max(space.size - laws - 3, 0) if once else 0)
    baseline, sizes = int(once and limits.from_zero), (aged * laws, aged if once else limits.readings)

    def groups_at(point: Point) -> Groups:
        of_loads, of_times, of_shares = jnp.split(point, [sizes[0], sum(sizes)])
        loads = limits.lowest + (limits.highest - limits.lowest) * jnp.sin(of_loads.reshape(aged, laws)) ** 2
        shares = of_shares**2 / jnp.sum(of_shares**2)
        # Fourth powers keep a square-root path smooth at age 0.
        if once:
            times = jnp.concatenate([jnp.sin(of_times) ** 4, jnp.zeros(baseline)])[:, None]
        else:
            least = jnp.full(limits.readings, _LEAST_GAP / limits.readings).at[0].mul(not limits.from_zero)
            times = jnp.tile(jnp.cumsum(least + (1 - least.sum()) * of_times**4 / jnp.sum(of_times**4)), (aged, 1))
        groups = Groups(
            jnp.concatenate([loads, jnp.tile(limits.lowest, (baseline, 1))]), limits.duration * times, shares
        )
        if limits.middle is None:
            return groups
        # Without a floor under the corners, the middle group could take the place of one.
        floor = limits.middle / corners * (jnp.arange(len(shares)) < corners)
        middle = loads[:corners].mean(0), groups.times.max(0), limits.middle
        groups = groups._replace(shares=floor + (1 - 2 * limits.middle) * shares)
        return Groups(*(jnp.concatenate([old, new[None]]) for old, new in zip(groups, middle, strict=True)))

    def search(start: Point) -> tuple[Point, Number]:
        found = maximise(lambda point: -jnp.log(variance_per_unit(space, gradient, groups_at(point))), start, 400, 1e-6)
        return found.point, jnp.nan_to_num(found.value, nan=-jnp.inf)

    starts = jax.random.uniform(key, (_STARTS, sum(sizes) + aged + baseline), minval=0.4, maxval=1.4)
    points, heights = jax.vmap(search)(starts)
    return groups_at(points[heights.argmax()])
