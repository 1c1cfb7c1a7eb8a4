"""Life laws against SciPy, and simulated first passage against the closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxprog as jp

LEVELS = [0.01, 0.05, 0.5, 0.95]
NEW = jp.Fleet.from_arrays([0.0], [np.nan])
BROWNIAN = jp.WienerProcess(drift=0.5, diffusion=0.8)
LAW = stats.invgauss(0.8**2 / (0.5 * 3), scale=(3 / 0.8) ** 2)


def test_known_drift_gives_the_inverse_gaussian():
    life, times = jp.predict(BROWNIAN, NEW, 3), [0.5, 2, 6, 30]
    np.testing.assert_allclose(life.quantile(LEVELS)[0], LAW.ppf(LEVELS), rtol=1e-6)
    np.testing.assert_allclose(life.cdf(times)[0], LAW.cdf(times), rtol=1e-5)
    np.testing.assert_allclose(life.pdf(times)[0], LAW.pdf(times), rtol=1e-5)
    assert life.mean()[0] == pytest.approx(6, rel=1e-4)
    assert stats.kstest(life.sample(0, 2000)[0], LAW.cdf).pvalue > 0.01


@pytest.mark.parametrize(("diffusion", "threshold"), [(0.3, 6), (0.3, 2.3), (1e-3, 2.3), (0.0, 4)])
def test_uncertain_level_and_drift_match_brute_force(diffusion, threshold):
    model = jp.WienerProcess(drift=0.5, drift_sd=0.25, diffusion=diffusion, noise_sd=0.3, initial_sd=0.2)
    state = jp.track(model, jp.Fleet.from_arrays([2.0, 4.0], [0.9, 2.1]))
    points = stats.qmc.MultivariateNormalQMC(state.mean[0], state.covariance[0], seed=0).random(2**16)
    level, drift = points[points[:, 0] < threshold].T
    life = jp.predict(model, state, threshold)
    times = life.quantile(LEVELS)[0]

    def crossed(time):
        gap, sd = threshold - level, max(diffusion, 1e-5) * time**0.5
        back = 2 * drift * gap * time / sd**2 + stats.norm.logcdf(-(drift * time + gap) / sd)
        return np.mean(stats.norm.cdf((drift * time - gap) / sd) + np.exp(back))

    np.testing.assert_allclose([crossed(time) for time in times], LEVELS, atol=4e-4)
    assert life.p_failed[0] == pytest.approx(1 - len(level) / 2**16, abs=2e-4)


@pytest.mark.parametrize("drift", [0.5, 0.05])
def test_simulation_finds_crossings_between_its_steps(drift):
    # With the small drift a step is as long as the median life, so most crossings are hidden inside one.
    model = BROWNIAN.replace(drift=drift, diffusion=3.0)
    law = stats.invgauss(9 / (drift * 3), scale=1.0)
    life = jp.predict(model, NEW, 3, simulate=True, paths=50_000)
    times = law.ppf(LEVELS)
    np.testing.assert_allclose(life.cdf(times)[0], LEVELS, atol=0.007)
    np.testing.assert_allclose(life.cdf(life.quantile(LEVELS))[0], LEVELS, atol=1e-6)
    np.testing.assert_allclose(life.pdf(times[1:3])[0], law.pdf(times[1:3]), rtol=0.15)


def test_a_nonlinear_model_of_ones_own_matches_its_exact_life():
    model = jp.StateSpaceModel(
        initial_mean=[1.0, 0.01],
        initial_sd=[0, 0.002],
        step=lambda x, t, dt, load: x,
        measure=lambda x, t, load: x[0] * jnp.exp(-x[1] * t),
        noise_sd=0.01,
    )
    rates = stats.norm(0.01, 0.002).isf(LEVELS)
    np.testing.assert_allclose(
        jp.predict(model, NEW, 0.7, paths=50_000).quantile(LEVELS)[0], -np.log(0.7) / rates, 0.01
    )
    bands = jp.forecast(model, NEW, [50, 0, 10], levels=LEVELS, paths=50_000)[0]
    np.testing.assert_allclose(bands, np.exp(-np.outer([50, 0, 10], rates)), rtol=0.005)


@pytest.mark.parametrize("simulate", [False, True])
class TestEdges:
    def predict(self, simulate, drift, values, threshold, **options):
        model = jp.WienerProcess(drift=drift, diffusion=0.001, noise_sd=0.001)
        fleet = jp.Fleet.from_arrays([500, 1000], values)
        return jp.predict(model, fleet, threshold, simulate=simulate, paths=50_000, **options)

    def test_drift_away_never_fails(self, simulate):
        life = self.predict(simulate, -0.01, [-5, -10], 3)
        assert life.p_never[0] > 0.999
        assert np.isposinf(life.quantile(LEVELS)).all()

    def test_a_unit_past_the_threshold_has_failed(self, simulate):
        life = self.predict(simulate, 0.01, [5, 10], 9)
        assert (life.status[0], life.p_failed[0], life.p_never[0], life.cdf(0)[0]) == ("failed", 1, 0, 1)
        assert not life.quantile(LEVELS).any()
        assert self.predict(simulate, 0.01, [5, 10], 9, direction="falling").status[0] == "ok"

    def test_the_horizon_counts_from_the_last_reading(self, simulate):
        short, long = (self.predict(simulate, 0.01, [5, 10], 10.8, horizon=horizon) for horizon in (50, 100))
        assert (short.p_never[0], short.quantile(0.5)[0]) == (pytest.approx(1), np.inf)
        assert short.mean()[0] == pytest.approx(50)
        assert long.quantile(0.5)[0] == pytest.approx(80, abs=0.1)
        assert long.p_failed[0] == 0


def test_a_clock_that_levels_off_leaves_some_units_alive():
    life = jp.predict(BROWNIAN.replace(clock=jp.ExponentialClock(-0.2)), NEW, 3)
    assert life.p_never[0] == pytest.approx(LAW.sf(5), rel=1e-5)
    times = np.linspace(0, 100, 2001)
    assert integrate.simpson(life.pdf(times)[0], x=times) == pytest.approx(LAW.cdf(5), rel=1e-4)


def test_bad_questions_are_refused():
    for options, message in [
        ({"threshold": np.nan}, "finite"),
        ({"threshold": [1, 2]}, "one for each"),
        ({"threshold": 3, "horizon": 0}, "horizon"),
        ({"threshold": 3, "direction": "up"}, "rising"),
    ]:
        with pytest.raises(jp.InputError, match=message):
            jp.predict(BROWNIAN, NEW, **options)
    with pytest.raises(jp.InputError, match="between 0 and 1"):
        jp.predict(BROWNIAN, NEW, 3).quantile(95)
    with pytest.raises(jp.InputError, match="another model"):
        jp.predict(BROWNIAN.replace(drift=2.0), jp.track(BROWNIAN, NEW), 3)
