"""Fusion, through the verbs. One fit on simulated units with a knee serves most tests, since compiling is slow."""

import numpy as np
import pytest

import jaxprog as jp
from jaxprog.evaluation import metrics
from jaxprog.methods.fusion.back_test import PinballLoss
from jaxprog.methods.fusion.bands import Errors
from jaxprog.methods.fusion.calibration import health_scale
from jaxprog.methods.fusion.pseudo_measurements import assimilate
from jaxprog.model.schedules import future_of
from jaxprog.numerics.draws import as_key

LEVELS = [0.05, 0.5, 0.95]
TIMES = np.arange(0, 121, 4.0)
LIMIT = 3.0


def with_knees(units, seed):
    """Wear that turns sharply faster at a level of 1, and sooner when hot; and the ages at which it reaches LIMIT."""
    random = np.random.default_rng(seed)
    heat = np.resize([20.0, 40.0], (units, 1))
    speed = np.exp((heat - 30) / 80 + random.normal(0, 0.06, (units, 1)))
    ages = TIMES + random.uniform(0, 2, (units, len(TIMES)))
    wear = np.interp(speed * ages, [0, 60, 260], [0, 1, 21])
    readings = np.where(wear < 4.5, wear + random.normal(0, 0.02, wear.shape), np.nan)
    return jp.Fleet.from_arrays(ages, readings, loads={"heat": heat}), 80 / speed[:, 0]


TRAINING, _ = with_knees(16, 0)
TESTING, ENDS = with_knees(64, 1)
RUNNING = TESTING.until(np.resize([20.0, 20, 40, 40, 55, 55], 64))


@pytest.fixture(scope="module")
def fit():
    return jp.fit(jp.Fusion("wiener"), TRAINING, uncertainty=None)


def quantiles(model, fleet=RUNNING, threshold=LIMIT, **options):
    return jp.predict(model, fleet, threshold, **options).quantile(LEVELS)


def test_fusion_foresees_a_knee_that_the_model_cannot_and_its_intervals_cover(fit):
    truth = ENDS - jp.track(fit, RUNNING).time
    fused, alone = quantiles(fit), quantiles(fit.model.model)
    score, score_alone = (metrics.interval_score(each[:, 0], each[:, 2], truth).mean() for each in (fused, alone))
    assert score < score_alone / 2
    assert metrics.coverage_index(fused[:, 0], fused[:, 2], truth).mean() >= 0.8
    assert np.abs(fused[:, 1] - truth).mean() < 0.06 * ENDS.mean()
    assert "heat" in fit.summary()


def test_a_weight_of_one_is_the_filter_and_others_lie_between(fit):
    forecaster, half, filter = (quantiles(fit.model.with_mode(jp.CalibratedFusion(w))) for w in (0.0, 0.5, 1.0))
    np.testing.assert_allclose(filter, quantiles(fit.model.model), rtol=1e-6)
    np.testing.assert_allclose(2 / half, 1 / forecaster + 1 / filter, rtol=1e-6)


def test_the_filter_takes_over_beyond_the_levels_seen_in_training(fit):
    np.testing.assert_allclose(quantiles(fit, threshold=100), quantiles(fit.model.model, threshold=100), rtol=0.15)


def test_pieces_predict_what_one_batch_does_from_a_state_of_fixed_size(fit):
    early = jp.track(fit, RUNNING.take(np.arange(40)).until(9))
    state = jp.update(jp.update(early, RUNNING.until(30)), RUNNING)
    np.testing.assert_allclose(quantiles(fit, state), quantiles(fit), rtol=1e-3)
    assert [each.shape[1:] for each in state.tuned.learners] == [each.shape[1:] for each in early.tuned.learners]


def test_tracking_tunes_each_units_own_copy(fit):
    offline = fit.model.learned.ensemble.learners.nonlinear
    tuned = jp.track(fit, RUNNING.until(np.resize([3.0, 50], 64))).tuned.learners.nonlinear
    np.testing.assert_allclose(tuned[0], offline, rtol=1e-6)
    assert np.abs(tuned[1] - offline).max() > 1e-3


