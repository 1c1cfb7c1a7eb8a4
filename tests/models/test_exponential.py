import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxprog as jp
from jaxprog.models.trend import fit_curves

HOURS = np.arange(1000.0, 10_001, 1000)
LED = jp.ExponentialDecay(amplitude=100.45, amplitude_sd=0.53, rate=3.67e-6, rate_sd=5.9e-7, noise_sd=0.72)


def paths(growth, units=30):
    rng = np.random.default_rng(0)
    time = np.linspace(0.1, 1, 12)
    pace = rng.normal(1, 0.1, (units, 1))
    return time, np.expm1(growth * pace * time) / growth + rng.normal(0, 0.01, (units, 12))


def test_least_squares_match_scipy(x64):
    time, values = HOURS / 1e4, jp.simulate(LED, HOURS, 6).values.reshape(6, -1).copy()
    values[0, 3], values[5, 1:] = np.nan, np.nan
    found = jax.jit(fit_curves, static_argnums=0)(
        lambda x, t: x[0] * jnp.exp(-x[1] * t), jnp.array([90.0, 0.5]), np.broadcast_to(time, values.shape), values
    )
    each = [
        optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), time, row, [100, 0.1], nan_policy="omit")[0]
        for row in values[:5]
    ]
    assert_allclose(found.mean, np.mean(each, axis=0), rtol=1e-6)
    assert_allclose(found.sd, np.std(each, axis=0, ddof=1), rtol=1e-4)


@pytest.mark.parametrize("growth", [-3, 1e-9, 2])
@pytest.mark.parametrize(("level", "size", "pace"), [(0, 1, 1), (-5e-4, -1e-6, 1e6)])
def test_any_signal_is_fitted(growth, level, size, pace):
    time, values = paths(growth)
    fit = jp.fit("exponential", jp.Fleet.from_arrays(pace * time, level + size * values), uncertainty=None)
    assert fit.converged
    assert_allclose(fit.model.growth * pace, growth, atol=0.25)
    assert_allclose([fit.model.slope * pace / size, fit.model.noise_sd / abs(size) / 0.01], 1, atol=0.12)


def test_a_constant_signal_is_flagged():
    with pytest.warns(jp.JaxprogWarning, match="constant"):
        fit = jp.fit("exponential", jp.Fleet.from_arrays(paths(1)[0], np.ones((30, 12))), uncertainty=None)
    assert np.isfinite(list(fit.parameters.values())).all()


def test_the_led_prior_and_noise_are_recovered():
    model = jp.fit("exponential-decay", jp.simulate(LED, HOURS, 300), uncertainty=None).model
    assert_allclose([model.amplitude, model.rate, model.noise_sd], [100.45, 3.67e-6, 0.72], rtol=0.04)
    assert_allclose([model.amplitude_sd, model.rate_sd], [0.53, 5.9e-7], rtol=0.25)
    assert model.baseline == 0


def test_both_unscented_filters_match_a_grid():
    fleet = jp.simulate(LED, HOURS[:6], 1)
    amplitude, rate = np.meshgrid(np.linspace(97, 104, 300), np.linspace(0, 8e-6, 300))
    curves = amplitude[..., None] * np.exp(-rate[..., None] * HOURS[:6])
    weight = stats.norm.pdf(amplitude, 100.45, 0.53) * stats.norm.pdf(rate, 3.67e-6, 5.9e-7)
    weight *= stats.norm.pdf(fleet.values[:, 0], curves, 0.72).prod(-1)
    for augmented in False, True:
        mean = jp.track(LED, fleet, filter=jp.UnscentedFilter(augmented=augmented)).mean[0]
        assert_allclose(mean, [np.average(each, weights=weight) for each in (amplitude, rate)], rtol=1e-3)


@pytest.mark.parametrize("maintained", [70, 50])
def test_lp_and_the_future_level_cover_the_truth(maintained):
    fleet = jp.simulate(LED, HOURS[:6], 400)
    amplitude, rate = fleet.states[5::6].T
    lives = jp.predict(LED, fleet, maintained).quantile([0.05, 0.95]) + 6000
    levels = jp.forecast(LED, fleet, 4000, levels=[0.05, 0.95])[:, 0]
    for bounds, truth in (lives, np.log(amplitude / maintained) / rate), (levels, amplitude * np.exp(-rate * 1e4)):
        assert 0.86 < np.mean((bounds[:, 0] < truth) & (truth < bounds[:, 1])) < 0.94
