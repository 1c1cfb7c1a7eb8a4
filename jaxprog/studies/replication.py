"""One replication as a pure function: simulate, fit, track, predict and score."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxprog import core
from jaxprog.core.fitting import solution_of
from jaxprog.core.methods import ArrayMethod
from jaxprog.evaluation import metrics
from jaxprog.inference.filters.base import Filter
from jaxprog.inference.fitting.base import Fitter
from jaxprog.inference.fitting.posterior import Uncertainty
from jaxprog.inference.fitting.space import Space
from jaxprog.model.base import Model
from jaxprog.model.parameters import parameters
from jaxprog.model.readings import Readings
from jaxprog.model.scale import Quantity
from jaxprog.numerics.draws import Key, key_words
from jaxprog.numerics.platforms import strategy_of
from jaxprog.numerics.tracing import call_jitted

# Numbers by "quantity:measure": one of each for a replication, or a column of each for several.
Outcomes = dict[str, Quantity]


class Job(NamedTuple):
    """A cell of a study, ready to compile.

    Attributes:
        model, free: what is fitted; or used as it is where `fitter` is None.
        learner: what `core.fit` takes instead, with its options: auto, fusion, or a model of recorded failures.
        training, test: the times and the loads of the two fleets.
        threshold, horizon: the horizon is None where life is not predicted. Lives without a threshold end by events.
    """

    truth: Model
    model: Model
    fitter: Fitter | None
    free: tuple[str, ...]
    uncertainty: Uncertainty | None
    filter: Filter | None
    training: Readings
    test: Readings
    threshold: float | None
    horizon: float | None
    coverage: float
    paths: int
    key: Key
    learner: tuple[ArrayMethod | Model, dict[str, Any]] | None = None


def replicate(job: Job, index: Int[Array, ""], wide: bool) -> Outcomes:
    """Fit to one new fleet and predict another. `wide` puts even heavy units side by side."""
    with strategy_of("gpu" if wide else "cpu"):
        training_key, fit_key, test_key, track_key = jax.random.split(jax.random.fold_in(job.key, index), 4)
        is_exact = job.fitter is None and job.learner is None
        source, outcomes, sound = (job.model, {}, True) if is_exact else _fitted(job, training_key, fit_key)
        readings, health, actual = _tested(job, test_key)
        state = core.track(source, readings, filter=job.filter, key=track_key)
        error = state.health - health
        outcomes |= {"health:bias": error.mean(), "health:squared_error": jnp.mean(error**2)}
        sound &= jnp.isfinite(error).all()
        if job.horizon is not None:
            # The loads stay as they last were, as they do for the truth.
            load: Any = None if job.threshold is None else "last"
            life = core.predict(
                source, state, job.threshold, load=load, horizon=job.horizon, paths=job.paths, key=track_key
            )
            lives = life.quantile(0.5 + job.coverage * jnp.array([-0.5, 0, 0.5]))
            outcomes |= _life_scores(job, lives, actual)
            sound &= ~jnp.isnan(lives).any()
    return {name: jnp.asarray(value, float) for name, value in (outcomes | {"failed": ~sound}).items()}


def _tested(job: Job, key: PRNGKeyArray) -> tuple[Readings, Array, Array | None]:
    """New units up to their prediction, and their true health and remaining life then."""
    readings, truth = core.simulate(job.truth, job.test, threshold=job.threshold, key=key)
    if job.horizon is None or job.threshold is not None:
        return readings, truth.health[:, -1], truth.remaining_life
    # The last row lies at the horizon, so that failures are drawn that far. Its reading is dropped.
    assert readings.events is not None
    now = jnp.nanmax(job.test.times[:, :-1], axis=1)
    before = jax.tree.map(lambda leaf: leaf[:, :-1] if leaf.ndim > 1 else leaf, job.test)
    before = eqx.tree_at(lambda each: each.values, before, readings.values[:, :-1])
    # A unit that has failed already is not scored, and its health is taken at its last reading.
    last = jnp.where(jnp.isnan(before.values[..., 0]), 0, jnp.arange(before.times.shape[1])).max(1)
    return before, truth.health[jnp.arange(len(last)), last], readings.events.failed_by - now


def _fitted(job: Job, training_key: PRNGKeyArray, fit_key: PRNGKeyArray) -> tuple[core.Solution, Outcomes, Array]:
    """The fit to a new fleet, its outcomes, and whether they are finite."""
    readings = core.simulate(job.truth, job.training, key=training_key)[0]
    if job.learner is not None:
        learner, options = job.learner
        solution = core.fit(learner, readings, threshold=job.threshold, guess=True, key=fit_key, **options)
        if not isinstance(learner, Model):
            return solution, {"fit:converged": solution.converged}, jnp.asarray(True)
        return solution, *_estimates(job, solution)
    # The stress laws keep the pilot's reference loads, so that all replications estimate the same parameters.
    given = Space(job.model, job.free), job.fitter, job.uncertainty, readings, key_words(fit_key)
    solution = call_jitted(solution_of, *given, True, False)
    return solution, *_estimates(job, solution)


def _estimates(job: Job, solution: core.Solution) -> tuple[Outcomes, Array]:
    outcomes = {"fit:converged": solution.converged, "fit:iterations": solution.iterations}
    for name, each in parameters(solution.model).items():
        if name in job.free or each.kind == "setting":
            outcomes |= {f"{entry}:estimate": value for entry, value in named_entries(name, each.value).items()}
    return outcomes, jnp.isfinite(solution.log_likelihood)


def named_entries(name: str, value: Quantity) -> dict[str, Quantity]:
    """A parameter's numbers, each with a name of its own."""
    return {f"{name}[{place}]": entry for place, entry in enumerate(value.ravel())} if np.ndim(value) else {name: value}


def _life_scores(job: Job, lives: Float[Array, "units 3"], actual: Float[Array, " units"] | None) -> Outcomes:
    """Means over the test units that still work, with every life cut off at the horizon."""
    assert job.horizon is not None and actual is not None
    working = actual > 0
    (lower, median, upper), actual = jnp.minimum(lives, job.horizon).T, jnp.minimum(actual, job.horizon)
    scores = {
        "bias": median - actual,
        "squared_error": (median - actual) ** 2,
        "coverage": metrics.coverage_index(lower, upper, actual),
        "width": upper - lower,
        "interval_score": metrics.interval_score(lower, upper, actual, job.coverage),
        "beyond_horizon": upper >= job.horizon,
    }
    means = {f"life:{name}": jnp.where(working, each, 0).sum() / working.sum() for name, each in scores.items()}
    return means | {"life:units": working.sum()}
