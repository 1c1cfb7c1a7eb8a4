"""Accelerated tests: stress laws fitted with the rest of a model."""

import numpy as np
import pytest

import jaxprog as jp
from jaxprog.methods.state_space.problem import pose_fleet

TIMES = np.arange(1, 13) * 100.0
HEAT = np.repeat([[90.0], [110], [130]], 10, axis=0)
TRUTH = jp.WienerProcess(
    drift=2e-5,
    drift_sd=2e-6,
    diffusion=1e-3,
    noise_sd=0.05,
    stress=jp.Arrhenius("temp_c", "celsius", activation_energy=0.85, reference=40),
)


def test_a_known_activation_energy_and_the_life_at_a_distant_use_load_are_recovered():
    fleet = jp.simulate(TRUTH, TIMES, 30, loads={"temp_c": HEAT})
    fit = jp.fit(jp.WienerProcess(stress=jp.Arrhenius("temp_c", "celsius")), fleet, uncertainty=None)
    assert fit.converged
    assert fit.model.stress[0].activation_energy == pytest.approx(0.85, abs=0.05)
    lives = [jp.lifetime(model, 20, load=40).quantile([0.1, 0.5]) for model in (fit, TRUTH)]
    assert lives[0] == pytest.approx(lives[1], rel=0.3)


def two_loads(volts):
    effective = TIMES * TRUTH.stress[0].speed(HEAT) * np.exp(-2e-6 * volts)
    return jp.Fleet.from_arrays(TIMES, 7 - np.sqrt(effective), loads={"volts": volts, "temp_c": HEAT})


TWO_LAWS = jp.WienerProcess(stress=[jp.Arrhenius("temp_c", "celsius"), jp.LogLinear("volts")])


def test_starting_values_find_several_laws_in_any_units_and_respect_what_is_frozen():
    fleet = two_loads(np.tile([[1e6], [2e6]], (15, 1)))
    heat, volts = pose_fleet(TWO_LAWS, fleet).model.stress
    assert [heat.activation_energy, volts.slope / volts.per] == pytest.approx([0.85, -2e-6], rel=0.2)
    assert (heat.reference, volts.reference) == (130, 1e6)
    frozen = pose_fleet(TWO_LAWS.replace(stress=TRUTH.stress), fleet, ["drift", "stress"]).model
    assert (frozen.stress[0].reference, frozen.stress[0].activation_energy) == (40, 0.85)


def test_loads_that_change_together_are_refused():
    with pytest.raises(jp.InputError, match="change together"):
        pose_fleet(TWO_LAWS, two_loads(np.where(HEAT > 100, 2e6, 1e6)).take(np.arange(20)))
