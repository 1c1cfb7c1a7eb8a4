"""`jp.fit` reaches events, the screen and censored readings through `Predictor` alone."""

import numpy as np
import pandas as pd
import pytest

import jaxprog as jp
from jaxprog.results.fit import Fit
from jaxprog.results.predictor import Recipe

TIMES = np.arange(10.0)
VALUES = 1 + TIMES * np.linspace(0.9, 1.1, 8)[:, None] + np.random.default_rng(0).normal(0, 0.05, (8, 10))
FLEET = jp.Fleet.from_arrays(TIMES, VALUES)
LOGGED = FLEET.with_events(pd.DataFrame({"unit": np.arange(8), "time": 9.5, "failed": True}))


class Recorder(Recipe):
    """The model of its fit is what it was given."""

    uses_events: bool = False

    def learns_from_events(self, fleet, threshold):
        return self.uses_events

    def fit(self, fleet, key, **options):
        return Fit(("readings", fleet, options), np.nan, True, 0, (), len(fleet), 0)

    def fit_events(self, fleet, key, **options):
        return Fit(("events", fleet, options), np.nan, True, 0, (), len(fleet), 0)


def test_events_reach_only_a_predictor_that_asks_for_them():
    route, fleet, options = jp.fit(Recorder(uses_events=True), LOGGED, freeze="a").model
    assert (route, fleet.events.failed.sum(), options) == ("events", 8, {"freeze": "a"})
    with pytest.warns(jp.JaxprogWarning, match="Recorder learns from the readings and the threshold"):
        route, fleet, options = jp.fit(Recorder(), LOGGED, threshold=9).model
    assert (route, fleet.events, options) == ("readings", None, {"threshold": 9})


def test_any_predictor_is_fitted_to_screened_readings_unless_told_otherwise():
    faulty = FLEET.replace(values=np.where(np.arange(80)[:, None] == 15, 9999, FLEET.values))
    with pytest.warns(jp.JaxprogWarning, match=r"1 \(9999 at time 5\)") as caught:
        fit = jp.fit(Recorder(), faulty)
    assert fit.notes == (str(caught[0].message),) and fit.screens is not None
    assert np.flatnonzero(np.isnan(fit.model[1].values)).tolist() == [15]
    plain = jp.fit(Recorder(), faulty, screen=False)
    assert plain.screens is None and plain.model[1].values[15, 0] == 9999


def test_a_predictor_that_does_not_handle_censored_readings_gets_a_warning():
    with pytest.warns(jp.JaxprogWarning, match="takes censored readings at their limits"):
        jp.fit(Recorder(), FLEET.replace(censored=1 * (np.arange(80) == 9)), screen=False)


@pytest.mark.parametrize("model", ["auto", "joint", "life-table"])
def test_a_fit_to_events_refuses_a_method(model):
    with pytest.raises(jp.InputError, match="own way of fitting events, so method cannot be given"):
        jp.fit(model, LOGGED, method="em")


@pytest.mark.parametrize("model", ["joint", "life-table"])
def test_a_model_of_events_asks_for_them(model):
    with pytest.raises(jp.InputError, match=r"Fleet\.with_events"):
        jp.fit(model, FLEET)
