import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxprog as jp
from jaxprog.inference.fitting.em import m_step
from jaxprog.models.wiener.law import ScaledBrownianLaw

TIMES, VALUES = np.array([0, 1, 2.5, 3, 4]), np.array([0, 1.2, 2.6, 3.5, 4.1])
# (μ, σ_λ², Q, σ_B²) = (1, 0.25, 0.04, 0.09)
PAPER = jp.AdaptiveWiener(drift=1, drift_sd=0.5, drift_wander=0.08**0.5, diffusion=0.3, interval=0.5)
TRUTH = jp.AdaptiveWiener(drift=1, drift_sd=0.2, drift_wander=0.02, diffusion=0.3)
NAMES = ("drift", "drift_sd", "drift_wander", "diffusion")


def fit(fleet, **options):
    return jp.fit(jp.AdaptiveWiener(), fleet, uncertainty=None, **options)


def joint(model, time):
    """The mean and covariance of the drifts at 0 and at each time, followed by the levels, by brute force."""
    drifts = model.drift_sd**2 + model.drift_wander**2 * np.minimum.outer(np.r_[0, time], np.r_[0, time])
    lift = np.vstack([np.eye(len(time) + 1), np.c_[np.zeros(len(time)), np.diag(time)]])
    covariance = lift @ drifts @ lift.T
    covariance[-len(time) :, -len(time) :] += model.diffusion**2 * np.minimum.outer(time, time)
    return model.drift * lift.sum(1), covariance


@pytest.fixture(scope="module")
def fleet():
    return jp.simulate(TRUTH, [0, 1, 2, 2.5, 4, 6, 7, 9, 10, 12, 13, 16], 8, key=1)


@pytest.mark.parametrize("filter", [None, "kalman"])
def test_filter_gives_the_reference_values(filter):
    state = jp.track(PAPER, jp.Fleet.from_arrays(TIMES, VALUES), filter=filter)
    found = state.mean[0, 1], state.covariance[0, 1, 1], state.log_likelihood[0]
    assert_allclose(found, [1.01837093, 0.02104112, -2.83933811], rtol=2e-6)


def test_smoother_gives_the_reference_values(x64):
    history = jp.smooth(PAPER, jp.Fleet.from_arrays(TIMES, VALUES))
    assert_allclose([history.mean[0, 0, 1], history.covariance[0, 0, 1, 1]], [1.07365628, 0.06989091], atol=1e-8)


def test_late_missing_and_repeated_readings_give_the_joint_density():
    values = [[1.1, np.nan, 4.6, 5.0, 9.0], [1.1, np.nan, 4.8, np.nan, 9.0]]
    state = jp.track(TRUTH, jp.Fleet.from_arrays([1, 2, 5, 5, 10], values))
    mean, covariance = joint(TRUTH, np.array([1.0, 5, 10]))
    assert_allclose(
        state.log_likelihood, stats.multivariate_normal(mean[4:], covariance[4:, 4:]).logpdf([1.1, 4.8, 9]), 1e-5
    )


def test_a_unit_that_starts_off_the_known_level_is_followed():
    state = jp.track(TRUTH, jp.Fleet.from_arrays(TIMES, [VALUES, VALUES + 0.3]))
    assert list(state.status) == ["ok", "ok"]
    assert_allclose(state.mean[1] - state.mean[0], [0.3, 0], atol=1e-5)


def test_life_law_gives_the_reference_values_and_can_leave_out_wandering():
    new = jp.Fleet.from_arrays([0.0], [0.0])
    model = jp.AdaptiveWiener(drift=0.5, drift_sd=0.5, drift_wander=0.2, diffusion=0.3, future_wander=False)
    life = jp.predict(model, new, 1.0)
    assert_allclose([life.cdf(2)[0], 1 - life.p_never[0]], [0.53283068, 0.86119046], atol=1e-6)
    same = model.replace(diffusion=np.sqrt(0.09 + 2**2 * 0.04))
    assert_allclose(
        jp.predict(model.replace(future_wander=True), new, 1.0).cdf(1), jp.predict(same, new, 1.0).cdf(1), 1e-5
    )
    away = jp.predict(model.replace(drift=-5), new, 1.0)
    assert away.p_never[0] > 0.999
    assert np.isinf(away.quantile(0.5)[0])


