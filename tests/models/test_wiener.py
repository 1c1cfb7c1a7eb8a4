"""The Wiener model against its marginal Gaussian likelihood, and its intervals against simulated truth."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxprog as jp

TRUTH = jp.WienerProcess(drift=0.5, drift_sd=0.1, diffusion=0.15, noise_sd=0.2, initial_level=3, initial_sd=0.3)
TIMES = np.arange(1.0, 13)
CLOCKS = {
    "linear": (jp.LinearClock(), lambda t: t),
    "power": (jp.PowerClock(1.4, 5), lambda t: 5 * (t / 5) ** 1.4),
    "exponential": (jp.ExponentialClock(0.08), lambda t: np.expm1(0.08 * t) / 0.08),
}


def draw(clock, units, seed, sign=1):
    """Readings and true remaining lives to 20, by NumPy alone. Health runs on the clock's time."""
    rng, time = np.random.default_rng(seed), CLOCKS[clock][1](TIMES)
    drift = rng.normal(0.5, 0.1, (units, 1))
    wander = 0.15 * np.cumsum(rng.normal(size=(units, len(time))) * np.diff(time, prepend=0) ** 0.5, axis=1)
    health = rng.normal(3, 0.3, (units, 1)) + drift * time + wander
    gap = np.maximum(20 - health[:, -1], 1e-9)
    end = time[-1] + rng.wald(gap / drift[:, 0], (gap / 0.15) ** 2)
    grid = np.linspace(0, 400, 40001)
    life = np.interp(end, CLOCKS[clock][1](grid), grid) - TIMES[-1]
    return jp.Fleet.from_arrays(TIMES, sign * rng.normal(health, 0.2)), life


def log_likelihood(values, time, drift, drift_sd, diffusion, noise_sd, initial_level, initial_sd):
    covariance = initial_sd**2 + drift_sd**2 * np.outer(time, time) + diffusion**2 * np.minimum.outer(time, time)
    covariance += noise_sd**2 * np.eye(len(time))
    return stats.multivariate_normal(initial_level + drift * time, covariance).logpdf(values).sum()


def test_fit_reaches_the_maximum_that_scipy_finds():
    fleet, _ = draw("linear", 200, 0)
    fit, values = jp.fit("wiener", fleet), fleet.values.reshape(200, -1)
    best = optimize.minimize(lambda p: -log_likelihood(values, TIMES, *p), [0.5, 0.1, 0.15, 0.2, 3, 0.3])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(list(fit.parameters.values()), np.abs(best.x), rtol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("clock", CLOCKS)
def test_intervals_cover_true_lives_in_float32(clock, sign):
    fit = jp.fit(jp.WienerProcess(clock=clock), draw(clock, 200, 1, sign)[0])
    running, truth = draw(clock, 2048, 2, sign)
    low, high = jp.predict(fit, running, sign * 20).quantile([0.05, 0.95]).T
    assert fit.converged
    assert 0.87 < np.mean((low <= truth) & (truth <= high)) < 0.93


@pytest.mark.parametrize("clock", ["linear", "power"])
def test_simulate_draws_what_numpy_draws(clock):
    ours = jp.simulate(TRUTH.replace(clock=CLOCKS[clock][0]), TIMES, 2048, threshold=20)
    theirs, life = draw(clock, 20000, 3)
    assert stats.ks_2samp(ours.remaining_life, life).pvalue > 0.01
    for statistic in (lambda v: v[:, 0], lambda v: v[:, -1], lambda v: v[:, 5] - v[:, 4]):
        samples = (statistic(fleet.values.reshape(len(fleet), -1)) for fleet in (ours, theirs))
        assert stats.ks_2samp(*samples).pvalue > 0.01


@pytest.mark.parametrize(("shift", "factor", "pace"), [(50, 1, 1), (1e7, 1, 1), (0, 1e6, 1e-6), (0, -1e-6, 1e6)])
def test_other_units_give_the_same_fit_rescaled(shift, factor, pace):
    fleet, _ = draw("power", 200, 4)
    moved = jp.Fleet.from_arrays(TIMES * pace, shift + factor * fleet.values.reshape(200, -1))
    usual, other = (jp.fit(jp.WienerProcess(clock="power"), each) for each in (fleet, moved))
    assert other.model.drift * pace / factor == pytest.approx(usual.model.drift, rel=1e-4)
    assert other.model.clock.exponent == pytest.approx(usual.model.clock.exponent, rel=1e-4)
    assert other.log_likelihood + 2400 * np.log(abs(factor)) == pytest.approx(usual.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(
        jp.predict(other.model, moved, shift + factor * 20).quantile([0.05, 0.95]) / pace,
        jp.predict(usual.model, fleet, 20).quantile([0.05, 0.95]),
        rtol=1e-3,
    )


def test_a_frozen_parameter_is_unchanged_and_so_is_the_model_passed_in():
    fleet, model = draw("linear", 200, 0)[0], jp.WienerProcess(initial_level=2.9)
    fit = jp.fit(model, fleet, freeze={"noise_sd": 0.1, "initial_level": 2.9})
    assert (fit.model.noise_sd, fit.model.initial_level, model.drift, model.noise_sd) == (0.1, 2.9, 1, 0)
    assert fit.model.diffusion > 0.2
    with pytest.raises(jp.InputError, match=r"Cannot freeze 'noise'.*noise_sd"):
        jp.fit(model, fleet, freeze="noise")


def test_readings_normalised_to_their_first_do_not_hide_the_noise():
    values = draw("linear", 200, 5)[0].values.reshape(200, -1)
    fit = jp.fit("wiener", jp.Fleet.from_arrays(TIMES - 1, values - values[:, :1]))
    assert fit.model.noise_sd == pytest.approx(0.2, rel=0.1)
