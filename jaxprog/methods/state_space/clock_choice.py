"""Choose the clock for a model with an `AutoClock` before it is fitted to a fleet."""

import jax
import numpy as np

from jaxprog.inference.fitting.clock_choice import CLOCKS, clock_scores
from jaxprog.inference.fitting.likelihood import MaximumLikelihood
from jaxprog.methods.state_space.problem import FleetProblem
from jaxprog.model.clocks import LinearClock
from jaxprog.model.parameters import parameters, to_internal
from jaxprog.numerics.draws import Key
from jaxprog.runtime.compilation import call_compiled, low_optimisation

# Curvature that this many units do not show is too slight to matter.
_MOST_UNITS = 192
# Two ages fix a line, and any curved clock can fit a third exactly.
_LEAST_AGES = 4
# A gradient of the whole log-likelihood that is far too small to change the choice.
_CLOSE_ENOUGH = 0.05


def with_clock_chosen(problem: FleetProblem, key: Key) -> tuple[FleetProblem, tuple[str, ...]]:
    """The problem on the clock that its readings favour, and a sentence that says how clearly."""
    model, fleet = problem.model.replace(clock=LinearClock()), problem.fleet
    fixed = (each for name, each in parameters(model).items() if name not in problem.free)
    # A rate that the user has fixed is one in calendar time.
    if any(each.dimension.time and np.any(each.value) for each in fixed):
        return problem._replace(model=model), ()
    if len(np.unique(fleet.time[fleet.observed])) < _LEAST_AGES:
        return problem._replace(model=model), ()

    sample = fleet.take(np.sort(np.random.default_rng(0).permutation(len(fleet))[:_MOST_UNITS]))
    readings = problem._replace(fleet=sample).readings(1)
    # A monotone process is compared by its Gaussian approximation, since its own likelihood costs far more.
    filter = "kalman" if model.monotone else None
    fitter = MaximumLikelihood(filter, tolerance=_CLOSE_ENOUGH / float(sample.usable.sum()))
    with jax.enable_x64(True), low_optimisation():
        given = fitter, to_internal(model, problem.scale), problem.free, readings, key
        scores = np.asarray(call_compiled(clock_scores, *given))
    model = model.replace(clock=CLOCKS[scores.argmax()]())
    free = tuple(
        name
        for name, each in parameters(model).items()
        if name in problem.free or (name.startswith("clock.") and each.kind != "setting")
    )
    with np.errstate(invalid="ignore"):
        gaps = 2 * (scores.max() - scores)
    behind = ", ".join(f"{kind.name} {gap:.1f}" for kind, gap in zip(CLOCKS, gaps, strict=True))
    return problem._replace(model=model, free=free), (f"BIC of each clock, above the lowest: {behind}.",)
