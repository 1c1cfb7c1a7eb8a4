"""Survival regressions on a unit's features at a landmark (van Houwelingen 2007). Times are in typical lives."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxprog.model.events import Events
from jaxprog.model.law import Number
from jaxprog.numerics.lazy import optax
from jaxprog.numerics.optimise import maximise
from jaxprog.survival.mixtures import LifeMixture

_HIDDEN, _COMPONENTS = 48, 2
_STEPS, _BATCH, _LEARNING_RATE = 1200, 192, 4e-3
# The network's response is log(remaining life + this), so that the last moments of a life do not dominate.
_NETWORK_OFFSET = 0.1

Inputs = Float[Array, " inputs"]


class SurvivalCases(NamedTuple):
    """Units at landmarks, and what became of them. The weights sum to the number of units."""

    inputs: Float[Array, "cases inputs"]
    age: Float[Array, " cases"]
    remaining: Events
    weights: Float[Array, " cases"]


class LinearSurvival(NamedTuple):
    """An accelerated failure time model for each cause, and a multinomial logit for the cause.

    Without inputs, and with all of the age as the offset, it is a Weibull or log-normal life table.

    Attributes:
        coefficients, intercepts: of the logits, and of the locations.
        of_whole_life: the response is log(age + remaining life), and not log(remaining life).
    """

    coefficients: Float[Array, "2 causes inputs"]
    intercepts: Float[Array, "2 causes"]
    log_scale: Float[Array, " causes"]
    is_weibull: Bool[Array, ""]
    of_whole_life: Bool[Array, ""]

    def __call__(self, inputs: Inputs, age: Number) -> LifeMixture:
        logits, location = (self.coefficients @ inputs + self.intercepts)[..., None]
        return LifeMixture(logits, location, self.log_scale[:, None], age * self.of_whole_life, self.is_weibull)

    @classmethod
    def fit(
        cls, cases: SurvivalCases, causes: int, is_weibull: Array, of_whole_life: Array, prior_sd: Number | float
    ) -> "LinearSurvival":
        """The posterior mode. `prior_sd` is that of each coefficient, in multiples of the residual scale."""
        zeros = jnp.zeros((2, causes, cases.inputs.shape[1])), jnp.zeros((2, causes)), jnp.zeros(causes)
        start, unravel = ravel_pytree(zeros)

        def model_at(point: Array) -> LinearSurvival:
            standard, intercepts, log_scale = unravel(point)
            scales = jnp.stack([jnp.ones(causes), jnp.exp(log_scale)])[..., None]
            return cls(standard * scales / 4, intercepts, log_scale, is_weibull, of_whole_life)

        def log_posterior(point: Array) -> Number:
            standard, intercepts, log_scale = unravel(point)
            # The weak priors on the rest matter only with a handful of failures.
            prior = jnp.sum((standard / 4 / prior_sd) ** 2) + jnp.sum(intercepts**2) / 9 + jnp.sum((log_scale + 1) ** 2)
            fit = cases.weights @ log_likelihoods(model_at(point), cases)
            return (fit - prior / 2) / (cases.weights.sum() + 1)

        return model_at(maximise(log_posterior, start, 100, 1e-4).point)


class SurvivalNetwork(eqx.Module):
    """A mixture density network (Bishop 1994) with a linear path around its hidden layers."""

    layers: tuple[Array, ...]
    biases: tuple[Array, ...]
    direct: Array

    def __call__(self, inputs: Inputs, age: Number) -> LifeMixture:
        hidden = inputs
        for layer, bias in zip(self.layers[:-1], self.biases, strict=False):
            hidden = jax.nn.silu(hidden @ layer + bias)
        outputs = hidden @ self.layers[-1] + self.biases[-1] + inputs @ self.direct
        logits, location, log_scale = outputs.reshape(3, -1, _COMPONENTS)
        return LifeMixture(logits, location / 2, 3 * jnp.tanh(log_scale / 3) - 2, _NETWORK_OFFSET + 0 * age, None)

    @classmethod
    def fit(cls, cases: SurvivalCases, causes: int, decay: Number, noise: Number, key: PRNGKeyArray) -> Self:
        """By AdamW in float32, with `noise` added to the inputs."""
        cases = jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if leaf.dtype.kind == "f" else leaf, cases)
        sizes, keys = (cases.inputs.shape[1], _HIDDEN, _HIDDEN, 3 * causes * _COMPONENTS), jax.random.split(key, 4)
        layers = tuple(
            gain / rows**0.5 * jax.random.normal(key, (rows, columns), jnp.float32)
            for key, rows, columns, gain in zip(keys, sizes, sizes[1:], (1, 1, 0.2), strict=False)
        )
        start = cls(layers, tuple(0 * layer[0] for layer in layers), jnp.zeros((sizes[0], sizes[-1]), jnp.float32))
        leaves, structure = jax.tree.flatten(start)
        rate = optax.warmup_cosine_decay_schedule(0.0, _LEARNING_RATE, _STEPS // 20, _STEPS)
        matrices = [leaf.ndim == 2 for leaf in leaves]
        optimiser = optax.chain(
            optax.clip_by_global_norm(3.0), optax.adamw(rate, weight_decay=decay.astype(jnp.float32), mask=matrices)
        )
        bounds = jnp.cumsum(cases.weights)

        def step(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, None]:
            (leaves, state), (one, other) = carry, jax.random.split(key)
            chosen = jnp.searchsorted(bounds, bounds[-1] * jax.random.uniform(one, (_BATCH,), jnp.float32))
            batch = jax.tree.map(lambda leaf: leaf[chosen], cases)
            jitter = jax.random.uniform(other, batch.inputs.shape, jnp.float32, -(3**0.5), 3**0.5)
            batch = batch._replace(inputs=batch.inputs + noise.astype(jnp.float32) * jitter)
            gradient = jax.grad(lambda leaves: -log_likelihoods(jax.tree.unflatten(structure, leaves), batch).mean())(
                leaves
            )
            updates, state = optimiser.update(jax.tree.map(jnp.nan_to_num, gradient), state, leaves)
            return (optax.apply_updates(leaves, updates), state), None

        with jax.default_matmul_precision("highest"):
            trained = jax.lax.scan(step, (leaves, optimiser.init(leaves)), jax.random.split(keys[-1], _STEPS))[0][0]
        return jax.tree.unflatten(structure, trained)


def log_likelihoods(model: LinearSurvival | SurvivalNetwork, cases: SurvivalCases) -> Float[Array, " cases"]:
    return jax.vmap(lambda inputs, age, remaining: model(inputs, age).log_likelihood(remaining))(*cases[:3])
