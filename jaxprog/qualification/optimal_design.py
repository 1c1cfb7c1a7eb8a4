"""The accelerated test that pins down a quantile of life best: a c-optimal design (Meeker and Escobar 1998, ch. 20)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxprog.core.bounds import ages_at_failure
from jaxprog.core.predicting import lifetime
from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model
from jaxprog.numerics.optimise import Point, maximise
from jaxprog.qualification.information import unit_information, variance_of

Number = Float[Array, ""]

_STARTS = 12
# No gap between readings is shorter than this share of an even one.
_LEAST_GAP = 0.25


class Groups(NamedTuple):
    """Groups of units that are treated alike, and the share of all units in each."""

    loads: Float[Array, "groups loads"]
    times: Float[Array, "groups readings"]
    shares: Float[Array, " groups"]


class Limits(NamedTuple):
    """What a test may be.

    Attributes:
        readings: of each unit. With one, each group has its own time, and a group is read at age 0.
        from_zero: whether a reading at age 0 has any error, and so any use.
        middle: the share of units in a group midway between the others; None for no such group.
    """

    lowest: Float[Array, " loads"]
    highest: Float[Array, " loads"]
    duration: Number
    readings: int
    from_zero: bool
    middle: Number | None


def log_quantile(model: Model, threshold: Number, use: dict[str, Number], level: Number, key: PRNGKeyArray) -> Number:
    """Of life in use."""
    return jnp.log(ages_at_failure(lifetime(model, threshold, load=use, key=key), level[None])[0, 0])


def variance_per_unit(space: Space, gradient: Point, groups: Groups) -> Number:
    """The variance of the estimate whose gradient is given, times the number of units."""
    each = jax.vmap(unit_information, (None, 0, 0))(space, groups.times, groups.loads)
    return variance_of(gradient, jnp.sum(groups.shares[:, None, None] * each, axis=0))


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
