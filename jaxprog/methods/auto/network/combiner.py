"""The last step of a prediction: move the decoder's quantiles towards those of the regression at the unit's age."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.data.paths import Number
from jaxprog.life.quantile_laws import SCORES, student_of_normal
from jaxprog.methods.auto.landmarking import AgePrediction
from jaxprog.methods.auto.network.decoder import Decoded
from jaxprog.methods.auto.network.layers import Weights, perceptron, positive
from jaxprog.numerics.tracing import fresh

# Each head is the log of a factor: on the odds of the regression's share in the median and in the width, on the
# allowance for disagreement, on the two halves of the interval, and on the odds of the error that units share.
COMBINER_HEADS = dict.fromkeys(("median", "width", "disagreement", "down", "up", "shared"), 1)
COMBINER_INPUTS = 6
# Widths are compared at these two of `SCORES`, and the narrower prediction is favoured by this power of their ratio.
_LOW, _MEDIAN, _HIGH, _SHARPNESS = 6, 10, 14, 4


def combined(
    weights: Weights, decoded: Decoded, quantiles: Float[Array, " scores"], by_age: AgePrediction
) -> tuple[Float[Array, " scores"], Number]:
    """One case's quantiles at `SCORES`, and its share of common error.

    A fixed rule gives the regression its weight, and the network corrects that rule. Weights that lack this part of
    the network leave the rule as it is.
    """
    scores, median = jnp.asarray(fresh(SCORES)), quantiles[_MEDIAN]
    own, theirs = by_age.sd * jnp.abs(student_of_normal(scores, by_age.units + 1)), jnp.abs(quantiles - median)
    width, apart = (theirs[_LOW] + theirs[_HIGH]) / 2 + 1e-12, by_age.mean - median
    # Two units are too few to estimate a variance, and imputed lives add nothing to the network's prediction.
    rule = by_age.trust * jnp.sqrt(1 - 2 / jnp.maximum(by_age.units, 2)) / (1 + 0.5 * by_age.imputed) ** 2
    rule *= jax.nn.sigmoid(_SHARPNESS * jax.lax.stop_gradient(jnp.log(width / own[_HIGH])))

    factors = dict.fromkeys(COMBINER_HEADS, jnp.ones(()))
    if "combiner0" in weights:
        ratios = jnp.log(own[_HIGH] / width), jnp.arcsinh(3 * apart / width), jnp.arcsinh(jnp.abs(3 * apart / width))
        others = jnp.log1p(jnp.minimum(by_age.units, 128)) - 2, jnp.log(by_age.imputed + 0.1), 2 * rule
        inputs = [decoded.hidden, jnp.stack([*ratios, *others]) * (by_age.trust > 0)]
        heads = perceptron(weights, "combiner", jax.nn.silu, inputs, COMBINER_HEADS)[1]
        factors = {name: positive(head[0], 6) for name, head in heads.items()}
    of_median, of_width = (_with_odds(rule, factors[name]) for name in ("median", "width"))
    # Widths are averaged geometrically, and grow as in a mixture where the two disagree.
    averaged = jnp.exp((1 - of_width) * jnp.log(theirs + 1e-30) + of_width * jnp.log(own + 1e-30))
    mixing = of_median * (1 - of_median) * (scores * factors["disagreement"] * apart) ** 2
    widths = jnp.sqrt(averaged**2 + mixing + 1e-30) * jnp.where(scores < 0, factors["down"], factors["up"])
    return median + of_median * apart + jnp.sign(scores) * widths, _with_odds(decoded.shared, factors["shared"])


def _with_odds(share: Number, factor: Number) -> Number:
    return share * factor / (1 - share + share * factor)
