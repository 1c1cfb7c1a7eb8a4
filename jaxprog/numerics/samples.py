"""Statistics of a sample whose weights are equal in value, but carry derivatives."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxprog.numerics.derivatives import with_derivative
from jaxprog.numerics.special import normal_cdf
from jaxprog.numerics.tracing import epsilon

Sample = Float[Array, " count"]


def share_below_zero(values: Sample, log_weights: Sample) -> Float[Array, ""]:
    """The weighted share that is not positive. Its derivative is that of a kernel estimate, since its own is 0."""

    def share(values: Sample, log_weights: Sample) -> Float[Array, ""]:
        return jnp.sum(jnp.where(values > 0, 0, jnp.exp(log_weights))) / jnp.exp(log_weights).sum()

    def smoothed(_: Array, at: tuple[Sample, Sample], values: Sample, log_weights: Sample) -> Float[Array, ""]:
        weights = jax.nn.softmax(at[1])
        mean = jnp.sum(weights * at[0])
        sd = jnp.sqrt(jnp.sum(weights * (at[0] - mean) ** 2))
        width = 0.7 * sd * jnp.sum(weights**2) ** 0.2 + epsilon() * jnp.abs(mean) + 1e-20
        return jnp.sum(jax.nn.softmax(log_weights) * normal_cdf(-values / jax.lax.stop_gradient(width)))

    return with_derivative(share, smoothed, values, log_weights)


def sample_quantiles(values: Sample, log_weights: Sample, levels: Float[Array, " levels"]) -> Float[Array, " levels"]:
    """Quantiles of the values that are not NaN. Weight that moves below a quantile lowers it."""

    def shift(
        _: Array, at: tuple, log_weights: Sample, values: Sample, levels: Array, quantiles: Array
    ) -> Float[Array, " levels"]:
        values, levels = at[1:3]
        low, high = jnp.maximum(levels - 0.025, 0), jnp.minimum(levels + 0.025, 1)
        sparsity = (jnp.nanquantile(values, high) - jnp.nanquantile(values, low)) / (high - low)
        weights = jax.nn.softmax(log_weights, where=~jnp.isnan(values))
        return quantiles - sparsity * jnp.sum(weights * (values <= quantiles[:, None]), axis=1)

    return with_derivative(lambda *args: args[-1], shift, log_weights, values, levels, jnp.nanquantile(values, levels))