@pytest.mark.parametrize("mode", [jp.CalibratedFusion(0.0), "paper"], ids=["calibrated", "paper"])
def test_the_forecast_meets_the_threshold_at_the_predicted_lives(fit, mode):
    model = fit.model.with_mode(mode)
    bands = jp.forecast(model, RUNNING, quantiles(model), levels=[0.95, 0.5, 0.05])
    np.testing.assert_allclose(np.diagonal(bands, axis1=1, axis2=2), LIMIT, atol=0.03)


def test_the_papers_mode_goes_from_the_forecaster_to_the_filter_as_its_noise_grows(fit):
    trusting, deaf = (quantiles(fit.model.with_mode(jp.PaperFusion(growth)))[:, 1] for growth in (0.005, 1e3))
    forecaster, filter = (
        quantiles(fit.model.with_mode(jp.CalibratedFusion(0.0)))[:, 1],
        quantiles(fit.model.model)[:, 1],
    )
    assert np.median(np.abs(deaf / filter - 1)) < 0.03
    assert np.abs(trusting - forecaster).mean() < np.abs(filter - forecaster).mean() / 3


def test_the_assimilated_states_lie_behind_the_papers_forecast(fit):
    fusion = fit.model.with_mode("paper")
    state = jp.track(fusion, RUNNING.take(np.arange(4)))
    fused = fusion.assimilate(state, load=40.0)
    ahead = (fused.time - state.time[:, None])[:, :8]
    np.testing.assert_allclose(fused.health[:, :8], jp.forecast(fusion, state, ahead, load=40.0)[..., 1], rtol=1e-6)
    with pytest.raises(jp.InputError, match="needs the state"):
        fusion.assimilate(RUNNING)


def test_pseudo_measurements_of_a_random_walk_equal_the_kalman_filter():
    walk = jp.StateSpaceModel(
        initial_mean=[0.0],
        initial_sd=[1.0],
        step=lambda x, *_: x,
        measure=lambda x, *_: x[0],
        process_sd=0.5,
        noise_sd=1.0,
        max_step=0.7,
        health=lambda x, *_: 2 - 3 * x[0],
    )
    state = jp.track(walk, jp.Fleet.from_arrays([0.0], [[0.0], [2.0]]))
    steps = np.arange(6.0)
    fused = assimilate(state, steps, np.tile(2 + steps, (2, 1)), np.tile(0.6 * steps, (2, 1)), 20_000, as_key(0))
    mean, sd = fused.health, fused.health_sd
    np.testing.assert_allclose(2 - 3 * fused.mean[..., 0], mean, atol=1e-4)
    np.testing.assert_allclose(9 * fused.covariance[..., 0, 0], sd**2, rtol=1e-3)
    level, variance = 2.0, 4.5
    for step in steps[1:]:
        variance += 1.5**2
        gain = variance / (variance + (0.6 * step) ** 2)
        level, variance = level + gain * (2 + step - level), (1 - gain) * variance
        np.testing.assert_allclose([mean[0, int(step)], sd[0, int(step)]], [level, variance**0.5], rtol=0.03)

    linked = health_scale(state, state.scale._replace(origin=1.0, value=4.0))
    np.testing.assert_allclose([linked.origin, linked.value], [-1, -12], rtol=1e-4)


def test_the_back_test_recovers_known_errors_and_the_better_band():
    random, ahead = np.random.default_rng(0), np.arange(1.0, 17)
    paths = np.tile((np.arange(65) / 16) ** 2, (1000, 1))
    true = Errors(pace=0.15, offset=0.02, wander=0.0)
    loss = PinballLoss(paths, ahead, true.band(paths[0], random.normal(size=1000), ahead))
    found = loss.errors()
    np.testing.assert_allclose(found[:2], true[:2], rtol=0.15)
    right = loss.band(found)
    assert loss.weight(right + 0.3, right) == 0
    assert loss.weight(right + 0.3, right - 0.1) == 0.25


