"""The fleet curve and the life regression, and the tabulated law that both use."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxprog as jp
from jaxprog.data.paths import Path
from jaxprog.life.quantile_laws import LEVELS, SCORES, TabulatedLaw, normal_of_student, student_of_normal
from jaxprog.methods.fleet_curve.training import SojournTimes
from jaxprog.methods.regression.landmarks import _imputed, _regression

TIMES = np.linspace(0, 1500, 16)
METHODS = {"curve": jp.FleetCurve(), "age": jp.LifeRegression("age"), "level": jp.LifeRegression("level")}
INTERVAL = [0.05, 0.5, 0.95]


@pytest.fixture(autouse=True)
def shared_programs():
    with jp.batching(chunk_size=16):
        yield


def knee(age):
    return 1e-3 * age + 4e-3 * np.maximum(age - 600, 0)


def kneed(units, seed):
    """Readings that pass a knee and reach 2 at a known life."""
    rng = np.random.default_rng(seed)
    pace = np.exp(0.15 * rng.normal(size=(units, 1)))
    return knee(pace * TIMES) + 0.02 * rng.normal(size=(units, len(TIMES))), 880 / pace[:, 0]


def fleet_of(values, times=TIMES):
    return jp.Fleet.from_arrays(times, values)


@pytest.fixture(scope="module", params=METHODS)
def fit(request):
    return jp.fit(METHODS[request.param], fleet_of(kneed(16, 0)[0]), threshold=2)


def test_a_table_of_a_log_normal_is_that_law(x64):
    law, exact = TabulatedLaw(1 + 0.5 * SCORES, 0.0), stats.lognorm(0.5, scale=np.e)
    times, levels = np.array([0.2, 1, 3, 40]), np.array([1e-6, 0.05, 0.5, 0.9])
    got = jax.jit(jax.vmap(lambda t, p: (law.cdf(t), law.pdf(t), law.quantile(p))))(times, levels)
    np.testing.assert_allclose(got, [exact.cdf(times), exact.pdf(times), exact.ppf(levels)], rtol=1e-9)


def test_infinite_entries_are_a_chance_of_never_failing(x64):
    law = TabulatedLaw(np.where(SCORES > 0.1, np.inf, SCORES), 0.0)
    assert law.cdf(np.inf) == pytest.approx(0.5)
    assert law.quantile(0.6) == np.inf
    assert TabulatedLaw(np.full(len(SCORES), np.inf), 0.0).cdf(np.inf) == 0


@pytest.mark.parametrize("degrees", [2, 4, 30])
def test_students_quantiles_are_near_scipys(degrees, x64):
    inner = np.abs(SCORES) <= 2.1
    t = student_of_normal(SCORES, degrees)
    np.testing.assert_allclose(t[inner], stats.t.ppf(LEVELS[inner], degrees), rtol=0.06, atol=1e-9)
    np.testing.assert_allclose(normal_of_student(t, degrees), SCORES, atol=1e-9)


def test_the_curve_is_not_bent_by_slow_units_that_stop_short():
    time = np.linspace(0, 1000, 400)
    sojourns = SojournTimes([Path(time, knee(pace * time) / 6) for pace in (0.7, 1.0, 1.4)])
    ages = np.linspace(0, 2000, 2001)
    exact = np.interp(sojourns.heights, knee(ages) / 6, ages)
    np.testing.assert_allclose(sojourns.ages() / sojourns.ages()[-1], exact / exact[-1], atol=1e-3)


def test_censored_lives_give_the_tobit_estimate(x64):
    rng = np.random.default_rng(1)
    x = stats.zscore(rng.normal(size=400))
    life = 0.3 * x + 0.2 * rng.normal(size=400)
    bound, failed, present = np.minimum(life, 0.05), life < 0.05, np.ones(400, bool)

    def cost(p):
        law = stats.norm(p[0] + p[1] * x, np.exp(p[2]))
        return -np.where(failed, law.logpdf(bound), law.logsf(bound)).sum()

    level, slope, log_sd = optimize.minimize(cost, np.zeros(3)).x
    assert jax.jit(_imputed)(x, bound, present, failed, 0.3)[0].mean() == pytest.approx(level, abs=0.005)
    centre, scale, _ = jax.jit(_regression)(np.append(x, 1.0)[None], bound, present, failed, 0.3, 0.5)
    assert centre == pytest.approx(level + slope, abs=0.015)
    assert scale == pytest.approx(np.exp(log_sd), rel=0.05)


@functools.cache
def predicted(method):
    """True lives and predicted quantiles, under five training fleets: coverage is promised on average over them."""
    fits = [jp.fit(METHODS[method], fleet_of(kneed(16, seed)[0]), threshold=2) for seed in range(5)]
    values, lives = kneed(96, 10)
    young = fleet_of(values).until(500)
    return lives, *np.stack([jp.predict(each, young, 2).quantile(INTERVAL).T + 500 for each in fits], axis=1)


def short(method, reason):
    return pytest.param(method, marks=pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason))


@pytest.mark.parametrize("method", ["curve", "age", short("level", "covers 79% on sparse, noisy readings")])
def test_lives_past_a_knee_are_covered(method):
    lives, low, _, high = predicted(method)
    assert np.mean((low < lives) & (lives < high)) > 0.83


@pytest.mark.parametrize("method", ["curve", short("age", "has 47% of a life table's error"), "level"])
def test_medians_are_far_nearer_than_a_life_tables(method):
    lives, _, median, _ = predicted(method)
    assert np.abs(median - lives).mean() < 0.4 * np.abs(np.median(lives) - lives).mean()


@pytest.mark.parametrize("method", METHODS)
def test_intervals_are_narrower_than_a_life_tables(method):
    lives, low, _, high = predicted(method)
    assert np.mean(high - low) < 0.6 * np.ptp(np.quantile(lives, [0.05, 0.95]))


def test_pieces_predict_what_one_batch_does(fit):
    fleet = fleet_of(kneed(6, 2)[0]).until(600)
    state = jp.track(fit, fleet.take(np.arange(4)).until(200))
    state = jp.update(jp.update(state, fleet.until(400)), fleet.keep(fleet.time > 400))
    expected = jp.predict(fit, fleet, 2).quantile(INTERVAL)
    np.testing.assert_allclose(jp.predict(fit, state, 2).quantile(INTERVAL), expected, rtol=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_units_of_time_and_value_change_nothing(method):
    values = kneed(16, 0)[0]

    def lives(stretch, factor, shift):
        fleet = fleet_of(shift + factor * values, stretch * TIMES)
        fitted = jp.fit(METHODS[method], fleet, threshold=shift + 2 * factor)
        return jp.predict(fitted, fleet.until(450 * stretch), shift + 2 * factor).quantile(INTERVAL) / stretch

    np.testing.assert_allclose(lives(1e6, -1e-6, 50), lives(1, 1, 0), rtol=1e-3)


def test_a_spike_neither_fails_a_unit_nor_moves_the_others(fit):
    values = kneed(4, 3)[0]
    clean = jp.predict(fit, fleet_of(values).until(500), 2).quantile(0.5)
    values[0, 4] = 50
    with pytest.warns(jp.JaxprogWarning, match="set aside as implausible: 50 at time 400"):
        life = jp.predict(fit, fleet_of(values).until(500), 2)
    assert life.status[0] == "bad_reading"
    assert life.quantile(0.5)[0] == pytest.approx(clean[0], rel=0.3)
    np.testing.assert_array_equal(life.quantile(0.5)[1:], clean[1:])


def test_a_unit_past_the_threshold_has_failed(fit):
    life = jp.predict(fit, fleet_of(kneed(4, 3)[0]), 2)
    assert list(life.status) == ["failed"] * 4
    assert (life.quantile(0.95) == 0).all()


def test_the_curves_closed_form_agrees_with_simulated_passage():
    fleet = fleet_of(kneed(16, 0)[0])
    model = jp.fit("fleet-curve", fleet).model.replace(degrees=1e3, wander=0.2)
    young = fleet.take(np.arange(2)).until(400)
    simulated = jp.predict(model, young, 2, simulate=True, paths=4000).quantile(INTERVAL)
    np.testing.assert_allclose(jp.predict(model, young, 2).quantile(INTERVAL), simulated, rtol=0.06)
    assert (jp.predict(model, young, -1).p_never == 1).all()


def test_the_regression_stands_down_when_too_few_have_failed():
    fleet = fleet_of(kneed(16, 0)[0])
    fitted = jp.fit("life-regression", fleet, threshold=20)
    assert "0 of them reached" in fitted.summary()
    with pytest.raises(jp.InputError, match="too few training units"):
        jp.predict(fitted, fleet.until(500), 20)


@pytest.mark.parametrize("name", ["fleet-curve", "life-regression"])
def test_what_cannot_be_learnt_is_refused(name):
    values = kneed(3, 0)[0]
    with pytest.raises(jp.InputError, match="needs two"):
        jp.fit(name, fleet_of(values[:1]))
    with pytest.raises(jp.InputError, match="no wear"):
        jp.fit(name, fleet_of(np.ones_like(values)))
    with pytest.raises(jp.InputError, match="freeze cannot"):
        jp.fit(name, fleet_of(values), freeze="noise_sd")


@pytest.mark.parametrize("method", METHODS)
def test_an_unfitted_method_says_so(method):
    with pytest.raises(jp.InputError, match="until it is fitted"):
        jp.predict(METHODS[method], fleet_of(kneed(3, 0)[0]), 2)
