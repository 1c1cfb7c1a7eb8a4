"""A model that is given by name takes its clock from the data."""

import numpy as np
import pytest

import jaxprog as jp
from jaxprog import core

# Only early readings tell a power from an exponential that levels off.
TIMES = np.array([0.05, 0.3, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12])


def wiener(clock, units=24, noise=0.05):
    """Readings from a Wiener process on the clock's values at `TIMES`."""
    rng, steps = np.random.default_rng(1), np.diff(clock, prepend=0)
    moves = rng.normal(1, 0.2, (units, 1)) * steps + rng.normal(0, 0.1 * np.sqrt(steps), (units, len(steps)))
    return rng.normal(moves.cumsum(1), noise)


@pytest.mark.parametrize(
    ("clock", "values", "parameter"),
    [
        ("linear", TIMES, {}),
        ("power", TIMES**0.8, {"clock.exponent": 0.8}),
        ("exponential", np.expm1(0.1 * TIMES) / 0.1, {"clock.growth": 0.1}),
    ],
)
@pytest.mark.parametrize("name", ["wiener", pytest.param("adaptive-wiener", marks=pytest.mark.slow)])
def test_the_true_clock_is_chosen(name, clock, values, parameter):
    fit = jp.fit(name, jp.Fleet.from_arrays(TIMES, wiener(values)))
    assert fit.converged and fit.model.clock.name == clock and "BIC" in fit.summary()
    for each, truth in (parameter | {"noise_sd": 0.05}).items():
        assert abs(fit.parameters[each] - truth) < 3 * fit.standard_errors[each]


@pytest.mark.extended
def test_a_given_clock_or_a_frozen_rate_is_kept_and_the_core_does_not_choose():
    fleet = jp.Fleet.from_arrays(TIMES, wiener(TIMES**0.8))
    assert jp.fit(jp.WienerProcess(), fleet).model.clock == jp.LinearClock()
    assert jp.fit("wiener", fleet, freeze={"drift": 0.6}).model.clock == jp.LinearClock()
    with pytest.raises(jp.InputError, match=r"Only jp\.fit chooses"):
        core.fit(jp.WienerProcess(clock="auto"), fleet.to_readings())


def falling_gamma(rng, units):
    """Uneven noisy readings of 50 - wear, whose shape is 2 t^0.9; and the true time at which wear reaches 30."""
    grid = np.linspace(0, 400, 8001)
    wear = np.cumsum(rng.gamma(2 * np.diff(grid**0.9, prepend=0), 1 / rng.gamma(25, 3 / 25, (units, 1))), axis=1)
    rows = np.sort(rng.permuted(np.tile(np.arange(1, 1400), (units, 1)), axis=1)[:, :24], axis=1)
    values = rng.normal(50 - np.take_along_axis(wear, rows, 1), 0.4)
    return jp.Fleet.from_arrays(grid[rows], values), grid[np.argmax(wear >= 30, axis=1)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Unit .* not new")  # The screen may flag one unit in a hundred.
def test_the_named_gamma_model_covers_wear_that_slows_down():
    rng = np.random.default_rng(0)
    (training, _), (fleet, ends) = falling_gamma(rng, 150), falling_gamma(rng, 2000)
    fit = jp.fit("gamma", training)
    assert abs(fit.parameters["clock.exponent"] - 0.9) < 3 * fit.standard_errors["clock.exponent"]
    life = jp.predict(fit, fleet.until(25), 20)
    (low, high), truth = life.quantile([0.05, 0.95]).T, ends - life.time
    assert np.mean((low <= truth) & (truth <= high)) == pytest.approx(0.9, abs=0.02)
    assert np.mean(truth > high) == pytest.approx(0.05, abs=0.02)
