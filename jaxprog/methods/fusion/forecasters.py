"""Small networks that forecast one step from lagged readings and loads (Liu et al. 2012, section 3.1)."""

import abc
import dataclasses
import itertools
from dataclasses import KW_ONLY
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxprog.errors import InputError
from jaxprog.numerics import draws
from jaxprog.numerics.matrices import matmul

Inputs = Float[Array, " inputs"]
Output = Float[Array, ""]
Memberships = Float[Array, "fuzzy 2"]

# Each input that has memberships doubles the rules. Later ones enter the consequents only.
_MOST_FUZZY_INPUTS = 5


class Forecaster(eqx.Module):
    """Maps standardised inputs to the standardised change over the next step.

    The inputs are the latest level, the three latest changes, and then the loads. Every floating-point array that
    `initial` returns is a weight, and is trained.

    Attributes:
        linear: the fields in which the output is linear. Least squares trains them, and Levenberg-Marquardt the rest.
    """

    name: ClassVar[str]
    linear: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def initial(self, inputs: int, key: PRNGKeyArray) -> Self:
        """A copy with untrained weights for that many inputs."""

    @abc.abstractmethod
    def __call__(self, x: Inputs, memory: PyTree) -> tuple[Output, PyTree]:
        """The forecast, and what to remember for the next step."""

    def blank_memory(self) -> PyTree:
        """The memory before a unit's first step: any pytree of arrays."""
        return ()


class FeedForward(Forecaster):
    """A network with tanh layers of the sizes in `hidden`, and a linear output."""

    hidden: tuple[int, ...] = eqx.field(default=(4, 4), static=True, converter=tuple)
    _: KW_ONLY
    layers: tuple[Float[Array, "outputs inputs+1"], ...] = ()

    name: ClassVar[str] = "feed-forward"

    def __check_init__(self) -> None:
        if not all(isinstance(size, int) and size > 0 for size in self.hidden):
            raise InputError(f"hidden holds the number of nodes in each layer, such as (4, 4), not {self.hidden}.")

    def initial(self, inputs: int, key: PRNGKeyArray) -> Self:
        sizes = itertools.pairwise((inputs, *self.hidden, 1))
        layers = tuple(
            draws.normal(jax.random.fold_in(key, depth), (outputs, fan_in + 1)) / (2 * np.sqrt(fan_in).item())
            for depth, (fan_in, outputs) in enumerate(sizes)
        )
        return dataclasses.replace(self, layers=layers)

    def __call__(self, x: Inputs, memory: PyTree) -> tuple[Output, PyTree]:
        for layer in self.layers[:-1]:
            x = jnp.tanh(_affine(layer, x))
        return _affine(self.layers[-1], x)[0], memory


class _Fuzzy(Forecaster):
    """First-order Takagi-Sugeno rules, one for each choice of "low" or "high" on every input."""

    _: KW_ONLY
    slopes: Memberships = eqx.field(default=None)
    centres: Memberships = eqx.field(default=None)
    consequents: Float[Array, "rules inputs+1"] = eqx.field(default=None)

    linear: ClassVar[tuple[str, ...]] = ("consequents",)

    def initial(self, inputs: int, key: PRNGKeyArray) -> Self:
        fuzzy = min(inputs, _MOST_FUZZY_INPUTS)
        return dataclasses.replace(
            self,
            slopes=jnp.tile(jnp.array([-2.0, 2.0]), (fuzzy, 1)),
            centres=0.1 * draws.normal(key, (fuzzy, 2)),
            consequents=jnp.zeros((2**fuzzy, inputs + 1)),
        )

    def _memberships(self, x: Inputs, feedback: Memberships | float = 0.0) -> Memberships:
        return jax.nn.sigmoid(self.slopes * (x[: len(self.slopes), None] + feedback - self.centres))

    def _blend(self, firing: Float[Array, " rules"], x: Inputs) -> Output:
        return jnp.sum(firing * _affine(self.consequents, x)) / (firing.sum() + 1e-12)


class NeuroFuzzy(_Fuzzy):
    """Two sigmoid memberships to an input, rules that fire as their product, and a linear consequent to each rule."""

    name: ClassVar[str] = "neuro-fuzzy"

    def __call__(self, x: Inputs, memory: PyTree) -> tuple[Output, PyTree]:
        return self._blend(_products(self._memberships(x)), x), memory


class RecurrentNeuroFuzzy(_Fuzzy):
    """The neuro-fuzzy predictor, in which each membership and each rule also takes its own last value as an input.

    Attributes:
        membership_feedback: r in σ(a (x + r μ_before - b)).
        rule_feedback: the log-odds of g in (1 - g) Πμ + g f_before, so that no firing can turn negative.
    """

    _: KW_ONLY
    membership_feedback: Memberships = eqx.field(default=None)
    rule_feedback: Float[Array, " rules"] = eqx.field(default=None)

    name: ClassVar[str] = "recurrent-neuro-fuzzy"

    def initial(self, inputs: int, key: PRNGKeyArray) -> Self:
        plain = super().initial(inputs, key)
        return dataclasses.replace(
            plain,
            membership_feedback=jnp.zeros_like(plain.slopes),
            rule_feedback=jnp.full(len(plain.consequents), -2.0),
        )

    def blank_memory(self) -> PyTree:
        return jnp.zeros_like(self.slopes), jnp.zeros_like(self.rule_feedback)

    def __call__(self, x: Inputs, memory: PyTree) -> tuple[Output, PyTree]:
        memberships = self._memberships(x, self.membership_feedback * memory[0])
        kept = jax.nn.sigmoid(self.rule_feedback)
        firing = (1 - kept) * _products(memberships) + kept * memory[1]
        return self._blend(firing, x), (memberships, firing)


def _affine(weights: Float[Array, "outputs inputs+1"], x: Inputs) -> Float[Array, " outputs"]:
    return matmul(weights, jnp.append(x, 1))


def _products(memberships: Memberships) -> Float[Array, " rules"]:
    firing = memberships[0]
    for pair in memberships[1:]:
        firing = (firing[:, None] * pair).ravel()
    return firing
