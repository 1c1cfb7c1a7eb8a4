"""The three Bayesian linear regressions, solved on a fleet and cross-validated by unit."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.methods.auto.features.baselines import remaining_of
from jaxprog.methods.auto.features.landmarks import Landmarks
from jaxprog.methods.auto.network.baseline_errors import BaselineErrors
from jaxprog.methods.auto.network.encoder import CENTRES, REGRESSORS, Encoded, encode
from jaxprog.methods.auto.network.layers import Weights, bounded
from jaxprog.numerics.matrices import inverse_root
from jaxprog.numerics.vectorising import take_units

FOLDS = 4
# No outcome counts as further than this many of its prior's scales from the prior's mean.
_LARGEST_TARGET = 12
# This share of the diagonal keeps a precision matrix positive definite in float32, however many units there are.
_JITTER = 2e-5


class HeldOutErrors(NamedTuple):
    """Weighted sums of errors on held-out units, for each group of cases.

    Attributes:
        weight: the sum of the weights.
        relative: each regression's absolute error over its prior's scale.
        absolute, signed: each regression's error, and then that of their mean.
        square, root: the square of that last error, and the root of its size.
    """

    weight: Float[Array, "*groups 1"]
    relative: Float[Array, "*groups regressions"]
    absolute: Float[Array, "*groups regressions+1"]
    signed: Float[Array, "*groups regressions+1"]
    square: Float[Array, "*groups 1"]
    root: Float[Array, "*groups 1"]


class Coefficients(NamedTuple):
    """The regressions' posterior, and their errors on units that they had not seen."""

    mean: Float[Array, "*folds regressions regressors"]
    covariance: Float[Array, "*folds regressions regressors regressors"]
    errors: HeldOutErrors


class Regressions(NamedTuple):
    """All that the network keeps of a fleet at one level. `centres` are those of the radial basis functions."""

    baseline_errors: BaselineErrors
    centres: Float[Array, "centres coordinates"]
    coefficients: Coefficients


def regress(weights: Weights, landmarks: Landmarks) -> tuple[Regressions, Coefficients, Encoded]:
    """The regressions on all units; their coefficients without each fold; and the landmarks' encoded cases."""
    baseline_errors = BaselineErrors.of(landmarks)
    encoded = encode(weights, baseline_errors, landmarks.cases)
    rows = take_units(encoded, np.s_[:, :-1])
    response, doubt = _imputed(landmarks, take_units(encoded, np.s_[:, -1:]))
    target = bounded((response[..., None] - rows.mean) / rows.scale, _LARGEST_TARGET)
    trust = 1 / (1 + rows.censoring * (doubt[..., None] / rows.scale) ** 2)
    centres = _centres(rows, landmarks)
    design = rows.design(centres)

    root_weight = jnp.sqrt(landmarks.weights[..., None] + 1e-20) * jnp.sqrt(trust * rows.weight)
    x, y = (jnp.moveaxis(in_folds(each), 2, 1) for each in (root_weight[..., None] * design, root_weight * target))
    grams, moments = jnp.einsum("frni,frnj->frij", x, x), jnp.einsum("frni,frn->fri", x, y)
    mean, covariance = _posterior(grams.sum(0), moments.sum(0))
    fold_mean, fold_covariance = _posterior(*jax.lax.stop_gradient((_of_others(grams), _of_others(moments))))

    misses = in_folds(target) - jnp.sum(in_folds(design) * fold_mean[:, None], axis=-1)
    counts = landmarks.weights / (1 + (doubt / landmarks.cases.spread[:, :-1]) ** 2)
    errors = _summed(misses, in_folds(rows.scale), in_folds(counts), in_folds(rows.group))
    whole = Coefficients(mean, covariance, jax.tree.map(lambda sums: sums.sum(0), errors))
    by_fold = Coefficients(fold_mean, fold_covariance, jax.tree.map(_of_others, errors))
    return Regressions(baseline_errors, centres, whole), by_fold, encoded


def in_folds(array: Float[Array, "units landmarks ..."]) -> Float[Array, "folds cases ..."]:
    """Unit i is in fold i mod `FOLDS`."""
    by_fold = array.reshape(-1, FOLDS, *array.shape[1:]).swapaxes(0, 1)
    return by_fold.reshape(FOLDS, -1, *array.shape[2:])


def _of_others(sums: Float[Array, "folds ..."]) -> Float[Array, "folds ..."]:
    """Added up afresh: taking a fold from the total can leave a Gram matrix indefinite in float32."""
    return functools.reduce(jnp.add, (jnp.roll(sums, shift, axis=0) for shift in range(1, FOLDS)))


def _imputed(landmarks: Landmarks, last: Encoded) -> tuple[Float[Array, "units landmarks"], ...]:
    """The response, with a censored life imputed from the unit's last reading (after Buckley and James 1979); and
    the scale of the error that this brings."""
    offset, last_offset = jnp.split(landmarks.cases.offset, [-1], axis=1)
    censored = landmarks.censored[:, None]
    unseen = censored * remaining_of(last.imputed, last_offset)
    whole = landmarks.remaining + unseen + offset
    return jnp.log(whole), censored * last.imputed_scale * (unseen + last_offset) / whole


def _centres(rows: Encoded, landmarks: Landmarks) -> Float[Array, "centres coordinates"]:
    """The positions of cases that are spread evenly over the units. A stride of 3 mixes their ages."""
    index, counted = jnp.arange(CENTRES), landmarks.weights.sum(1) > 0
    units = jnp.max(jnp.where(counted, jnp.arange(len(counted)), 0)) + 1
    return rows.position[index * units // CENTRES, index * 3 % rows.position.shape[1]]


def _summed(
    misses: Float[Array, "folds cases regressions"],
    scale: Float[Array, "folds cases regressions"],
    counts: Float[Array, "folds cases"],
    group: Float[Array, "folds cases groups"],
) -> HeldOutErrors:
    """`misses` are in units of `scale`."""
    pooled = jnp.mean(misses * scale, axis=-1, keepdims=True)
    signed = jnp.concatenate([misses * scale, pooled], axis=-1)
    terms = jnp.ones_like(pooled), jnp.abs(misses), jnp.abs(signed), signed, pooled**2, jnp.sqrt(jnp.abs(pooled))
    return HeldOutErrors(*(group.mT @ jax.lax.stop_gradient(term * counts[..., None]) for term in terms))


def _posterior(gram: Float[Array, "*fits n n"], moment: Float[Array, "*fits n"]) -> tuple[Array, Array]:
    """The mean and covariance of coefficients whose prior is standard normal."""
    identity = jnp.broadcast_to(jnp.eye(REGRESSORS, dtype=gram.dtype), gram.shape)
    precision = gram + identity * (1 + _JITTER * gram)
    root = inverse_root(jax.lax.stop_gradient(precision))
    covariance = _inverse(precision, root.mT @ root)
    return jnp.sum(covariance * moment[..., None, :], axis=-1), covariance


@jax.custom_jvp
def _inverse(matrix: Array, inverse: Array) -> Array:
    """A known inverse, with a derivative that is cheaper than that of the factorisation."""
    return inverse


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (_, inverse), (change, _) = primals, tangents
    return inverse, -inverse @ change @ inverse
