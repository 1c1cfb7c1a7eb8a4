"""`Auto` with candidates. Training fleets have at most 8 units and 16 readings, so that the tests share programs."""

import numpy as np
import pytest

import jaxprog as jp
from jaxprog.data.paths import Extent
from jaxprog.life.quantile_laws import SCORES
from jaxprog.methods.auto.blending.blend import blend, weigh
from jaxprog.methods.auto.blending.folds import across_units, ahead_in_time
from jaxprog.methods.cross_validation import Outcomes

TIMES = np.linspace(0, 1500, 16)
INTERVAL = [0.05, 0.5, 0.95]


@pytest.fixture(autouse=True)
def shared_programs():
    with jp.batching(chunk_size=16):
        yield


def simulated(units, seed, knee=4e-3):
    """Falling readings, and each unit's pace. With the knee, a unit of pace 1 reaches 8 at age 880."""
    rng = np.random.default_rng(seed)
    pace = np.exp(0.15 * rng.normal(size=(units, 1)))
    wear = 1e-3 * pace * TIMES + knee * np.maximum(pace * TIMES - 600, 0)
    return jp.Fleet.from_arrays(TIMES, 10 - wear + 0.02 * rng.normal(size=wear.shape)), pace[:, 0]


@pytest.fixture(scope="module")
def fit():
    return jp.fit(jp.Auto(["fleet-curve", "life-regression", "wiener"]), simulated(8, 0)[0], threshold=8)


def weights(fit):
    return dict(zip(fit.model.labels, fit.model.weights, strict=True))


def covered(life, truth):
    low, _, high = life.quantile(INTERVAL).T + life.time
    return np.mean((low < truth) & (truth < high))


def test_a_blend_of_log_normals_averages_their_parameters():
    tables = np.array([[1 + 0.2 * SCORES], [2 + 0.3 * SCORES], [np.nan * SCORES]])
    np.testing.assert_allclose(blend(np.array([0.375, 0.125, 0.5]), tables), [1.25 + 0.225 * SCORES])


def test_never_needs_most_of_the_weight():
    tables = np.array([[SCORES], [np.inf + SCORES]])
    np.testing.assert_allclose(blend(np.array([0.9, 0.1]), tables), [SCORES + 0.1 * np.log(10)])
    assert np.isinf(blend(np.array([0.4, 0.6]), tables)).all()


def test_weight_goes_to_the_true_law_as_far_as_the_units_are_many():
    def weighed(units):
        actual = np.exp(0.2 * np.random.default_rng(0).normal(size=200))
        tables = np.repeat(np.array([[0.2 * SCORES], [0.5 + 0.4 * SCORES], [np.nan * SCORES]]), 200, axis=1)
        outcomes = Outcomes(np.arange(200) % units, None, None, actual, np.zeros(200, bool))
        return weigh(np.full(3, 1 / 3), tables, outcomes, 1.0)

    few, many = weighed(2), weighed(200)
    assert many[0] > 0.6 > few[0] > 1 / 3
    assert many[2] == few[2] == 1 / 3


def test_no_fold_is_fitted_to_what_it_must_predict():
    fleet = simulated(8, 0)[0]
    extent = Extent.of(fleet)
    validation, outcomes, *_ = across_units(fleet, extent, extent.wear(8))
    for fold in validation.folds:
        assert not set(fleet.units[outcomes.owner[fold.cases]]) & set(validation.training(fold).units)
    validation, outcomes, *_ = ahead_in_time(fleet, extent)
    assert len(validation.folds) == 3
    assert (outcomes.actual > 0).all()
    for fold in validation.folds:
        training, copies = validation.training(fold), validation.copies(fold.cases)
        assert training.time.max() == copies.time.max() < 1000
        assert training.lengths.max() == copies.lengths.max() == len(TIMES)  # So that they share compiled programs.


def test_a_knee_is_learnt_and_the_lives_are_covered(fit):
    assert weights(fit)["wiener (linear clock)"] < 0.1
    fleet, pace = simulated(96, 1)
    life = jp.predict(fit, fleet.until(500), 8)
    assert covered(life, 880 / pace) > 0.85
    assert np.abs(life.quantile(0.5) + 500 - 880 / pace).mean() < 0.4 * np.std(880 / pace)


