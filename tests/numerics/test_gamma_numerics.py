import jax
import mpmath
import numpy as np
import pytest
from scipy import special, stats

from jaxprog.numerics.gamma_draws import gamma, log_gamma_ratio
from jaxprog.numerics.gamma_functions import beta_prime_log_density, beta_score, blurred_gamma, log_peak

draw = jax.jit(log_gamma_ratio)
COUNT = 200_000


@pytest.mark.parametrize("shape", [0.01, 0.1, 0.5, 0.999, 1.0, 2.5, 30.0, 10_000.0, 1e9])
def test_draws_follow_the_gamma_law(shape):
    logs = np.float64(draw(jax.random.key(1), np.full(COUNT, shape, np.float32))) + np.log(shape)
    tiny = np.exp(shape * np.minimum(logs, -30) - special.gammaln(shape + 1))  # Where exp(logs) may underflow.
    levels = np.where(logs < -30, tiny, special.gammainc(shape, np.exp(logs)))
    assert stats.kstest(levels, "uniform").pvalue > 0.001
    assert abs(np.sum(levels > 0.999) - COUNT / 1000) < 4 * np.sqrt(COUNT / 1000)
    for lag in 1, 2048:
        assert abs(np.corrcoef(levels[lag:], levels[:-lag])[0, 1]) < 4 / np.sqrt(COUNT)


def test_each_draw_has_its_own_shape_and_a_bad_one_spoils_no_other():
    shapes = np.tile([0.3, 4.0, 500.0, np.nan], (5000, 1))
    drawn = np.asarray(jax.jit(gamma)(jax.random.key(0), shapes))
    assert np.isnan(drawn[:, 3]).all()
    for column, shape in zip(drawn.T, shapes[0, :3], strict=False):
        assert stats.kstest(column, stats.gamma(shape).cdf).pvalue > 0.001


def test_log_peak_matches_mpmath(x64):
    shapes = np.geomspace(1e-12, 1e9, 200)
    with mpmath.workdps(40):
        exact = [float(x * mpmath.log(x) - x - mpmath.loggamma(x)) for x in map(mpmath.mpf, shapes)]
    np.testing.assert_allclose(jax.jit(log_peak)(shapes), exact, atol=1e-10)


def test_transition_density_holds_in_float32_when_units_hardly_differ():
    a, b, logs = np.array([0.3, 2.4, 60.0]), 368569.2, np.array([-3.0, 0.5, 0.2])
    ratio = a / b * np.exp(logs)
    exact = stats.betaprime.logpdf(ratio, a, b) + np.log(ratio)
    np.testing.assert_allclose(jax.jit(beta_prime_log_density)(logs, a, b), exact, atol=2e-5)


def test_incomplete_beta_matches_scipy(x64):
    rng = np.random.default_rng(0)
    a, b = 10 ** rng.uniform(-4, 8, 5000), 2 + 10 ** rng.uniform(-2, 9, 5000)
    z = np.clip(special.betaincinv(a, b, special.ndtr(2 * rng.normal(size=5000))), 1e-100, 1 - 1e-9)
    score = np.asarray(jax.jit(beta_score)(special.logit(z), a, b)[0])
    np.testing.assert_allclose(special.ndtr(score), special.betainc(a, b, z), atol=4e-6)


def test_blurred_gamma_matches_parabolic_cylinder_functions(x64):
    shapes, means = (x.ravel() for x in np.meshgrid([1e-9, 0.03, 0.4, 1.3, 2.6, 7.7, 60.3], [-20, -2, 0.3, 2.5, 5, 25]))

    def integral(a, m):
        return mpmath.gamma(a) * mpmath.exp(m * m / 4) * mpmath.pcfd(-a, -m)

    density, mean, variance = jax.jit(blurred_gamma)(means + 1, np.ones(42), shapes, np.ones(42))
    for i, (a, m) in enumerate(zip(shapes, means, strict=True)):
        mass, first, second = (integral(a + power, m) for power in range(3))
        exact = float(mpmath.log(mass / mpmath.gamma(a))) + stats.norm.logpdf(m + 1)
        assert density[i] == pytest.approx(exact, abs=1e-4)
        assert mean[i] == pytest.approx(float(first / mass), rel=1e-4)
        assert variance[i] == pytest.approx(float(second / mass - (first / mass) ** 2), rel=1e-3)
