"""Fit the adaptive Wiener process to one unit's readings so far, with no training fleet, and predict from it."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.inference.filters.base import filter_for, run_filter
from jaxprog.inference.fitting.base import Fitter, Likelihood
from jaxprog.inference.fitting.space import Space
from jaxprog.life.laws import Stretched
from jaxprog.model.base import Step
from jaxprog.model.law import Law, Limit, Number
from jaxprog.model.parameters import assign, parameters
from jaxprog.model.readings import Rows
from jaxprog.model.scale import LEVEL, TIME, Scale
from jaxprog.models.wiener.adaptive import AdaptiveWiener
from jaxprog.models.wiener.law import ScaledBrownianLaw
from jaxprog.numerics.vectorising import take_units
from jaxprog.results.remaining import RemainingLife
from jaxprog.results.summaries import Tabular, counted

if TYPE_CHECKING:
    import pandas as pd

_FREE = ("drift", "drift_sd", "drift_wander", "diffusion")
# In internal units, a prior standard deviation of the drift so wide that the readings alone decide.
_VAGUE = 1e4


class Refits(Tabular):
    """A row for each refit: a unit at one of its readings. Rows are grouped by unit and sorted by time.

    Attributes:
        parameters: the estimates of drift, drift_sd, drift_wander and diffusion.
        log_likelihood: of the unit's readings so far, given its first.
        life: the remaining life from each row, whose `units` and `time` say which row it is.
    """

    parameters: dict[str, Float[np.ndarray, " rows"]]
    log_likelihood: Float[np.ndarray, " rows"]
    converged: Bool[np.ndarray, " rows"]
    life: RemainingLife

    def to_frame(self) -> "pd.DataFrame":
        """The table of `life`, followed by the estimates."""
        estimates = {name: self.parameters[name] for name in _FREE}
        return self.life.to_frame().assign(**estimates, log_likelihood=self.log_likelihood, converged=self.converged)

    def _heading(self) -> tuple[str, int]:
        return f"{counted(len(self.life), 'refit')} of {counted(len(set(self.life.units)), 'unit')}", len(self.life)


class Refit(NamedTuple):
    """The result of `refit_unit`, in the user's units."""

    parameters: dict[str, Number]
    log_likelihood: Number
    converged: Bool[Array, ""]
    health: Number
    law: Law


def refit_unit(
    model: AdaptiveWiener, fitter: Fitter, uncertainty: bool, key: PRNGKeyArray, readings: Rows, limit: Limit
) -> Refit:
    """Fit and predict one unit, whose first row holds a reading. Jittable; in the user's units and in float64."""
    # The internal units come from these readings alone, so that neither later ones nor other units have any effect.
    values = readings.value[:, 0]
    spread = jnp.nanmax(values) - jnp.nanmin(values)
    scale = Scale(values[0], jnp.where(spread > 0, spread, 1), readings.time[-1])
    # No step leads to the first reading, which is where the unit starts.
    dt = scale.to_internal(readings.dt.at[0].set(0), TIME)
    own = Rows(scale.to_internal(readings.time, TIME), dt, scale.to_internal(readings.value, LEVEL), readings.load)
    model = model.replace(interval=None if model.interval is None else scale.to_internal(model.interval, TIME))
    alone = take_units(own, None)
    space = Space(model, _FREE).guessed(alone)
    result = Likelihood(fitter, space, alone, key).maximum()
    fitted = space.model(result.point)
    declared, increments = parameters(fitted), jnp.sum(dt > 0, dtype=float)

    if uncertainty:
        # With a vague prior, the filter finds the drift's standard error. The variances lose one degree of freedom.
        stretch = jnp.sqrt(increments / (increments - 1))
        walks = {name: declared[name].value * stretch for name in ("drift_wander", "diffusion")}
        fitted = assign(fitted, walks | {"drift_sd": _VAGUE})
    belief = run_filter(fitted, filter_for(fitted, None), own, key).belief.moments()
    now = Step(own.time[-1], jnp.zeros(()), own.load[-1])
    limit = limit._replace(threshold=scale.to_internal(limit.threshold, LEVEL))
    if uncertainty:
        (level, drift), diffusion = belief.mean, fitted.diffusion_ahead(belief, now, limit)  # type: ignore[attr-defined]
        law: Law = ScaledBrownianLaw(
            limit.gap(level), limit.direction * drift, belief.covariance[1, 1], diffusion, increments - 1
        )
    else:
        law = fitted.life_law(belief, now, limit)
    return Refit(
        {name: scale.to_user(declared[name].value, declared[name].dimension) for name in _FREE},
        result.log_likelihood - increments * jnp.log(scale.value),
        result.converged,
        scale.to_user(belief.mean[0], LEVEL),
        Stretched(law, readings.time[-1]),
    )