def test_units_that_are_empty_failed_or_wild_spoil_no_other(fit):
    values = RUNNING.values.copy()
    values[RUNNING.owner == 0] = np.nan
    values[RUNNING.offsets[1] + 1 : RUNNING.offsets[2]] = np.nan
    values[RUNNING.offsets[2] + 2] = np.inf
    thresholds = np.where(np.arange(64) == 4, 0.3, LIMIT)
    with pytest.warns(jp.JaxprogWarning, match="infinite"):
        life = jp.predict(fit, RUNNING.replace(values=values), thresholds)
    assert list(life.status[:5]) == ["no_readings", "ok", "bad_reading", "ok", "failed"]
    lives = life.quantile(LEVELS)
    assert (np.diff(lives[:4]) > 0).all()
    assert (lives[4] == 0).all()
    np.testing.assert_allclose(lives[5:], quantiles(fit)[5:], rtol=1e-5)
    np.testing.assert_allclose(quantiles(fit, RUNNING.take(np.array([9, 5]))), lives[[9, 5]], rtol=1e-3)


def test_a_horizon_censors_and_wear_away_from_the_threshold_never_fails(fit):
    free = quantiles(fit)
    np.testing.assert_allclose(quantiles(fit, horizon=45), np.where(free > 45, np.inf, free))
    assert (jp.predict(fit, RUNNING, -5.0).p_never > 0.9).all()


def test_a_flipped_shifted_and_rescaled_fleet_gives_the_same_lives(fit):
    def changed(fleet):
        return fleet.replace(values=50 - 1e-3 * fleet.values, time=1e6 * fleet.time, loads=fleet.loads + 273)

    other = jp.fit(jp.Fusion("wiener"), changed(TRAINING), uncertainty=None)
    np.testing.assert_allclose(quantiles(other, changed(RUNNING), 50 - 1e-3 * LIMIT), 1e6 * quantiles(fit), rtol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.Fusion(forecaster="lstm"), "neuro-fuzzy"),
        (lambda: jp.Fusion(mode="both"), "calibrated, paper"),
        (lambda: jp.Fusion(members=1), "at least 2"),
        (lambda: jp.Fusion(optimizer="adam"), "optax"),
        (lambda: jp.CalibratedFusion(2.0), "from 0 to 1"),
        (lambda: jp.PaperFusion(0.0), "positive"),
        (lambda: jp.FeedForward((4, 0)), "nodes"),
        (lambda: jp.predict(jp.Fusion(), RUNNING, LIMIT), "jp.fit"),
        (lambda: jp.fit("fusion", TRAINING.until(3)), "two ages"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def test_a_fleet_without_the_forecasters_load_is_refused(fit):
    with pytest.raises(jp.InputError, match="heat"):
        jp.track(fit, jp.Fleet.from_arrays([0, 1], [0, 0.1]))


def test_the_forecaster_follows_a_future_load_that_the_model_ignores(fit):
    cool, hot = (quantiles(fit, load=heat)[:, 1] for heat in (20.0, 40.0))
    np.testing.assert_allclose(hot[1::2], quantiles(fit)[1::2, 1], rtol=1e-4)
    assert np.mean(hot / cool) < 0.97
    step = fit.model.learned.scale.time
    shifts = jp.Schedule([step / 4, step / 4], [20.0, 40.0], repeat=True)
    np.testing.assert_allclose(quantiles(fit, load=shifts), quantiles(fit, load=30.0), rtol=1e-4)
    np.testing.assert_allclose(quantiles(fit, load="past"), quantiles(fit), rtol=1e-3)
    with pytest.raises(jp.InputError, match="no load volts"):
        quantiles(fit, load={"volts": 3.0})


@pytest.mark.filterwarnings("ignore:.*almost impossible under the model")
def test_pseudo_measurements_follow_a_stress_law():
    model = jp.WienerProcess(
        drift=1.0, diffusion=0.1, noise_sd=0.1, stress=jp.Arrhenius("heat", "celsius", reference=20.0)
    )
    state, steps = jp.track(model, RUNNING.take(np.arange(1))), np.arange(4.0)
    load = future_of(90.0, 1, 1, as_key(0))
    mean = assimilate(state, steps, np.zeros((1, 4)), 1e9 * steps[None], 4000, as_key(0), load).health
    np.testing.assert_allclose(mean, jp.forecast(model, state, steps, levels=[0.5], load=90.0)[..., 0], rtol=0.02)


def test_a_saved_state_predicts_the_same(fit, tmp_path):
    jp.save(tmp_path / "state", jp.track(fit, RUNNING))
    state = jp.load(tmp_path / "state")
    np.testing.assert_array_equal(quantiles(state.model, state), quantiles(fit))
