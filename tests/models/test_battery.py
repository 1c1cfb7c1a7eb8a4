"""The battery model and its map to capacity."""

import numpy as np
import pytest

import jaxprog as jp

TRUE = jp.Battery(
    initial_level=0.016,
    initial_sd=5e-4,
    rate=0.012,
    rate_sd=0.002,
    process_sd=5e-5,
    rate_process_sd=3e-4,
    noise_sd=2e-4,
)
WEEKS = np.arange(0, 61, 4.0)


def test_log_impedance_is_an_integrated_random_walk_at_any_step():
    model = TRUE.replace(initial_sd=0.0, process_sd=0.0)
    for times in (WEEKS, [60.0]):
        growth = np.log(jp.simulate(model, times, 4000).health[len(times) - 1 :: len(times)] / 0.016)
        assert growth.mean() == pytest.approx(0.012 * 60, abs=0.01)
        assert growth.var() == pytest.approx((0.002 * 60) ** 2 + 3e-4**2 * 60**3 / 3, rel=0.08)


def test_a_fit_recovers_the_parameters_in_any_units():
    fleet = jp.simulate(TRUE, WEEKS, 120)
    fit = jp.fit("battery", fleet, uncertainty=None)
    assert fit.converged
    assert fit.model.floor == pytest.approx(0, abs=1e-12)
    for name in ("initial_level", "rate", "rate_sd", "rate_process_sd", "noise_sd"):
        assert fit.parameters[name] == pytest.approx(getattr(TRUE, name), rel=0.2), name
    other = jp.fit("battery", fleet.replace(values=fleet.values * -1e6, time=fleet.time * 168), uncertainty=None)
    assert other.model.rate * 168 == pytest.approx(fit.model.rate, rel=1e-3)


def test_the_capacity_map_pairs_readings_by_cell_and_age():
    ages = np.array([0.0, 10, 20, 30])
    impedance = jp.Fleet.from_arrays([5, 15, 99], [[0.105, 0.115, 9], [0.21, 0.23, 9]], units=["a", "b"])
    capacity = jp.Fleet.from_arrays(ages, [2 - 5 * (0.2 + ages / 500), 2 - 5 * (0.1 + ages / 1000)], units=["b", "a"])
    line = jp.CapacityMap.fit(impedance, capacity)
    np.testing.assert_allclose(line, (2, -5))
    np.testing.assert_allclose(line.capacity(line.impedance([1.4, 1.5])), [1.4, 1.5])
    with pytest.raises(jp.InputError, match="name their units alike"):
        jp.CapacityMap.fit(impedance.select("a"), capacity.select("b"))


def test_paths_whose_rate_turns_negative_stay_finite_to_the_horizon():
    fleet = jp.Fleet.from_arrays([0, 10, 20.0], [[0.016, 0.017, 0.018]] * 3)
    life = jp.predict(TRUE.replace(rate=0.006, rate_process_sd=1.5e-3), fleet, 0.036)
    assert list(life.status) == ["ok"] * 3
    assert (life.p_never > 0).all()