def test_intervals_cover_simulated_lives():
    fleet = jp.simulate(TRUTH, np.arange(16.0), 1000, threshold=30)
    low, high = jp.predict(TRUTH, fleet, 30).quantile([0.05, 0.95]).T
    assert 0.87 < np.mean((low <= fleet.remaining_life) & (fleet.remaining_life <= high)) < 0.93


@pytest.mark.parametrize("freedom", [2.0, 40.0])
def test_scaled_law_is_the_mixture_over_the_variance(freedom, x64):
    def given(chi_squared):
        shape = 25 / (0.2 * freedom / chi_squared)
        return stats.invgauss.cdf(4, 5 / shape, scale=shape) * stats.chi2.pdf(chi_squared, freedom)

    law = ScaledBrownianLaw(*map(np.float64, (5, 1, 0, 0.2, freedom)))
    assert_allclose(
        jax.jit(ScaledBrownianLaw.cdf)(law, 4.0), integrate.quad(given, 0, 300, points=[freedom])[0], atol=2e-3
    )


def test_m_step_matches_the_closed_form(x64):
    mean, variance = np.random.default_rng(0).uniform([[-1.5], [0.05]], [[1.5], [9]], (2, 200))
    shift, stretch = jax.jit(jax.vmap(m_step))(jnp.array(mean), jnp.array(variance + mean**2 - 1))
    assert_allclose(shift, mean, atol=1e-9)
    assert_allclose(np.exp(2 * np.asarray(stretch)), variance, rtol=1e-8)


def test_a_plain_iteration_is_equation_26(fleet):
    with pytest.warns(jp.JaxprogWarning, match="did not converge"):
        result = fit(fleet, method=jp.EM(iterations=20, accelerate=False))
    before, after = ({name: result.trace[name][row] for name in NAMES} for row in (0, 1))
    time, levels = fleet.time[1:12], fleet.values.reshape(8, -1)[:, 1:]
    mean, covariance = joint(jp.AdaptiveWiener(**before), time)
    gain = np.linalg.solve(covariance[12:, 12:], covariance[12:]).T
    means, covariance = mean + (levels - mean[12:]) @ gain.T, covariance - gain @ covariance[12:]

    def mean_square(rows):
        rows = rows / np.sqrt(np.diff(time, prepend=0))[:, None]
        return np.mean((means @ rows.T) ** 2) + np.mean(np.diag(rows @ covariance @ rows.T))

    pick = np.eye(23)
    turns, walks = np.diff(pick[:12], axis=0), np.diff(pick[12:] - time[:, None] * pick[1:12], axis=0, prepend=0)
    variances = means[:, 0].var() + covariance[0, 0], mean_square(turns), mean_square(walks)
    assert_allclose(list(after.values()), [means[:, 0].mean(), *np.sqrt(variances)], rtol=1e-7)


def test_em_never_lowers_the_likelihood_and_reaches_its_maximum(fleet):
    def log_likelihood(values):
        mean, covariance = joint(jp.AdaptiveWiener(**dict(zip(NAMES, values, strict=True))), fleet.time[1:12])
        return (
            stats.multivariate_normal(mean[12:], covariance[12:, 12:]).logpdf(fleet.values.reshape(8, -1)[:, 1:]).sum()
        )

    result = fit(fleet)
    path = np.array([result.trace[name] for name in NAMES]).T
    heights = [log_likelihood(row) for row in path]
    assert np.diff(heights).min() > -1e-9
    assert_allclose(result.log_likelihood, heights[-1], atol=1e-8)
    for nudge in 0.01 * np.vstack([np.eye(4), -np.eye(4)]):
        assert log_likelihood(path[-1] * (1 + nudge)) < heights[-1] + 1e-6


