"""Particles keep their coverage on static states, and say so when they cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprog as jp
from jaxprog import core

TIMES = np.arange(1.0, 101)


def drifts(x, t, dt, load):
    return x.at[0].add(x[1] * dt)


def stays(x, t, dt, load):
    return x


def level(x, t, load):
    return x[0]


LINE = jp.StateSpaceModel(initial_mean=[0, 1], initial_sd=[1, 0.3], step=drifts, measure=level, noise_sd=0.1)
LINE = LINE.replace(process_sd=[0, 0])


class PositiveRate(jp.StateSpaceModel):
    def sample_initial(self, key, count):
        normals = jax.random.normal(key, (2, count))
        return jnp.stack([normals[0], jnp.exp(1.5 * normals[1] - 2)])


class TwoModes(jp.StateSpaceModel):
    def sample_initial(self, key, count):
        normals = jax.random.normal(key, (2, count))
        return jnp.stack([normals[0], jnp.where(normals[1] > 0, 2.0, 1.0)])


def sd(state):
    return np.sqrt(np.einsum("...ii->...i", state.covariance))


def covered(state, truth):
    return np.mean(np.abs(state.mean - truth) < 1.645 * sd(state), axis=0)


def last_states(fleet):
    return fleet.states[fleet.offsets[1:] - 1]


@pytest.mark.parametrize(
    "changes",
    [{}, {"process_sd": [1e-3, 1e-5]}, {"process_sd": [0.1, 0]}, {"initial_sd": [1000, 30]}],
    ids=["static", "nearly static", "beside a wandering level", "wide prior"],
)
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:.*few distinct particles")
def test_a_constant_rate_is_covered_as_by_the_kalman_filter(changes):
    model = LINE.replace(**changes)
    fleet = jp.simulate(model, TIMES, 128)
    ours, exact = (jp.track(model, fleet, filter=filter) for filter in ("particle", "kalman"))
    assert_allclose(covered(ours, last_states(fleet)), covered(exact, last_states(fleet)), atol=0.06)
    assert_allclose(np.median(sd(ours) / sd(exact), axis=0), 1, atol=0.07)
    assert abs(np.mean(ours.log_likelihood - exact.log_likelihood)) < 0.5
    assert np.mean(ours.status == "degenerate") < 0.05


KINDS = {
    "five constants": jp.StateSpaceModel(
        initial_mean=np.zeros(5),
        initial_sd=1,
        step=stays,
        measure=lambda x, t, load: x @ jnp.array([1, t / 50, (t / 50) ** 2, jnp.sin(t / 3), jnp.cos(t / 7)]),
        noise_sd=0.05,
    ),
    "crack": jp.StateSpaceModel(
        initial_mean=[1, -5.8, 1.3],
        initial_sd=[0.1, 0.4, 0.2],
        step=lambda x, t, dt, load: x.at[0].add(jnp.exp(x[1]) * x[0] ** x[2] * dt),
        measure=level,
        noise_sd=0.01,
    ),
    "positive": PositiveRate(
        initial_mean=[0, 1],
        initial_sd=1,
        step=lambda x, t, dt, load: x.at[0].add(jnp.sqrt(x[1]) * dt),
        measure=level,
        noise_sd=0.1,
    ),
    "built in": jp.WienerProcess(drift=1, drift_sd=0.3, initial_sd=1, noise_sd=0.1),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*few distinct particles")
@pytest.mark.parametrize("kind", KINDS)
def test_other_static_states_are_covered(kind):
    fleet = jp.simulate(KINDS[kind], TIMES, 400)
    state = jp.track(KINDS[kind], fleet, filter="particle")
    assert_allclose(covered(state, last_states(fleet)), 0.9, atol=0.07)
    assert np.mean(state.status == "degenerate") < 0.05
    assert kind != "positive" or (state.belief.particles[:, 1] > 0).all()


@pytest.mark.slow
def test_updates_are_covered_in_the_shell_and_the_core():
    fleet = jp.simulate(LINE, TIMES, 200)
    values, truth = fleet.values.reshape(200, -1), last_states(fleet)
    shell = jp.track(LINE, fleet.until(10), filter="particle")
    inside = core.track(LINE, core.Readings(TIMES[:10], values[:, :10]), filter="particle")
    for rows in np.arange(10, 100).reshape(-1, 10):
        shell = jp.update(shell, jp.Fleet.from_arrays(TIMES[rows], values[:, rows]))
        inside = core.update(inside, core.Readings(TIMES[rows], values[:, rows]))
    assert_allclose([covered(shell, truth), covered(inside, truth)], 0.9, atol=0.06)
    assert not inside.status.any()


@pytest.mark.extended
def test_a_discrete_state_stays_discrete():
    model = TwoModes(initial_mean=[0, 1], initial_sd=1, step=stays, measure=level, noise_sd=0.01)
    modes = jp.track(model, jp.simulate(model, TIMES, 8), filter="particle").belief.particles[:, 1]
    assert set(np.unique(modes)) == {1, 2}


def test_a_filter_that_degenerates_says_so_and_still_gives_a_life():
    values = np.tile(TIMES, (2, 1))
    values[1, 50] = 500
    with pytest.warns(jp.JaxprogWarning, match="Unit 1: .* The particle filter was left with few distinct"):
        state = jp.track(LINE, jp.Fleet.from_arrays(TIMES, values), filter="particle")
    assert list(state.status) == ["ok", "degenerate"]
    with pytest.warns(jp.JaxprogWarning, match="few distinct"):
        life = jp.predict(LINE, state, 1000, paths=16)
    assert list(life.status) == ["ok", "degenerate"] and np.isfinite(life.quantile(0.5)).all()


@pytest.mark.parametrize("verb", [core.track, pytest.param(core.smooth, marks=pytest.mark.slow)])
def test_without_rejuvenation_the_collapse_is_reported(verb):
    readings = core.simulate(LINE, TIMES, 40)[0]
    assert (verb(LINE, readings, filter=jp.ParticleFilter(rejuvenate=False)).status == core.Status.DEGENERATE).all()


@pytest.mark.extended
@pytest.mark.optimised
def test_the_smoother_carries_a_constant_back_to_the_start():
    fleet = jp.simulate(LINE, TIMES, 64)
    ours, exact = (jp.smooth(LINE, fleet, filter=filter) for filter in ("particle", "kalman"))
    assert np.sqrt(np.mean(((ours.mean - exact.mean) / sd(exact)) ** 2, axis=0)).max() < 0.3
    assert_allclose(np.median(sd(ours) / sd(exact), axis=0), 1, atol=0.1)


@pytest.mark.slow
def test_the_gradient_through_rejuvenation_is_the_score():
    readings = core.simulate(LINE, TIMES[:20], 2)[0]

    def total(z, key, filter):
        model = LINE.replace(initial_mean=z[:2], noise_sd=z[2])
        return core.log_likelihood(model, readings, filter=filter, key=key).sum()

    point = np.array([0.5, 0.8, 0.12])
    # One run's gradient in the drift has a standard deviation of 30, so the limit below takes over 1,000 runs.
    scores = jax.lax.map(lambda key: jax.grad(total)(point, key, "particle"), jnp.arange(1200))
    exact = jax.grad(total)(point, 0, "kalman")
    errors = scores.std(0) / len(scores) ** 0.5
    # A fifth of the score's own standard deviation over data sets.
    assert (errors < np.array([2**0.5, 2**0.5 / 0.3, 80**0.5 / 0.12]) / 5).all()
    assert (np.abs(scores.mean(0) - exact) < 4 * errors).all()


def knee(t, age):
    return 0.02 * t + 0.2 * jnp.maximum(t - age, 0)


UNSOUND = {
    "a knee in the step": jp.StateSpaceModel(
        initial_mean=[0, 50],
        initial_sd=[0.05, 10],
        step=lambda x, t, dt, load: x.at[0].add(knee(t + dt, x[1]) - knee(t, x[1])),
        measure=level,
        noise_sd=0.1,
        process_sd=[0.02, 0],
    ),
    "a rate beside a wandering level": LINE.replace(process_sd=[0.1, 0]),
}


@pytest.mark.extended
@pytest.mark.optimised
@pytest.mark.parametrize("kind", UNSOUND)
def test_a_static_state_that_few_particles_get_wrong_is_flagged(kind):
    readings = core.simulate(UNSOUND[kind], np.arange(1.0, 251), 20)[0]
    assert (core.track(UNSOUND[kind], readings, filter=jp.ParticleFilter(256)).status == core.Status.DEGENERATE).all()
