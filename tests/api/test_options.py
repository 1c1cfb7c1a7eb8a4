"""No option is ignored: each changes the output, and none changes the model that was passed in."""

import copy
import inspect

import equinox as eqx
import numpy as np
import pytest

import jaxprog as jp

HEAT = jp.Arrhenius("temp_c", "celsius", reference=60)
MODEL = jp.WienerProcess(drift=1, drift_sd=0.3, diffusion=0.5, noise_sd=0.5, initial_sd=0.5, stress=HEAT)
TIMES, OVENS = np.arange(1.0, 9), {"temp_c": np.resize([55.0, 65.0], (8, 1))}
PARTICLES = {"filter": jp.ParticleFilter(64)}

# For each verb: what it is given besides the model, and for each option another value and the options that it needs.
VERBS = {
    "predict": (
        lambda fleet: (fleet, 30),
        {
            "load": (80, {}),
            "direction": ("falling", {}),
            "horizon": (5, {}),
            "filter": (PARTICLES["filter"], {}),
            "simulate": (True, {}),
            "paths": (50, {"simulate": True}),
            "key": (1, {"simulate": True}),
        },
    ),
    "forecast": (
        lambda fleet: (fleet, 2.0),
        {
            "load": (80, {}),
            "levels": ((0.1, 0.5, 0.9), {}),
            "filter": (PARTICLES["filter"], {}),
            "paths": (50, {}),
            "key": (1, {}),
        },
    ),
    "track": (
        lambda fleet: (fleet,),
        {"filter": (PARTICLES["filter"], {}), "history": (True, {}), "key": (1, PARTICLES)},
    ),
    "smooth": (lambda fleet: (fleet,), {"filter": (PARTICLES["filter"], {}), "key": (1, PARTICLES)}),
}


@pytest.fixture(scope="module")
def fleet():
    return jp.simulate(MODEL, TIMES, 8, loads=OVENS)


def output(result):
    if isinstance(result, np.ndarray):
        return result.tolist()
    return result.to_frame().to_csv(), getattr(result, "history", None) is None


@pytest.mark.parametrize("name", VERBS)
@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:.*few distinct particles")
def test_each_option_of_a_verb_changes_its_output(name, fleet):
    verb, (given, options), model = getattr(jp, name), VERBS[name], copy.deepcopy(MODEL)
    parameters = inspect.signature(verb).parameters.values()
    assert set(options) == {each.name for each in parameters if each.kind == each.KEYWORD_ONLY}
    for option, (value, needed) in options.items():
        usual, other = (verb(model, *given(fleet), **needed, **change) for change in ({}, {option: value}))
        assert output(usual) != output(other), option
    assert eqx.tree_equal(model, MODEL)


@pytest.mark.parametrize("name", ["drift", "drift_sd", "diffusion", "noise_sd", "initial_level", "initial_sd"])
def test_each_parameter_changes_the_prediction(name, fleet):
    other = MODEL.replace(**{name: getattr(MODEL, name) + 0.2})
    assert output(jp.predict(other, fleet, 30)) != output(jp.predict(MODEL, fleet, 30))
