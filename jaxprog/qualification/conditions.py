"""Test a model's stress laws against a speed of ageing for each test condition."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.core.fitting import fit, log_likelihood
from jaxprog.model.base import Model
from jaxprog.model.parameters import parameters, real, setting
from jaxprog.model.readings import Readings
from jaxprog.model.scale import Quantity, Scalar
from jaxprog.model.stress import Stress
from jaxprog.numerics.tails import Number, f_tail
from jaxprog.numerics.tracing import library

CONDITION = "test condition"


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
    """How far the conditions lie from the laws.

    Attributes:
        offsets, errors: the log of each one's own speed over the laws', taking that of the first as right.
        log_likelihood, statistic: under the laws, and twice what the offsets add to it.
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
    found, name = (
        fit(wider, readings, freeze=fixed, uncertainty="laplace", key=key),
        f"stress.{len(model.stress)}.offsets",
    )
    under_laws = log_likelihood(wider, readings, key=key).sum()
    statistic, units = jnp.maximum(2 * (found.log_likelihood - under_laws), 0), len(readings.times)
    degrees, spare = conditions - 1.0 - len(laws), units - conditions - 1.0
    chance = (
        f_tail(jnp.expm1(statistic / units) * spare / degrees, degrees, spare) if min(degrees, spare) > 0 else jnp.nan
    )
    assert found.standard_errors is not None
    offsets, errors = jnp.append(0, parameters(found.model)[name].value), jnp.append(0, found.standard_errors[name])
    return Departures(offsets, errors, under_laws, statistic, jnp.asarray(chance), found.converged)
