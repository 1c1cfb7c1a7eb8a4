"""The network's weights, and the perceptron that both of its halves are."""

from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Weights = dict[str, Array]


@cache
def shipped_weights() -> Weights:
    """Those that `benchmarks.train_auto` wrote."""
    with (files("jaxprog.methods.auto") / "network.npz").open("rb") as file:
        return dict(np.load(file))


def perceptron(
    weights: Weights, name: str, activation: Callable[[Array], Array], inputs: list[Array], heads: Mapping[str, int]
) -> tuple[Float[Array, "*cases hidden"], dict[str, Array]]:
    """The second of two hidden layers, which is residual; and the outputs, split into heads of the given sizes."""

    def layer(index: int, values: Array) -> Array:
        return values @ weights[f"{name}{index}"] + weights[f"{name}{index}_bias"]

    hidden = activation(layer(0, jnp.concatenate(inputs, axis=-1)))
    hidden += activation(layer(1, hidden))
    outputs = jnp.split(layer(2, hidden), np.cumsum(list(heads.values()))[:-1], axis=-1)
    return hidden, dict(zip(heads, outputs, strict=True))


def bounded(value: Array, limit: float) -> Array:
    """Nearly the value itself while that is small, and never beyond the limit."""
    return limit * jnp.tanh(value / limit)


def positive(value: Array, log_limit: float = 4) -> Array:
    return jnp.exp(bounded(value, log_limit))
