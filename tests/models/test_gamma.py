"""The Gamma process: its filter, smoother and life law, against a grid filter and closed forms."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxprog as jp
from benchmarks import gamma_reference as reference
from benchmarks.gamma_reference import SIC, SIC_THRESHOLD, STUDY, STUDY_THRESHOLD
from jaxprog.inference.filters.backward import backward_paths
from jaxprog.inference.filters.base import run_filter
from jaxprog.model.readings import Rows

LEVELS = [0.025, 0.5, 0.975]
NOISY = STUDY | {"noise_variance": 0.005}
MODEL = jp.GammaProcess.from_paper(**NOISY)


def sample(paper, times, units=16):
    times = np.tile(times, (units, 1))
    values = reference.simulate(np.random.default_rng(0), paper, times)[1]
    return times, values, jp.Fleet.from_arrays(times, values)


def on_grid(paper, times, values, smooth=False):
    """Each unit's log-likelihood, and the mean and standard deviation of its health at each reading."""
    results = []
    for unit in zip(times, values, strict=True):
        total, grid, chances = reference.grid_filter(paper, *unit, smooth=smooth)
        results.append((total, chances @ grid, np.sqrt(chances @ grid**2 - (chances @ grid) ** 2)))
    return map(np.array, zip(*results, strict=True))


def known(paper, age, health, threshold):
    """The life of a unit whose health is known, as it is from a reading without noise."""
    model = jp.GammaProcess.from_paper(**paper | {"noise_variance": 0.0})
    return jp.predict(model, jp.Fleet.from_arrays([age], np.full((16, 1), health)), threshold)


@pytest.mark.parametrize(
    ("paper", "age", "health", "quantiles", "mean", "time", "survival", "density"),
    [
        (STUDY, 0, 0, [9.745160, 14.730117, 19.209698], 14.663139, 15, 0.45577914, 0.16372192),
        (STUDY, 10, 0.4, [5.322349, 6.069991, 6.819706], 6.070258, 7, 0.00751268, 0.05429841),
        (SIC, 250, 0.001, [2367.136, 5900.414, 11596.22], 6181.963, 6000, 0.48295667, 1.7015627e-4),
        (SIC, 5000, 0.006, [444.9210, 2170.913, 5084.370], 2324.867, 1000, 0.87848113, 2.4422877e-4),
    ],
)
def test_life_law_has_the_reference_values_in_float32(paper, age, health, quantiles, mean, time, survival, density):
    life = known(paper, age, health, STUDY_THRESHOLD if paper is STUDY else SIC_THRESHOLD)
    assert life.quantile(LEVELS)[0] == pytest.approx(quantiles, rel=2e-5)
    assert life.mean()[0] == pytest.approx(mean, rel=2e-5)
    assert 1 - life.cdf(time)[0] == pytest.approx(survival, abs=1e-5)
    assert life.pdf(time)[0] == pytest.approx(density, rel=1e-4)


def test_density_integrates_to_the_cdf_near_the_threshold():
    life, grid = known(SIC, 7250, 0.00745, SIC_THRESHOLD), np.linspace(1e-6, 4000, 111)
    mass = stats.rv_histogram((life.pdf((grid[1:] + grid[:-1]) / 2)[0], grid), density=True)
    assert np.sum(life.pdf((grid[1:] + grid[:-1]) / 2)[0] * np.diff(grid)) == pytest.approx(1, abs=1e-3)
    assert mass.median() == pytest.approx(life.quantile(LEVELS)[0, 1], rel=0.01)


@pytest.mark.parametrize(
    ("paper", "times", "threshold"),
    [(NOISY, np.linspace(0.7, 11.2, 16), STUDY_THRESHOLD), (SIC, 250.0 * np.arange(1, 17), SIC_THRESHOLD)],
)
def test_filter_and_life_match_the_grid(paper, times, threshold):
    times, values, fleet = sample(paper, times)
    model, (total, mean, sd) = jp.GammaProcess.from_paper(**paper), on_grid(paper, times, values)
    state = jp.track(model, fleet, filter="particle")
    assert np.abs(state.log_likelihood - total).mean() < 0.15
    assert np.abs((state.health - mean[:, -1]) / sd[:, -1]).mean() < 0.08

    life = jp.predict(model, state, threshold)
    health = state.scale.origin + state.scale.value * np.float64(state.belief.particles[:, 0])
    weights = np.exp(np.float64(state.belief.log_weights))
    np.testing.assert_allclose(life.p_failed, np.sum(weights * (health >= threshold), axis=1), atol=1e-5)
    for unit in np.flatnonzero(life.status == "ok"):
        exact = reference.life_quantiles(paper, times[0, -1], health[unit], weights[unit], threshold, LEVELS)
        np.testing.assert_allclose(life.quantile(LEVELS)[unit], exact, atol=0.005 * (exact[2] - exact[0]))


@pytest.mark.parametrize(
    ("paper", "times", "threshold"),
    [
        (NOISY, np.linspace(0.7, 11.2, 16), STUDY_THRESHOLD),
        pytest.param(SIC, 250.0 * np.arange(1, 17), SIC_THRESHOLD, marks=pytest.mark.slow),
    ],
)
def test_quadrature_filter_and_its_life_match_the_grid(paper, times, threshold):
    times, values, fleet = sample(paper, times)
    model, (total, mean, sd) = jp.GammaProcess.from_paper(**paper), on_grid(paper, times, values)
    state = jp.track(model, fleet)
    assert state.filter.name == "quadrature"
    assert np.abs(state.log_likelihood - total).mean() < 0.15
    assert np.abs((state.health - mean[:, -1]) / sd[:, -1]).mean() < 0.08
    assert jp.update(jp.track(model, fleet.until(times[0, 14])), fleet).mean == pytest.approx(state.mean, rel=1e-4)

    life = jp.predict(model, state, threshold)
    for unit in range(8):
        _, grid, chances = reference.grid_filter(paper, times[unit], values[unit])
        assert life.p_failed[unit] == pytest.approx(chances[-1] @ (grid >= threshold), abs=0.03)
        if life.status[unit] == "ok":
            exact = reference.life_quantiles(paper, times[0, -1], grid, chances[-1], threshold, LEVELS, 1e-4)
            np.testing.assert_allclose(life.quantile(LEVELS)[unit], exact, atol=0.1 * (exact[2] - exact[0]))


