"""Laws of wear and stress, and models given as a rate, against SciPy's integrators and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxprog as jp
from jaxprog import core

TIMES = np.arange(1.0, 9)


def health(model, times=TIMES, **options):
    return core.simulate(model, times, **options)[1].health[0]


def test_the_stress_laws():
    assert jp.Peck("rh", reference=50).speed(85) == pytest.approx(1.7**2.7)
    assert not jp.Peck("rh").accepts(np.array(120.0))
    assert_allclose(jp.CoffinManson("swing", reference=30, elastic=10).speed(np.array([5, 10, 50])), [0, 0, 4])


@pytest.mark.parametrize(
    ("geometry", "factor", "exponent"),
    [
        ("infinite", np.ones_like, 2.0),
        ("infinite", np.ones_like, 3.7),
        ("centre", lambda a: np.cos(np.pi * a / 50) ** -0.5, 3.0),
        ("edge", lambda a: np.polyval([30.39, -21.72, 10.55, -0.231, 1.12], a / 50), 3.0),
    ],
)
def test_a_crack_follows_paris_law(geometry, factor, exponent):
    width = None if geometry == "infinite" else 50
    model = jp.ParisLaw(geometry, width=width, initial_length=9, rate=0.4, exponent=exponent)
    constant = float(model.coefficient(100))
    exact = integrate.solve_ivp(
        lambda _, a: constant * (factor(a) * 100 * np.sqrt(np.pi * a)) ** exponent, (0, 8), [9], t_eval=TIMES, rtol=1e-9
    )
    assert_allclose(health(model), exact.y[0], rtol=3e-4)
    assert 50 < health(model, [1e4])[0] < np.inf


def _exchange(x, t, load):
    return jnp.array([[-1e4, 1e4], [1.0, -1.5]]) @ x


def _logistic(x, t, load):
    return x * (1 - x) * t


def test_a_stiff_rate_is_stable_and_the_error_is_of_second_order(x64):
    def model(rate, start, substeps):
        return jp.RateModel(
            initial_mean=start, initial_sd=0, rate=rate, measure=lambda x, t, load: x[0], substeps=substeps
        )

    exact = [(linalg.expm(time * np.array([[-1e4, 1e4], [1, -1.5]])) @ [0, 1])[0] for time in TIMES]
    assert_allclose(health(model(_exchange, [0, 1], 8)), exact, rtol=1e-3)
    errors = [health(model(_logistic, [0.1], count), [2.0])[0] - 1 / (1 + 9 * np.exp(-2)) for count in (16, 32)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


FADE = jp.BatteryFade("cycles", stress=jp.Arrhenius("heat", "celsius", reference=25), calendar=0.01, cycle=0.002)


def test_heat_speeds_up_calendar_fade_alone():
    speed = FADE.stress[0].speed(45.0)
    expected = 1 - 0.01 * np.sqrt(speed * TIMES) - 0.002 * 3 * TIMES
    assert_allclose(health(FADE, loads={"heat": 45, "cycles": 3}), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "threshold", "loads"),
    [
        (
            jp.ParisLaw("centre", width=50, initial_length=9, initial_sd=0.1, rate=0.35, rate_sd=0.1, noise_sd=0.05),
            16,
            {},
        ),
        (
            FADE.replace(initial_sd=0.005, calendar_sd=0.001, cycle_sd=2e-4, noise_sd=0.001),
            0.8,
            {"heat": np.resize([25, 45], (60, 1)), "cycles": np.resize([0, 2, 6], (60, 1))},
        ),
    ],
    ids=["paris", "fade"],
)
def test_a_fit_finds_the_truth_and_its_intervals_cover(truth, threshold, loads):
    fleet = jp.simulate(truth, TIMES, 60, loads=loads, threshold=threshold)
    fit = jp.fit(truth, fleet, freeze=["diffusion"] if isinstance(truth, jp.ParisLaw) else [], screen=False)
    assert fit.converged and fit.model.exponent == pytest.approx(
        truth.exponent, abs=3 * fit.standard_errors["exponent"]
    )
    low, high = jp.predict(fit, fleet, threshold).quantile([0.05, 0.95]).T
    assert np.mean((low <= fleet.remaining_life) & (fleet.remaining_life <= high)) == pytest.approx(0.9, abs=0.1)


@pytest.mark.extended
def test_the_likelihood_of_a_rate_has_the_derivative_of_its_differences(x64):
    def log_likelihood(start):
        model = jp.RateModel(
            initial_mean=start[None], initial_sd=0.01, rate=_logistic, measure=lambda x, t, load: x[0], noise_sd=0.05
        )
        return core.log_likelihood(model, core.Readings([1.0, 2.0], [0.2, 0.4]))[0]

    work = jax.jit(jax.value_and_grad(log_likelihood))
    assert_allclose(work(0.1)[1], (work(0.100001)[0] - work(0.099999)[0]) / 2e-6, rtol=1e-5)
