"""The forecasters, their recursive trainers and the grid that feeds them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import jaxprog as jp
from jaxprog.methods.fusion import recursive
from jaxprog.methods.fusion.grid import Smoother, grid_point, smooth
from jaxprog.methods.fusion.recursive import Examples, network_of
from jaxprog.model.readings import Rows
from jaxprog.numerics.draws import as_key
from jaxprog.runtime.compilation import call_compiled

KEY = as_key(0)


def series(inputs, targets):
    return Examples(inputs, targets, np.arange(len(targets)) == 0, np.ones(len(targets), bool))


def train_and_test(forecaster, training, testing, epochs, optimizer=None):
    network = network_of(forecaster, training.inputs.shape[1], KEY)
    learner = recursive.train(network, training, epochs, optimizer)
    return learner, recursive.outputs(network, learner[:2], testing)


class Saturating(jp.Forecaster):
    weights: jax.Array | None = None

    def initial(self, inputs, key):
        return dataclasses.replace(self, weights=jnp.ones(3))

    def __call__(self, x, memory):
        return self.weights[0] * jnp.tanh(self.weights[1] * x[0] + self.weights[2]), memory


def test_recursive_least_squares_equals_batch_ridge_regression(x64):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(200, 2))
    examples = series(inputs, np.sin(inputs[:, 0]) * inputs[:, 1])._replace(real=np.arange(200) % 5 > 0)
    learner, _ = call_compiled(train_and_test, jp.NeuroFuzzy(), examples, examples, 2)

    slopes, centres = np.reshape(learner.nonlinear, (2, 2, 2))
    memberships = 1 / (1 + np.exp(-slopes * (inputs[:, :, None] - centres)))
    firing = np.einsum("ni,nj->nij", memberships[:, 0], memberships[:, 1]).reshape(200, 4)
    design = (firing / firing.sum(1, keepdims=True))[:, :, None] * np.c_[inputs, np.ones(200)][:, None]
    design, targets = design.reshape(200, 12)[examples.real], examples.targets[examples.real]
    covariance = np.linalg.inv(design.T @ design + np.eye(12) / recursive.PRIOR_VARIANCE)
    np.testing.assert_allclose(learner.covariance, covariance, atol=1e-8)
    np.testing.assert_allclose(learner.linear, covariance @ design.T @ targets, atol=1e-8)


def test_marquardt_steps_without_forgetting_equal_batch_least_squares(x64):
    random = np.random.default_rng(1)
    design, targets = random.normal(size=(40, 3)), random.normal(size=40)
    weights, curvature = np.zeros(3), 1e-9 * np.eye(3)
    for row, target in zip(design, targets, strict=True):
        change, curvature = call_compiled(recursive.marquardt_step, curvature, row, target - row @ weights, 1.0)
        weights = weights + np.asarray(change)
    np.testing.assert_allclose(weights, np.linalg.lstsq(design, targets)[0], atol=1e-6)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.05)], ids=["recursive", "optax"])
def test_a_users_forecaster_reaches_the_batch_nonlinear_optimum(optimizer):
    random = np.random.default_rng(2)
    x = random.normal(size=400)
    examples = series(x[:, None], 2 * np.tanh(0.6 * x - 0.4) + 0.02 * random.normal(size=400))
    learner, _ = call_compiled(train_and_test, Saturating(), examples, examples, 10, optimizer)
    batch = least_squares(lambda w: w[0] * np.tanh(w[1] * x + w[2]) - examples.targets, np.ones(3)).x
    np.testing.assert_allclose(learner.nonlinear, batch, atol=0.02)


def mackey_glass(length):
    """dx/dt = 0.2 x(t - 17) / (1 + x(t - 17)^10) - 0.1 x, by Euler steps of 0.1, read at whole times."""
    x = [1.2] * 171
    for _ in range(10 * (length + 200)):
        x.append(x[-1] + 0.1 * (0.2 * x[-171] / (1 + x[-171] ** 10) - 0.1 * x[-1]))
    return np.array(x[-10 * length :: 10])


@pytest.mark.parametrize("forecaster", [jp.FeedForward(), jp.NeuroFuzzy(), jp.RecurrentNeuroFuzzy()], ids=type)
def test_mackey_glass_is_forecast_far_better_than_by_linear_least_squares(forecaster):
    x = mackey_glass(1024)
    x = (x - x.mean()) / x.std()
    inputs, targets = np.stack([x[18 - lag : 1018 - lag] for lag in (0, 6, 12, 18)], axis=1), x[24:]
    halves = series(inputs[:500], targets[:500]), series(inputs[500:], targets[500:])
    _, forecast = call_compiled(train_and_test, forecaster, *halves, 8)
    design = np.c_[inputs, np.ones(1000)]
    linear = design[500:] @ np.linalg.lstsq(design[:500], targets[:500])[0]
    error, linear_error = (np.sqrt(np.mean((each - targets[500:]) ** 2)) for each in (forecast, linear))
    assert error < linear_error / 4


def test_feedback_is_all_that_sets_the_recurrent_predictor_apart():
    def forecasts(feedback):
        plain, recurrent = (
            dataclasses.replace(kind().initial(2, KEY), consequents=jnp.arange(12.0).reshape(4, 3))
            for kind in (jp.NeuroFuzzy, jp.RecurrentNeuroFuzzy)
        )
        recurrent = dataclasses.replace(
            recurrent, membership_feedback=jnp.full((2, 2), feedback[0]), rule_feedback=jnp.full(4, feedback[1])
        )
        memory = recurrent(jnp.array([1.0, -1.0]), recurrent.blank_memory())[1]
        return recurrent(jnp.array([0.3, 0.5]), memory)[0] - plain(jnp.array([0.3, 0.5]), ())[0]

    none, memberships, rules = call_compiled(jax.vmap(forecasts), np.array([[0, -50.0], [1, -50], [0, 0]]))
    assert abs(none) < 1e-5
    assert min(abs(memberships), abs(rules)) > 0.1


def test_a_forecaster_that_returns_the_wrong_shape_is_named():
    class Wide(Saturating):
        def __call__(self, x, memory):
            return self.weights, memory

    examples = series(np.ones((4, 1)), np.ones(4))
    with pytest.raises(jp.InputError, match=r"Wide.__call__ .* shape \(\) .*\(3,\)"):
        call_compiled(train_and_test, Wide(), examples, examples, 1)


def on_grid(readings):
    smoother, knots = smooth(Smoother.empty(1), readings)
    return smoother.points, *jax.vmap(grid_point, (None, 0))(knots, smoother.start + jnp.arange(13))


def test_irregular_readings_of_a_line_land_on_it_and_loads_are_averaged():
    time = np.array([0.5, 1, 1.1, 2.3, 2.3, 2.9, 3.5, 5, 13.2])
    value = 3 - 2 * time
    value[[0, 5]] = np.nan, 1e20
    load = np.where(time <= 3.5, 1.0, 5.0)
    points, grid, is_near = call_compiled(on_grid, Rows(time, np.diff(time, prepend=0), value[:, None], load[:, None]))
    assert points == 13
    np.testing.assert_allclose(grid.level, 3 - 2 * np.arange(1, 14), atol=1e-4)
    np.testing.assert_allclose(np.diff(grid.exposure[:5, 0]), [1, 1, 3, 5], atol=1e-5)
    np.testing.assert_array_equal(np.flatnonzero(~np.asarray(is_near)) + 1, [7, 8, 9, 10, 11])
