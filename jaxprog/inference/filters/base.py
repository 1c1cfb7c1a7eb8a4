"""The filter interface, and the loop that runs any filter along one unit's readings."""

import abc
import dataclasses
from functools import partial
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.errors import InputError
from jaxprog.inference.filters import parallel
from jaxprog.model.base import Model, Reading, Step
from jaxprog.model.beliefs import Belief, Gaussian
from jaxprog.model.censoring import CensoredStep
from jaxprog.model.checks import check_functions, require_reading_method
from jaxprog.model.dynamics import draws_own_steps, prefers_particles, require_gaussian
from jaxprog.model.names import by_name, is_built_in
from jaxprog.model.parameters import check_scalars, natural_scale
from jaxprog.model.readings import Rows, ScheduledRows, UnsplitRows
from jaxprog.model.scale import Scalar, Scale
from jaxprog.model.substeps import in_substeps
from jaxprog.numerics import unrolling
from jaxprog.numerics.platforms import by_strategy
from jaxprog.numerics.vectorising import in_any_unit, take_units


class Filter(eqx.Module):
    """A pure `init` and `step` for one unit, used both for new readings and in a `scan`."""

    name: ClassVar[str]
    heavy: ClassVar[bool] = False  # True if one unit has enough work to fill the vector lanes, as particles do.
    smoother: ClassVar[str | None] = None  # The filter that smooths for a model whose default filter this is.

    @abc.abstractmethod
    def init(self, model: Model, key: PRNGKeyArray) -> Belief:
        """The belief at age 0."""

    @abc.abstractmethod
    def step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray
    ) -> tuple[Belief, Float[Array, ""]]:
        """Predict over the step, then use the reading. Returns the new belief and the reading's log-likelihood."""

    def scheduled_step(
        self, model: Model, belief: Belief, step: Step, value: Reading, key: PRNGKeyArray, seen: Bool[Array, ""]
    ) -> tuple[Belief, Float[Array, ""]]:
        """`step` for units on one schedule: `seen` says whether there is a reading, so that they can share gains."""
        return self.step(model, belief, step, value, key)

    def takes_censoring(self, model: Model) -> bool:
        """Whether its `step` can use censored readings, which come with a `CensoredStep`."""
        return False

    def is_uneven(self, model: Model) -> bool:
        """Whether some steps may take many times as long as others."""
        return False

    def is_exact_if_linear(self, model: Model) -> bool:
        """Whether it would be the Kalman filter, if the model's functions were linear."""
        return False

    def smooth(self, model: Model, beliefs: Belief, steps: Step, key: PRNGKeyArray, split: bool) -> Gaussian:
        """The moments of the state at each row given all readings, from the filtered beliefs at each row.

        `split` says that the filter crossed long gaps in sub-steps.
        """
        raise InputError(f"{type(self).__name__} has no smoother. Use a Kalman, unscented or cubature filter.")

    def unrolls(self, model: Model) -> bool:
        """Whether its loops should be unrolled into scalar arithmetic."""
        return not self.heavy and model.dim <= unrolling.UNROLL_UP_TO

    def for_rows(self, model: Model, rows: int) -> Self:
        """The same filter, with the settings that are fastest for this number of rows, compile time included."""
        return self

    def adjusted(self, scale: Scale) -> Scale:
        """Internal units in which its log-likelihood can be converted to the user's."""
        return scale

    def floats(self, dim: int) -> int:
        """How many numbers a belief holds, to estimate the memory needed."""
        return dim * (dim + 1)


def filter_for(model: Model, choice: Filter | str | None) -> Filter:
    """The filter given or named, or else the model's default: a particle filter, if the model is not Gaussian."""
    filter = by_name("filter", model.default_filter if choice is None else choice, Filter)
    is_unsuited = choice is None and _is_gaussian(filter) and prefers_particles(model)
    return by_name("filter", "particle", Filter) if is_unsuited else filter


def _is_gaussian(filter: Filter) -> bool:
    return is_built_in(type(filter)) and not filter.heavy


