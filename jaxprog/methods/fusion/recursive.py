"""Train a forecaster one example at a time: by recursive least squares and recursive Levenberg-Marquardt."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxprog.errors import InputError
from jaxprog.methods.fusion.forecasters import Forecaster, Inputs, Output
from jaxprog.numerics.lazy import optax
from jaxprog.numerics.matrices import lapack, matmul

Vector = Float[Array, " size"]
Matrix = Float[Array, "size size"]
Flag = Bool[Array, ""]

FORGETTING = 0.995
DAMPING = 0.1
PRIOR_VARIANCE = 1.0  # Of a linear weight, over that of an example's error.
_GRADIENT_STEPS = 50  # To an epoch, with an optax optimizer.


class Learner(NamedTuple):
    """A forecaster's weights as two vectors, with what each trainer remembers of the examples so far."""

    linear: Vector
    nonlinear: Vector
    covariance: Matrix
    curvature: Matrix


class Examples(NamedTuple):
    """Steps in order of time. The memory is cleared where `starts`, and those not `real` are padding."""

    inputs: Float[Array, "examples inputs"]
    targets: Float[Array, " examples"]
    starts: Bool[Array, " examples"]
    real: Bool[Array, " examples"]


class Network(NamedTuple):
    """A forecaster as a function `apply(linear, nonlinear, x, memory)`. It lives inside compiled programs only."""

    apply: Callable[[Vector, Vector, Inputs, PyTree], tuple[Output, PyTree]]
    untrained: Learner
    blank_memory: PyTree


def network_of(forecaster: Forecaster, inputs: int, key: PRNGKeyArray) -> Network:
    whole = forecaster.initial(inputs, key)
    weights, rest = eqx.partition(whole, eqx.is_inexact_array)
    is_linear = jax.tree.map_with_path(lambda path, _: path[0].name in whole.linear, weights)
    (linear, as_linear), (nonlinear, as_nonlinear) = map(ravel_pytree, eqx.partition(weights, is_linear))

    def apply(linear: Vector, nonlinear: Vector, x: Inputs, memory: PyTree) -> tuple[Output, PyTree]:
        result = eqx.combine(as_linear(linear), as_nonlinear(nonlinear), rest)(x, memory)
        if not isinstance(result, tuple) or jnp.size(result[0]) != 1:
            raise InputError(
                f"{type(whole).__name__}.__call__ must return a forecast of shape () and its memory, but returned"
                f" shapes {jax.tree.map(jnp.shape, result)}."
            )
        return result[0].reshape(()), result[1]

    linear, nonlinear = linear.astype(float), nonlinear.astype(float)
    untrained = Learner(linear, nonlinear, PRIOR_VARIANCE * jnp.eye(len(linear)), jnp.eye(len(nonlinear)))
    return Network(apply, untrained, whole.blank_memory())


def least_squares_step(covariance: Matrix, slope: Vector, error: Output) -> tuple[Vector, Matrix]:
    """The change of weights, and the new covariance. Nothing is forgotten, so it equals ridge regression."""
    gain = matmul(covariance, slope)
    variance = 1 + jnp.sum(slope * gain)
    return gain * error / variance, covariance - jnp.outer(gain, gain) / variance


def marquardt_step(
    curvature: Matrix, slope: Vector, error: Output, forgetting: float = FORGETTING, damping: float = DAMPING
) -> tuple[Vector, Matrix]:
    """The change of weights H⁻¹ j e, and the new curvature H = λ H + j jᵀ + (1 - λ) δ I."""
    curvature = forgetting * curvature + jnp.outer(slope, slope) + (1 - forgetting) * damping * jnp.eye(len(slope))
    step = lapack(partial(jax.scipy.linalg.solve, assume_a="pos"), curvature, slope * error)
    # Rounding can leave the curvature short of positive definite. That example is then passed over.
    return jnp.where(jnp.isfinite(step).all(), step, 0), curvature


def learn(
    network: Network, learner: Learner, memory: PyTree, x: Inputs, target: Output, real: Flag, adapt: Flag | bool = True
) -> tuple[Learner, PyTree]:
    """The learner and memory after one example, if it is `real`; the nonlinear weights move only if `adapt`."""
    # No gradient flows through the memory.
    (output, memory), slopes = jax.value_and_grad(network.apply, (0, 1), has_aux=True)(*learner[:2], x, memory)
    error = target - output
    linear_change, covariance = least_squares_step(learner.covariance, slopes[0], error)
    # The second trainer sees only the error that the first has left, or both would correct the same one.
    change, curvature = marquardt_step(learner.curvature, slopes[1], error - jnp.sum(slopes[0] * linear_change))
    updated = Learner(learner.linear + linear_change, learner.nonlinear + adapt * change, covariance, curvature)
    return jax.tree.map(lambda new, old: jnp.where(real, new, old), updated, learner), memory


def train(
    network: Network, examples: Examples, epochs: int, optimizer: "optax.GradientTransformation | None" = None
) -> Learner:
    """Pass over the examples `epochs` times, then once more to solve for the linear weights given the others."""
    learner = network.untrained
    if optimizer is not None:
        learner, epochs = _descend(network, examples, epochs * _GRADIENT_STEPS, optimizer), 0

    def epoch(learner: Learner, adapt: Flag) -> tuple[Learner, None]:
        def step(carry: tuple[Learner, PyTree], example: Examples) -> tuple[tuple[Learner, PyTree], None]:
            memory = _cleared(network, carry[1], example.starts)
            return learn(network, carry[0], memory, example.inputs, example.targets, example.real, adapt), None

        # Least squares starts afresh, so that it counts each example once.
        linear = jnp.where(adapt, learner.linear, network.untrained.linear)
        learner = learner._replace(linear=linear, covariance=network.untrained.covariance)
        return jax.lax.scan(step, (learner, network.blank_memory), examples)[0][0], None

    return jax.lax.scan(epoch, learner, jnp.arange(epochs + 1) < epochs)[0]


def outputs(network: Network, weights: tuple[Vector, Vector], examples: Examples) -> Float[Array, " examples"]:
    """The forecast for each example, without learning from any."""

    def step(memory: PyTree, example: Examples) -> tuple[PyTree, Output]:
        return network.apply(*weights, example.inputs, _cleared(network, memory, example.starts))[::-1]

    return jax.lax.scan(step, network.blank_memory, examples)[1]


def _cleared(network: Network, memory: PyTree, starts: Flag) -> PyTree:
    return jax.tree.map(lambda blank, kept: jnp.where(starts, blank, kept), network.blank_memory, memory)


def _descend(network: Network, examples: Examples, steps: int, optimizer: "optax.GradientTransformation") -> Learner:
    def loss(weights: tuple[Vector, Vector]) -> Output:
        errors = jnp.where(examples.real, outputs(network, weights, examples) - examples.targets, 0)
        return jnp.sum(errors**2) / jnp.maximum(examples.real.sum(), 1)

    def step(_: int, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        weights, state = carry
        changes, state = optimizer.update(jax.grad(loss)(weights), state, weights)
        return eqx.apply_updates(weights, changes), state

    start = network.untrained[:2]
    linear, nonlinear = jax.lax.fori_loop(0, steps, step, (start, optimizer.init(start)))[0]
    return network.untrained._replace(linear=linear, nonlinear=nonlinear)
