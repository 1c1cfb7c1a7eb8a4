"""Kinds of input that have tripped up other filtering and reliability packages."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxprog as jp

NAN = np.nan
WIENER = jp.WienerProcess(drift=1, drift_sd=0.3, diffusion=0.5, noise_sd=0.5, initial_sd=0.5)
TIMES = np.arange(1.0, 11)
WALK = jp.StateSpaceModel(
    initial_mean=[0.0],
    initial_sd=[1.0],
    step=lambda x, t, dt, load: x,
    process_sd=[0.5],
    measure=lambda x, t, load: x,
    noise_sd=0.2,
)


@pytest.fixture(scope="module")
def values():
    return jp.simulate(WIENER, TIMES, 8).values.reshape(8, -1)


@pytest.mark.parametrize("filter", ["kalman", "unscented"])
def test_vague_prior_and_tiny_noise_over_many_float32_steps(filter):
    model = jp.StateSpaceModel(
        initial_mean=[0, 0],
        initial_sd=1e3,
        step=lambda x, t, dt, load: jnp.array([x[0] + dt * x[1], x[1]]),
        process_sd=[1e-4, 1e-5],
        measure=lambda x, t, load: x[0],
        noise_sd=1e-4,
    )
    times = np.arange(1, 10_001) / 100
    fleet = jp.Fleet.from_arrays(times, 0.01 * times + np.random.default_rng(0).normal(0, 1e-4, 10_000))
    state = jp.track(model, fleet, filter=filter, history=True)
    covariances = state.history.covariance[0]
    np.testing.assert_array_equal(covariances, covariances.transpose(0, 2, 1))
    eigenvalues = np.linalg.eigvalsh(covariances)
    assert (eigenvalues[:, 0] >= -1e-6 * eigenvalues[:, 1]).all()
    np.testing.assert_allclose(state.mean[0], [1, 0.01], rtol=5e-3)


def test_zero_noise_works_or_names_the_cause():
    exact = WALK.replace(noise_sd=0.0)
    state = jp.track(exact, jp.Fleet.from_arrays([1, 2], [0.3, 0.7]))
    assert (state.mean[0, 0], state.covariance[0, 0, 0]) == pytest.approx((0.7, 0), abs=1e-6)
    with pytest.warns(jp.JaxprogWarning, match="noise_sd of zero"):
        state = jp.track(exact, jp.Fleet.from_arrays([1, 2], [0.3, 0.7]), filter="particle")
    assert state.status[0] == "diverged"


def test_uneven_and_repeated_times():
    fleet = jp.Fleet.from_arrays([0, 0.1, 5, 5, 100], [NAN, NAN, 1, 2, 3])
    variances = jp.track(WALK, fleet, history=True).history.covariance[0, :, 0, 0]
    once, twice = 1 / (1 / 2.25 + 25), 1 / (1 / 2.25 + 50)
    np.testing.assert_allclose(variances, [1, 1.025, once, twice, 1 / (1 / (twice + 23.75) + 25)], rtol=1e-5)


@pytest.mark.parametrize("filter", ["kalman", "particle"])
def test_rows_in_any_order(values, filter):
    frame = jp.Fleet.from_arrays(TIMES // 2, values).to_frame()
    shuffled = jp.Fleet.from_frame(frame.sample(frac=1, random_state=0))
    assert list(shuffled.units) == list(frame.sample(frac=1, random_state=0).unit.unique())
    np.testing.assert_array_equal(
        jp.track(WIENER, shuffled, filter=filter).mean[np.argsort(shuffled.units)],
        jp.track(WIENER, jp.Fleet.from_frame(frame), filter=filter).mean,
    )


def test_a_gap_far_beyond_the_stable_step():
    model = WALK.replace(step=lambda x, t, dt, load: x - dt * (x - 4), max_step=0.1)
    state = jp.track(model, jp.Fleet.from_arrays([1000.0], [4.0]))
    stationary = 0.25 * 0.1 / (1 - 0.9**2)
    assert (state.mean[0, 0], state.covariance[0, 0, 0]) == pytest.approx((4, 1 / (1 / stationary + 25)), rel=1e-4)
    assert jp.forecast(model, state, 500)[0, 0, 1] == pytest.approx(4, abs=0.05)


def test_a_channel_that_is_rarely_read(values):
    both = WALK.replace(measure=lambda x, t, load: jnp.array([x[0], 2 * x[0]]), noise_sd=[0.2, 0.4])
    second = np.where(TIMES == 10, 2 * values[1], NAN)
    state = jp.track(both, jp.Fleet.from_arrays(TIMES, np.stack([values[0], second], axis=1)[None]))
    reduced = jp.track(WALK, jp.Fleet.from_arrays([*TIMES, 10], [*values[0], values[1, -1]]))
    np.testing.assert_allclose(state.mean, reduced.mean, rtol=1e-5)
    np.testing.assert_allclose(state.log_likelihood + np.log(2), reduced.log_likelihood, rtol=1e-5)


@pytest.mark.extended
def test_ragged_units_have_the_values_and_gradients_of_each_alone(x64):
    model = WIENER.replace(clock=jp.PowerClock(0.8))
    times = np.arange(50.0)
    readings = np.where(times < np.array([[0], [1], [3], [50]]), times**0.8 + np.sin(times), NAN)
    fleet = jp.Fleet.from_arrays(times, readings)

    def with_gradients(fleet):
        def each(model):
            return (jp.track(model, fleet).log_likelihood,) * 2

        return np.array(jax.tree.leaves(jax.jit(jax.jacrev(each, has_aux=True))(model)))

    together = with_gradients(fleet)
    assert np.isfinite(together).all()
    np.testing.assert_allclose(together, np.hstack([with_gradients(fleet.select([u])) for u in range(4)]), atol=1e-9)


def test_one_very_long_unit_does_not_pad_the_others(values):
    short = jp.Fleet.from_arrays(TIMES, np.tile(values, (8, 1))).to_frame()
    long = pd.DataFrame({"unit": 99, "time": np.arange(10_000.0), "value": np.arange(10_000.0)})
    state = jp.track(WIENER, jp.Fleet.from_frame(pd.concat([short[:50], long, short[50:]])))
    usual = jp.track(WIENER, jp.Fleet.from_arrays(TIMES, values)).mean
    np.testing.assert_allclose(np.delete(state.mean, 5, axis=0), np.tile(usual, (8, 1)), rtol=1e-5)
    np.testing.assert_allclose(state.mean[5], [9999, 1], rtol=1e-3)


def test_missing_readings_carry_the_prior_forward():
    state = jp.track(WIENER, jp.Fleet.from_arrays([1, 2, 3], [[NAN, NAN, NAN], [NAN, NAN, 2], [NAN, 2, NAN]]))
    assert (state.log_likelihood[0], state.status[0], *state.time) == (0, "no_readings", 3, 3, 2)
    assert (state.mean[0, 0], state.covariance[0, 0, 0]) == pytest.approx((3, 0.25 + 0.09 * 9 + 0.25 * 3))
    np.testing.assert_allclose(state.mean[1], jp.track(WIENER, jp.Fleet.from_arrays([3], [2])).mean[0], rtol=1e-6)


@pytest.mark.parametrize("filter", ["kalman", "particle"])
@pytest.mark.parametrize(("wild", "status"), [(1e30, "bad_reading"), (np.inf, "bad_reading"), (-1e20, "diverged")])
def test_a_wild_reading_flags_its_unit_and_changes_no_other(values, wild, status, filter):
    spoilt = values.copy()
    spoilt[2, 4] = wild
    with pytest.warns(jp.JaxprogWarning, match="Unit 2:"):
        life = jp.predict(WIENER, jp.Fleet.from_arrays(TIMES, spoilt), 30, filter=filter)
    usual = jp.predict(WIENER, jp.Fleet.from_arrays(TIMES, values), 30, filter=filter)
    assert life.status[2] == status
    pd.testing.assert_frame_equal(life.to_frame().drop(2), usual.to_frame().drop(2))


def test_a_wild_reading_is_left_out_of_a_fit(values):
    spoilt, gappy = values.copy(), values.copy()
    spoilt[2, 4], gappy[2, 4] = -1e20, NAN
    with pytest.warns(jp.JaxprogWarning, match="left out of the fit, in unit 2"):
        fit = jp.fit("wiener", jp.Fleet.from_arrays(TIMES, spoilt))
    assert fit.parameters == jp.fit("wiener", jp.Fleet.from_arrays(TIMES, gappy)).parameters


@pytest.mark.extended
def test_a_constant_signal_is_finite_and_flagged():
    fleet = jp.Fleet.from_arrays(TIMES, np.full((3, 10), 7.0))
    with pytest.warns(jp.JaxprogWarning, match="constant"):
        fit = jp.fit("wiener", fleet)
    assert not fit.converged
    assert np.isfinite([fit.log_likelihood, *fit.parameters.values()]).all()
    assert (jp.predict(fit, fleet, 8).quantile(0.05) > 1000).all()


def test_epoch_seconds_equal_hours_since_the_start(values):
    hours = jp.Fleet.from_arrays(TIMES - 1, values)
    stamps = jp.Fleet.from_arrays(1.7e9 + 1e5 * np.arange(8)[:, None] + 3600 * TIMES, values)
    usual, other = (jp.predict(jp.fit("wiener", f).model, f, 30).quantile(0.5) for f in (hours, stamps))
    np.testing.assert_allclose(other / 3600, usual, rtol=1e-4)


@pytest.mark.extended
def test_a_fit_that_cannot_converge_says_so(values):
    fleet = jp.Fleet.from_arrays(TIMES, values)
    with pytest.warns(jp.JaxprogWarning, match="stopped after 3"):
        assert not jp.fit("wiener", fleet, method=jp.MaximumLikelihood(iterations=3)).converged
    with pytest.warns(jp.JaxprogWarning, match="not finite"):
        assert not jp.fit(WALK.replace(measure=lambda x, t, load: jnp.log(x - 100)), fleet).converged


@pytest.mark.parametrize("option", [{"alpha": 0.5}, {"beta": 0.0}, {"kappa": 2.0}, {"augmented": True}], ids=str)
def test_each_option_of_the_unscented_filter_matters(option):
    model, fleet = WALK.replace(measure=_exponential), jp.Fleet.from_arrays([1, 2], [1.5, 2.0])
    usual, other = (jp.track(model, fleet, filter=jp.UnscentedFilter(**given)).mean for given in ({}, option))
    assert abs(usual - other) > 1e-4


def _exponential(x, t, load):
    return jnp.exp(x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"step": lambda x, t, dt, load: jnp.ones(3)}, r"`step`.*\(3,\).*\(1,\)"),
        ({"measure": lambda x, t, load: jnp.ones((2, 2))}, r"`measure`.*\(2, 2\).*\(2,\)"),
        ({"measure": lambda x, t, load: jnp.ones(2)}, r"`measure`.*\(2,\).*\(1,\)"),
        ({"health": lambda x, t, load: jnp.ones(2)}, r"`health`.*\(2,\).*\(\)"),
        ({"process_sd": [1, 2]}, r"process_sd.*\(2,\).*\(1,\)"),
        ({"noise_sd": -1}, "noise_sd cannot be negative"),
    ],
)
def test_a_wrong_shape_names_the_function_and_both_shapes(change, message):
    with pytest.raises(jp.InputError, match=message):
        jp.track(WALK.replace(**change), jp.Fleet.from_arrays([1], [1]))


def test_a_large_fleet_read_on_one_schedule_gets_the_results_of_a_small_one(values, monkeypatch):
    gappy = np.where(np.arange(80).reshape(8, 10) % 13 == 1, NAN, values)

    def in_two_parts():
        state = jp.track(WIENER, jp.Fleet.from_arrays(TIMES[:6], values[:, :6]))
        return jp.update(state, jp.Fleet.from_arrays(TIMES[6:], gappy[:, 6:]))

    usual = in_two_parts()
    monkeypatch.setattr("jaxprog.data.padding._CHEAP_ROWS", 0)
    for name in ("mean", "covariance", "log_likelihood"):
        np.testing.assert_allclose(getattr(in_two_parts(), name), getattr(usual, name), rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*stopped reporting")
@pytest.mark.parametrize("rows", [1, 7, 25])
def test_working_through_a_fleet_in_blocks_changes_nothing(values, rows, monkeypatch):
    generator = np.random.default_rng(rows)
    gappy = np.where(generator.random(values.shape) < 0.2, NAN, values)
    fleet = jp.Fleet.from_arrays(TIMES, gappy, loads={"heat": generator.random(values.shape)})
    fleet = fleet.until(np.array([0, 10, 3, 0, 10, 8, 9, 0]))

    def in_two_parts():
        state = jp.update(jp.track(WIENER, fleet.until(5)), fleet.keep(fleet.time > 5))
        return state.mean, state.log_likelihood, vars(state.metadata.increments), state.metadata.tail.time

    whole = in_two_parts()
    monkeypatch.setattr("jaxprog.data.ragged._BLOCK_ROWS", rows)
    np.testing.assert_equal(in_two_parts(), whole)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.normal(),
        lambda: random.gauss(0, 1),
        lambda: jnp.asarray(np.random.default_rng().normal(size=1)),
        lambda: jax.lax.cond(True, lambda: np.random.normal(), lambda: 0.0),
        lambda: jax.random.normal(jax.random.key(np.random.randint(2**30))),
    ],
)
@pytest.mark.parametrize("part", ["step", "measure"])
def test_randomness_on_the_host_is_refused(draw, part):
    plain = {"step": lambda x, t, dt, load: x + dt, "measure": lambda x, t, load: x}
    functions = plain | {part: lambda *arguments: plain[part](*arguments) + draw()}
    model = jp.StateSpaceModel(initial_mean=[0.0], initial_sd=0.0, noise_sd=0.1, **functions)
    for call in (lambda: jp.lifetime(model, 5.0), lambda: jp.core.simulate(model, [1.0, 2.0])):
        with pytest.raises(jp.InputError, match="step_noise="):
            call()


@pytest.mark.parametrize(
    ("measure", "error", "message"),
    [
        (lambda x: x, jp.InputError, r"`measure` must take the arguments \(x, t, load\)"),
        (lambda x, t, load: np.exp(x), jp.InputError, "`measure` needs the value.*jax.numpy"),
        (lambda x, t, load: x if t > 1 else -x, jp.InputError, "jnp.where"),
        (lambda x, t, load: x + len(3), TypeError, "has no len"),
    ],
)
def test_a_fault_in_a_users_function_is_named(measure, error, message):
    model = jp.StateSpaceModel(initial_mean=[1.0], initial_sd=0.1, step=lambda x, *_: x, measure=measure, noise_sd=0.1)
    with pytest.raises(error, match=message):
        jp.track(model, jp.Fleet.from_arrays([1.0, 2.0], [1.0, 1.1]))