def test_the_summary_gives_each_model_its_weight_and_score(fit):
    lines = fit.summary().splitlines()
    for label, weight in weights(fit).items():
        assert any(line.strip().startswith(label) and f"{weight:.2f}" in line and "%" in line for line in lines)
    assert "units held out in 5 folds" in " ".join(lines)


def test_pieces_predict_what_one_batch_does(fit):
    fleet = simulated(5, 2)[0].until(600)
    state = jp.update(jp.track(fit, fleet.take(np.arange(3)).until(300)), fleet)
    expected = jp.predict(fit, fleet, 8)
    np.testing.assert_allclose(jp.predict(fit, state, 8).quantile(INTERVAL), expected.quantile(INTERVAL), rtol=1e-3)
    np.testing.assert_allclose(state.health, expected.health, rtol=1e-5)


def test_a_horizon_cuts_the_prediction_off(fit):
    young = simulated(5, 2)[0].until(500)
    whole, cut = jp.predict(fit, young, 8), jp.predict(fit, young, 8, horizon=380)
    np.testing.assert_allclose(cut.p_never, 1 - whole.cdf(380), atol=1e-9)


def test_failed_empty_and_junk_units_leave_the_others_alone(fit):
    values = simulated(4, 3)[0].values.reshape(4, -1).copy()
    values[1:, 6:] = np.nan
    clean = jp.predict(fit, jp.Fleet.from_arrays(TIMES, values), 8).quantile(0.5)
    values[1], values[2, 3] = np.nan, np.inf
    with pytest.warns(jp.JaxprogWarning, match="infinite"):
        life = jp.predict(fit, jp.Fleet.from_arrays(TIMES, values), 8)
    assert list(life.status) == ["failed", "no_readings", "bad_reading", "ok"]
    assert life.quantile(0.5)[3] == clean[3]
    assert np.isfinite(life.quantile(INTERVAL)).all()


def test_history_and_forecast_follow_the_knee(fit):
    fleet, pace = simulated(1, 4)
    young = fleet.until(500)
    np.testing.assert_allclose(jp.smooth(fit, young).health[0], 10 - 1e-3 * pace * TIMES[:6], atol=0.05)
    low, _, high = jp.forecast(fit, young, 880 / pace - 500)[0, 0]
    assert 7 < low < 8 < high < 9


def test_only_the_notes_of_heavy_members_are_printed(fit):
    assert not [note for note in fit.notes if note.startswith("On wiener")]
    assert "On wiener" in fit.summary()


def test_a_unit_that_may_still_work_has_some_life_left(fit):
    fleet = simulated(1, 4)[0].until(900)
    copies = jp.Fleet.from_arrays(fleet.time, np.tile(fleet.values.T, (16, 1)))
    life = jp.predict(fit, copies, fleet.values[-1, 0] + np.linspace(-0.06, 0.06, 16))
    working = life.status != "failed"
    assert (life.p_failed[working] > 0.5).any()
    assert (life.quantile(0.5)[working] > 0.01).all()


def test_a_single_unit_leaves_out_what_compares_units():
    fleet, pace = simulated(1, 6, knee=0)
    fitted = jp.fit(jp.Auto(["fleet-curve", "wiener"]), fleet, threshold=7.5)
    assert "Left out fleet-curve" in fitted.summary()
    assert "earlier readings" in " ".join(fitted.summary().split())
    assert jp.predict(fitted, fleet, 7.5).quantile(0.5) + 1500 == pytest.approx(2500 / pace, rel=0.1)


def test_a_candidate_that_breaks_is_left_out():
    class Broken(jp.FleetCurve):
        def fit(self, fleet, key, **options):
            raise FloatingPointError("overflow")

    fleet = simulated(8, 0)[0]
    fitted = jp.fit(jp.Auto([Broken(), "life-regression"]), fleet, threshold=8)
    assert "Left out fleet-curve: overflow" in fitted.summary()
    alone = jp.predict(jp.fit("life-regression", fleet), fleet.until(500), 8).quantile(INTERVAL)
    np.testing.assert_allclose(jp.predict(fitted, fleet.until(500), 8).quantile(INTERVAL), alone, rtol=1e-9)
    with pytest.raises(jp.InputError, match="too few training units"):
        jp.predict(fitted, fleet.until(500), -5)
