"""Checks of a fitted model: its residuals, and a test of its stress laws against one speed per test condition."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from jaxprog.core.fitting import fit, log_likelihood
from jaxprog.inference.filters.base import Filter, run_filter
from jaxprog.model.base import Model
from jaxprog.model.censoring import CensoredStep
from jaxprog.model.parameters import parameters, real, setting
from jaxprog.model.readings import Readings, Rows
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.model.stress import Stress
from jaxprog.numerics import draws
from jaxprog.numerics.special import Number, f_tail
from jaxprog.numerics.tracing import library

CONDITION = "test condition"


def quantile_residuals(
    model: Model, filter: Filter, key: PRNGKeyArray, readings: Rows, seed: UInt32[Array, ""]
) -> Float[Array, " rows"]:
    """The normal score of each reading of one unit's first channel, given those before it (Dunn and Smyth 1996).

    A censored reading gets a random score from beyond its limit. The filter must take censoring, since the chance
    of a smaller reading is the likelihood of a censored one.
    """
    after, steps = run_filter(model, filter, readings, key, history=True).history, model.steps(readings)
    before = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), filter.init(model, key), after)
    values = jnp.full_like(readings.value, jnp.nan).at[:, 0].set(readings.value[:, 0])

    def log_chances(side: Array) -> Float[Array, " rows"]:
        probes = CensoredStep(*steps, jnp.full_like(steps.time, side))
        return jax.vmap(lambda belief, step, value: filter.step(model, belief, step, value, key)[1])(
            before, probes, values
        )

    below, above = jnp.exp(jnp.maximum(jax.vmap(log_chances)(jnp.array([-1.0, 1.0])), -80))
    side = jnp.where(below < above, -1, 1)
    share = 1.0
    if readings.censored is not None:
        side = jnp.where(readings.censored == 0, side, readings.censored)
        share = jnp.where(readings.censored == 0, 1, draws.uniform(jax.random.fold_in(key, seed), side.shape))  # type: ignore[assignment]
    return jnp.where(jnp.isnan(values[:, 0]), jnp.nan, -side * ndtri(share * jnp.where(side < 0, below, above)))


class _Departures(Stress):
    """speed = exp(offset) at each condition but the first, where it is 1. The load is a condition's number."""

    offsets: Quantity = real(None)
    reference: Scalar | None = setting(0.0)

    coefficient_name: ClassVar[str] = "offsets"

    def exposure(self, load: Quantity) -> Quantity:
        return load

    def speed(self, load: Quantity) -> Quantity:
        xp = library(self, load)
        return xp.exp(xp.append(0, self.offsets))[xp.nan_to_num(load).astype(int)]


class Departures(NamedTuple):
    """How far each test condition's speed of ageing is from the stress laws.

    Attributes:
        offsets, errors: log(estimated speed / speed from the laws), which is 0 for the first; and its standard error.
        log_likelihood, statistic: the log-likelihood under the laws, and twice its increase with the offsets.
    """

    offsets: Float[Array, " conditions"]
    errors: Float[Array, " conditions"]
    log_likelihood: Number
    statistic: Number
    p_value: Number
    converged: Bool[Array, ""]


def departures(
    model: Model, estimated: tuple[str, ...], readings: Readings, conditions: int, key: PRNGKeyArray
) -> Departures:
    """A likelihood-ratio test of a fitted model. The readings have the further load `CONDITION`.

    The ratio is referred to the F distribution that it would have in a linear regression on the units, since the
    chi-squared one rejects too often when they are few.
    """
    wider = model.replace(stress=(*model.stress, _Departures(CONDITION, offsets=jnp.zeros(conditions - 1))))
    laws = [name for name in estimated if name.startswith("stress.")]
    declared = parameters(model).items()
    fixed = [name for name, each in declared if each.kind != "setting" and (name not in estimated or name in laws)]
    found = fit(wider, readings, freeze=fixed, uncertainty="laplace", key=key)
    name = f"stress.{len(model.stress)}.offsets"
    under_laws = log_likelihood(wider, readings, key=key).sum()
    statistic, units = jnp.maximum(2 * (found.log_likelihood - under_laws), 0), len(readings.times)
    degrees, spare = conditions - 1.0 - len(laws), units - conditions - 1.0
    is_testable = min(degrees, spare) > 0
    chance = f_tail(jnp.expm1(statistic / units) * spare / degrees, degrees, spare) if is_testable else jnp.nan
    assert found.standard_errors is not None
    offsets, errors = jnp.append(0, parameters(found.model)[name].value), jnp.append(0, found.standard_errors[name])
    return Departures(offsets, errors, under_laws, statistic, jnp.asarray(chance), found.converged)
