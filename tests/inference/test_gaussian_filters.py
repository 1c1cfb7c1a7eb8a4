"""Gaussian filters and smoothers against one big Gaussian conditioned by brute force, and against dynamax."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import jaxprog as jp
from benchmarks.workloads import decay_model

FILTERS = {
    "kalman": jp.KalmanFilter(),
    "unscented": jp.UnscentedFilter(alpha=0.5, kappa=1.0),
    "augmented": jp.UnscentedFilter(augmented=True),
    "cubature": jp.CubatureFilter(),
}
TIMES = np.array([0, 0.1, 0.7, 2, 2, 3.5, 5])


def linear_problem(dim):
    """Dense dynamics and process noise, two channels, missing readings and a repeated time."""
    rng = np.random.default_rng(dim)
    flow, view = 0.2 * rng.normal(size=(dim, dim)), rng.normal(size=(2, dim))
    correlation = np.corrcoef(rng.normal(size=(dim, 3 * dim)))
    model = jp.StateSpaceModel(
        initial_mean=rng.normal(size=dim),
        initial_sd=rng.uniform(0.5, 1, dim),
        step=lambda x, t, dt, load: x + dt * (flow @ x),
        process_sd=rng.uniform(0.1, 0.5, dim),
        process_correlation=correlation,
        measure=lambda x, t, load: view @ x,
        noise_sd=[0.3, 0.1],
    )
    values = rng.normal(size=(len(TIMES), 2))
    values[[0, 2, 3], [0, 1, 1]] = values[5] = np.nan
    values[3:5, 0].sort()

    # All the states as one linear function of the initial state and each step's noise.
    rows, blocks = [], np.zeros((dim, dim * (len(TIMES) + 1)))
    blocks[:, :dim], mean, means = np.diag(model.initial_sd), model.initial_mean, []
    for k, dt in enumerate(np.diff(TIMES, prepend=0), 1):
        move = np.eye(dim) + dt * flow
        blocks, mean = move @ blocks, move @ mean
        blocks[:, k * dim : (k + 1) * dim] = model.process_sd[:, None] * np.linalg.cholesky(correlation) * dt**0.5
        rows.append(blocks)
        means.append(mean)
    mean, covariance = np.concatenate(means), np.vstack(rows) @ np.vstack(rows).T
    seen = ~np.isnan(values.ravel())
    read = np.kron(np.eye(len(TIMES)), view)[seen]
    spread = read @ covariance @ read.T + np.diag(np.tile([0.09, 0.01], len(TIMES))[seen])
    gain = np.linalg.solve(spread, read @ covariance).T
    posterior = (covariance - gain @ read @ covariance).reshape(len(TIMES), dim, len(TIMES), dim)
    exact = {
        "mean": (mean + gain @ (values.ravel()[seen] - read @ mean)).reshape(-1, dim),
        "covariance": np.einsum("kikj->kij", posterior),
        "log_likelihood": multivariate_normal(read @ mean, spread).logpdf(values.ravel()[seen]),
    }
    return model, jp.Fleet.from_arrays(TIMES, values[None]), exact


@pytest.mark.parametrize(("name", "dim"), [*((name, 2) for name in FILTERS), ("unscented", 6)])
def test_filter_and_smoother_are_exact_on_a_linear_model(x64, name, dim):
    model, fleet, exact = linear_problem(dim)
    state = jp.track(model, fleet, filter=FILTERS[name])
    np.testing.assert_allclose(state.log_likelihood, exact["log_likelihood"], rtol=1e-10)
    np.testing.assert_allclose(state.mean[0], exact["mean"][-1], atol=1e-10)
    np.testing.assert_allclose(state.covariance[0], exact["covariance"][-1], atol=1e-10)
    smoothed = jp.smooth(model, fleet, filter=FILTERS[name])
    np.testing.assert_allclose(smoothed.mean[0], exact["mean"], atol=1e-9)
    np.testing.assert_allclose(smoothed.covariance[0], exact["covariance"], atol=1e-9)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_unscented_filter_agrees_with_dynamax(x64):
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    model, times = decay_model(), np.arange(1.0, 61)
    fleet = jp.simulate(model, times, 1)
    noise = jnp.diag(model.process_sd**2)
    theirs = unscented_kalman_filter(
        # dynamax updates before it predicts, so its prior is ours one step on.
        ParamsNLGSSM(
            jnp.asarray(model.initial_mean),
            jnp.diag(model.initial_sd**2) + noise,
            lambda x, t: x,
            noise,
            lambda x, t: x[:1] * jnp.exp(-x[1] * t),
            jnp.array([[model.noise_sd**2]]),
        ),
        jnp.asarray(fleet.values),
        UKFHyperParams(alpha=3**0.5, beta=2, kappa=1),
        jnp.asarray(times),
    )
    ours = jp.track(model, fleet, filter=jp.UnscentedFilter(alpha=3**0.5, beta=2, kappa=1), history=True)
    # dynamax adds 1e-9 to each innovation variance of about 1e-4.
    np.testing.assert_allclose(ours.history.mean[0], theirs.filtered_means, rtol=1e-4)
    np.testing.assert_allclose(ours.history.covariance[0], theirs.filtered_covariances, rtol=1e-3, atol=1e-10)
    np.testing.assert_allclose(ours.log_likelihood[0], theirs.marginal_loglik, rtol=1e-5)


@pytest.mark.parametrize("name", FILTERS)
def test_log_likelihood_gradient_matches_differences(x64, name):
    fleet = jp.simulate(MODEL, np.arange(1.0, 9), 3)

    def log_likelihood(noise_sd):
        return jp.track(MODEL.replace(noise_sd=noise_sd), fleet, filter=FILTERS[name]).log_likelihood.sum()

    difference = (log_likelihood(0.01 + 1e-7) - log_likelihood(0.01 - 1e-7)) / 2e-7
    np.testing.assert_allclose(jax.jit(jax.grad(log_likelihood))(0.01), difference, rtol=1e-6)


MODEL = decay_model()


@pytest.mark.parametrize("augmented", [False, True])
def test_noise_passed_into_the_functions_equals_additive_noise(x64, augmented):
    shared = {"initial_mean": [1.0], "initial_sd": [0.5]}
    additive = jp.StateSpaceModel(
        **shared, step=lambda x, t, dt, load: x + dt, process_sd=0.2, measure=lambda x, t, load: x, noise_sd=0.3
    )
    inner = jp.StateSpaceModel(
        **shared,
        step=lambda x, t, dt, load, noise: x + dt + 0.2 * jnp.sqrt(dt) * noise,
        measure=lambda x, t, load, noise: x + 0.3 * noise,
        step_noise=1,
        measure_noise=1,
    )
    fleet = jp.simulate(additive, TIMES, 2)
    one, other = (jp.track(model, fleet, filter=jp.UnscentedFilter(augmented=augmented)) for model in (additive, inner))
    np.testing.assert_allclose(one.mean, other.mean, rtol=1e-12)
    np.testing.assert_allclose(one.log_likelihood, other.log_likelihood, rtol=1e-12)


def test_unrolling_is_chosen_by_size_and_changes_no_estimate(x64):
    model, filter = decay_model(6), jp.UnscentedFilter()
    assert [filter.for_rows(model, rows).unrolls(model) for rows in (1000, 10**6)] == [False, True]
    assert not jp.UnscentedFilter(unroll=False).for_rows(model, 10**6).unrolls(model)
    fleet = jp.Fleet.from_arrays(np.arange(1.0, 9), np.random.default_rng(0).normal(3, 0.01, (3, 8)))
    looped, unrolled = (jp.track(model, fleet, filter=jp.KalmanFilter(unroll=each)) for each in (False, True))
    np.testing.assert_allclose(unrolled.mean, looped.mean, rtol=1e-10)