@pytest.mark.extended
def test_unscented_proposal_matches_the_grid_and_the_kalman_filter():
    times, values, fleet = sample(NOISY, np.linspace(0.7, 11.2, 16))
    filter = jp.ParticleFilter(proposal="unscented")
    total = next(on_grid(NOISY, times, values))
    assert np.abs(jp.track(MODEL, fleet, filter=filter).log_likelihood - total).mean() < 0.25
    # Readings this sharp leave the bootstrap with a handful of particles.
    wiener = jp.WienerProcess(drift=0.03, diffusion=0.1, noise_sd=1e-3)
    exact = jp.track(wiener, fleet).log_likelihood
    np.testing.assert_allclose(jp.track(wiener, fleet, filter=filter).log_likelihood, exact, atol=0.02)


def test_smoother_matches_the_grid():
    times, values, fleet = sample(NOISY, np.linspace(0.7, 11.2, 16))
    _, mean, sd = on_grid(NOISY, times, values, smooth=True)
    smoothed = jp.smooth(MODEL, fleet)
    assert np.abs((smoothed.health - mean) / sd).mean() < 0.08
    assert np.abs(smoothed.health_sd / sd - 1).mean() < 0.06


def test_smoothed_paths_never_heal_and_outnumber_the_ancestors():
    model, times = MODEL.replace(initial_sd=0.05), np.linspace(0.3, 18, 60)
    values = sample(NOISY, times, 1)[1]

    @jax.jit
    def paths(readings, key):
        history = run_filter(model, jp.ParticleFilter(256, resample_below=1.0), readings, key, history=True).history
        return backward_paths(model, history, model.steps(readings), 256, key)

    readings = Rows(times, np.diff(times, prepend=0), values.T, np.zeros((60, 0)))
    health, wear = np.asarray(paths(readings, jax.random.key(0))).transpose(1, 2, 0)
    assert (np.diff(health) >= 0).all()
    assert np.ptp(health - wear, axis=1).max() < 1e-6
    assert len(np.unique(health[:, 0])) > 40  # The family tree alone has about 8 roots.


@pytest.mark.parametrize("filter", ["particle", "quadrature"])
def test_a_first_reading_far_sharper_than_the_starting_level(filter):
    model = MODEL.replace(initial_level=5.0, initial_sd=1.0, noise_sd=1e-3)
    values = np.linspace(3, 7, 16)[:, None]
    state = jp.track(model, jp.Fleet.from_arrays([0.0], values), filter=filter)
    np.testing.assert_allclose(state.log_likelihood, stats.norm.logpdf(values[:, 0], 5), atol=1e-3)
    np.testing.assert_allclose(np.sqrt(state.covariance[:, 0, 0]), 1e-3, rtol=0.1)


def test_a_falling_signal_in_other_units_has_the_same_life():
    times, values, fleet = sample(NOISY, np.linspace(0.7, 11.2, 16))
    mirrored = jp.GammaProcess(
        drift=-MODEL.drift * 1e-6 / 1e6,
        drift_sd=MODEL.drift_sd * 1e-6 / 1e6,
        diffusion=MODEL.diffusion * 1e-6 / 1e3,
        noise_sd=MODEL.noise_sd * 1e-6,
        initial_level=50.0,
        clock=jp.ExponentialClock(0.12e-6),
    )
    other = jp.predict(mirrored, jp.Fleet.from_arrays(times * 1e6, 50 - values * 1e-6), 50 - 2e-6)
    np.testing.assert_allclose(other.quantile(LEVELS) / 1e6, jp.predict(MODEL, fleet, 2.0).quantile(LEVELS), rtol=0.02)


def test_a_threshold_behind_or_passed():
    fleet = sample(NOISY, np.linspace(0.7, 11.2, 16))[2]
    behind = jp.predict(MODEL, fleet, -1.0)
    assert (behind.p_never == 1).all() and np.isinf(behind.quantile(LEVELS)).all()
    passed = jp.predict(MODEL, fleet, 0.01)
    assert (passed.status == "failed").all() and (passed.quantile(LEVELS) == 0).all()


def test_simulated_wear_and_forecasts_follow_the_beta_prime_law():
    law = stats.betaprime(reference.shape(STUDY, 10.0), STUDY["kappa"], scale=STUDY["lam"])
    assert stats.kstest(jp.simulate(MODEL, [1.0, 4.0, 10.0], 1000).health[2::3], law.cdf).pvalue > 0.001
    new = jp.Fleet.from_arrays([0.0], np.zeros((16, 1)))
    np.testing.assert_allclose(jp.forecast(MODEL, new, 10.0, levels=LEVELS).mean(0)[0], law.ppf(LEVELS), rtol=0.03)


def test_paper_symbols_and_bad_parameters():
    for paper in NOISY, SIC:
        assert jp.GammaProcess.from_paper(**paper).to_paper() == pytest.approx(paper)
    with pytest.raises(jp.InputError, match="kappa must be above 2"):
        jp.GammaProcess.from_paper(**STUDY | {"kappa": 1.5})
    with pytest.raises(jp.InputError, match="diffusion cannot be 0"):
        jp.GammaProcess(diffusion=0)
