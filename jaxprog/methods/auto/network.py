"""The prior-fitted network (Müller et al. 2022): from a fleet's examples to the quantiles of a case's response.

An encoder gives each case a prior mean, a scale and regressors for three Bayesian linear regressions, which are solved
in closed form on the fleet (as in Harrison, Sharma and Pavone 2018). A decoder turns their predictions, and their
errors on held-out units, into quantiles. The weights come from simulated fleets, and a fit does not change them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.methods.auto.cases import LANDMARKS, Cases, Landmarks

Weights = dict[str, Array]

FOLDS, REGRESSIONS, REGRESSORS = 4, 3, 48
# The normal scores of the quantiles that the decoder gives.
KNOT_SCORES = np.linspace(-3.2, 3.2, 9)
_MEASURES, _BASELINES, _CENTRES, _GROUPS = 12, 7, 36, 6
_ENCODED = {
    "mix": (REGRESSIONS + 1) * _BASELINES,
    "shift": REGRESSIONS + 1,
    "scale": REGRESSIONS + 1,
    "weight": REGRESSIONS,
    "censoring": REGRESSIONS,
    "gates": 10,
    "relevance": _MEASURES,
    "basis": 41,
    "position": 8,
    "group": _GROUPS,
}
ENCODED, DECODED = sum(_ENCODED.values()), REGRESSIONS + 3 + len(KNOT_SCORES) - 1


class Encoded(NamedTuple):
    """What the encoder makes of cases. The last of `mean` and `scale` are for imputing a censored life.

    Attributes:
        position: where the case lies for the radial basis functions.
        group: its soft membership of the groups of cases within which errors are averaged.
    """

    hidden: Array
    mean: Array
    scale: Array
    weight: Array
    censoring: Array
    regressors: Array
    position: Array
    group: Array


class Regressions(NamedTuple):
    """The posterior of the three regressions, and in each group the sums of their errors on held-out units.

    Attributes:
        baselines: in each band of age, the mean error of each baseline, and the log of its scatter about that.
    """

    baselines: Float[Array, "bands 2 baselines"]
    centres: Float[Array, "centres position"]
    coefficients: Float[Array, "*folds regressions regressors"]
    covariance: Float[Array, "*folds regressions regressors regressors"]
    errors: Float[Array, "*folds groups sums"]


class Decoded(NamedTuple):
    """Quantiles of the response, the share of its variance that all units have in common, and what went into them."""

    quantiles: Float[Array, "*cases knots"]
    shared: Float[Array, "*cases"]
    means: Float[Array, "*cases regressions"]
    mix: Float[Array, "*cases regressions"]


def encode(weights: Weights, baselines: Float[Array, "bands 2 baselines"], cases: Cases) -> Encoded:
    """`baselines` are those of `Regressions`."""
    bias, scatter = jnp.split(_bands(cases) @ baselines.reshape(len(baselines), -1), 2, axis=-1)
    usual = scatter.mean(-1, keepdims=True)
    known = [jnp.arcsinh(bias * jnp.exp(-scatter)), 2 * (scatter - usual), usual + 1.5]
    hidden = jax.nn.relu(_layer(weights, "encoder0", jnp.concatenate([cases.inputs, *known], axis=-1)))
    hidden += jax.nn.relu(_layer(weights, "encoder1", hidden))
    parts = jnp.split(_layer(weights, "encoder2", hidden), np.cumsum(list(_ENCODED.values()))[:-1], axis=-1)
    mix, shift, scale, weight, censoring, gates, relevance, basis, position, group = parts

    # At first the regressions start from the life table, the curve and the life table, and imputation from the curve.
    mix = mix.reshape(*mix.shape[:-1], -1, _BASELINES) + 3 * jnp.eye(_BASELINES)[np.array([0, 2, 0, 3])]
    scores, gate = cases.inputs[..., :_MEASURES], jnp.split(gates + 0.5, 10, axis=-1)
    corrected = cases.baselines + gate[7] * bias
    mix = jax.nn.softmax(mix - (3 * gate[8] * scatter)[..., None, :] * jnp.array([0, 1, 1, 1])[:, None])
    scale = jnp.exp(_bounded(scale, 4)) * jnp.sqrt(cases.spread[..., None] * jnp.exp(scatter.min(-1, keepdims=True)))
    mean = jnp.sum(mix * corrected[..., None, :], axis=-1) + scale * shift
    # Regressing on the baselines themselves stacks them.
    stacked = gate[9] * _bounded((corrected - mean[..., 1:2]) / scale[..., 1:2], 6)
    relevant = scores * (relevance + 0.5 * gate[0] * (0.5 + jnp.abs(cases.inputs[..., -_MEASURES:])))
    basis += np.isin(np.arange(41), (0, 12, 29))
    blocks = (
        *(basis[..., :12], relevant, (gate[1] - 0.5) * scores, gate[2] * cases.loads[..., :12]),
        *(basis[..., 12:29], stacked, gate[3] * cases.loads),
        *(basis[..., 29:], jnp.repeat(4 * gate[4], _CENTRES, axis=-1)),
    )
    regressors = jnp.concatenate(blocks, axis=-1).reshape(*mean.shape[:-1], REGRESSIONS, REGRESSORS)
    direct = cases.inputs[..., np.array([0, 1, 2, 4, 5, 16, 17, 21])] * gate[6]
    position = jnp.concatenate([position + direct, 3 * gate[5] * cases.loads[..., :12]], axis=-1)
    weight, censoring = jnp.exp(_bounded(weight, 4)), jnp.exp(_bounded(censoring, 5))
    return Encoded(hidden, mean, scale, weight, censoring, regressors, position, jax.nn.softmax(group))


def regress(weights: Weights, examples: Landmarks) -> tuple[Regressions, Regressions, Encoded]:
    """The regressions on all units; those without each fold; and the encoded cases.

    Unit i is in fold i mod `FOLDS`. A censored unit's life is imputed from its last reading, and weighs less as far
    as that is uncertain (after Buckley and James 1979).
    """
    baselines = _baseline_errors(examples)
    encoded = encode(weights, baselines, examples.cases)
    last, rows = (jax.tree.map(lambda leaf, at=at: leaf[:, at], encoded) for at in (np.s_[-1:], np.s_[:-1]))
    offset, censored = examples.cases.offset, examples.censored[:, None]
    beyond = censored * remaining_of(last.mean[..., -1], offset[:, -1:])
    response = jnp.log(examples.remaining + beyond + offset[:, :-1])
    doubt = censored * last.scale[..., -1] * (beyond + offset[:, -1:]) / jnp.exp(response)
    mean, scale = rows.mean[..., :-1], rows.scale[..., :-1]
    trust = 1 / (1 + rows.censoring * (doubt[..., None] / scale) ** 2)
    target = _bounded((response[..., None] - mean) / scale, 12)

    index = jnp.arange(_CENTRES)
    used = jnp.max(jnp.where(examples.weights.sum(1) > 0, jnp.arange(len(response)), 0)) + 1
    centres = rows.position[index * used // _CENTRES, index * 3 % LANDMARKS]
    root = jnp.sqrt(examples.weights[..., None] + 1e-20) * jnp.sqrt(trust * rows.weight)
    design = _design(rows, centres)
    x, y = (jnp.moveaxis(in_folds(each), 2, 1) for each in (root[..., None] * design, root * target))
    grams, moments = jnp.einsum("frni,frnj->frij", x, x), jnp.einsum("frni,frn->fri", x, y)
    coefficients, covariance = _posterior(grams.sum(0), moments.sum(0))
    held = _posterior(*jax.lax.stop_gradient((grams.sum(0) - grams, moments.sum(0) - moments)))

    errors = in_folds(target) - jnp.sum(in_folds(design) * held[0][:, None], axis=-1)
    raw = errors * in_folds(scale)
    raw = jnp.concatenate([raw, raw.mean(-1, keepdims=True)], axis=-1)
    columns = [jnp.ones_like(raw[..., :1]), jnp.abs(errors), jnp.abs(raw), raw**2, jnp.sqrt(jnp.abs(raw)), raw]
    counted = examples.weights / (1 + (doubt / examples.cases.spread[:, :-1]) ** 2)
    terms = jax.lax.stop_gradient(jnp.concatenate(columns, axis=-1) * in_folds(counted)[..., None])
    sums = jnp.einsum("fng,fns->fgs", in_folds(rows.group), terms)
    whole = Regressions(baselines, centres, coefficients, covariance, sums.sum(0))
    return whole, Regressions(baselines, centres, *held, sums.sum(0) - sums), encoded


def decode(weights: Weights, regressions: Regressions, cases: Cases, encoded: Encoded) -> Decoded:
    design, prior, scale = _design(encoded, regressions.centres), encoded.mean[..., :-1], encoded.scale[..., :-1]
    means = prior + scale * jnp.sum(design * regressions.coefficients, axis=-1)
    variance = jnp.sum(jnp.einsum("...ri,rij->...rj", design, regressions.covariance) * design, axis=-1)

    local = encoded.group @ regressions.errors
    usual = cases.spread[..., None]
    errors = []
    for sums in (local, jnp.broadcast_to(regressions.errors.sum(0), local.shape)):
        count, relative, absolute, square, root, signed = jnp.split(jnp.asarray(sums), [1, 4, 8, 12, 16], axis=-1)
        count = jnp.maximum(count, 0) + 0.02
        relative = scale * (jnp.maximum(relative, 0) + 0.02) / count
        absolute = (jnp.maximum(absolute, 0) + 0.02 * usual) / count
        square, root = jnp.sqrt(jnp.maximum(square, 0) / count + 1e-8), (root / count) ** 2
        errors.append((count, relative, absolute, square[..., -1:], root[..., -1:], signed / count))
    count, relative, absolute = errors[0][:3]
    seen = jnp.log(relative).mean(-1, keepdims=True)
    width = jnp.exp(seen + (jnp.log(scale).mean(-1, keepdims=True) - seen) / (1 + count))
    centre = means.mean(-1, keepdims=True)
    inputs = [
        encoded.hidden,
        jnp.log(width) + 2,
        jnp.log(scale / width),
        jnp.log(jnp.maximum(variance, 0) + 0.02) / 2,
        jnp.arcsinh(2 * (means - centre) / width),
        jnp.arcsinh((means - prior) / width),
        jnp.arcsinh((cases.baselines - centre) / width) / 2,
        jnp.arcsinh((encoded.mean[..., -1:] - centre) / width) / 2,
        jnp.arcsinh((centre - jnp.log(cases.offset)[..., None]) / width) / 2 - 1,
    ]
    for count, relative, absolute, square, root, signed in errors:
        size = absolute[..., -1:]
        inputs += [jnp.log(jnp.minimum(count, 100) + 0.1) / 2, jnp.log(relative / width), jnp.log(size / width)]
        inputs += [4 * jnp.log(absolute[..., :-1] / size), 2 * square / size - 2, 4 * root / size - 3, signed / absolute]
    hidden = jax.nn.silu(_layer(weights, "decoder0", jnp.concatenate(inputs, axis=-1)))
    hidden += jax.nn.silu(_layer(weights, "decoder1", hidden))
    mix, shift, spread, shared, steps = jnp.split(_layer(weights, "decoder2", hidden), [3, 4, 5, 6], axis=-1)

    mix, width = jax.nn.softmax(mix), width * jnp.exp(_bounded(spread, 4))
    down, up = jnp.split(jnp.exp(_bounded(steps, 4)), 2, axis=-1)
    ladder = jnp.concatenate([-jnp.cumsum(down, axis=-1)[..., ::-1], 0 * shift, jnp.cumsum(up, axis=-1)], axis=-1)
    quantiles = jnp.sum(mix * means, axis=-1, keepdims=True) + width * (shift + ladder)
    return Decoded(quantiles, jax.nn.sigmoid(shared[..., 0] - 1), means, mix)


def remaining_of(response: Array, offset: Array) -> Array:
    """The inverse of the response, bent near zero so that life stays positive."""
    excess = jnp.clip(response - jnp.log(offset), -1, 30)
    return offset * jnp.expm1(jax.nn.softplus(16 * excess) / 16)


def in_folds(array: Float[Array, "units landmarks ..."]) -> Float[Array, "folds cases ..."]:
    by_fold = array.reshape(-1, FOLDS, *array.shape[1:]).swapaxes(0, 1)
    return by_fold.reshape(FOLDS, -1, *array.shape[2:])


def _bands(cases: Cases) -> Float[Array, "*cases bands"]:
    """Weights that interpolate between four bands of age. The offset grows with age, from 0.03 to 0.18 at a life."""
    position = jnp.clip(jnp.log(cases.offset / 0.035) / 0.55, 0, 3)
    return jnp.maximum(1 - jnp.abs(position[..., None] - jnp.arange(4)), 0)


def _baseline_errors(examples: Landmarks) -> Float[Array, "bands 2 baselines"]:
    """A censored unit is carried on at its recent pace, and counts for less the further that is."""
    cases, last = (jax.tree.map(lambda leaf, at=at: leaf[:, at], examples.cases) for at in (np.s_[:-1], np.s_[-1:]))
    beyond = examples.censored[:, None] * (jnp.exp(last.baselines[..., 3]) - last.offset)
    whole = examples.remaining + beyond + cases.offset
    errors = (jnp.log(whole)[..., None] - cases.baselines).reshape(-1, _BASELINES)
    bands = _bands(cases).reshape(len(errors), -1)
    weights = (bands + 0.02) * (examples.weights * (1 - beyond / whole) ** 2).reshape(-1, 1)
    total = weights.sum(0)[:, None]
    bias = weights.T @ errors / (total + 0.01)
    scatter = (weights.T @ jnp.abs(errors - bands @ bias) + 0.05 * cases.spread[0].mean()) / (total + 0.05)
    return jnp.stack([bias, jnp.log(scatter + 0.005)], axis=1)


def _design(encoded: Encoded, centres: Array) -> Array:
    """The last regression's regressors end in normalised radial basis functions, centred on cases of the fleet."""
    nearness = jax.nn.softmax(encoded.position @ centres.T - 0.5 * jnp.sum(centres**2, axis=-1))
    ones = jnp.ones((*nearness.shape[:-1], REGRESSIONS * REGRESSORS - _CENTRES), nearness.dtype)
    return encoded.regressors * jnp.concatenate([ones, nearness], axis=-1).reshape(encoded.regressors.shape)


def _posterior(gram: Array, moment: Array) -> tuple[Array, Array]:
    """The mean and covariance of coefficients whose prior is standard normal."""
    identity = jnp.eye(REGRESSORS, dtype=gram.dtype)
    # The second term keeps the matrix positive definite in float32, however many units there are.
    precision = gram + identity * (1 + 2e-5 * gram)
    fixed = jax.lax.stop_gradient(precision)
    root = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(fixed), jnp.broadcast_to(identity, gram.shape), lower=True)
    covariance = _inverse(precision, root.mT @ root)
    return jnp.sum(covariance * moment[..., None, :], axis=-1), covariance


@jax.custom_jvp
def _inverse(matrix: Array, inverse: Array) -> Array:
    """A known inverse, with a derivative that is cheaper than that of the factorisation."""
    return inverse


_inverse.defjvp(lambda primals, tangents: (primals[1], -primals[1] @ tangents[0] @ primals[1]))


def _layer(weights: Weights, name: str, inputs: Array) -> Array:
    return inputs @ weights[name] + weights[f"{name}_bias"]


def _bounded(value: Array, limit: float) -> Array:
    return limit * jnp.tanh(value / limit)
