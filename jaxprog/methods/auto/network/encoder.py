"""From a case to the priors and the regressors of three regressions.

The first is linear in the unit's scores, the second stacks the baselines, and the third is local: it has radial basis
functions. Each also has the loads and a basis that the network learnt. An untrained encoder's outputs are near zero, so
the constants that are added to them here say where training starts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.methods.auto.features.baselines import BY_LONG_PACE, BY_TABLE, BY_WHOLE_PACE
from jaxprog.methods.auto.features.cases import MEASURES, Cases
from jaxprog.methods.auto.features.conditions import RANK
from jaxprog.methods.auto.network.baseline_errors import BaselineErrors
from jaxprog.methods.auto.network.layers import Weights, bounded, perceptron, positive

REGRESSIONS, REGRESSORS, CENTRES = 3, 48, 36
# The linear and the local regression take only so many of the loads' regressors.
_LEADING_LOADS = 12
# There is a prior for each regression, and a last one for the life that a censored unit has left. Each starts from one
# baseline, and all but the first lean towards baselines that scatter little.
_FIRST_BASELINES = np.array([BY_TABLE, BY_WHOLE_PACE, BY_TABLE, BY_LONG_PACE])
_LEANS = np.array([0, 1, 1, 1])
_PRIORS, _STACKING = len(_FIRST_BASELINES), 1


class _Gates(NamedTuple):
    """Factors by which the encoder scales whole groups of regressors and corrections."""

    correlated_scores: Array
    scores: Array
    linear_loads: Array
    stacking_loads: Array
    radial: Array
    local_loads: Array
    position: Array
    bias: Array
    scatter: Array
    baselines: Array


def encoder_heads(baselines: int) -> dict[str, int]:
    return {
        "mix": _PRIORS * baselines,
        "shift": _PRIORS,
        "scale": _PRIORS,
        "weight": REGRESSIONS,
        "censoring": REGRESSIONS,
        "gates": len(_Gates._fields),
        "relevance": MEASURES,
        "linear basis": 12,
        "stacking basis": REGRESSORS - RANK - baselines,
        "local basis": 12,
        "position": 8,
        "group": 6,
    }


class Encoded(NamedTuple):
    """What the encoder makes of cases.

    Attributes:
        mean, scale: each regression's prior for the response.
        imputed, imputed_scale: the response that a unit is given if it is censored at this case, and its scale.
        weight, censoring: the case's weight in each regression, and how fast that falls with the doubt of imputation.
        position: where the case lies for the radial basis functions.
        group: its soft membership of the groups of cases within which held-out errors are averaged.
    """

    hidden: Float[Array, "*cases hidden"]
    mean: Float[Array, "*cases regressions"]
    scale: Float[Array, "*cases regressions"]
    imputed: Float[Array, "*cases"]
    imputed_scale: Float[Array, "*cases"]
    weight: Float[Array, "*cases regressions"]
    censoring: Float[Array, "*cases regressions"]
    regressors: Float[Array, "*cases regressions regressors"]
    position: Float[Array, "*cases coordinates"]
    group: Float[Array, "*cases groups"]

    def design(self, centres: Float[Array, "centres coordinates"]) -> Float[Array, "*cases regressions regressors"]:
        """The regressors, with the last `CENTRES` multiplied by normalised Gaussian radial basis functions."""
        nearness = jax.nn.softmax(self.position @ centres.T - 0.5 * jnp.sum(centres**2, axis=-1))
        ones = jnp.ones((*nearness.shape[:-1], REGRESSIONS * REGRESSORS - CENTRES), nearness.dtype)
        return self.regressors * jnp.concatenate([ones, nearness], axis=-1).reshape(self.regressors.shape)


def encode(weights: Weights, errors: BaselineErrors, cases: Cases) -> Encoded:
    bias, log_scatter = errors.at(cases)
    usual = log_scatter.mean(-1, keepdims=True)
    inputs = [cases.inputs, jnp.arcsinh(bias * jnp.exp(-log_scatter)), 2 * (log_scatter - usual), usual + 1.5]
    hidden, heads = perceptron(weights, "encoder", jax.nn.relu, inputs, encoder_heads(bias.shape[-1]))
    gates = _Gates(*jnp.split(heads["gates"] + 0.5, len(_Gates._fields), axis=-1))

    baselines = cases.baselines + gates.bias * bias
    first = np.eye(bias.shape[-1])[_FIRST_BASELINES]
    preference = first - _LEANS[:, None] * (gates.scatter * log_scatter)[..., None, :]
    mix = jax.nn.softmax(heads["mix"].reshape(preference.shape) + 3 * preference)
    scale = positive(heads["scale"]) * jnp.sqrt(cases.spread * jnp.exp(log_scatter.min(-1)))[..., None]
    mean = jnp.sum(mix * baselines[..., None, :], axis=-1) + scale * heads["shift"]

    deviations = bounded((baselines - mean[..., _STACKING, None]) / scale[..., _STACKING, None], 6)
    position = heads["position"] + gates.position * cases.position
    return Encoded(
        hidden=hidden,
        mean=mean[..., :REGRESSIONS],
        scale=scale[..., :REGRESSIONS],
        imputed=mean[..., REGRESSIONS],
        imputed_scale=scale[..., REGRESSIONS],
        weight=positive(heads["weight"]),
        censoring=positive(heads["censoring"], 5),
        regressors=_regressors(heads, gates, cases, deviations),
        position=jnp.concatenate([position, 3 * gates.local_loads * cases.loads[..., :_LEADING_LOADS]], axis=-1),
        group=jax.nn.softmax(heads["group"]),
    )


def _regressors(
    heads: dict[str, Array], gates: _Gates, cases: Cases, baselines: Float[Array, "*cases baselines"]
) -> Float[Array, "*cases regressions regressors"]:
    def basis(name: str) -> Array:
        """Its first function starts as an intercept."""
        return heads[name] + (np.arange(heads[name].shape[-1]) == 0)

    relevance = heads["relevance"] + 0.5 * gates.correlated_scores * (0.5 + jnp.abs(cases.correlations))
    leading_loads = gates.linear_loads * cases.loads[..., :_LEADING_LOADS]
    linear = basis("linear basis"), relevance * cases.scores, (gates.scores - 0.5) * cases.scores, leading_loads
    stacking = basis("stacking basis"), gates.baselines * baselines, gates.stacking_loads * cases.loads
    local = basis("local basis"), jnp.repeat(4 * gates.radial, CENTRES, axis=-1)
    return jnp.concatenate([*linear, *stacking, *local], axis=-1).reshape(*cases.spread.shape, REGRESSIONS, REGRESSORS)