def smoother_for(model: Model, choice: Filter | str | None) -> Filter:
    """The filter given or named, or else the one that smooths the model by default."""
    filter = filter_for(model, filter_for(model, None).smoother if choice is None else choice)
    # Rejuvenation breaks the paths, and the smoother that then takes over needs a Gaussian step.
    if draws_own_steps(model) and getattr(filter, "rejuvenate", False):
        return dataclasses.replace(filter, rejuvenate=False)  # type: ignore[call-arg]
    return filter


def scale_for(model: Model, proposed: Scale | None = None) -> Scale:
    """The internal units in which a model is filtered and simulated: those proposed, or its parameters' own."""
    check_scalars(model)
    return filter_for(model, None).adjusted(proposed or natural_scale(model)) if model.state_dimensions else Scale()


class Filtering(NamedTuple):
    """The outcome for one unit. `history` and `increments` hold the belief and the log-likelihood of each row."""

    belief: Belief
    log_likelihood: Float[Array, ""]
    age: Float[Array, ""]
    history: Belief | None
    increments: Float[Array, " rows"] | None


def run_filter(
    model: Model,
    filter: Filter,
    readings: Rows,
    key: PRNGKeyArray,
    *,
    belief: Belief | None = None,
    age: Scalar = 0.0,
    history: bool = False,
    increments: bool = False,
    fuse: bool = False,
) -> Filtering:
    """Filter one unit from age 0, or carry on from a `belief` held at `age`. `fuse` is as in `unrolling.scan`."""
    steps, split = model.steps(readings, age), isinstance(readings, UnsplitRows)
    if _is_gaussian(filter):
        require_gaussian(model, f"The {filter.name} filter", 'Use filter="particle", or leave filter= out.')
    require_reading_method(model, to_draw=False)
    check_functions(model, take_units(steps, 0))
    model.check_reading(readings.value[0], take_units(steps, 0))
    if readings.censored is not None:
        if not filter.takes_censoring(model):
            raise InputError(f'The {filter.name} filter cannot use censored readings here. Use filter="particle".')
        steps = CensoredStep(*steps, readings.censored)  # type: ignore[assignment]
    first_key, later_key = jax.random.split(key)
    # Each row's key depends on its position only, so padding changes no draw.
    keys = jax.vmap(jax.random.fold_in, (None, 0))(later_key, jnp.arange(len(steps.time)))

    def advance(carry: tuple[Belief, Array], row: tuple) -> tuple[tuple[Belief, Array], tuple]:
        if split:
            step, value, key = row
            belief, gain = in_substeps(_substep, model, (filter, value, key), (carry[0], jnp.zeros(())), step)
        elif isinstance(readings, ScheduledRows):
            belief, gain = filter.scheduled_step(model, carry[0], *row)
        else:
            belief, gain = filter.step(model, carry[0], *row)
        return (belief, carry[1] + gain), (belief if history else None, gain if increments else None)

    start = filter.init(model, first_key) if belief is None else belief
    rows = steps, readings.value, keys, *([readings.seen] if isinstance(readings, ScheduledRows) else [])
    in_sequence = partial(
        unrolling.scan, advance, (start, jnp.zeros(())), rows, filter.unrolls(model) and not split, fuse
    )

    def in_parallel() -> tuple[tuple[Belief, Array], tuple]:
        every, total, sound = parallel.filtered(model, filter.step, start.moments(), steps, readings.value, keys)
        at_once = (take_units(every, -1), total), (every if history else None, None)
        return jax.lax.cond(in_any_unit(~sound), in_sequence, lambda: at_once)

    is_plain = not (split or increments) and readings.censored is None
    has_choice = is_plain and filter.is_exact_if_linear(model) and parallel.suits(model, steps)
    (belief, log_likelihood), by_row = by_strategy(in_sequence, in_parallel) if has_choice else in_sequence()
    return Filtering(belief, log_likelihood, jnp.maximum(steps.time[-1], age), *by_row)


def _substep(
    model: Model,
    filter: Filter,
    value: Reading,
    key: PRNGKeyArray,
    carry: tuple[Belief, Array],
    step: Step,
    to_go: Array,
) -> tuple[Belief, Float[Array, ""]]:
    return filter.step(model, carry[0], step, jnp.where(to_go > 0, jnp.nan, value), jax.random.fold_in(key, to_go))
