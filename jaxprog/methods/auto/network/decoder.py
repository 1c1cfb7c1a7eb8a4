"""From the regressions' predictions for a case, and their errors on held-out units, to its quantiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxprog.methods.auto.features.baselines import BASELINES
from jaxprog.methods.auto.features.cases import Cases
from jaxprog.methods.auto.network.encoder import REGRESSIONS, Encoded, encode
from jaxprog.methods.auto.network.layers import Weights, perceptron, positive
from jaxprog.methods.auto.network.regressions import HeldOutErrors, Regressions

# The normal scores of the quantiles that the decoder gives. Their steps down and up from the median are two heads.
KNOT_SCORES = np.linspace(-3.2, 3.2, 9)
_STEPS = len(KNOT_SCORES) // 2
# The weight, in units, of the prior's guess at the size of an error. It stands in where none has been seen.
_PRIOR_WEIGHT = 0.02
# Before training, the logit of a process's share of the median is this much lower than a regression's.
_DOUBT_OF_PROCESS = 2.0


class Decoded(NamedTuple):
    """What the network says of cases.

    Attributes:
        quantiles: of the response, at `KNOT_SCORES`.
        shared: the share of the variance of the outcome's normal score that all units of a fleet have in common.
        means: each regression's own prediction.
        hidden: the last hidden layer.
    """

    quantiles: Float[Array, "*cases knots"]
    shared: Float[Array, "*cases"]
    means: Float[Array, "*cases regressions"]
    hidden: Float[Array, "*cases hidden"]


def decoder_heads(processes: int) -> dict[str, int]:
    sizes = {"mix": REGRESSIONS + processes, "shift": 1, "width": 1, "shared": 1, "down": _STEPS, "up": _STEPS}
    return sizes | {"narrowing": processes}


def answer(weights: Weights, regressions: Regressions, cases: Cases) -> Decoded:
    """The whole network, for cases that are not among the landmarks."""
    return decode(weights, regressions, cases, encode(weights, regressions.baseline_errors, cases))


def decode(weights: Weights, regressions: Regressions, cases: Cases, encoded: Encoded) -> Decoded:
    design, fitted = encoded.design(regressions.centres), regressions.coefficients
    means = encoded.mean + encoded.scale * jnp.sum(design * fitted.mean, axis=-1)
    variance = jnp.sum(jnp.einsum("...ri,rij->...rj", design, fitted.covariance) * design, axis=-1)
    own_group = _averaged(jax.tree.map(lambda sums: encoded.group @ sums, fitted.errors), cases, encoded)
    everyone = _averaged(jax.tree.map(lambda sums: jnp.ones_like(encoded.group) @ sums, fitted.errors), cases, encoded)

    # Everything is measured from the regressions' mean, and in a width that moves from the prior's to the errors'.
    seen, prior = (jnp.log(each).mean(-1, keepdims=True) for each in (own_group.relative, encoded.scale))
    centre, width = means.mean(-1, keepdims=True), jnp.exp(seen + (prior - seen) / (1 + own_group.weight))
    inputs = [
        encoded.hidden,
        jnp.log(width) + 2,
        jnp.log(encoded.scale / width),
        jnp.log(jnp.maximum(variance, 0) + 0.02) / 2,
        jnp.arcsinh(2 * (means - centre) / width),
        jnp.arcsinh((means - encoded.mean) / width),
        jnp.arcsinh((cases.baselines - centre) / width) / 2,
        jnp.arcsinh((encoded.imputed[..., None] - centre) / width) / 2,
        jnp.arcsinh((centre - jnp.log(cases.offset)[..., None]) / width) / 2 - 1,
        *_as_inputs(own_group, width),
        *_as_inputs(everyone, width),
        narrower := jnp.log(cases.widths / width),
    ]
    hidden, heads = perceptron(weights, "decoder", jax.nn.silu, inputs, decoder_heads(narrower.shape[-1]))

    down, up = (jnp.cumsum(positive(heads[side]), axis=-1) for side in ("down", "up"))
    ladder = heads["shift"] + jnp.concatenate([-down[..., ::-1], jnp.zeros_like(width), up], axis=-1)
    # A process that is trusted lends its median and its width directly.
    shares = jax.nn.softmax(heads["mix"] - _DOUBT_OF_PROCESS * (np.arange(heads["mix"].shape[-1]) >= REGRESSIONS))
    medians = jnp.concatenate([means, cases.baselines[..., BASELINES:]], axis=-1)
    lent = shares[..., REGRESSIONS:] * 2 * jax.nn.sigmoid(heads["narrowing"])
    width *= jnp.exp(jnp.sum(lent * narrower, axis=-1, keepdims=True))
    quantiles = jnp.sum(shares * medians, axis=-1, keepdims=True) + width * positive(heads["width"]) * ladder
    return Decoded(quantiles, jax.nn.sigmoid(heads["shared"][..., 0] - 1), means, hidden)


def _averaged(sums: HeldOutErrors, cases: Cases, encoded: Encoded) -> HeldOutErrors:
    """Means in place of the sums, all in units of the response. Rounding can leave a sum just below zero."""
    weight = jnp.maximum(sums.weight, 0) + _PRIOR_WEIGHT
    return HeldOutErrors(
        weight=weight,
        relative=encoded.scale * (jnp.maximum(sums.relative, 0) + _PRIOR_WEIGHT) / weight,
        absolute=(jnp.maximum(sums.absolute, 0) + _PRIOR_WEIGHT * cases.spread[..., None]) / weight,
        signed=sums.signed / weight,
        square=jnp.sqrt(jnp.maximum(sums.square, 0) / weight + 1e-8),
        root=(sums.root / weight) ** 2,
    )


def _as_inputs(errors: HeldOutErrors, width: Float[Array, "*cases 1"]) -> list[Array]:
    """How many errors were seen; their size; which regression did best; how heavy their tails are; and their bias."""
    each, pooled = jnp.split(errors.absolute, [REGRESSIONS], axis=-1)
    return [
        jnp.log(jnp.minimum(errors.weight, 100) + 0.1) / 2,
        jnp.log(errors.relative / width),
        jnp.log(pooled / width),
        4 * jnp.log(each / pooled),
        2 * errors.square / pooled - 2,
        4 * errors.root / pooled - 3,
        errors.signed / errors.absolute,
    ]