@pytest.mark.parametrize(("size", "pace"), [(1e-6, 1e6), (-1e6, 1e-6)])
def test_the_fit_is_the_same_in_any_units(fleet, size, pace):
    plain = fit(fleet).model
    moved = fit(fleet.replace(values=size * (fleet.values + 50), time=pace * fleet.time)).model
    expected = plain.drift * size / pace, plain.diffusion * abs(size) / pace**0.5
    assert_allclose([moved.drift, moved.diffusion], expected, rtol=1e-4)


def test_the_drift_is_fitted_when_its_spread_is_frozen_at_zero(fleet):
    result = fit(fleet, freeze={"drift_sd": 0, "drift_wander": 0})
    assert (result.model.drift_sd, result.model.drift_wander) == (0, 0)
    assert_allclose(result.model.drift, fleet.values[fleet.time == 16].mean() / 16, rtol=1e-5)


def test_a_constant_signal_is_flagged():
    with pytest.warns(jp.JaxprogWarning, match="constant"):
        result = fit(jp.Fleet.from_arrays(np.arange(9.0), np.full((3, 9), 2.0)))
    assert not result.converged
    assert np.isfinite(list(result.parameters.values())).all()


def test_em_says_what_it_cannot_fit(fleet):
    with pytest.raises(jp.InputError, match='method="likelihood"'):
        jp.fit("wiener", fleet, method="em")


def test_laser_102_gives_the_reference_values(data):
    laser = jp.Fleet.from_frame(pd.read_csv(data / "trial" / "gaas_laser.csv")).select([102])
    result = fit(laser)
    assert_allclose([result.model.drift, result.model.diffusion**2], [0.00232085, 5.66863e-5], rtol=1e-5)
    assert_allclose(result.log_likelihood, 11.349, atol=5e-4)
    life = jp.predict(result.model.replace(future_wander=False), laser, 10)
    assert_allclose(life.quantile([0.05, 0.5, 0.95])[0], [225, 303, 410], atol=1)


def test_a_refit_is_a_fit_to_that_unit_so_far(fleet):
    frame = jp.refit(fleet, 30, at=[9, 16]).to_frame()
    assert list(frame.time) == [9, 16] * 8
    alone = fit(fleet.select([3]).until(9))
    row = frame[(frame.unit == 3) & (frame.time == 9)].iloc[0]
    assert_allclose([row.drift, row.log_likelihood], [alone.model.drift, alone.log_likelihood], atol=1e-4)
    # Neither other units nor later readings matter, nor the units of measure.
    turned = fleet.select([3]).until(9)
    turned = turned.replace(values=5 - 1e-3 * turned.values, time=1e3 * turned.time)
    life = jp.refit(turned, 5 - 0.03).life
    assert list(life.time) == [2500, 4000, 6000, 7000, 9000]
    assert_allclose(life.quantile([0.05, 0.5])[-1] / 1e3, [row.rul_p05, row.rul_p50], rtol=1e-3)


def test_refit_names_the_units_that_it_cannot_serve():
    values = [[0, 1.2, 1.9, 3.3, 4], [0, 1, np.nan, np.nan, np.nan], [1, 1, 1, 1, 1], [0, 4, 9, 12, 17]]
    fleet = jp.Fleet.from_arrays(np.arange(5.0), values)
    with pytest.warns(jp.JaxprogWarning) as caught:
        frame = jp.refit(fleet, 10, at=np.inf).to_frame()
    assert ["Unit 1: read at fewer" in str(caught[0].message), "in unit 2" in str(caught[1].message)] == [True, True]
    assert list(frame.status) == ["ok", "ok", "failed"]
    assert not frame.isna().any(axis=None)
    with pytest.raises(jp.InputError, match="4 ages"):
        jp.refit(fleet.until(2), 10)
