"""Searches that ask for a function's value and gradient at one point at a time, and the loop that serves them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxprog.numerics.lazy import optax
from jaxprog.numerics.tracing import epsilon

Point = Float[Array, " size"]
Value = Float[Array, ""]
Setting = TypeVar("Setting")

# A longer step can throw a log-parameter onto the plateau near zero, from which no gradient leads back.
_LONGEST_STEP = 2.0
_NEGLIGIBLE = 1e-6
_MOST_IDLE = 25


class Search(Protocol):
    """A pytree that holds the state of an iteration."""

    @property
    def trial(self) -> Point:
        """Where the function is wanted next."""

    @property
    def done(self) -> Bool[Array, ""]: ...

    def told(self, value: Value, gradient: Point) -> Self:
        """The state once the function is known at `trial`."""


def run_searches(
    objective: Callable[[Point, Setting], Value],
    stages: Sequence[Callable[..., tuple[Search, Setting]]],
    count: Int[Array, ""] | int | None = None,
) -> tuple:
    """Run searches one after another in one loop, so that the objective's gradient is compiled once for them all.

    Args:
        stages: each takes the (search, setting) pairs that have finished, and starts its own. Settings are alike.
        count: only the first so many are run. It may be traced.

    Returns:
        The finished (search, setting) pair of each stage.
    """
    stages = [jax.jit(stage) for stage in stages]  # Traced once, for their shapes and for the loop.
    pairs: list = []
    for stage in stages:
        pairs.append(jax.tree.map(jnp.zeros_like, jax.eval_shape(stage, *pairs)))
    # Searches of one kind take turns in one slot, so that their own steps are compiled once too.
    kinds = [type(search) for search, _ in pairs]
    blanks = {type(search): search for search, _ in pairs}
    slot_of = [list(blanks).index(kind) for kind in kinds]

    def put(items: Sequence, place: int, item: object) -> tuple:
        return (*items[:place], item, *items[place + 1 :])

    def begin(index: int, pairs: tuple, slots: tuple, setting: Setting) -> tuple:
        if index:
            pairs = put(pairs, index - 1, (slots[slot_of[index - 1]], setting))
        search, setting = stages[index](*pairs[:index])
        return pairs, put(slots, slot_of[index], search), setting

    def run_stage(index: Array, carry: tuple) -> tuple:
        pairs, slots, setting = jax.lax.switch(index, [partial(begin, each) for each in range(len(stages))], *carry)
        slot = jnp.asarray(slot_of)[index]

        def tell(place: int, slots: tuple, value: Value, gradient: Point) -> tuple:
            return put(slots, place, slots[place].told(value, gradient))

        def evaluate(slots: tuple) -> tuple:
            answer = jax.value_and_grad(objective)(jnp.stack([each.trial for each in slots])[slot], setting)
            return jax.lax.switch(slot, [partial(tell, place) for place in range(len(slots))], slots, *answer)

        def unfinished(slots: tuple) -> Array:
            return ~jnp.stack([each.done for each in slots])[slot] & (count is None or index < count)

        return pairs, jax.lax.while_loop(unfinished, evaluate, slots), setting

    finished, slots, setting = jax.lax.fori_loop(
        0, len(stages), run_stage, (tuple(pairs), tuple(blanks.values()), pairs[0][1])
    )
    return (*finished[:-1], (slots[slot_of[-1]], setting))


def attainable(tolerance: Value | float) -> Value:
    """A tolerance on a gradient, raised to what the floating-point type in force can resolve."""
    return jnp.maximum(tolerance, 200 * epsilon())


class Lbfgs(NamedTuple):
    """A search for a maximum by optax's L-BFGS, with a line search for the weak Wolfe conditions.

    The line search shares the outer loop, so the objective is compiled once, where `optax.lbfgs` compiles it twice.

    Attributes:
        point, loss, gradient: the best point so far, with minus the weighted objective there and its gradient.
        length, low, high: the step along `direction` that is tried next, and its bracket.
        trials, idle: the evaluations along this direction, and since the loss last fell by more than rounding error.
    """

    weight: Value
    tolerance: Value
    most_evaluations: Int[Array, ""]
    evaluations: Int[Array, ""]
    idle: Int[Array, ""]
    point: Point
    loss: Value
    gradient: Point
    direction: Point
    memory: "optax.OptState"
    length: Value
    low: Value
    high: Value
    trials: Int[Array, ""]

    @staticmethod
    def start(point: Point, evaluations: int, tolerance: Value | float, weight: Value | float = 1.0) -> "Lbfgs":
        """It stops when no component of `weight` times the gradient exceeds `tolerance`."""
        zero, none, still = jnp.zeros((), point.dtype), jnp.zeros((), int), jnp.zeros_like(point)
        limits = zero + weight, zero + attainable(tolerance), none + evaluations, none, none
        memory = _optimiser(point.size).init(point)
        return Lbfgs(*limits, point, zero + jnp.inf, still, still, memory, zero, zero, zero + jnp.inf, none)

    @property
    def value(self) -> Value:
        return -self.loss / self.weight

    @property
    def trial(self) -> Point:
        return self.point + self.length * self.direction

    @property
    def done(self) -> Bool[Array, ""]:
        hopeful = (_largest(self.gradient) > self.tolerance) & (self.idle < _MOST_IDLE) & jnp.isfinite(self.loss)
        return (self.evaluations > 0) & ~(hopeful & (self.evaluations < self.most_evaluations))

    @property
    def converged(self) -> Bool[Array, ""]:
        # A search that finds nothing lower has met rounding error, which is a maximum if the gradient is small.
        allowed = jnp.where(self.idle >= _MOST_IDLE, jnp.sqrt(self.tolerance), self.tolerance)
        return jnp.isfinite(self.loss) & (_largest(self.gradient) <= allowed)

    def told(self, value: Value, gradient: Point) -> "Lbfgs":
        """Accept the trial point and turn, or try another length."""
        loss, gradient = -value * self.weight, -gradient * self.weight
        slope, new_slope = jnp.sum(self.gradient * self.direction), jnp.sum(gradient * self.direction)
        rounding = 16 * epsilon() * (1 + jnp.abs(loss))
        # Where rounding hides the fall in the loss, the slope still shows it (Hager and Zhang 2005).
        hidden = (loss <= self.loss + epsilon() ** 0.5 * (1 + jnp.abs(loss))) & (new_slope <= -0.8 * slope)
        lower = ((loss <= self.loss + 1e-4 * self.length * slope) | hidden) & jnp.isfinite(loss + gradient.sum())
        far = self.length * _largest(self.direction) > _LONGEST_STEP / 2
        accept = (lower & ((new_slope >= 0.9 * slope) | far | (self.trials > 10))) | (self.evaluations == 0)

        low, high = jnp.where(lower, self.length, self.low), jnp.where(lower, self.high, self.length)
        length = jnp.where(jnp.isinf(high), 2 * low, (low + high) / 2)
        retry = self._replace(length=length, low=low, high=high, trials=self.trials + 1)
        following = jax.tree.map(partial(jnp.where, accept), self._turned(loss, gradient), retry)
        idle = jnp.where(accept & (loss < self.loss - rounding), 0, self.idle + 1)
        return following._replace(evaluations=self.evaluations + 1, idle=idle)

    def _turned(self, loss: Value, gradient: Point) -> "Lbfgs":
        point, zero = self.trial, jnp.zeros_like(loss)
        scaled, memory = _optimiser(point.size).update(gradient, self.memory, point)
        direction = -jnp.where(jnp.sum(scaled * gradient) > 0, scaled, gradient)
        # A parameter far out on its plateau would use up the whole step, and leave the others to crawl.
        direction = jnp.where(jnp.abs(gradient) < _NEGLIGIBLE * _largest(gradient), 0, direction)
        direction /= jnp.maximum(_largest(direction) / _LONGEST_STEP, 1)
        line = direction, memory, zero + 1, zero, zero + jnp.inf, 0 * self.trials
        return Lbfgs(*self[:5], point, loss, gradient, *line)


def maximise(
    objective: Callable[[Point], Value], start: Point, evaluations: int = 500, tolerance: Value | float = 1e-7
) -> Lbfgs:
    """A finished L-BFGS search from `start`."""
    return run_searches(
        lambda point, _: objective(point), [lambda: (Lbfgs.start(start, evaluations, tolerance), None)]
    )[0][0]


def _optimiser(size: int) -> "optax.GradientTransformation":
    # The memory is the same for similar sizes. A parameter that the core holds, and the shell removes, would otherwise
    # change the path, which can end at another local maximum.
    return optax.scale_by_lbfgs(memory_size=16 if size <= 10 else 24)


def _largest(vector: Point) -> Value:
    return jnp.max(jnp.abs(vector), initial=0)
