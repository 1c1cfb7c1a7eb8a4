"""Student-t noise against numerical integration, and against the faults that it is there for."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxprog as jp

# The faults here are deliberate, and are warned of.
pytestmark = pytest.mark.filterwarnings("ignore:Units? .*(jump or drop to zero|almost impossible under the model)")

TRUTH = jp.WienerProcess(drift=1, drift_sd=0.2, diffusion=0.1, noise_sd=0.2, initial_sd=0.2)
ROBUST = TRUTH.replace(noise_shape=jp.StudentT())
TIMES = np.arange(1.0, 17)


@pytest.fixture(scope="module")
def values():
    rng = np.random.default_rng(0)
    start, drift = rng.normal(0, 0.2, (16, 1)), rng.normal(1, 0.2, (16, 1))
    return start + drift * TIMES + rng.normal(0, 0.1, (16, 16)).cumsum(1) + rng.normal(0, 0.2, (16, 16))


def fleet_of(values):
    return jp.Fleet.from_arrays(TIMES, values)


def lives(model, values):
    return jp.predict(model, fleet_of(values), 60).quantile([0.05, 0.5, 0.95])


@pytest.mark.parametrize("degrees", [1, 4, 200])
def test_the_shape_is_scipys(degrees):
    shape, errors = jp.StudentT(degrees), np.array([0, 0.5, -3, 1e4])
    np.testing.assert_allclose(shape.log_prob(errors), stats.t.logpdf(errors, degrees), rtol=1e-5)
    assert stats.kstest(shape.sample(jax.random.key(0), (4000,)), stats.t(degrees).cdf).pvalue > 0.01


@pytest.mark.parametrize("prior_sd", [0.05, 0.2, 1.0])
def test_one_update_matches_numerical_integration(prior_sd):
    readings = np.hypot(prior_sd, 0.2) * np.array([0, 0.5, 1, 2, 3, 4, 6, 20, -500])
    state = jp.track(ROBUST.replace(initial_sd=prior_sd), jp.Fleet.from_arrays([0.0], readings[:, None]))
    x = np.linspace(-9, 9, 20001) * prior_sd
    joint = stats.norm.pdf(x, 0, prior_sd) * stats.t.pdf(readings[:, None], 4, x, 0.2) * (x[1] - x[0])
    mean = joint @ x / joint.sum(1)
    np.testing.assert_allclose(state.log_likelihood, np.log(joint.sum(1)), atol=0.05)
    np.testing.assert_allclose(state.mean[:, 0], mean, atol=0.1 * prior_sd)
    np.testing.assert_allclose(
        state.covariance[:, 0, 0] ** 0.5, (joint @ x**2 / joint.sum(1) - mean**2) ** 0.5, rtol=0.1
    )


def on_a_grid(readings):
    """One unit's last level and log-likelihood under ROBUST, by integration over its drift and its random walk."""
    drift, walk = np.linspace(0, 2, 101)[:, None], np.linspace(-3, 3, 121)
    mass = stats.norm.pdf(drift, 1, 0.2) * stats.norm.pdf(walk, 0, 0.2)
    mass, diffusion = mass / mass.sum(), stats.norm.pdf(walk[:, None], walk, 0.1) * (walk[1] - walk[0])
    for time, reading in zip(TIMES, readings, strict=True):
        mass = mass @ diffusion * stats.t.pdf(reading, 4, drift * time + walk, 0.2)
    return np.average(drift * TIMES[-1] + walk, weights=mass), np.log(mass.sum())


@pytest.mark.parametrize("filter", [None, jp.ParticleFilter(20_000)], ids=["gaussian", "particle"])
def test_the_gaussian_and_particle_filters_agree_with_integration_on_a_grid(filter):
    # The particle filter is too noisy to be the reference: its log-likelihood has a standard deviation of 0.06 here.
    fleet = jp.simulate(ROBUST, TIMES, 6)
    level, log_likelihood = np.transpose([on_a_grid(unit) for unit in np.reshape(fleet.values, (6, -1))])
    state = jp.track(ROBUST, fleet, filter=filter)
    np.testing.assert_allclose(state.mean[:, 0], level, atol=0.03)
    np.testing.assert_allclose(state.log_likelihood, log_likelihood, atol=0.3)


@pytest.mark.parametrize(("rows", "fault"), [([15], 8), ([15], -1e5), ([12], 30), ([14, 15], -12), ([11, 13, 15], 9)])
def test_a_spike_or_drop_out_counts_as_a_missing_reading(values, rows, fault):
    spoilt, gappy = values.copy(), values.copy()
    spoilt[:, rows] += fault
    gappy[:, rows] = np.nan
    # A unit's life counts from its last reading, and the gappy one's is earlier.
    ends = [lives(ROBUST, each) + jp.track(ROBUST, fleet_of(each)).time[:, None] for each in (spoilt, gappy)]
    # The exact posterior keeps a pull that fades as 1 / fault. A Gaussian's grows with it.
    width = ends[1][:, 2:] - ends[1][:, :1]
    assert (np.abs(ends[0] - ends[1]) < 0.1 * width).all()
    assert (np.abs(ends[0] - ends[1]) < 0.25 * np.abs(lives(TRUTH, spoilt) - lives(TRUTH, values))).all()


@pytest.mark.parametrize("shift", [3, -40])
def test_a_lasting_shift_is_followed_and_leaves_the_drift(values, shift):
    usual, moved = (jp.track(ROBUST, fleet_of(each)) for each in (values, values + shift * (TIMES > 11)))
    sd = np.sqrt(np.diagonal(moved.covariance, axis1=1, axis2=2))
    assert (np.abs(moved.mean - usual.mean - [shift, 0]) < 3 * sd).all()
    assert (sd < [2 * TRUTH.noise_sd, TRUTH.drift_sd / 4]).all()


def test_doubts_carry_over_from_one_update_to_the_next(values):
    fleet = fleet_of(values + 10 * (TIMES > 12))
    state = jp.update(jp.track(ROBUST, fleet.until(14)), fleet.keep(fleet.time > 14))
    np.testing.assert_allclose(state.mean, jp.track(ROBUST, fleet).mean, rtol=1e-4)


def test_smoothing_passes_under_a_spike(values):
    usual, spoilt = (jp.smooth(ROBUST, fleet_of(each)).health for each in (values, values + 20 * (TIMES == 8)))
    np.testing.assert_allclose(spoilt, usual, atol=0.25)


@pytest.mark.extended
def test_drop_outs_do_not_move_the_fit(values):
    spoilt = np.where((np.random.default_rng(1).random(values.shape) < 0.03) & (TIMES > 3), 0, values)
    usual, other = (jp.fit(ROBUST, fleet_of(each), screen=False) for each in (values, spoilt))
    assert usual.converged
    assert other.converged
    for name in ("drift", "drift_sd", "initial_level"):
        assert other.parameters[name] == pytest.approx(usual.parameters[name], abs=usual.standard_errors[name])
    # The t takes each outlier as slight evidence of more noise, and so of less diffusion.
    for name in ("noise_sd", "diffusion"):
        assert other.parameters[name] == pytest.approx(getattr(TRUTH, name), abs=1.96 * other.standard_errors[name])
    np.testing.assert_allclose(lives(other, values), lives(usual, values), rtol=0.02)


@pytest.mark.parametrize("degrees", [0.5, np.inf, np.nan])
def test_impossible_degrees_are_refused(degrees):
    with pytest.raises(jp.InputError, match="degrees"):
        jp.StudentT(degrees)
