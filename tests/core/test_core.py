"""The core's verbs against the shell's, closed forms and their own promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxprog as jp
from jaxprog import core
from jaxprog.numerics.gamma_functions import beta_score
from tests.core.cases import CASES, SPREADS, plan, simulated

WIENER = jp.WienerProcess(drift=1.0, **SPREADS)
TIMES, LEVELS = np.arange(1.0, 9), np.array([0.05, 0.5, 0.95])


def fleet_of(readings):
    loads = dict(zip(readings.load_names, np.moveaxis(readings.loads, 2, 0), strict=True))
    return jp.Fleet.from_arrays(readings.times, readings.values, loads=loads)


def test_the_log_likelihood_is_the_normal_density_of_ragged_readings(x64):
    readings = simulated(CASES["heavy-tails"]._replace(model=WIENER), 6)
    for unit, found in enumerate(core.log_likelihood(WIENER, readings)):
        seen = ~np.isnan(readings.values[unit, :, 0])
        t, y = np.asarray(readings.times[unit])[seen], np.asarray(readings.values[unit, :, 0])[seen]
        covariance = 0.3**2 + 0.15**2 * np.outer(t, t) + 0.3**2 * np.minimum.outer(t, t) + 0.2**2 * np.eye(len(t))
        assert found == pytest.approx(stats.multivariate_normal.logpdf(y, 2 + t, covariance), rel=1e-10)


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("wiener", jp.Schedule([2, 1], {"temp": [70, 30]}, repeat=True)),
        ("gamma", None),
        ("functions", "past"),
        ("capacitor", 55),
        ("class", None),
    ],
)
@pytest.mark.extended
def test_the_core_under_jit_gives_what_the_shell_does(name, load, x64):
    model, threshold, _ = CASES[name]
    fleet = fleet_of(simulated(CASES[name], 4))
    fleet = fleet.keep(fleet.observed)
    state = jp.track(model, fleet, history=False)

    @jax.jit
    def pure(model, readings):
        state = core.track(model, readings)
        return state, core.predict(model, state, threshold, load=load, paths=200).quantile(LEVELS)

    tracked, lives = pure(model, fleet.to_readings())
    for field in ("time", "mean", "covariance", "health", "log_likelihood"):
        assert_allclose(getattr(tracked, field), getattr(state, field), rtol=1e-7, atol=1e-12)
    assert_allclose(lives, jp.predict(model, state, threshold, load=load, paths=200).quantile(LEVELS), rtol=1e-5)


def test_smoothing_across_substeps_gives_what_stepping_through_them_does(x64):
    model, readings = CASES["class"].model, simulated(CASES["class"], 1)
    ours, rows = core.smooth(model, readings), jp.smooth(model, fleet_of(readings))
    at_readings = np.isin(rows.time[0], readings.times[0])
    assert_allclose(ours.mean[0], rows.mean[0, at_readings], rtol=1e-9)
    assert_allclose(ours.health_sd[0], rows.health_sd[0, at_readings], rtol=1e-7)
    sampled = core.smooth(model, readings, filter=jp.ParticleFilter(4000))
    assert np.abs((sampled.health - ours.health) / ours.health_sd).max() < 0.2


def test_readings_at_one_age_count_as_their_mean_where_they_are_exact():
    model = CASES["adaptive-wiener"].model
    twice, once = core.Readings([1, 2, 2, 3], [3, 3.8, 4.2, 5]), core.Readings([1, 2, 2, 3], [3, 4, np.nan, 5])
    assert_allclose(core.log_likelihood(model, twice), core.log_likelihood(model, once), rtol=1e-5)


def test_updates_give_what_one_batch_does():
    model, threshold, _ = CASES["wiener"]
    readings = simulated(CASES["wiener"], 6)
    early, late = (
        jax.tree.map(lambda x, p=p: x[:, p] if x.ndim > 1 else x, readings) for p in np.split(np.arange(8), [6])
    )

    @jax.jit
    def both(early, late):
        states = core.update(core.track(model, early), late), core.track(model, readings)
        return [(each.time, each.log_likelihood, core.predict(model, each, threshold).cdf(8.0)) for each in states]

    assert_allclose(*both(early, late), rtol=2e-4)


def test_a_traced_model_keeps_its_float32_protection():
    """In these units a variance is below the least float32."""
    tiny = {name: 1e-22 * value for name, value in SPREADS.items()}
    model, readings = jp.WienerProcess(drift=1e-22, **tiny), core.simulate(WIENER, TIMES, 3)[0]

    @jax.jit
    def lives(model, values, threshold):
        return core.predict(model, core.Readings(TIMES, values), threshold).quantile(LEVELS)

    assert_allclose(lives(model, 1e-22 * readings.values, 2e-21), lives(WIENER, readings.values, 20.0), rtol=1e-4)
    fleet = jp.Fleet.from_arrays(TIMES, 1e6 + np.asarray(readings.values, float))
    shell = jax.jit(lambda sd: jp.track(WIENER.replace(initial_level=1e6 + 2, noise_sd=sd), fleet).log_likelihood)
    assert_allclose(shell(0.2), core.log_likelihood(WIENER, readings), rtol=1e-4)


def test_a_users_own_products_are_traced_at_the_highest_precision():
    model, threshold, _ = CASES["functions"]
    readings = simulated(CASES["functions"], 2)

    def median(threshold):
        return core.predict(model, core.track(model, readings, filter="particle"), threshold).quantile(0.5).sum()

    text = jax.jit(jax.grad(median)).trace(threshold).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_trouble_is_a_status_and_spoils_no_other_unit():
    model, threshold, _ = CASES["wiener"]
    clean = core.simulate(model, TIMES, 8, loads={"temp": 50.0})[0]
    times, values, heat = (np.array(each) for each in (clean.times, clean.values[..., 0], clean.loads[..., 0]))
    values[1, 3], times[2, 3], times[3, 0], heat[4], heat[5, 2], values[6], values[7, -1] = (
        np.inf,
        0.5,
        np.nan,
        np.nan,
        -400,
        np.nan,
        1e20,
    )
    faulty = core.Readings(times, values, loads={"temp": heat})
    life, before = (core.predict(model, each, threshold) for each in (faulty, clean))
    names = "OK BAD_READING BAD_TIME BAD_TIME DIVERGED BAD_READING NO_READINGS DIVERGED".split()  # noqa: SIM905
    assert [core.Status(int(code)).name for code in life.status] == names
    assert_array_equal(np.isnan(life.quantile(0.5)), life.status >= core.Status.DIVERGED)
    assert_array_equal(life.quantile(0.5)[::5], before.quantile(0.5)[::5])

    def total(drift):
        return jnp.nansum(core.log_likelihood(model.replace(drift=drift), jax.tree.map(lambda x: x[:7], faulty)))

    assert jax.grad(total)(1.0) == pytest.approx(float(total(1.01) - total(0.99)) / 0.02, rel=1e-3)


def test_the_life_of_a_new_unit_is_inverse_gaussian():
    model = jp.WienerProcess(drift=2.0, diffusion=0.5)
    life, shape = core.lifetime(model, jnp.array([10.0, 4.0])), np.array([[10.0], [4.0]]) ** 2 / 0.5**2
    exact = stats.invgauss(np.array([[5.0], [2.0]]) / shape, scale=shape)
    assert_allclose(life.quantile(LEVELS), exact.ppf(LEVELS), rtol=1e-5)
    assert_allclose(life.cdf([0, 2, 5]), exact.cdf([0, 2, 5]), atol=1e-5)
    assert_allclose(life.pdf([2, 5]), exact.pdf([2, 5]), atol=1e-4)
    assert_allclose(life.mean(), [5, 2], rtol=1e-4)
    assert stats.kstest(exact.cdf(life.sample(3, 500)).ravel(), "uniform").pvalue > 0.01
    assert not life.status.any()


def test_a_forecast_has_the_normal_quantiles():
    state = core.track(WIENER, core.simulate(WIENER, TIMES, 2)[0])
    ahead = np.array([[1, 5.0], [1, 0.5]])
    mean, variance = (
        state.mean @ ahead.T,
        np.einsum("ti,uij,tj->ut", ahead, state.covariance, ahead) + 0.09 * ahead[:, 1],
    )
    levels = stats.norm.cdf(
        core.forecast(WIENER, state, ahead[:, 1], paths=4000), mean[..., None], variance[..., None] ** 0.5
    )
    assert_allclose(levels, np.broadcast_to(LEVELS, levels.shape), atol=0.025)


def test_the_beta_function_holds_in_float32():
    a, b, score = (
        each.ravel() for each in np.meshgrid([1e-3, 0.5, 7, 90, 3e3], [2.1, 40, 5e3, 1e9], [0.02, 0.5, 0.98])
    )
    z = stats.beta.ppf(score, a, b).clip(1e-25, 1 - 1e-9)
    found = jax.jit(beta_score)(special.logit(z), a, b)[0]
    assert_allclose(stats.norm.cdf(found), special.betainc(a, b, z), atol=5e-5)


def test_a_batch_of_lives_keeps_its_axes():
    def life(drift):
        return core.lifetime(jp.WienerProcess(drift=drift, diffusion=0.5), 10.0)

    batch = jax.vmap(life)(jnp.array([1.0, 2.0]))
    assert_allclose(batch.quantile(LEVELS)[1], life(2.0).quantile(LEVELS), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: core.Readings([1, 2, 3], np.ones((2, 4))), r"times has shape \(3,\)"),
        (lambda: core.Readings(1, np.ones((1, 1, 1, 1))), "values must be shaped"),
        (lambda: core.track("wiener", core.Readings(1, [1])), "state-space model"),
        (lambda: core.track(WIENER, jp.alloy_a()), "to_readings"),
        (lambda: core.track(WIENER, core.Readings(1, np.ones((1, 1, 2)))), "shape"),
        (lambda: core.track(CASES["wiener"].model, core.Readings(*plan(1)[:2])), "needs the load temp"),
        (lambda: core.simulate(WIENER, TIMES, key=jax.random.split(jax.random.key(0))), "one key"),
        (lambda: core.lifetime(WIENER, "80%"), "level of health"),
        (lambda: core.lifetime(CASES["wiener"].model, 20), "load="),
        (lambda: core.fit(WIENER, core.Readings(1, [1]), freeze="dirft"), "Cannot freeze"),
    ],
)
def test_a_wrong_form_is_a_message(call, words):
    with pytest.raises(jp.InputError, match=words):
        call()
